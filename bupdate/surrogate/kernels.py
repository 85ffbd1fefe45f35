"""The two parts of a Gaussian process: a stationary kernel, and a polynomial trend."""

from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor

Kernel = Literal["gaussian", "matern", "rough matern", "rational"]
Trend = Literal["zero", "constant", "linear", "squares", "quadratic"]
KERNELS: tuple[Kernel, ...] = ("gaussian", "matern")

SMOOTHNESS: dict[Kernel, float] = {"matern": 2.5, "rough matern": 1.5}
_MOST_DECAY = 100  # in an exponent; smaller values would be slow denormal numbers


def distances(a: Array, b: Array) -> Array:
    """(..., p, q) squared, between the rows of (..., p, d) and of (..., q, d)."""
    squared = a @ (-2 * b.mT)
    squared += np.einsum("...i,...i->...", a, a)[..., :, None]
    squared += np.einsum("...i,...i->...", b, b)[..., None, :]
    return np.maximum(squared, 0, out=squared)


def correlate(squared: Array, kernel: Kernel, slope: bool = False) -> tuple[Array, Array]:
    """The correlation at these squared distances and, if asked, -2 times its slope in them."""
    if kernel == "gaussian":
        return (np.exp(-np.minimum(squared / 2, _MOST_DECAY)),) * 2
    if kernel == "rational":
        value = 1 / (1 + squared / 2)
        return value, value**2 if slope else value[..., :0]
    r = np.sqrt(np.minimum(2 * SMOOTHNESS[kernel] * squared, _MOST_DECAY**2))
    decay = np.exp(-r)
    if kernel == "rough matern":
        return (1 + r) * decay, 3 * decay if slope else decay[..., :0]
    return (1 + r * (1 + r / 3)) * decay, 5 / 3 * (1 + r) * decay if slope else decay[..., :0]


class Correlation(torch.autograd.Function):
    """Between the rows of two tensors. Autograd would keep ten matrices, where this keeps one."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, kernel: Kernel) -> Tensor:
        value, slope = correlate(distances(*array((a, b))), kernel, any(ctx.needs_input_grad))
        ctx.save_for_backward(a, b, tensor(slope))
        return tensor(value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        a, b, slope = ctx.saved_tensors
        pull = upstream * slope
        sides = zip([(pull, a, b), (pull.mT, b, a)], ctx.needs_input_grad)
        return *(p @ y - x * p.sum(-1, True) if due else None for (p, x, y), due in sides), None


@differentiable
def basis(x: Tensor, trend: Trend) -> Tensor:
    """(..., p) values of the trend's terms."""
    columns = [x.new_ones((*x.shape[:-1], int(trend != "zero")))]
    if trend not in ("zero", "constant"):
        columns.append(x)
    if trend == "squares":
        columns.append(x**2)
    if trend == "quadratic":
        columns += [x[..., i : i + 1] * x[..., i:] for i in range(x.shape[-1])]
    return torch.cat(columns, dim=-1)


def supports(x: Array, trend: Trend, spare: int = 3) -> bool:
    """Whether the points determine the trend, with some to spare."""
    terms = basis(x, trend)
    return len(x) >= terms.shape[1] + spare and np.linalg.matrix_rank(terms) == terms.shape[1]
