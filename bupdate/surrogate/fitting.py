"""A Gaussian process's length scales and nuggets, by restricted maximum likelihood.

The trend's coefficients and each output's variance are integrated out, and the gradient is exact.
That makes a fit cheap enough to cross-validate dozens of forms in every round.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from bupdate.core.points import Array
from bupdate.surrogate.kernels import Kernel, Trend, basis, correlate, distances

Form = TypeVar("Form")

_LOG_LENGTHS = (-4.0, 7.0)
_LOG_NUGGETS = (np.log(1e-11), 0.0)  # a simulator is exact; the least keeps the matrix definite
LOG_REMOTE_NUGGETS = (-25.0, 0.0)
_FIRST_LOG_NUGGETS = (-14.0, -10.0)
_JITTERS = (0, 1e-9, 1e-6, 1e-3)  # tried in turn, until the matrix can be factorised
_INDEPENDENT_OUTPUTS = 3  # outputs move together, so many are worth no more than a few


@dataclass(frozen=True)
class Training:
    """Inputs x (n, d) of a size near 1, outputs y (n, m), and the form of the process.

    Its parameters are the logs of the d length scales, of the nugget, and of a second nugget
    that each point takes in proportion to its `remoteness`. The second lets a fit give up
    accuracy where it does not matter.
    """

    x: Array
    y: Array
    kernel: Kernel
    trend: Trend
    remoteness: Array

    @cached_property
    def terms(self) -> Array:
        return basis(self.x, self.trend)

    def noise(self, parameters: Array) -> Array:
        return np.exp(parameters[-2]) + np.exp(parameters[-1]) * self.remoteness


@dataclass(frozen=True)
class Factors:
    """With correlations R = L L' and trend terms H: the inverse of L, and Q and the inverse of T
    in inverse(L) H = Q T."""

    inverse_factor: Array
    trend_axes: Array
    trend_inverse: Array

    @classmethod
    def of(cls, matrix: Array, terms: Array) -> Factors:
        for jitter in _JITTERS:
            factor, failed = lapack.dpotrf(matrix + jitter * np.eye(len(matrix)), lower=True)
            if not failed:
                break
        inverse = lapack.dtrtri(factor, lower=True)[0]
        axes, triangle = np.linalg.qr(inverse @ terms)
        return cls(inverse, axes, lapack.dtrtri(triangle)[0] if triangle.size else triangle)

    def residuals(self, y: Array) -> Array:
        """What the trend leaves of (n, m) values, whitened."""
        white = self.inverse_factor @ y
        return white - self.trend_axes @ (self.trend_axes.T @ white)

    def precision(self) -> Array:
        """The inverse of R, on what the trend leaves unexplained."""
        free = self.inverse_factor - self.trend_axes @ (self.trend_axes.T @ self.inverse_factor)
        return free.T @ free

    def log_determinant(self) -> float:
        diagonals = np.r_[self.inverse_factor.diagonal(), self.trend_inverse.diagonal()]
        return -2 * np.log(np.abs(diagonals)).sum()


def fit_parameters(data: Training, start: Array | None, negligible: Array | float) -> Array:
    """Maximise the parameters' posterior. A fit that fails gives the default.

    An output that the trend explains, to within a `negligible` error, has no say. It would
    favour whichever kernel is nearest to singular, and so smooth the others over.
    """
    dim, y = data.x.shape[1], data.y
    default = np.r_[np.full(dim, typical_log_length(dim)), _FIRST_LOG_NUGGETS]
    axes = np.linalg.qr(data.terms)[0]
    left = np.abs(y - axes @ (axes.T @ y)).max(axis=0)
    y = y[:, left > np.maximum(negligible, 1e-10 * np.abs(y).max(axis=0))]
    if not y.size:
        return default
    starts = [default] if start is None else [start, default]
    found = minimize(
        objective,
        min(starts, key=lambda parameters: objective(parameters, data, y)[0]),
        (data, y),
        "L-BFGS-B",
        jac=True,
        bounds=[_LOG_LENGTHS] * dim + [_LOG_NUGGETS, LOG_REMOTE_NUGGETS],
        options={"maxfun": 30 + 2 * dim, "ftol": 1e-5, "gtol": 0.03},
    )
    return found.x if np.isfinite(found.fun) else default


def objective(parameters: Array, data: Training, y: Array) -> tuple[float, Array]:
    """Minus the log posterior of the parameters, given outputs y, and its gradient."""
    scaled = data.x / np.exp(parameters[:-2])
    correlation, slope = correlate(distances(scaled, scaled), data.kernel, slope=True)
    factors = Factors.of(correlation + np.diag(data.noise(parameters)), data.terms)
    residuals, freedom = factors.residuals(y), len(y) - data.terms.shape[1]
    weights, scatter = factors.inverse_factor.T @ residuals, (residuals**2).sum(axis=0)
    value = (freedom * np.log(scatter).mean() + factors.log_determinant()) / 2
    by_entry = (
        factors.precision() - (weights * (freedom / len(scatter) / scatter)) @ weights.T
    ) / 2
    pull = by_entry * slope
    by_length = 2 * (pull.sum(axis=1) @ scaled**2 - (scaled * (pull @ scaled)).sum(axis=0))
    by_nugget = np.exp(parameters[-2:]) * [by_entry.trace(), by_entry.diagonal() @ data.remoteness]
    # With few points, a standard normal prior keeps log length scales from either extreme.
    offset = parameters[:-2] - typical_log_length(scaled.shape[1])
    worth = min(y.shape[1], _INDEPENDENT_OUTPUTS)
    return worth * value + offset @ offset / 2, np.r_[worth * by_length + offset, worth * by_nugget]


def shortlist(
    forms: list[Form], ranked: list[Form], size: int, most: int | None = None
) -> list[Form]:
    """The forms to fit to `size` points: all while that is cheap, then the best and a few more."""
    affordable = int(np.clip(round(24 * (40 / size) ** 2), 8, most))
    if len(forms) <= affordable or not ranked:
        return forms
    best = [form for form in ranked if form in forms][: affordable // 2]
    others = [form for form in forms if form not in best]
    turn = np.random.default_rng(size).permutation(len(others))[: affordable - len(best)]
    return best + [others[i] for i in turn]


def typical_log_length(dim: int) -> float:
    """About the distance between two points of the prior."""
    return float(np.log(1.5 * np.sqrt(dim)))
