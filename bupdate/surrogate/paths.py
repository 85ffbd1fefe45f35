"""Whole functions drawn from a Gaussian process, by Matheron's rule (Wilson and others 2020).

A draw of the error is a draw from the prior, less the fit to that draw's own values at the runs.
The prior is approximated by random Fourier features (Rahimi and Recht 2007).
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.sampling.weights import even, moments
from bupdate.surrogate.kernels import SMOOTHNESS, Kernel
from bupdate.surrogate.kriging import Conditional, Kriging

FEATURES = 128
_NUGGET_FEATURES = 32
_SPECTRUM_DEPTH = 1e-3  # of the least variance that the runs leave, down to which features reach


@dataclass(frozen=True)
class Waves:
    """Cosines that, with standard normal coefficients, make a stationary random function."""

    frequencies: Tensor
    """(d, f)"""
    phases: Tensor
    amplitudes: Tensor

    @classmethod
    def of(cls, frequencies: Array, variances: Array, rng: np.random.Generator) -> "Waves":
        phases = rng.uniform(0, 2 * np.pi, len(variances))
        return cls(tensor(frequencies), tensor(phases), tensor(np.sqrt(2 * variances)))

    def __call__(self, x: Tensor) -> Tensor:
        return (x @ self.frequencies + self.phases).cos() * self.amplitudes


class ErrorPaths:
    """Draws of a fit's error, relative to the scale of its outputs."""

    def __init__(
        self, kriging: Kriging, near: Array, shape: tuple[int, int], rng: np.random.Generator
    ) -> None:
        """The `shape` is (members, functions of each). `near` are the runs that matter most."""
        members, functions = shape
        data, factors = kriging.data, kriging.factors
        least_variance = 1 / factors.precision().diagonal().max().clip(TINY)
        depth = _SPECTRUM_DEPTH * min(least_variance, 1)
        frequencies, variances = _spectrum(data.kernel, data.x.shape[1], depth, rng)
        self._smooth = Waves.of(frequencies / kriging.lengths[:, None], variances, rng)
        self._rough = _roughness(data.x[near], kriging.nugget, rng)

        at_runs = Conditional(kriging, tensor(data.x))
        features = array(torch.cat([self._smooth(at_runs.x), at_runs.features], dim=-1))
        coefficients = rng.standard_normal((members, features.shape[1], functions))
        noise = rng.standard_normal((members, len(data.x), functions))
        noise *= np.sqrt(data.noise(kriging.log_parameters))[:, None]
        white = factors.inverse_factor @ (features @ coefficients + noise)
        along_trend = factors.trend_axes.T @ white
        rough = rng.standard_normal((members, _NUGGET_FEATURES, functions))
        weights = (
            -factors.inverse_factor.T @ (white - factors.trend_axes @ along_trend),
            -factors.trend_inverse @ along_trend,
            coefficients[:, :FEATURES],
            coefficients[:, FEATURES:],
            rough,
        )
        self._weights = [tensor(np.ascontiguousarray(each)) for each in weights]

    def __call__(self, at: Conditional) -> Tensor:
        """Return (members, n, functions) errors, at points of shape (members or 1, n, d)."""
        terms = at.across, at.terms, self._smooth(at.x), at.features, self._rough(at.x)
        first, *others = (each_times(*pair) for pair in zip(terms, self._weights))
        return sum(others, first)


def each_times(terms: Tensor, weights: Tensor) -> Tensor:
    """Multiply (k or 1, n, p) terms by (k, p, r) weights, without copying terms that are shared."""
    return torch.einsum("np,kpr->knr", terms[0], weights) if len(terms) == 1 else terms @ weights


def _spectrum(
    kernel: Kernel, dim: int, depth: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return (d, f) frequencies for unit length scales, and the variance that each stands for.

    What the runs leave unknown lies far out in the spectrum, where plain draws never fall. So each
    feature stands for a band, and the share of the variance beyond the bands falls evenly in its
    logarithm, from 1 to `depth`.
    """
    edges = np.geomspace(1, depth, FEATURES + 1)
    beyond = rng.uniform(edges[1:], edges[:-1])
    if kernel == "gaussian":
        squared_radii = stats.chi2.isf(beyond, dim)
    elif kernel == "rational":  # Gaussian kernels, mixed over an exponential precision
        squared_radii = -np.log(beyond) * rng.chisquare(dim, FEATURES)
    else:
        squared_radii = dim / stats.f.ppf(beyond, 2 * SMOOTHNESS[kernel], dim)
    directions = rng.standard_normal((dim, FEATURES))
    return directions * np.sqrt(squared_radii / (directions**2).sum(axis=0)), -np.diff(edges)


def _roughness(x: Array, nugget: float, rng: np.random.Generator) -> Waves:
    """Return what the fit has smoothed over, which may be a corner and need not be noise.

    The runs show only that it changes from one of them to the next. So it is given their spacing
    as its length scale, and it averages out of an answer only as they grow dense.
    """
    count, dim = x.shape
    variances, axes = np.linalg.eigh(moments(x, even(count))[1])
    spacing = np.sqrt(variances.clip(1e-6 * variances[-1] + 1e-12)) * 2 / count ** (1 / dim)
    frequencies = axes / spacing @ rng.standard_normal((dim, _NUGGET_FEATURES)) / np.sqrt(dim)
    return Waves.of(frequencies, nugget * even(_NUGGET_FEATURES), rng)
