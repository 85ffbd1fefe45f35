"""Bayesian model updating of expensive simulators.

The names here are the public interface, with `bupdate.models`. Every other module is private.
Names load on first use, so that workers, the command line and saved results need no torch.
"""

import importlib as _importlib
import typing as _typing

if _typing.TYPE_CHECKING:
    from bupdate.api import failure_probability as failure_probability
    from bupdate.api import update as update
    from bupdate.errors import BupdateError as BupdateError
    from bupdate.errors import ConvergenceWarning as ConvergenceWarning
    from bupdate.errors import ModelError as ModelError
    from bupdate.errors import SimulatorError as SimulatorError
    from bupdate.errors import StoreError as StoreError
    from bupdate.methods.buak import BUAK as BUAK
    from bupdate.methods.bus import ABUS as ABUS
    from bupdate.methods.bus import BUS as BUS
    from bupdate.methods.emulator import Emulator as Emulator
    from bupdate.methods.gpvc import GPVC as GPVC
    from bupdate.methods.pboq import PBOQ as PBOQ
    from bupdate.methods.rejection import Rejection as Rejection
    from bupdate.methods.reliability.forerunners import AKMCS as AKMCS
    from bupdate.methods.reliability.forerunners import ALPI as ALPI
    from bupdate.methods.reliability.pabq import PABQ as PABQ
    from bupdate.methods.reliability.sampled import MonteCarlo as MonteCarlo
    from bupdate.methods.reliability.sampled import Subset as Subset
    from bupdate.methods.tmcmc import TMCMC as TMCMC
    from bupdate.model.adapter import BUSProblem as BUSProblem
    from bupdate.model.simulator import simulator as simulator
    from bupdate.results.comparison import compare_methods as compare_methods
    from bupdate.results.comparison import compare_models as compare_models
    from bupdate.results.plots import plot_evidence as plot_evidence
    from bupdate.results.plots import plot_methods as plot_methods
    from bupdate.results.plots import plot_predictions as plot_predictions
    from bupdate.results.plots import plot_runs as plot_runs
    from bupdate.results.plots import plot_update as plot_update
    from bupdate.results.probability import FailureProbability as FailureProbability
    from bupdate.results.summary import Evidence as Evidence
    from bupdate.results.summary import Report as Report
    from bupdate.results.summary import evidence as evidence
    from bupdate.results.summary import report as report
    from bupdate.runs.external import ExternalSolver as ExternalSolver
    from bupdate.runs.store import read_runs as read_runs

__version__ = "0.1.0"

_MODULES = {
    "api": ["failure_probability", "update"],
    "errors": ["BupdateError", "ConvergenceWarning", "ModelError", "SimulatorError", "StoreError"],
    "methods.buak": ["BUAK"],
    "methods.bus": ["ABUS", "BUS"],
    "methods.emulator": ["Emulator"],
    "methods.gpvc": ["GPVC"],
    "methods.pboq": ["PBOQ"],
    "methods.rejection": ["Rejection"],
    "methods.reliability.forerunners": ["AKMCS", "ALPI"],
    "methods.reliability.pabq": ["PABQ"],
    "methods.reliability.sampled": ["MonteCarlo", "Subset"],
    "methods.tmcmc": ["TMCMC"],
    "model.adapter": ["BUSProblem"],
    "model.simulator": ["simulator"],
    "results.comparison": ["compare_methods", "compare_models"],
    "results.plots": [
        "plot_evidence",
        "plot_methods",
        "plot_predictions",
        "plot_runs",
        "plot_update",
    ],
    "results.probability": ["FailureProbability"],
    "results.summary": ["Evidence", "Report", "evidence", "report"],
    "runs.external": ["ExternalSolver"],
    "runs.store": ["read_runs"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}

if not _typing.TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'bupdate' has no attribute {name!r}")
        return getattr(_importlib.import_module(f"bupdate.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
