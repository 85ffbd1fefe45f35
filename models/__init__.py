"""Ready problems, one a file, each a model to copy.

Each file has a Pyro `model` that runs with no arguments, and the `REFERENCE` answer to it.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Reference:
    """A posterior's log evidence, and its means and standard deviations, site after site."""

    log_evidence: float
    mean: tuple[float, ...]
    sd: tuple[float, ...]
