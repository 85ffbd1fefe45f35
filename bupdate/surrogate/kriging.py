"""A Gaussian process with a polynomial trend, and one kernel for any number of outputs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.surrogate.fitting import Factors, Training, fit_parameters
from bupdate.surrogate.kernels import Correlation, basis
from bupdate.surrogate.posterior import LazyPosterior, SurrogateModel

_ROUNDING = 1e-16  # of a relative variance, which is a difference of numbers near 1
_FREEDOM = 5  # of the Student's t that scores errors, so that one surprise does not choose a form


Features = Callable[[Tensor], Tensor]
"""From (..., d) to (..., k) functions with standard normal coefficients, added to the kernel."""


class Kriging(SurrogateModel):
    """Conditioned on its training data, with given parameters. Its noise is the nugget."""

    def __init__(self, data: Training, parameters: Array, features: Features | None = None) -> None:
        super().__init__()
        self.features, self.at_runs = features, features(tensor(data.x)) if features else None
        self.data, self.num_outputs = data, data.y.shape[1]
        self.log_parameters = parameters
        self.lengths, self.nugget = np.exp(parameters[:-2]), float(np.exp(parameters[-2]))
        self.scaled_x = tensor(data.x / self.lengths)
        matrix = array(Conditional(self, tensor(data.x)).across) + np.diag(data.noise(parameters))
        self.factors = factors = Factors.of(matrix, data.terms)
        self.residuals = factors.residuals(data.y)
        """(n, m), whitened: their scatter over `freedom` is the covariance of the outputs."""
        self.weights = factors.inverse_factor.T @ self.residuals
        along = factors.trend_axes.T @ factors.inverse_factor @ data.y
        self.coefficients = factors.trend_inverse @ along
        self.freedom = max(len(data.x) - len(along), 1)
        self.scale = np.sqrt((self.residuals**2).sum(axis=0) / self.freedom) + 1e-14

    @classmethod
    def fit(
        cls, data: Training, start: Array | None = None, negligible: Array | float = 0.0
    ) -> Kriging:
        return cls(data, fit_parameters(data, start, negligible))

    @differentiable
    def correlation(self, x: Tensor) -> Tensor:
        """(..., n) with the training points."""
        return Correlation.apply(x / tensor(self.lengths), self.scaled_x, self.data.kernel)

    @differentiable
    def mean(self, x: Tensor) -> Tensor:
        return Conditional(self, x).mean

    def left_out_density(self, negligible: Array | float = 0.0) -> Array:
        """(n, m) log density of each value, predicted from the others, up to a constant.

        A difference between errors that are both `negligible` does not count.
        """
        precision = self.factors.precision().diagonal().clip(TINY)[:, None]
        sd = self.scale / np.sqrt(precision) * np.exp(1 / self.freedom) + negligible
        errors = self.weights / precision / sd
        return -np.log(sd) - (_FREEDOM + 1) / 2 * np.log1p(errors**2 / _FREEDOM)

    def _posterior(self, X: Tensor, noisy: bool) -> LazyPosterior:
        """The nugget is in the variance at a point: to a smooth kernel, it is an exact simulator's
        roughness. It is left out of the covariance between points, unless they are `noisy`."""
        found, scale = Conditional(self, X), tensor(self.scale**2)
        noise = self.nugget * tensor(np.eye(X.shape[-2])) if noisy else 0
        return LazyPosterior(
            found.mean,
            lambda: (found.variance + self.nugget)[..., None] * scale,
            lambda: (found.covariance + noise)[..., None, :, :] * scale[:, None, None],
        )


class Conditional:
    """At (..., q, d) points, each part when it is asked for.

    Variances are relative: that of output j is `scale[j]` squared times as large.
    """

    def __init__(self, kriging: Kriging, x: Tensor) -> None:
        self._kriging, self.x = kriging, x
        self.across = kriging.correlation(x.reshape(-1, x.shape[-1])).unflatten(0, x.shape[:-1])
        self.features = kriging.features(x) if kriging.features else x[..., :0]
        if kriging.at_runs is not None:
            self.across = self.across + self.features @ kriging.at_runs.T
        self.terms = basis(x, kriging.data.trend)

    @cached_property
    def mean(self) -> Tensor:
        """(..., q, m)."""
        kriging = self._kriging
        return self.across @ tensor(kriging.weights) + self.terms @ tensor(kriging.coefficients)

    @cached_property
    def variance(self) -> Tensor:
        """(..., q)."""
        explained, of_trend = self._parts
        prior = 1 + (self.features * self.features).sum(-1)
        variance = prior - (explained * explained).sum(-1) + (of_trend * of_trend).sum(-1)
        return variance.clamp_min(_ROUNDING)

    @cached_property
    def covariance(self) -> Tensor:
        """(..., q, q)."""
        (explained, of_trend), scaled = self._parts, self.x / tensor(self._kriging.lengths)
        prior = Correlation.apply(scaled, scaled, self._kriging.data.kernel)
        return (
            prior
            + self.features @ self.features.mT
            - explained @ explained.mT
            + of_trend @ of_trend.mT
        )

    @cached_property
    def _parts(self) -> tuple[Tensor, Tensor]:
        """Factors of what the runs explain, and of what the trend's own error adds."""
        factors = self._kriging.factors
        explained = self.across @ tensor(factors.inverse_factor.T)
        of_trend = self.terms @ tensor(factors.trend_inverse)
        return explained, of_trend - explained @ tensor(factors.trend_axes)
