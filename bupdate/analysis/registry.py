"""Methods by name."""

from collections.abc import Sequence
from typing import TypeVar

from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.learning.emulator.eligibility import MOST_INPUTS, obstacle
from bupdate.methods.alpi import AKMCS, ALPI
from bupdate.methods.buak import BUAK
from bupdate.methods.bus import ABUS, BUS
from bupdate.methods.emulator import Emulator
from bupdate.methods.gpvc import GPVC
from bupdate.methods.monte_carlo import MonteCarlo, Subset
from bupdate.methods.pabq import PABQ
from bupdate.methods.pboq import PBOQ
from bupdate.methods.rejection import Rejection
from bupdate.methods.tmcmc import TMCMC
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.task import Method, ReliabilityMethod, Settings

Kind = TypeVar("Kind", bound=Settings)

UPDATING: Sequence[type[Method]] = (Emulator, PBOQ, TMCMC, ABUS, BUS, Rejection, BUAK, GPVC)
RELIABILITY: Sequence[type[ReliabilityMethod]] = (PABQ, ALPI, AKMCS, Subset, MonteCarlo)


def updating(method: object) -> Method | None:
    """None stands for "auto", which is decided once the model is known."""
    return _settings(method, UPDATING)


def reliability(method: object) -> ReliabilityMethod:
    """PABQ chooses its own surrogate and integrator, so it is always what "auto" stands for."""
    return _settings(method, RELIABILITY) or PABQ()


def automatic(problem: Problem) -> tuple[Method, tuple[str, ...]]:
    """The method that "auto" stands for, and a note if it is not the one a user would expect."""
    if not isinstance(problem, Marked):
        return PBOQ(), ()
    if reason := obstacle(problem):
        if problem.dim > MOST_INPUTS:
            raise SettingError(
                f"The model cannot be emulated: {reason}. Its {problem.dim} parameters are too "
                'many for PBOQ too. If runs are cheap, use method="abus".'
            )
        note = (
            f"Falling back to PBOQ, which needs more runs. The model cannot be emulated: {reason}."
        )
        return PBOQ(), (note,)
    return Emulator(), ()


def _settings(method: object, kinds: Sequence[type[Kind]]) -> Kind | None:
    for kind in kinds:
        if isinstance(method, kind):
            return method
    if isinstance(method, type) and method in kinds:
        raise SettingError(f"method must be an instance: write {method.__name__}().")
    by_name = {kind._name: kind for kind in kinds}
    checks.one_of("method", method, ["auto", *by_name])
    return None if method == "auto" else by_name[str(method)]()
