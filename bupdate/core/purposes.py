"""Why a run was made. It is kept with the run, so that any later start can steer by it."""

import json
import math
from enum import StrEnum
from typing import NamedTuple


class Reason(StrEnum):
    DESIGN = "design"
    """The run belongs to a first design, or its method gave no reason."""
    DISAGREEMENT = "disagreement"
    """The members of the ensemble disagreed there."""
    COVERAGE = "coverage"
    """It lies in a tail of the posterior, on a side where no good run had been."""
    ACQUISITION = "acquisition"
    """PBOQ's own acquisition function chose it."""
    EXPLORATION = "exploration"
    """No earlier run was near."""
    OTHER_MODE = "other mode"
    """Members with far larger errors could fit the data there."""
    DESCENT = "descent"
    """It is a step of a search for the best fit."""
    DIFFERENCE = "difference"
    """It lies just beside such a step, to measure the Jacobian there."""
    SIDESTEP = "sidestep"
    """It tries another value of a parameter that the best fit leaves vague."""
    LAPLACE = "Laplace"
    """It was drawn from the Laplace approximation at which a search ended."""
    SAMPLE = "sample"
    """It was drawn at random from a known density, so that it can be weighted."""
    RETRY = "retry"
    """It lies just beside a failed run, to show whether runs fail by chance."""
    REPEAT = "repeat"
    """It lies just beside a good run, to show whether the solver is noisy."""


class Purpose(NamedTuple):
    """The reason for a run, and how the analysis stood when it was chosen."""

    reason: Reason = Reason.DESIGN
    surrogate: str = ""
    """The name of the surrogate that chose it."""
    error: float = math.nan
    """The error of the answer under that surrogate."""
    chosen_after: int = 0
    """How many points the table held. Runs that were chosen together share this number."""
    log_ratio: float = math.nan
    """For a sample, the log of the density from which it was drawn, over that of the prior."""
    power: float = 1.0
    """Of the likelihood, at which the members parted. It is 1 if they reached the posterior."""
    search: int = 0
    """The number of the search for the best fit that made it, if one did."""

    def to_json(self) -> str:
        known = {name: value for name, value in self._asdict().items() if value == value}
        return json.dumps(known)

    @classmethod
    def from_json(cls, text: str | None) -> "Purpose":
        """Read what `to_json` wrote. A store before format 5 has None in its place."""
        fields = json.loads(text or "{}")
        return cls(**fields | {"reason": Reason(fields.get("reason", Reason.DESIGN))})
