"""Validation runs: holding a surrogate to fresh runs, which it has not been fitted to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bupdate.core.numerics import rms
from bupdate.core.points import Array

_BELOW_FLOOR = 2  # in log L: how far below the floor a value lies no longer matters
_HARMLESS = 0.01  # an error in log L that is no surprise, however small a one was expected
# Runs go where the surrogate is least sure, so they may err by several times the tolerance.
_MOST_MADE, _MOST_EXPECTED = 5, 8
_LEAST_STATED = 0.001  # smaller errors are all the same to a reader


@dataclass(frozen=True)
class Validation:
    """How the latest fresh runs compared with the surrogate's predictions."""

    errors: tuple[float, ...] = ()
    """Of the log-likelihood."""
    sds: tuple[float, ...] = ()
    """What the surrogate had expected of those errors."""
    least: int = 3
    """The fewest points that can confirm a surrogate."""

    def after(self, predicted: Array, sd: Array, actual: Array, floor: Array | float) -> Validation:
        """Take in a batch. Only runs that were predicted, or found, above the `floor` count."""
        matters = np.isfinite(actual) & (np.maximum(predicted, actual) > floor)
        lowest = floor - _BELOW_FLOOR
        errors = (np.maximum(predicted, lowest) - np.maximum(actual, lowest))[matters]
        kept = slice(-max(self.least, len(errors)), None)
        return Validation(
            (*self.errors, *errors)[kept], (*self.sds, *sd[matters])[kept], self.least
        )

    @property
    def surprise(self) -> float:
        """The errors over those expected, if they are larger. Stated errors are widened by it."""
        return max(1.0, rms(np.array(self.errors) / np.hypot(self.sds, _HARMLESS)))

    def passes(self, tolerance: float) -> bool:
        """A surrogate that expected large errors and made none was lucky, and does not pass."""
        return (
            len(self.errors) >= self.least
            and rms(self.errors) < _MOST_MADE * tolerance
            and rms(self.sds) < _MOST_EXPECTED * tolerance
        )

    def describe(self, where: str = "on the posterior", what: str = "log-likelihood") -> str:
        if not self.errors:
            return f"No fresh run {where} has checked the surrogate."
        missed, allowed = (max(rms(own), _LEAST_STATED) for own in (self.errors, self.sds))
        return (
            f"In {len(self.errors)} fresh runs {where}, the surrogate missed the {what} by about "
            f"{missed:.2g}. It had allowed for {allowed:.2g}."
        )
