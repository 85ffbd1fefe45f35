"""Square-root Bayesian quadrature under a standard normal prior, in closed form.

A Gaussian process with mean m and covariance C models sqrt(2 (L - floor)). Linearised, L has mean
floor + m^2 / 2 and covariance m(x) C(x, x') m(x'): equations 13 of Wei et al. (2025). With a
Gaussian kernel k and m = sum of w_i k(., x_i), every integral is a product over the coordinates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable
from bupdate.surrogate.fitting import Training, fit_parameters
from bupdate.surrogate.kriging import Conditional, Kriging

_FLOOR = 0.8  # of the least likelihood, as the paper has it
_LEAST_LOG_NUGGET = np.log(1e-7)  # the variance is a difference of large terms


@dataclass(frozen=True)
class Quadrature:
    """Likelihoods here are divided by exp(`top`), so that the best run has 1."""

    kriging: Kriging
    variance: float
    floor: float
    top: float

    @classmethod
    def fit(cls, u: Array, log_likelihood: Array, previous: Quadrature | None = None) -> Quadrature:
        likelihood = np.exp(log_likelihood - log_likelihood.max())
        floor = _FLOOR * likelihood.min()
        data = _training(u, np.sqrt(2 * (likelihood - floor))[:, None])
        fitted = fit_parameters(data, previous.kriging.log_parameters if previous else None, 0.0)
        kriging = Kriging(data, np.r_[fitted[:-2], fitted[-2:].clip(_LEAST_LOG_NUGGET)])
        return cls(kriging, kriging.scale[0] ** 2, floor, log_likelihood.max())

    def believing(self, point: Array) -> Quadrature:
        """As it would be after a run at (1, d) `point` that gave just what was expected."""
        old = self.kriging
        u = np.concatenate([old.data.x, point])
        root = old.mean(u) + np.r_[old.nugget * old.weights, [[0]]]
        return replace(self, kriging=Kriging(_training(u, root), old.log_parameters))

    @differentiable
    def likelihood(self, u: Tensor) -> Tensor:
        return self.floor + self.kriging.mean(u)[:, 0] ** 2 / 2

    @differentiable
    def log_likelihood(self, u: Tensor) -> Tensor:
        return (self.likelihood(u) + TINY).log()

    @differentiable
    def likelihood_variance(self, u: Tensor) -> Tensor:
        prediction = Conditional(self.kriging, u)
        return self.variance * prediction.mean[:, 0] ** 2 * prediction.variance

    @property
    def evidence(self) -> float:
        """Equation 14."""
        return float(self.floor + self._weights @ self._projected / 2)

    @property
    def log_evidence(self) -> float:
        """On the scale of the real likelihood."""
        return self.top + float(np.log(self.evidence))

    @property
    def evidence_variance(self) -> float:
        """Equation 15: the double integral of the covariance."""
        a, x = self.kriging.lengths**-2, self.kriging.data.x
        determinant, squares = (1 + a) * (1 + 3 * a), x[:, None] ** 2 + x**2
        exponent = (
            a**2 * ((1 + 2 * a) * squares + 2 * a * x[:, None] * x) / determinant - a * squares
        )
        triple = np.exp((exponent - np.log(determinant)).sum(axis=2) / 2)
        explained = self.kriging.factors.inverse_factor @ self._projected
        return float(
            self.variance * max(self._weights @ triple @ self._weights - explained @ explained, 0)
        )

    def contribution(self, u: Array) -> Array:
        """Equation 19: the covariance with each point, integrated over the prior."""
        across, whitening = self.kriging.correlation(u), self.kriging.factors.inverse_factor
        explained = across @ whitening.T @ (whitening @ self._projected)
        return (
            self.variance * (across @ self._weights) * (self._pairs(u) @ self._weights - explained)
        )

    def marginals(self, grid: Array) -> Array:
        """(g, d) posterior density of each coordinate on a (g,) grid."""
        x, lengths = self.kriging.data.x, self.kriging.lengths
        columns = []
        for axis in range(x.shape[1]):
            own = self._weights * np.exp(
                -((grid[:, None] - x[:, axis]) ** 2) / (2 * lengths[axis] ** 2)
            )
            columns.append(self.floor + ((own @ self._pairs(x, axis)) * own).sum(axis=1) / 2)
        prior = np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi)
        return np.column_stack(columns) * prior[:, None] / self.evidence

    @property
    def _weights(self) -> Array:
        return self.kriging.weights[:, 0]

    @cached_property
    def _projected(self) -> Array:
        """The integral of k(., x_i) m over the prior."""
        return self._pairs(self.kriging.data.x) @ self._weights

    def _pairs(self, u: Array, without: int | None = None) -> Array:
        """The integral of k(., u_i) k(., x_j) over the prior, in every coordinate but one."""
        exponent = np.zeros((len(u), len(self.kriging.data.x)))
        for axis, length in enumerate(self.kriging.lengths):
            if axis != without:
                a, b = u[:, axis, None], self.kriging.data.x[:, axis]
                exponent += ((a - b) / length) ** 2 / 4 + (a + b) ** 2 / (4 * length**2 + 8)
                exponent += np.log1p(2 / length**2) / 2
        return np.exp(-exponent.clip(max=300))


def _training(u: Array, root: Array) -> Training:
    return Training(u, root, "gaussian", "zero", np.zeros(len(u)))
