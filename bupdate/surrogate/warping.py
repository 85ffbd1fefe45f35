"""A Gaussian process for many inputs and few runs: about linear, once its inputs are warped.

A structure responds to a stiffness k, to 1 / k, or to something between. So each standardised
input x is warped to (exp(a x) - 1) / a, and the trend is linear in that. The kernel has a length
scale for each input, and shorter ones along the directions in which the outputs change most.
It also has a term in each input by itself. Errors of that kind, as at a corner, do not average out
over the other inputs, and without it the answer would seem surer than it is.
All are fitted together, by autograd on the restricted likelihood.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from bupdate.core.numerics import svd
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.surrogate.fitting import Training, typical_log_length
from bupdate.surrogate.kernels import Correlation, Kernel, basis
from bupdate.surrogate.kriging import Kriging

KERNEL: Kernel = "matern"
_COMPONENTS = 12  # principal components of the outputs, which decide the fit for all
_NEGLIGIBLE = 0.01  # of the change in a component that the likelihood would notice
_WARP_SD, _OWN_WARP_SD = 0.4, 0.05  # priors: of the inputs' common warp, and of each about it
_OWN_SD = 0.5  # of each log length, and each log size
_MOST_WARP = 3.0
_LOG_INFORMED, _LOG_ADDITIVE, _GROWTH = -4.0, -5.0, 3.0  # the centres of their priors
_WARP_UNIT = 0.1  # warps are far more sensitive than the rest, which L-BFGS would be slow to learn
_FREQUENCIES = torch.tensor([1.0, 2.0, 4.0], dtype=torch.float64)
_EVALUATIONS = 60


@dataclass(frozen=True)
class Warp:
    """From standardised inputs to coordinates in which every length scale is 1."""

    rates: Array
    axes: Array

    @differentiable
    def __call__(self, x: Tensor) -> Tensor:
        return _warped(x, tensor(self.rates)) @ tensor(self.axes)


class Parameters(NamedTuple):
    rates: Tensor
    log_lengths: Tensor
    log_informed: Tensor
    """The weights of the informed directions in the squared distance: all alike, and by size."""
    log_nuggets: Tensor
    log_additive: Tensor
    """For each input, the size of what it adds by itself beyond the trend."""
    growth: Tensor
    """The power of a run's distance from the posterior, with which its nugget grows."""

    @staticmethod
    def sizes(dim: int) -> list[int]:
        return [dim, dim, 2, 2, dim, 1]

    @classmethod
    def of(cls, flat: Tensor) -> Parameters:
        return cls(*flat.split(cls.sizes((len(flat) - sum(cls.sizes(0))) // 3)))


def fit_warped(
    x: Array, y: Array, importance: Array, distance: Array, start: Array | None
) -> tuple[Kriging, Warp, Array]:
    """To inputs x (n, d) and outputs y (n, m), with (n,) distances from the posterior.

    Also gives the fitted parameters, to `start` the next fit from.
    """
    dim = x.shape[1]
    if start is None:
        lengths = np.full(dim, typical_log_length(dim))
        start = np.r_[
            np.zeros(dim),
            lengths,
            _LOG_INFORMED,
            _LOG_INFORMED,
            -8,
            -8,
            np.full(dim, _LOG_ADDITIVE),
            _GROWTH,
        ]
    # The nearest quarter of the runs count as on the posterior.
    log_distance = tensor(np.log(distance / np.quantile(distance, 0.25)).clip(0))
    informed, components = _linear_fit(x, y * importance, start[:dim], array(log_distance))

    def cost(p: Parameters) -> Tensor:
        warped = _warped(tensor(x), p.rates)
        waves = _waves(warped, p.log_additive)
        rest = waves @ waves.T + _noise(p, log_distance).diag()
        return _restricted(warped @ _axes(p, informed), components, rest) + _prior(p)

    p = Parameters.of(tensor(found := _minimised(cost, start, dim)))
    warp = Warp(array(p.rates), array(_axes(p, informed)))
    data = Training(warp(x), y, KERNEL, "linear", array((p.growth * log_distance).expm1()))
    back = tensor(warp.axes).inverse()
    parameters = np.r_[np.zeros(dim), array(p.log_nuggets)]
    return Kriging(data, parameters, lambda x: _waves(x @ back, p.log_additive)), warp, found


def _linear_fit(x: Array, y: Array, rates: Array, log_distance: Array) -> tuple[Tensor, Tensor]:
    """The informed directions, and y along the principal axes of what a linear trend leaves."""
    terms = array(basis(_warped(tensor(x), tensor(rates)), "linear"))
    near = np.exp(-2 * log_distance)[:, None]
    slopes = np.linalg.lstsq(terms * near, y * near)[0]
    axes = svd((y - terms @ slopes) * near)[2]
    count = np.clip((len(x) - terms.shape[1]) // 2, 1, _COMPONENTS)
    return _informed(slopes[1:]), tensor(y @ axes[:count].T)


def _minimised(cost: Callable[[Parameters], Tensor], start: Array, dim: int) -> Array:
    units = np.r_[np.full(dim, _WARP_UNIT), np.ones(len(start) - dim)]
    ranges = [(-_MOST_WARP, _MOST_WARP), (-2, 7), (-12, 3), (-18, 3), (-14, 3), (1, 8)]
    bounds = np.repeat(ranges, Parameters.sizes(dim), axis=0) / units[:, None]

    def with_slope(scaled: Array) -> tuple[float, Array]:
        with torch.inference_mode(False), torch.enable_grad():
            flat = torch.tensor(scaled * units, requires_grad=True)
            if not (value := cost(Parameters.of(flat))).isfinite():
                return np.inf, np.zeros(len(scaled))
            return value.item(), array(torch.autograd.grad(value, flat)[0]) * units

    options = {"maxfun": _EVALUATIONS, "ftol": 1e-6}
    found = minimize(
        with_slope, start / units, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return found.x * units


def _warped(x: Tensor, rates: Tensor) -> Tensor:
    rates = torch.where(rates.abs() < 1e-6, rates + 2e-6, rates)
    return (rates * x).clamp_max(20).expm1() / rates


def _waves(x: Tensor, log_sizes: Tensor) -> Tensor:
    """(..., 2 k d) sines and cosines of each input, which fade as those of a corner do."""
    phases, sizes = x[..., None] * _FREQUENCIES, log_sizes.exp()[:, None] * _FREQUENCIES**-1.5
    return torch.cat([sizes * phases.sin(), sizes * phases.cos()], dim=-1).flatten(-2)


def _informed(slopes: Array) -> Tensor:
    """(2, d, d) metrics of unit trace, from the (d, m) slopes of outputs over their noise."""
    sizes, directions = np.linalg.eigh(slopes @ slopes.T)
    shares = [sizes.clip(0) / (1 + sizes.clip(0)) + 1e-12, sizes.clip(0) + 1e-12]
    return tensor(np.array([directions * share / share.sum() @ directions.T for share in shares]))


def _axes(p: Parameters, informed: Tensor) -> Tensor:
    metric = (-2 * p.log_lengths).exp().diag() + (
        p.log_informed.exp()[:, None, None] * informed
    ).sum(0)
    return torch.linalg.cholesky(metric)


def _noise(p: Parameters, log_distance: Tensor) -> Tensor:
    nugget, remote = p.log_nuggets.exp()
    return nugget + remote * (p.growth * log_distance).expm1()


def _restricted(x: Tensor, y: Tensor, rest: Tensor) -> Tensor:
    """Minus the log likelihood of what a linear trend leaves, with each variance at its best."""
    factor, failed = torch.linalg.cholesky_ex(Correlation.apply(x, x, KERNEL) + rest)
    if failed:
        return torch.tensor(torch.inf)
    terms = basis(x, "linear")
    white = torch.linalg.solve_triangular(factor, torch.cat([terms, y], dim=1), upper=False)
    white_terms, white_y = white.split([terms.shape[1], y.shape[1]], dim=1)
    (axes, triangle), plain = torch.linalg.qr(white_terms), torch.linalg.qr(terms)[1]
    scatter = (white_y - axes @ (axes.T @ white_y)).square().sum(0)
    freedom = len(x) - terms.shape[1]
    log_volume = factor.diag().log().sum() + (triangle.diag() / plain.diag()).abs().log().sum()
    return (freedom / 2 * (scatter + freedom * _NEGLIGIBLE**2).log() + log_volume).sum()


def _prior(p: Parameters) -> Tensor:
    """Each input is drawn towards the rest, by a heavy tail that lets a few go their own way."""
    rate, length = p.rates.mean(), p.log_lengths.mean()
    additive = p.log_additive.mean()
    own = [
        (p.rates - rate) / _OWN_WARP_SD,
        (p.log_lengths - length) / _OWN_SD,
        (p.log_additive - additive) / _OWN_SD,
    ]
    common = torch.stack(
        [rate / _WARP_SD, length - typical_log_length(len(p.rates)), (additive - _LOG_ADDITIVE) / 3]
    )
    normal = torch.cat([common, (p.log_informed - _LOG_INFORMED) / 2, p.growth - _GROWTH])
    return (
        normal.square().sum() / 2 + 2 * (torch.cat(own).square() / 3).log1p().sum()
    )  # Student's t, with 3
