"""Quantiles that torch lacks: from SciPy, or by integrating the density."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import interpolate, special
from torch import Tensor
from torch.distributions import MixtureSameFamily, VonMises, biject_to, constraints

from bupdate.core.drawing import Drawing
from bupdate.core.numerics import HUGE, safe_log
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.model.priors.densities import log_density

_STEP = 1e-6  # near the cube root of the rounding error, which suits a central difference


def from_nearer_tail(
    lower: Callable[..., Array], upper: Callable[..., Array], u: Tensor, *parameters: Tensor
) -> Tensor:
    """`lower(*parameters, Phi(u))` below the median, `upper(*parameters, Phi(-u))` above it."""

    def quantile(u: Array, *parameters: Array) -> Array:
        tail, values = special.ndtr(-np.abs(u)), np.empty(u.shape)
        for side, function in ((u < 0, lower), (~(u < 0), upper)):
            values[side] = function(*(p[side] for p in parameters), np.asarray(tail)[side])
        return values

    return elementwise(quantile, u, *parameters)


def elementwise(function: Callable[..., Array], *tensors: Tensor) -> Tensor:
    """A NumPy function of tensors that broadcast, which `torch.vmap` and autograd pass through."""
    return _Elementwise.apply(function, *torch.broadcast_tensors(*tensors))


class _Elementwise(torch.autograd.Function):
    @staticmethod
    def forward(function: Callable[..., Array], *tensors: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():  # this detour through NumPy is ours, and harmless
            return tensor(function(*array(tensors)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.function = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        """By central differences: a quantile has no formula for its slope in a shape parameter."""
        values = array(ctx.saved_tensors)

        def slope(i: int) -> Tensor:
            step = _STEP * (1 + np.abs(values[i]))
            up, down = (
                ctx.function(*values[:i], values[i] + change, *values[i + 1 :])
                for change in (step, -step)
            )
            with np.errstate(invalid="ignore", over="ignore"):
                return upstream * tensor((up - down) / (2 * step))

        return None, *(slope(i) if due else None for i, due in enumerate(ctx.needs_input_grad[1:]))

    @staticmethod
    def vmap(info: Any, axes: Any, function: Any, *tensors: Tensor) -> tuple[Tensor, int]:
        leading = [
            t[None] if axis is None else t.movedim(axis, 0) for t, axis in zip(tensors, axes[1:])
        ]
        return elementwise(function, *leading), 0


def by_quadrature(prior: Any) -> Callable[[Tensor], Tensor]:
    """The map of any scalar distribution with a density, good to about four digits."""
    try:
        to_support = biject_to(_support(prior))
        centre, spread = _location(prior, to_support)
        steps = torch.linspace(-40, 40, 32001).sinh().reshape(-1, *[1] * len(prior.batch_shape))
        grid = centre + spread * steps
        values = to_support(grid)
        logs = log_density(prior, values) + to_support.log_abs_det_jacobian(grid, values)
    except NotImplementedError:
        raise NotImplementedError(
            f"is a {type(prior).__name__} with no `log_prob` or no `support`. Define both."
        ) from None
    with torch._C.DisableTorchFunction():
        tables = [t.reshape(len(t), -1).T.numpy() for t in (grid, logs)]
    inverses = [_invert(*table) for table in zip(*tables)]

    def quantile(u: Array) -> Array:
        element = np.arange(len(inverses)).reshape(prior.batch_shape)
        element, values = np.broadcast_to(element, u.shape), np.empty(u.shape)
        for i, inverse in enumerate(inverses):
            values[element == i] = inverse(np.clip(u[element == i], *inverse.x[[0, -1]]))
        return values

    return lambda u: to_support(elementwise(quantile, u))


def _support(prior: Any) -> Any:
    if isinstance(prior, VonMises):
        return constraints.interval(-math.pi, math.pi)
    support = getattr(prior.support, "base_constraint", prior.support)
    if isinstance(prior, MixtureSameFamily) and isinstance(support, constraints.interval):
        parts = prior.component_distribution.batch_shape
        low, high = (
            torch.as_tensor(end).expand(parts) for end in (support.lower_bound, support.upper_bound)
        )
        return constraints.interval(low.amin(-1), high.amax(-1))
    return support


def _location(prior: Any, to_support: Any) -> tuple[Tensor, Tensor]:
    """A rough centre and spread on the real line, to place the grid."""
    with Drawing(0):
        draws = to_support.inv(prior.sample((256,))).sort(0).values
    return draws[128], draws[192] - draws[64]


def _invert(grid: Array, logs: Array) -> interpolate.PchipInterpolator:
    """The grid as a function of its normal score. The log density is linear in each cell."""
    logs = np.nan_to_num(logs, nan=-HUGE, posinf=-HUGE, neginf=-HUGE)
    cells = np.maximum(logs[1:], logs[:-1]) + safe_log(
        np.diff(grid) * special.exprel(-np.abs(np.diff(logs)))
    )
    below = np.logaddexp.accumulate(cells)
    above = np.logaddexp.accumulate(cells[::-1])[::-1]
    total = below[-1]
    if not abs(total) < 0.01:
        raise NotImplementedError(
            f"has a density whose log integral is {total:.3g}, not 0. Use a proper, normalised "
            "prior, and declare its `support`."
        )
    below, above = below[:-1] - total, above[1:] - total
    nearer = special.ndtri_exp(np.minimum(below, above))
    score = np.clip(np.where(below < above, nearer, -nearer), -30, 30)
    rising = np.diff(np.maximum.accumulate(score), prepend=-30) > 1e-12
    return interpolate.PchipInterpolator(score[rising], grid[1:-1][rising])
