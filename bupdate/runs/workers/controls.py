"""Control runs, which have worked and are made again: to tell an outage from a region where the
solver fails, and a simulator that does not repeat from one that is hard to learn."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bupdate.core.errors import SimulatorError
from bupdate.core.numerics import HUGE
from bupdate.core.outputs import Output, flattened
from bupdate.core.points import Array
from bupdate.runs.workers.pools import Job

_KEPT = 12  # the first, which are spread over the prior
_OF_RANGE, _OF_SIZE = 0.02, 1e-3  # by which an output may differ, as a solver's tolerances allow


class Control(NamedTuple):
    label: str
    job: Job
    values: Array


@dataclass
class Controls:
    """Of one simulator."""

    kept: list[Control] = field(default_factory=list)

    @property
    def is_full(self) -> bool:
        return len(self.kept) >= _KEPT

    def mismatch(self, control: Control, again: Array, parallel: bool) -> str | None:
        """What to tell the user, if a run that was made again gave other numbers."""
        alike = [other.values for other in self.kept if other.values.shape == again.shape]
        if control.values.shape != again.shape:
            return None
        with np.errstate(invalid="ignore"):
            allowed = _OF_RANGE * np.ptp(alike, axis=0) + _OF_SIZE * np.abs(control.values).max()
            excess = np.nan_to_num(np.abs(again - control.values) - allowed)
        if excess.max() <= 0:
            return None
        why = "It may draw random numbers, or keep state from one run to the next."
        if parallel:
            why = f"Its workers may share a scratch file: give each run a folder of its own. {why}"
        return (
            f"The simulator's runs do not repeat: {control.label} gave "
            f"{control.values[excess.argmax()]:.6g}, and then {again[excess.argmax()]:.6g}. {why} "
            "Mend that, and start a new store."
        )


def outage(control: Control, first: str, last: str, stored: bool) -> SimulatorError:
    kept = (
        "The runs so far are in the store, and the same call resumes"
        if stored
        else "With store=, the runs so far would be kept, and the same call would resume"
    )
    return SimulatorError(
        f"The simulator is down: {control.label} worked before, and now fails too. So the "
        "parameters are not to blame. Look for an outage, as of a licence server or a disk. "
        f"{kept} once that is mended.\nThe first failure: {first}"
        + ("" if last.strip().splitlines()[-1] in first else f"\nThe last: {last}")
    )


def compared(source: str, output: Output) -> Array:
    """Of a model with no marked simulator, the log-likelihood: the rest holds random draws."""
    if not source:
        return output[:1]
    ordered = dict(sorted(output.items(), key=str)) if isinstance(output, dict) else output
    return np.where(np.abs(values := flattened(ordered)) < HUGE, values, 0)
