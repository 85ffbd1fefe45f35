"""Regression of draws on each other, with no assumption of a straight line."""

import numpy as np

from bupdate.core.numerics import leading
from bupdate.core.points import Array

_BATCHES, _LEAST_BETWEEN = 20, 25  # and draws between knots


def bends(x: Array, knots: int) -> Array:
    """(n, k) orthonormal, and centred: the broken lines in x. The first is the straight one."""
    if not np.ptp(x) > 0:
        return np.empty((len(x), 0))
    x = (x - x.mean()) / np.linalg.norm(x - x.mean())
    shares = (1 - np.cos(np.linspace(0, np.pi, min(knots, len(x) // _LEAST_BETWEEN) + 2)[1:-1])) / 2
    hinges = (x[:, None] - np.quantile(x, shares)).clip(0)
    hinges -= hinges.mean(axis=0) + np.outer(x, x @ hinges)
    sizes, axes = leading(hinges.T, knots)
    return np.c_[x, axes[sizes > 1e-10].T]


def batch_error(terms: Array) -> Array:
    """Of the mean of (n, ...) terms, whose neighbours may be correlated."""
    means = [own.mean(axis=0) for own in np.array_split(terms, min(_BATCHES, len(terms)))]
    return np.std(means, axis=0) / np.sqrt(max(len(means) - 1, 1))
