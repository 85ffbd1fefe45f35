"""Where the likelihood is zero: a Gaussian process classifier of the runs.

Failures are taken to have a cause, unless a run has worked all but where another failed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr

from bupdate.core.numerics import safe_log
from bupdate.core.points import Array
from bupdate.sampling.weights import thin

_SHAPES = ((0.1, 2.0), (1.0, 2.0), (3.0, 0.7))
"""(amplitude, length) of what is added to a plane: a flat, a curved and a patchy boundary."""
_JITTER = 1e-10
_MOST_RUNS = 200  # of either kind, that one fit takes
_FOR_A_REGION = 3.0  # the log odds by which it must explain failures better than chance does
_TWIN_GAP = 0.03  # of the spacing of the runs around them, between two that count as one place
_FEATURES = 64
_MOST_SHRINKING = 4  # of a drawn boundary's difference from the mean


@dataclass(frozen=True)
class Feasibility:
    """Fitted by expectation propagation (Rasmussen and Williams 2006, section 3.6)."""

    x: Array
    shape: tuple[float, float]
    weights: Array
    whitening: Array
    inverse_factor: Array
    """Of the covariance of the labels' Gaussian stand-ins, over their noise."""
    score: float
    """The log probability of each label, given the others."""

    @classmethod
    def fit(cls, x: Array, feasible: Array) -> Feasibility | None:
        """None if no region need be blamed."""
        if feasible.all():
            return None
        at_random = fails_at_random(x, feasible)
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
        return cls(x, shape, weights, whitening, np.linalg.inv(factor), fit.sum())

    def margin(self, x: Array) -> Array:
        """(n,) z such that the probability of being feasible is Phi(z)."""
        across = _kernel(x, self.x, self.shape)
        own = 1 + (x**2).mean(axis=1) + self.shape[0] ** 2
        variance = own - ((across @ self.whitening.T) ** 2).sum(axis=1)
        return across @ self.weights / np.sqrt(variance.clip(0) + _JITTER)

    def members(self, scales: Array, rng: np.random.Generator) -> Callable[[Array], Array]:
        """Draw whole boundaries that the runs allow, by Matheron's rule.

        The function says where each lets the solver work: (k, n), at (k or 1, n, d) points. A
        scale of 0 gives the likeliest boundary, and any other a plain draw.
        """
        (amplitude, length), dim = self.shape, self.x.shape[1]
        frequencies = rng.standard_normal((dim, _FEATURES)) / length / np.sqrt(dim)
        phases = rng.uniform(0, 2 * np.pi, _FEATURES)

        def features(x: Array) -> Array:
            waves = amplitude * np.sqrt(2 / _FEATURES) * np.cos(x @ frequencies + phases)
            return np.c_[np.ones(len(x)), x / np.sqrt(dim), waves]

        drawn = scales > 0
        coefficients = rng.standard_normal((1 + dim + _FEATURES, len(scales))) * drawn
        noise = self.inverse_factor @ rng.standard_normal((len(self.x), len(scales))) * drawn
        fitted = self.whitening.T @ (self.whitening @ features(self.x) @ coefficients + noise)
        # Expectation propagation is Gaussian, and so lets a draw contradict the runs. One that
        # does is moved towards the mean until it no longer does.
        prior = _kernel(self.x, self.x, self.shape)
        at_runs = features(self.x) @ coefficients - prior @ fitted
        overshoot = (-at_runs / (prior @ self.weights)[:, None]).max(axis=0)
        kept = 1 / overshoot.clip(1, _MOST_SHRINKING)
        weights = np.r_[self.weights[:, None] - kept * fitted, kept * coefficients].T[..., None]

        def works(x: Array) -> Array:
            flat = x.reshape(-1, dim)
            terms = np.c_[_kernel(flat, self.x, self.shape), features(flat)]
            return (terms.reshape(*x.shape[:2], -1) @ weights)[..., 0] > 0

        return works


def spacing(x: Array, among: Array) -> Array:
    """Return how far apart the runs lie around each of some of them, a twin or two aside."""
    gaps = np.sort(cdist(x, among), axis=1)
    return gaps[:, min(3, len(among) - 1)].clip(max=1)


def fails_at_random(x: Array, feasible: Array) -> bool:
    """Say whether a run has worked just beside one that failed, compared with those around."""
    if feasible.all() or not feasible.any():
        return False
    gaps = cdist(x[~feasible], x[feasible]).min(axis=1)
    return bool((gaps < _TWIN_GAP * spacing(x[~feasible], x)).any())


def _kernel(a: Array, b: Array, shape: tuple[float, float]) -> Array:
    amplitude, length = shape
    bend = np.exp(-0.5 * cdist(a, b, "sqeuclidean") / length**2 / a.shape[1])
    return 1 + a @ b.T / a.shape[1] + amplitude**2 * bend


def margin_of(feasibility: Feasibility | None, x: Array) -> Array:
    """Infinite, if no run has failed."""
    return feasibility.margin(x) if feasibility else np.full(len(x), np.inf)
