"""A Gaussian process with a polynomial trend, one kernel for any number of outputs.

The trend's coefficients and each output's variance are integrated out (restricted maximum
likelihood), which leaves the length scales and the nugget to be fitted, with exact gradients.
That makes a fit cheap enough to try dozens of rival surrogates in every round.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from bupdate.points import Array

Kernel = Literal["gaussian", "matern"]
Trend = Literal["zero", "constant", "linear", "squares", "quadratic"]
Recipe = TypeVar("Recipe")

_LEAST_NUGGET = 1e-11  # a simulator is exact; this only keeps the matrix positive definite
_CHUNK_VALUES = 100_000


@dataclass(frozen=True)
class Prediction:
    mean: Array  # (n, m)
    sd: Array
    """(n,), relative: output j has standard deviation `sd * scale[j]`."""


class Kriging:
    """Conditioned on x (n, d) and y (n, m), with inputs of a size near 1.

    `parameters` holds the logs of the d length scales, of the nugget, and of a second nugget
    that each point takes in proportion to its `remoteness`. The second lets a fit give up
    accuracy where it does not matter.
    """

    def __init__(
        self, x: Array, y: Array, kernel: Kernel, trend: Trend, remoteness: Array, parameters: Array
    ) -> None:
        self.x, self.kernel, self.trend, self.parameters = x, kernel, trend, parameters
        self.lengths = np.exp(parameters[:-2])
        self._scaled = x / self.lengths
        self.nugget = float(np.exp(parameters[-2]))
        noise = self.nugget + np.exp(parameters[-1]) * remoteness
        matrix = self.correlation(x) + np.diag(noise)
        self._solved = _Solved.of(matrix, basis(x, trend))
        white = self._solved.inverse_factor @ y
        along = self._solved.trend_axes.T @ white
        coefficients = self._solved.trend_inverse @ along
        self.residuals = white - self._solved.trend_axes @ along
        """(n, m), whitened: their scatter over `freedom` is the covariance of the outputs."""
        self.weights = self._solved.inverse_factor.T @ self.residuals
        self._combination = np.concatenate([self.weights, coefficients])
        self.freedom = max(len(x) - len(along), 1)
        self.scale = np.sqrt((self.residuals**2).sum(axis=0) / self.freedom) + 1e-14

    @classmethod
    def fit(
        cls,
        x: Array,
        y: Array,
        kernel: Kernel,
        trend: Trend,
        remoteness: Array,
        start: Array | None = None,
        negligible: Array | float = 0.0,
    ) -> Kriging:
        """Maximise the posterior of the parameters. A fit that fails keeps its start.

        An output that the trend explains, to within a `negligible` error, has no say. It would
        favour whichever kernel is nearest to singular, and so smooth the others over.
        """
        dim = x.shape[1]
        default = np.r_[np.full(dim, _typical_log_length(dim)), -14.0, -10.0]
        bounds = [(-4.0, 7.0)] * dim + [(np.log(_LEAST_NUGGET), 0.0), (-25.0, 0.0)]
        axes = np.linalg.qr(basis(x, trend))[0]
        left = np.abs(y - axes @ (axes.T @ y)).max(axis=0)
        telling = left > np.maximum(negligible, 1e-10 * np.abs(y).max(axis=0))
        if not telling.any():
            return cls(x, y, kernel, trend, remoteness, default)
        objective = _Objective(x, y[:, telling], kernel, trend, remoteness)
        starts = [default] if start is None else [start, default]
        options = {"maxfun": 30 + 2 * dim, "ftol": 1e-5, "gtol": 0.03}
        first = min(starts, key=lambda parameters: objective(parameters)[0])
        found = minimize(
            objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return cls(x, y, kernel, trend, remoteness, found.x if np.isfinite(found.fun) else default)

    def mean(self, x: Array) -> Array:
        parts = [
            np.hstack([self.correlation(part), basis(part, self.trend)]) @ self._combination
            for part in self._chunks(x)
        ]
        return _joined(parts)

    def predict(self, x: Array) -> Prediction:
        """In chunks, so that memory grows with the points and not with their square."""
        means, variances = [], []
        for part in self._chunks(x):
            correlation, terms = self.correlation(part), basis(part, self.trend)
            means.append(np.hstack([correlation, terms]) @ self._combination)
            explained, doubt = self._factors(correlation, terms)
            variances.append(1 - _squares(explained) + _squares(doubt))
        return Prediction(_joined(means), np.sqrt(_joined(variances).clip(1e-16)))

    def covariance(self, x: Array) -> Array:
        """(n, n) between predictions, relative as `Prediction.sd` is."""
        explained, doubt = self._factors(self.correlation(x), basis(x, self.trend))
        scaled = x / self.lengths
        prior = _correlate(_distances(scaled, scaled), self.kernel)
        return prior - explained @ explained.T + doubt @ doubt.T

    def whiten(self, values: Array) -> Array:
        """inverse(L) @ values, where L L' is the correlation matrix of the training points."""
        return self._solved.inverse_factor @ values

    def left_out_density(self, negligible: Array | float = 0.0) -> Array:
        """(n, m) log density of each value, predicted from the others, up to a constant.

        The density is a Student's t, so that one surprise does not decide between rivals.
        Nor does a difference between errors that are both `negligible`.
        """
        precision = self._solved.precision().diagonal().clip(1e-300)[:, None]
        sd = self.scale / np.sqrt(precision) * np.exp(1 / self.freedom) + negligible
        return -np.log(sd) - 3 * np.log1p((self.weights / precision / sd) ** 2 / 5)

    def correlation(self, x: Array) -> Array:
        return _correlate(_distances(x / self.lengths, self._scaled), self.kernel)

    def _factors(self, correlation: Array, terms: Array) -> tuple[Array, Array]:
        explained = correlation @ self._solved.inverse_factor.T
        return explained, terms @ self._solved.trend_inverse - explained @ self._solved.trend_axes

    def _chunks(self, x: Array) -> list[Array]:
        step = max(64, _CHUNK_VALUES // len(self.x))
        return [x[start : start + step] for start in range(0, max(len(x), 1), step)]


def basis(x: Array, trend: Trend) -> Array:
    """(n, p) values of the trend's terms."""
    columns = [np.ones((len(x), int(trend != "zero")))]
    if trend not in ("zero", "constant"):
        columns.append(x)
    if trend == "squares":
        columns.append(x**2)
    if trend == "quadratic":
        columns += [x[:, i : i + 1] * x[:, i:] for i in range(x.shape[1])]
    return np.concatenate(columns, axis=1)


def supports(x: Array, trend: Trend, spare: int = 3) -> bool:
    """Whether the points determine the trend, with some to spare."""
    terms = basis(x, trend)
    return len(x) >= terms.shape[1] + spare and np.linalg.matrix_rank(terms) == terms.shape[1]


def shortlist(recipes: list[Recipe], ranked: list[Recipe], size: int) -> list[Recipe]:
    """The rivals to fit to `size` points: all while that is cheap, then the best and a few more."""
    affordable = max(8, round(24 * (40 / size) ** 2))
    if len(recipes) <= affordable or not ranked:
        return recipes
    best = [recipe for recipe in ranked if recipe in recipes][: affordable // 2]
    others = [recipe for recipe in recipes if recipe not in best]
    turn = np.random.default_rng(size).permutation(len(others))[: affordable - len(best)]
    return best + [others[i] for i in turn]


@dataclass(frozen=True)
class _Solved:
    """With R = L L' and trend terms H: the inverse of L, and Q and the inverse of T in
    inverse(L) H = Q T."""

    inverse_factor: Array
    trend_axes: Array
    trend_inverse: Array

    @classmethod
    def of(cls, matrix: Array, terms: Array) -> _Solved:
        for jitter in (0, 1e-9, 1e-6, 1e-3):
            factor, failed = lapack.dpotrf(matrix + jitter * np.eye(len(matrix)), lower=True)
            if not failed:
                break
        inverse = lapack.dtrtri(factor, lower=True)[0]
        axes, triangle = np.linalg.qr(inverse @ terms)
        return cls(inverse, axes, lapack.dtrtri(triangle)[0] if triangle.size else triangle)

    def precision(self) -> Array:
        """The inverse of R, on what the trend leaves unexplained."""
        free = self.inverse_factor - self.trend_axes @ (self.trend_axes.T @ self.inverse_factor)
        return free.T @ free

    def log_determinant(self) -> float:
        diagonals = np.r_[self.inverse_factor.diagonal(), self.trend_inverse.diagonal()]
        return -2 * np.log(np.abs(diagonals)).sum()


class _Objective:
    """Minus the log posterior of the parameters, and its gradient."""

    def __init__(self, x: Array, y: Array, kernel: Kernel, trend: Trend, remoteness: Array) -> None:
        self.x, self.y, self.kernel, self.remoteness = x, y, kernel, remoteness
        self.terms = basis(x, trend)
        # Outputs move together, so many of them are worth no more than a few independent ones.
        self.worth = min(y.shape[1], 3)

    def __call__(self, parameters: Array) -> tuple[float, Array]:
        scaled = self.x / np.exp(parameters[:-2])
        nugget, remote = np.exp(parameters[-2]), np.exp(parameters[-1]) * self.remoteness
        distances = _distances(scaled, scaled)
        slope = _slope(distances, self.kernel)
        solved = _Solved.of(
            _correlate(distances, self.kernel) + np.diag(nugget + remote), self.terms
        )
        precision, freedom = solved.precision(), len(self.x) - self.terms.shape[1]
        white = solved.inverse_factor @ self.y
        white -= solved.trend_axes @ (solved.trend_axes.T @ white)
        weights, scatter = solved.inverse_factor.T @ white, (white**2).sum(axis=0)
        value = (freedom * np.log(scatter).mean() + solved.log_determinant()) / 2
        by_entry = (precision - (weights * (freedom / len(scatter) / scatter)) @ weights.T) / 2
        pull = by_entry * slope
        by_length = 2 * (pull.sum(axis=1) @ scaled**2 - (scaled * (pull @ scaled)).sum(axis=0))
        gradient = np.r_[by_length, by_entry.trace() * nugget, by_entry.diagonal() @ remote]
        # With few points, the prior keeps length scales from running to either extreme.
        offset = parameters[:-2] - _typical_log_length(scaled.shape[1])
        gradient *= self.worth
        gradient[:-2] += offset
        return self.worth * value + offset @ offset / 2, gradient


def _typical_log_length(dim: int) -> float:
    return float(np.log(1.5 * np.sqrt(dim)))


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _squares(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)


def _distances(a: Array, b: Array) -> Array:
    """Squared, between every row of `a` and of `b`."""
    distances = a @ (-2 * b.T)
    distances += _squares(a)[:, None]
    distances += _squares(b)
    return np.maximum(distances, 0, out=distances)


def _correlate(distances: Array, kernel: Kernel) -> Array:
    if kernel == "gaussian":
        return np.exp(-0.5 * np.minimum(distances, 200))  # smaller values are slow denormals
    r = np.sqrt(5 * np.minimum(distances, 2000))
    return (1 + r * (1 + r / 3)) * np.exp(-r)


def _slope(distances: Array, kernel: Kernel) -> Array:
    """Minus twice the derivative of the correlation by the squared distance."""
    if kernel == "gaussian":
        return _correlate(distances, kernel)
    r = np.sqrt(5 * np.minimum(distances, 2000))
    return 5 / 3 * (1 + r) * np.exp(-r)
