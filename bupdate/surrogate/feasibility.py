"""Where the likelihood is zero: a Gaussian process classifier of the runs, with no label noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from bupdate.core.points import Array

_SHAPES = ((0.1, 2.0), (1.0, 2.0), (3.0, 0.7))
"""(amplitude, length) of what is added to a plane: a flat, a curved and a patchy boundary."""
_JITTER = 1e-7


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
        """None if every run was feasible."""
        if feasible.all():
            return None
        fits = [cls._propagate(x, np.where(feasible, 1.0, -1.0), shape) for shape in _SHAPES]
        return max(fits, key=lambda fit: fit.score)

    @classmethod
    def _propagate(cls, x: Array, signs: Array, shape: tuple[float, float]) -> Feasibility:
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
                fit[i] = log_ndtr(z)
                hazard = np.exp(-z * z / 2 - fit[i]) / np.sqrt(2 * np.pi)
                new_variance = variance - variance**2 * hazard * (z + hazard) / sd**2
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


def _kernel(a: Array, b: Array, shape: tuple[float, float]) -> Array:
    amplitude, length = shape
    bend = np.exp(-0.5 * cdist(a, b, "sqeuclidean") / length**2 / a.shape[1])
    return 1 + a @ b.T / a.shape[1] + amplitude**2 * bend


def margin_of(feasibility: Feasibility | None, x: Array) -> Array:
    """Infinite, if no run has failed."""
    return feasibility.margin(x) if feasibility else np.full(len(x), np.inf)
