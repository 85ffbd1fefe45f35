"""Where the likelihood is zero: a Gaussian process classifier of the runs.

Failures are taken to have a cause, unless a run has worked all but where another failed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from bupdate.core.numerics import safe_log
from bupdate.core.points import Array
from bupdate.sampling.weights import thin

_SHAPES = ((0.1, 2.0), (1.0, 2.0), (3.0, 0.7))
"""(amplitude, length) of what is added to a plane: a flat, a curved and a patchy boundary."""
_JITTER = 1e-7
_MOST_RUNS = 200  # of either kind, that one fit takes
_FOR_A_REGION = 3.0  # the log odds by which it must explain failures better than chance does
TWIN_GAP = 0.01
"""In each coordinate, between runs that are all but the same."""


@dataclass(frozen=True)
class Feasibility:
    """Fitted by expectation propagation (Rasmussen and Williams 2006, section 3.6)."""

    x: Array
    shape: tuple[float, float]
    weights: Array
    whitening: Array
    score: float
    """The log probability of each label, given the others."""

    @classmethod
    def fit(cls, x: Array, feasible: Array) -> Feasibility | None:
        """None if no region need be blamed."""
        if feasible.all():
            return None
        at_random = twinned(x[~feasible], x[feasible]).any()
        kinds = (np.flatnonzero(feasible == kind)[::-1] for kind in (True, False))
        rows = np.sort(np.concatenate([thin(latest, _MOST_RUNS) for latest in kinds]))
        x, signs, rate = x[rows], np.where(feasible[rows], 1.0, -1.0), np.mean(~feasible[rows])
        chances = (0, rate / 5, rate / 2) if at_random else (0,)
        fits = (cls._propagate(x, signs, shape, own) for shape in _SHAPES for own in chances)
        best = max(fits, key=lambda fit: fit.score)
        by_chance = np.log(np.where(signs > 0, 1 - rate, rate)).sum()
        return None if at_random and best.score < by_chance + _FOR_A_REGION else best

    @classmethod
    def _propagate(
        cls, x: Array, signs: Array, shape: tuple[float, float], chance: float
    ) -> Feasibility:
        """Any run may also fail by `chance`."""
        by_chance = safe_log(chance * (signs < 0))
        prior = _kernel(x, x, shape)
        precision, shift, fit = np.zeros((3, len(x)))
        covariance = prior.copy()
        for _ in range(8):
            for i, sign in enumerate(signs):
                own = max(covariance[i, i], 1e-14)
                variance = 1 / max(1 / own - precision[i], 1e-8)
                mean = variance * (covariance[i] @ shift / own - shift[i])
                sd = np.sqrt(variance + _JITTER)
                z = max(sign * mean / sd, -30)
                fit[i] = np.logaddexp(np.log1p(-chance) + log_ndtr(z), by_chance[i])
                hazard = (1 - chance) * np.exp(-z * z / 2 - fit[i]) / np.sqrt(2 * np.pi)
                new_variance = variance - variance**2 * max(hazard * (z + hazard), 0) / sd**2
                change = max(1 / new_variance - 1 / variance, 0) - precision[i]
                precision[i] += change
                shift[i] = (mean + sign * variance * hazard / sd) / new_variance - mean / variance
                covariance -= np.outer(covariance[i], covariance[i]) * change / (1 + change * own)
            root = np.sqrt(precision)
            factor = np.linalg.cholesky(np.eye(len(x)) + root[:, None] * prior * root)
            whitening = np.linalg.solve(factor, np.diag(root))
            covariance = prior - (whitening @ prior).T @ (whitening @ prior)
        weights = shift - whitening.T @ (whitening @ (prior @ shift))
        return cls(x, shape, weights, whitening, fit.sum())

    def margin(self, x: Array) -> Array:
        """(n,) z such that the probability of being feasible is Phi(z)."""
        across = _kernel(x, self.x, self.shape)
        own = 1 + (x**2).mean(axis=1) + self.shape[0] ** 2
        variance = own - ((across @ self.whitening.T) ** 2).sum(axis=1)
        return across @ self.weights / np.sqrt(variance.clip(0) + _JITTER)

    def correlation(self, x: Array) -> Array:
        """(n, n) between the errors of the margin."""
        explained = _kernel(x, self.x, self.shape) @ self.whitening.T
        covariance = _kernel(x, x, self.shape) - explained @ explained.T
        sd = np.sqrt(covariance.diagonal().clip(0) + _JITTER)
        return covariance / sd / sd[:, None]


def twinned(x: Array, among: Array, others: int = 1) -> Array:
    """(n,) which points have so many `others` at all but the same place."""
    return (cdist(x, among, "chebyshev") < TWIN_GAP).sum(axis=1) >= others


def _kernel(a: Array, b: Array, shape: tuple[float, float]) -> Array:
    amplitude, length = shape
    bend = np.exp(-0.5 * cdist(a, b, "sqeuclidean") / length**2 / a.shape[1])
    return 1 + a @ b.T / a.shape[1] + amplitude**2 * bend


def margin_of(feasibility: Feasibility | None, x: Array) -> Array:
    """Infinite, if no run has failed."""
    return feasibility.margin(x) if feasibility else np.full(len(x), np.inf)
