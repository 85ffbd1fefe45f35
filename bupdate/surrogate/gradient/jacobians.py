"""A Gaussian process in a hundred dimensions, fitted to Jacobians.

Their covariance is a small matrix times the identity, less terms of low rank, so conjugate
gradients never form it (de Roos, Gessner and Hennig 2021).

The kernel is k = 1 / (1 + |x - x'|^2 / 2), in a metric that is stretched where the slopes change.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor

Pullback = Callable[[Array], Array]
"""From (n, m) weights of the outputs to the (n, r) gradients of the weighted sums."""

_MOST_ITERATIONS = 40
_SOLVED = 1e-2  # the relative residual at which they stop
_LINEAR = 100.0  # the prior variance of the mean slope, over that of its changes


def kernel(x: Array, centres: Array) -> Array:
    k = x @ -centres.T
    k += 1 + (x**2).sum(axis=1)[:, None] / 2
    k += (centres**2).sum(axis=1) / 2
    return np.reciprocal(k, out=k)


@dataclass(frozen=True)
class JacobianGP:
    """f(x) = x linear + the sum over runs of k^2 (x - centre) weights."""

    centres: Array
    weights: Array
    """(n, m, r)"""
    linear: Array
    """(r, m)"""

    @classmethod
    def fit(cls, x: Array, slopes: Array, nuggets: Array) -> JacobianGP:
        k, shape = kernel(x, x), slopes.shape
        plain = k**2 + _LINEAR + np.diag(nuggets)
        inverse, cubes = np.linalg.inv(plain), 2 * k**3

        def times(weights: Array) -> Array:
            along = (x @ weights.reshape(-1, shape[2]).T).reshape(len(x), *shape[:2])
            along -= np.einsum("jmr,jr->jm", weights, x)
            along *= cubes[..., None]
            turned = along.sum(axis=1)[..., None] * x[:, None] - along.mT @ x
            return np.tensordot(plain, weights, 1) - turned

        weights = _conjugate_gradients(times, lambda v: np.tensordot(inverse, v, 1), slopes)
        return cls(x, weights, _LINEAR * weights.sum(axis=0).T)

    @cached_property
    def single(self) -> JacobianGP:
        """The same in single precision."""
        return JacobianGP(
            *(own.astype(np.float32) for own in (self.centres, self.weights, self.linear))
        )

    @cached_property
    def _offsets(self) -> Array:
        return np.einsum("jmr,jr->jm", self.weights, self.centres)

    def __call__(self, x: Tensor) -> Tensor:
        return _Prediction.apply(x, self)

    def with_pullback(self, x: Array) -> tuple[Array, Pullback]:
        k, (n, m, r) = kernel(x, self.centres), self.weights.shape
        flat, squares = self.weights.reshape(-1, r), k**2
        along = (x @ flat.T).reshape(len(x), n, m)
        offsets = self._offsets

        def pullback(weights: Array) -> Array:
            pull = 2 * squares * k * ((along @ weights[..., None])[..., 0] - weights @ offsets.T)
            direct = (squares[..., None] * weights[:, None]).reshape(len(x), -1) @ flat
            return (
                direct
                - pull.sum(axis=1)[:, None] * x
                + pull @ self.centres
                + weights @ self.linear.T
            )

        return (squares[:, None] @ along)[:, 0] - squares @ offsets + x @ self.linear, pullback


class _Prediction(torch.autograd.Function):
    """Autograd would keep several arrays of the size of the runs' Jacobians for each point."""

    @staticmethod
    @np.errstate(over="ignore", invalid="ignore")
    def forward(ctx: Any, x: Tensor, process: JacobianGP) -> Tensor:
        if not ctx.needs_input_grad[0]:
            return tensor(process.with_pullback(array(x))[0])
        # A gradient only steers a trajectory, so single precision serves, at twice the speed.
        values, ctx.pullback = process.single.with_pullback(array(x.float()))
        return torch.from_numpy(values).double()

    @staticmethod
    @torch.autograd.function.once_differentiable
    @np.errstate(over="ignore", invalid="ignore")  # a trajectory that has diverged is refused
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return torch.from_numpy(ctx.pullback(array(upstream.float()))).double(), None


def _conjugate_gradients(times: Callable, precondition: Callable, right: Array) -> Array:
    """Each output, on the middle axis, is a system of its own."""

    def dot(one: Array, other: Array) -> Array:
        return np.einsum("nmr,nmr->m", one, other)[:, None] + TINY

    found, residual = np.zeros_like(right), right.copy()
    direction = precondition(residual)
    size, wanted = dot(residual, direction), _SOLVED**2 * dot(right, right).sum()
    for _ in range(_MOST_ITERATIONS):
        change = times(direction)
        step = size / dot(direction, change)
        found += step * direction
        residual -= step * change
        if dot(residual, residual).sum() <= wanted:
            break
        turned, last = precondition(residual), size
        size = dot(residual, turned)
        direction = turned + size / last * direction
    return found
