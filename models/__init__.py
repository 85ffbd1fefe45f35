"""Ready problems, one a file, each a model to copy.

Each file has a Pyro `model` that runs with no arguments. All but the fields have a `REFERENCE`.
A reliability problem names its `LIMIT_STATE`, and its answer is a `PROBABILITY`.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Reference:
    """A posterior's log evidence, and its means and standard deviations, site after site."""

    log_evidence: float
    mean: tuple[float, ...]
    sd: tuple[float, ...]


def lognormal(mean: float, cov: float) -> tuple[float, float]:
    """The parameters of the lognormal with this mean and coefficient of variation."""
    variance = math.log1p(cov**2)
    return math.log(mean) - variance / 2, math.sqrt(variance)
