"""A Gaussian process in a hundred dimensions, fitted to Jacobians where there are any.

The Jacobians come first. Their covariance is a small matrix times the identity, less terms of low
rank, so conjugate gradients never form it (de Roos, Gessner and Hennig 2021). The values then
correct what is left, so a derivative that is a little off cannot overrule them.

The kernel is k = 1 / (1 + |x - x'|^2 / 2), in a metric that is stretched where the slopes change.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bupdate.core.numerics import TINY
from bupdate.core.points import Array

Pullback = Callable[[Array], Array]
"""From (n, m) weights of the outputs to the (n, r) gradients of the weighted sums."""

_MOST_ITERATIONS, _SOLVED = 40, 1e-2
_LINEAR = 100.0  # the prior variance of the mean slope, over that of its changes


def kernel(x: Array, centres: Array) -> Array:
    k = x @ -centres.T
    k += 1 + (x**2).sum(axis=1)[:, None] / 2
    k += (centres**2).sum(axis=1) / 2
    return np.reciprocal(k, out=k)


@dataclass(frozen=True)
class FromSlopes:
    """f(x) = x linear + the sum over runs of k^2 (x - centre) weights."""

    centres: Array
    weights: Array
    """(n, m, r)"""
    linear: Array
    """(r, m)"""

    @classmethod
    def fit(cls, x: Array, slopes: Array, nuggets: Array) -> FromSlopes:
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

    def __call__(self, x: Array) -> tuple[Array, Pullback]:
        k, (n, m, r) = kernel(x, self.centres), self.weights.shape
        flat, squares = self.weights.reshape(-1, r), k**2
        along = (x @ flat.T).reshape(len(x), n, m)
        offsets = np.einsum("jmr,jr->jm", self.weights, self.centres)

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


@dataclass(frozen=True)
class FromValues:
    """f = constant + a linear + the sum over runs of k weights, with k in other coordinates x."""

    centres: Array
    weights: Array
    linear: Array
    constant: Array
    left_out: Array
    """(n, m) each run's residual, were it left out."""
    correlation: Callable[[Array, Array], Array]
    """Between its errors at some points, as a share of what a fresh run would miss."""

    @classmethod
    def fit(cls, a: Array, x: Array, y: Array, spreads: Array, nuggets: Array) -> FromValues:
        """`spreads` are the prior variances of the linear terms."""
        level = _LINEAR * (1 + (a**2).mean(axis=0) @ spreads)

        def prior(a: Array, x: Array, other_a: Array, other_x: Array) -> Array:
            return level + a * spreads @ other_a.T + kernel(x, other_x)

        covariance = prior(a, x, a, x) + np.diag(nuggets + 1e-12 * level)
        root = linalg.lapack.dtrtri(linalg.cholesky(covariance, lower=True), lower=True)[0]
        weights = root.T @ (root @ y)

        def correlation(*new: Array) -> Array:
            explained = root @ prior(a, x, *new)
            left = prior(*new, *new) - explained.T @ explained
            return left / (left.diagonal().mean() + nuggets.min())

        left_out = weights / (root**2).sum(axis=0)[:, None]
        linear, constant = (a * spreads).T @ weights, level * weights.sum(axis=0)
        return cls(x, weights, linear, constant, left_out, correlation)

    def __call__(self, a: Array, x: Array) -> tuple[Array, Callable[[Array], tuple[Array, Array]]]:
        k = kernel(x, self.centres)

        def pullback(weights: Array) -> tuple[Array, Array]:
            pull = (weights @ self.weights.T) * k * k
            return weights @ self.linear.T, pull @ self.centres - pull.sum(axis=1)[:, None] * x

        return self.constant + a @ self.linear + k @ self.weights, pullback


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
