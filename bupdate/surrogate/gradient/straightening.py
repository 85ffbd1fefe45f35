"""A map of each coordinate by itself, under which the outputs are more nearly linear.

A spring that saturates, a flexibility and a bounded prior all show in the same way: the length of
the Jacobian's column changes with its own coordinate. That length is taken as the map's slope.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, tensor

_GRID = np.linspace(-10, 10, 401)
_SPACING = _GRID[1] - _GRID[0]
_KNOTS, _WIDTH = np.linspace(-4, 4, 9), 1.0  # of the bumps that a log slope may have
_PRIOR_SDS = np.r_[30.0, 1.0, 0.25, [0.3] * len(_KNOTS)]  # of its level, trend, bend and bumps
_LOG_SLOPES = -7.0, 3.0  # the least and the most, beside that on the posterior
_LEAST_SCATTER = 0.02


class Straightening(NamedTuple):
    values: Array
    """(r, grid)"""
    slopes: Array

    @classmethod
    def fit(cls, a: Array, lengths: Array, weights: Array) -> Straightening:
        """From (n, r) coordinates and lengths, by Bayesian regression of the lengths' logs."""
        logs = np.log(lengths + 1e-6 * lengths.max(axis=0) + 1e-200)
        centre, slopes = np.average(a, axis=0, weights=weights), []
        for x, y, middle in zip(a.T, logs.T, centre):
            terms = _terms(x, middle) * np.sqrt(weights)[:, None]
            y = (y - np.average(y, weights=weights)) * np.sqrt(weights)
            found = max(
                (_regression(terms, y, sd) for sd in np.geomspace(_LEAST_SCATTER, 3, 8)),
                key=lambda own: own[0],
            )[1]
            curve = _terms(np.r_[middle, _GRID], middle) @ found
            slopes.append(np.exp((curve[1:] - curve[0]).clip(*_LOG_SLOPES)))
        ends = np.array(slopes)
        values = np.cumsum(np.c_[0 * centre, ends[:, 1:] + ends[:, :-1]], axis=1) * _SPACING / 2
        return cls(values, ends)

    @differentiable
    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mapped coordinates and the slopes, which are linear between grid points."""
        place = (x.clamp(_GRID[0], _GRID[-1] - 1e-9) - _GRID[0]) / _SPACING
        part, cell = place.frac(), place.long() + len(_GRID) * torch.arange(x.shape[1])
        left, right = (tensor(self.slopes).take(own) for own in (cell, cell + 1))
        slope = torch.lerp(left, right, part)
        return tensor(self.values).take(cell) + _SPACING / 2 * part * (left + slope), slope


def _terms(x: Array, middle: float) -> Array:
    bumps = np.exp(-(((x[:, None] - _KNOTS) / _WIDTH) ** 2) / 2)
    return np.c_[np.ones(len(x)), x - middle, (x - middle) ** 2, bumps] * _PRIOR_SDS


def _regression(terms: Array, y: Array, sd: float) -> tuple[float, Array]:
    """The log evidence and the coefficients, if the data scatter by `sd`."""
    precision = terms.T @ terms / sd**2 + np.eye(terms.shape[1])
    found = np.linalg.solve(precision, terms.T @ y / sd**2)
    misfit = y @ (y - terms @ found) / sd**2
    return -(misfit + np.linalg.slogdet(precision)[1]) / 2 - len(y) * np.log(sd), found
