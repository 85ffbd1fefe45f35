"""A Gaussian process for many inputs and few runs: about linear, once its inputs are warped.

A structure responds to a stiffness k, to 1 / k, or to something between. So each standardised
input x is warped to (exp(a x) - 1) / a, and the trend is linear in that. The kernel has a length
scale for each input, and shorter ones along the directions in which the outputs change most.
All are fitted together, by autograd on the restricted likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from bupdate.points import Array
from bupdate.surrogate.fitting import Training
from bupdate.surrogate.kernels import Correlation, Kernel, basis
from bupdate.surrogate.kriging import Kriging
from bupdate.tensors import array, differentiable, tensor

KERNEL: Kernel = "matern"
_COMPONENTS = 12  # principal components of the outputs, which decide the fit for all
_NEGLIGIBLE = 0.01  # of the change in a component that the likelihood would notice
_WARP_SD, _OWN_WARP_SD = 0.4, 0.05  # priors: of the inputs' common warp, and of each about it
_OWN_LENGTH_SD = 0.5
_MOST_WARP = 3.0
_LOG_NUGGETS = (-18.0, 3.0)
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
    growth: Tensor
    """The power of a run's distance from the posterior, with which its nugget grows."""

    @classmethod
    def of(cls, flat: Tensor) -> Parameters:
        dim = (len(flat) - 5) // 2
        return cls(*flat.split([dim, dim, 2, 2, 1]))


def fit_warped(
    x: Array, y: Array, importance: Array, distance: Array, start: Array | None
) -> tuple[Kriging, Warp, Array]:
    """To inputs x (n, d) and outputs y (n, m), with (n,) distances from the posterior.

    Also gives the fitted parameters, to `start` the next fit from.
    """
    dim, weighted = x.shape[1], y * importance
    typical = np.log(1.5 * np.sqrt(dim))
    if start is None:
        start = np.r_[np.zeros(dim), np.full(dim, typical), -4, -4, -8, -8, 3]
    log_distance = tensor(np.log(distance / np.quantile(distance, 0.25)).clip(0))
    near = np.exp(-2 * array(log_distance))[:, None]
    terms = basis(_warped(tensor(x), tensor(start[:dim])).numpy(), "linear")
    slopes = np.linalg.lstsq(terms * near, weighted * near)[0]
    left = (weighted - terms @ slopes) * near
    freedom = len(x) - dim - 1
    components = np.linalg.svd(left, full_matrices=False)[2][
        : min(_COMPONENTS, max(freedom // 2, 1))
    ]
    informed, inputs, outputs = _informed(slopes[1:]), tensor(x), tensor(weighted @ components.T)

    def cost(flat: Array) -> tuple[float, Array]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.tensor(flat, requires_grad=True)
            p = Parameters.of(leaf)
            scaled = _warped(inputs, p.rates) @ _axes(p, informed)
            value = _restricted(scaled, outputs, _noise(p, log_distance)) + _prior(p, typical)
            if not value.isfinite():
                return np.inf, np.zeros(len(flat))
            return value.item(), array(torch.autograd.grad(value, leaf)[0])

    # The warps are far more sensitive than the rest, which L-BFGS would take long to find out.
    units = np.r_[np.full(dim, 0.1), np.ones(dim + 5)]
    bounds = (
        [(-_MOST_WARP, _MOST_WARP)] * dim
        + [(-2, 7)] * dim
        + [(-12, 3)] * 2
        + [_LOG_NUGGETS] * 2
        + [(1, 8)]
    )

    def scaled_cost(v: Array) -> tuple[float, Array]:
        value, slope = cost(v * units)
        return value, slope * units

    found = (
        minimize(
            scaled_cost,
            start / units,
            jac=True,
            method="L-BFGS-B",
            bounds=np.array(bounds) / units[:, None],
            options={"maxfun": _EVALUATIONS, "ftol": 1e-6},
        ).x
        * units
    )
    p = Parameters.of(tensor(found))
    warp = Warp(array(p.rates), array(_axes(p, informed)))
    data = Training(warp(x), y, KERNEL, "linear", array((p.growth * log_distance).expm1()))
    return Kriging(data, np.r_[np.zeros(dim), array(p.log_nuggets)]), warp, found


def _warped(x: Tensor, rates: Tensor) -> Tensor:
    rates = torch.where(rates.abs() < 1e-6, rates + 2e-6, rates)
    return (rates * x).clamp_max(20).expm1() / rates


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


def _restricted(x: Tensor, y: Tensor, noise: Tensor) -> Tensor:
    """Minus the log likelihood of what a linear trend leaves, with each variance at its best."""
    factor, failed = torch.linalg.cholesky_ex(Correlation.apply(x, x, KERNEL) + noise.diag())
    if failed:
        return torch.tensor(torch.inf)
    terms = basis(x, "linear")
    white = torch.linalg.solve_triangular(factor, torch.cat([terms, y], dim=1), upper=False)
    white_terms, white_y = white.split([terms.shape[1], y.shape[1]], dim=1)
    (axes, triangle), plain = torch.linalg.qr(white_terms), torch.linalg.qr(terms)[1]
    scatter, freedom = (
        (white_y - axes @ (axes.T @ white_y)).square().sum(0),
        len(x) - terms.shape[1],
    )
    log_volume = factor.diag().log().sum() + (triangle.diag() / plain.diag()).abs().log().sum()
    return (freedom / 2 * (scatter + freedom * _NEGLIGIBLE**2).log() + log_volume).sum()


def _prior(p: Parameters, typical: float) -> Tensor:
    """Each input is drawn towards the rest, by a heavy tail that lets a few go their own way."""
    rate, length = p.rates.mean(), p.log_lengths.mean()
    own = torch.cat([(p.rates - rate) / _OWN_WARP_SD, (p.log_lengths - length) / _OWN_LENGTH_SD])
    common = (
        (rate / _WARP_SD) ** 2 + (length - typical) ** 2 + (p.log_informed + 4).square().sum() / 4
    )
    return common / 2 + 2 * (own.square() / 3).log1p().sum() + (p.growth - 3).square().sum() / 2
