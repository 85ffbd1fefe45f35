"""Holding a surrogate to fresh runs, which it predicted before they were made."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bupdate.points import Array

_CHECKED = 3  # the fewest fresh runs that can confirm a surrogate


@dataclass(frozen=True)
class Check:
    """How the latest fresh runs compared with what was predicted before they were made."""

    errors: tuple[float, ...] = ()
    """Of the log-likelihood."""
    sds: tuple[float, ...] = ()
    """What the surrogate had expected of those errors."""

    def after(self, predicted: Array, sd: Array, actual: Array, floor: Array | float) -> Check:
        """Take in a batch. Only runs that were predicted, or found, above the `floor` count."""
        predicted, sd = predicted[: len(actual)], sd[: len(actual)]  # the budget may have cut it
        matters = np.isfinite(actual) & (np.maximum(predicted, actual) > floor)
        errors = (np.maximum(predicted, floor - 2) - np.maximum(actual, floor - 2))[matters]
        kept = slice(-max(_CHECKED, len(errors)), None)
        return Check((*self.errors, *errors)[kept], (*self.sds, *sd[matters])[kept])

    @property
    def surprise(self) -> float:
        """The errors over those expected, if they are larger. Stated errors are widened by it."""
        return max(1.0, _rms(np.array(self.errors) / np.hypot(self.sds, 0.01)))

    def passes(self, tolerance: float) -> bool:
        """The runs go where the surrogate is least sure, so they may err more than the whole.

        A surrogate that expected large errors and made none was lucky, and does not pass.
        """
        enough = len(self.errors) >= _CHECKED
        return enough and _rms(self.errors) < 5 * tolerance and _rms(self.sds) < 8 * tolerance

    def describe(self, where: str = "on the posterior", what: str = "log-likelihood") -> str:
        if not self.errors:
            return f"No fresh run {where} has checked the surrogate."
        return (
            f"Checked against {len(self.errors)} fresh runs {where}, the predicted "
            f"{what} was off by {_rms(self.errors):.2g} (root mean square), where "
            f"{_rms(self.sds):.2g} was expected."
        )


def _rms(values: Sequence[float] | Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else 0.0
