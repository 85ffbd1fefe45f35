"""What fresh runs, drawn from a known density, say of the answer and of a surrogate's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import bounded, ratio
from bupdate.core.points import Array, Points
from bupdate.learning.stopping import AnswerError, Leverage, influences
from bupdate.sampling.weights import effective_size, log_mean, normalised

_HEAVY = 20  # a kurtosis
_LEAST_EFFECTIVE = 12  # runs, from which the scatter of their weights can be told


class Weighed(NamedTuple):
    runs: Points
    guessed: Array
    """(n,) the log-likelihood by a surrogate that had not seen them."""
    log_ratio: Array
    """Of the density from which they were drawn, to the prior's."""

    @classmethod
    def join(cls, parts: Sequence[Weighed]) -> Weighed:
        runs, *rest = zip(*parts)
        return cls(Points.join(runs), *map(np.concatenate, rest))

    @property
    def real(self) -> Array:
        """(n,) log importance weights."""
        return self.runs.log_likelihood - self.log_ratio

    @property
    def predicted(self) -> Array:
        return self.guessed - self.log_ratio

    def overlooked(self, power: float) -> float:
        """The share of a tempered posterior that the surrogate lacks."""
        real, predicted = (
            normalised(power * bounded(own) - self.log_ratio)
            for own in (self.runs.log_likelihood, self.guessed)
        )
        return float((real - predicted).clip(0).sum())

    @property
    def effective(self) -> float:
        return effective_size(normalised(self.real)) if np.isfinite(self.real).any() else 0.0

    @property
    def log_evidence(self) -> float:
        return log_mean(self.real)

    @property
    def correction(self) -> float:
        """To the surrogate's log evidence."""
        return log_mean(self.real) - log_mean(self.predicted)

    def own_error(self, sizes: Sequence[int]) -> AnswerError:
        """Of the answer that the runs give by themselves. They come in rounds of these `sizes`,
        whose scatter also shows an error in a round's density."""
        if self.effective < _LEAST_EFFECTIVE:
            return AnswerError.unknown()
        share = normalised(self.real)
        terms = share[:, None] * self._influences(share)
        terms[:, 0] -= 1 / len(share)
        rounds = np.add.reduceat(terms, np.cumsum([0, *sizes[:-1]]))
        between = (rounds**2).sum(axis=0) * len(sizes) / (len(sizes) - 1)
        return AnswerError.of(np.sqrt(np.maximum((terms**2).sum(axis=0), between)))

    @property
    def surrogate_error(self) -> AnswerError:
        """Of the surrogate's draws: the bias that the runs show, and how unsure that is. Its
        evidence is taken as corrected."""
        if self.effective < _LEAST_EFFECTIVE or not np.isfinite(self.predicted).any():
            return AnswerError.unknown()
        real, predicted = normalised(self.real), normalised(self.predicted)
        parts, excess = self._influences((real + predicted) / 2), real - predicted
        return AnswerError.of(np.maximum(np.abs(excess @ parts), np.sqrt(excess**2 @ parts**2)))

    @property
    def miss(self) -> float:
        """The surrogate's typical error in log L, on the posterior."""
        if not (np.isfinite(self.real).any() and np.isfinite(self.predicted).any()):
            return np.inf
        share = normalised(self.real) + normalised(self.predicted)
        errors = np.abs(self.real[share > 0] - self.predicted[share > 0])
        weights = ratio(share[share > 0], share.sum())
        return float(np.quantile(errors, 0.68, weights=weights, method="inverted_cdf"))

    def _influences(self, share: Array) -> Array:
        """A value with a heavy tail is left to its normal score, for a few draws decide its sd."""
        values = self.runs.physical
        light = share @ Leverage.of(values, share).scores(values).clip(-1e3, 1e3) ** 4 < _HEAVY
        return influences(np.c_[self.runs.u, values[:, light]], share)
