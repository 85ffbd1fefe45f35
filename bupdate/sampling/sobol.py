"""Sobol' indices of independent inputs, by pick and freeze (Saltelli and others 2010)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bupdate.core.numerics import ratio
from bupdate.core.points import Array

REPEATS = 8  # scramblings, whose scatter gives the error


def pick_and_freeze(size: int, dim: int, inputs: Sequence[int], rng: np.random.Generator) -> Array:
    """(2 + inputs, size, dim) standard normal: A, B, and A with each input in turn from B."""
    both = ndtri(qmc.Sobol(2 * dim, rng=rng).random(size).clip(1e-10, 1 - 1e-10))
    one, other = np.split(both, 2, axis=1)
    mixed = (np.where(np.arange(dim) == column, other, one) for column in inputs)
    return np.array([one, other, *mixed])


def indices(values: Array) -> Array:
    """(2, inputs, m) first-order and total, from the (2 + inputs, size, m) values there."""
    one, other, *_ = values = values - values[:2].mean(axis=(0, 1))
    changes, variance = values[2:] - one, (values[:2] ** 2).mean(axis=(0, 1))
    return ratio(
        np.array([(other * changes).mean(axis=1), (changes**2).mean(axis=1) / 2]), variance
    )
