"""The edge between NumPy, in which samplers work, and torch, in which gradients are taken."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.host import restoring
from bupdate.core.points import Array

CHUNK_VALUES = 400_000
"""Numbers in flight at once. More would fall out of the cache."""


def tensor(values: Any) -> Tensor:
    """In float64, sharing memory where it can."""
    if isinstance(values, Tensor):
        return values
    shareable = values.dtype == float and values.flags.writeable and values.flags.forc
    return torch.from_numpy(
        values if shareable and min(values.strides, default=0) >= 0 else np.array(values, float)
    )


def array(values: Any) -> Any:
    """A tensor, or a list or tuple of them, in NumPy."""
    if isinstance(values, list | tuple):
        return type(values)(map(array, values))
    return values.detach().numpy() if isinstance(values, Tensor) else values


def differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    """Lets a function of tensors take NumPy arrays too. It answers in kind."""

    @functools.wraps(function)
    def either(*args: Any, **kwargs: Any) -> Any:
        result = function(*(tensor(a) if isinstance(a, np.ndarray) else a for a in args), **kwargs)
        return result if any(isinstance(a, Tensor) for a in args) else array(result)

    return either


def log_ndtr(x: Tensor) -> Tensor:
    """log Phi(x). `torch.vmap` would loop over torch's own, and warn."""
    lower, upper = x.clamp(max=-1) / math.sqrt(2), x.clamp(min=-1) / math.sqrt(2)
    tail = torch.log(torch.special.erfcx(-lower) / 2) - lower**2
    return torch.where(x < -1, tail, torch.log1p(-torch.erfc(upper) / 2))


def over_rows(function: Callable[..., Any], *matrices: Tensor) -> Any:
    """By `torch.vmap`, which an interrupt could leave switched on."""
    functorch: Any = torch._C._functorch
    depth = functorch.get_dynamic_layer_stack_depth()
    return restoring(
        lambda: torch.vmap(function, randomness="different")(*matrices),
        lambda: functorch.pop_dynamic_layer_stack_and_undo_to_depth(depth),
    )


def in_chunks(function: Callable[..., Any], width: int, *matrices: Tensor) -> Any:
    """`function(*matrices)`, on as many rows at once as suit `width` numbers a row.

    It may return a tensor or a tuple of them, with the rows first.
    """
    step = max(8, CHUNK_VALUES // width)
    if len(matrices[0]) <= step:
        return function(*matrices)
    parts = [function(*rows) for rows in zip(*(matrix.split(step) for matrix in matrices))]
    return tuple(map(torch.cat, zip(*parts))) if isinstance(parts[0], tuple) else torch.cat(parts)


def gradient_of(
    function: Callable[[Tensor], Tensor], dim: int, width: int
) -> Callable[[Array], Array] | None:
    """Of a function from (n, dim) to (n,), or None if autograd finds no way through it.

    The gradient is zero wherever it is not a number.
    """

    def of_chunk(u: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            u = u.clone().requires_grad_()
            return torch.autograd.grad(function(u).sum(), u)[0].nan_to_num(0, 0, 0)

    try:
        of_chunk(tensor(np.full((2, dim), 0.1)))
    except RuntimeError:
        return None
    return lambda u: array(in_chunks(of_chunk, width, tensor(u)))
