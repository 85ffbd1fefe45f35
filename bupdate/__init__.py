"""Bayesian model updating of expensive simulators.

The names here are the public interface, with `bupdate.models`. Every other module is private.
Names load on first use, so that workers, the command line and saved results need no torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from bupdate.errors import (
    BupdateError,
    ConvergenceWarning,
    ModelError,
    SimulatorError,
    StoreError,
)

if TYPE_CHECKING:
    from bupdate.api import update
    from bupdate.methods.emulator import Emulator
    from bupdate.methods.pboq import PBOQ
    from bupdate.methods.tmcmc import TMCMC
    from bupdate.model.adapter import BUSProblem
    from bupdate.model.simulator import simulator
    from bupdate.results.comparison import compare_methods
    from bupdate.results.summary import Evidence, Report, evidence, report
    from bupdate.runs.external import ExternalSolver
    from bupdate.runs.store import read_runs

__version__ = "0.1.0"

_HOMES = {
    "update": "api",
    "Emulator": "methods.emulator",
    "PBOQ": "methods.pboq",
    "TMCMC": "methods.tmcmc",
    "BUSProblem": "model.adapter",
    "simulator": "model.simulator",
    "compare_methods": "results.comparison",
    "ExternalSolver": "runs.external",
    "read_runs": "runs.store",
    "Evidence": "results.summary",
    "Report": "results.summary",
    "evidence": "results.summary",
    "report": "results.summary",
}

__all__ = [
    "PBOQ",
    "TMCMC",
    "BUSProblem",
    "BupdateError",
    "ConvergenceWarning",
    "Emulator",
    "Evidence",
    "ExternalSolver",
    "ModelError",
    "Report",
    "SimulatorError",
    "StoreError",
    "compare_methods",
    "evidence",
    "read_runs",
    "report",
    "simulator",
    "update",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bupdate' has no attribute {name!r}")
    return getattr(_import_module(f"bupdate.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
