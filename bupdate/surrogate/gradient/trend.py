"""What the Jacobians alone say of the outputs: a linear part, and a Gaussian process beyond it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.numerics import TINY, leading
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, tensor
from bupdate.surrogate.gradient.jacobians import JacobianGP

_MOST_COMPONENTS = 64  # of the outputs, in which the Jacobians may vary
_KEPT = 0.9999  # of that variation
_MOST_JACOBIANS = 400  # the latest
_LEAST_STRETCH = 1e-4  # of a metric's largest


class Runs(NamedTuple):
    """Outputs are in units that the likelihood would just notice."""

    x: Array
    """(n, r)"""
    y: Array
    """(n, m)"""
    jacobians: Array
    """(n, m, r), and NaN for a run that has none."""
    remoteness: Array
    """(n,) 1 on the posterior, and more far from it."""

    @property
    def with_jacobians(self) -> Runs:
        return self.rows(~np.isnan(self.jacobians[:, 0, 0]))

    @property
    def weights(self) -> Array:
        return self.remoteness**-2.0

    def rows(self, rows: Array | slice) -> Runs:
        return Runs(*(column[rows] for column in self))

    def metric(self, moments: Array, power: float, distance: float) -> tuple[Array, Array]:
        """Return a metric that stretches by a power of some (r, r) moments, and its inverse.

        Under it, the near runs lie at this squared `distance` from their centre.
        """
        sizes, axes = np.linalg.eigh(moments)
        roots = np.sqrt((sizes.clip(0) / (sizes[-1] + TINY)) ** power + _LEAST_STRETCH)
        usual = np.average(((self.x @ axes * roots) ** 2).sum(axis=1), weights=self.weights)
        roots *= np.sqrt(distance / (usual + TINY))
        return axes * roots, axes / roots


@dataclass(frozen=True)
class Trend:
    slopes: Array
    """(r, m)"""
    components: Array
    """(c, m) in which the Jacobians vary."""
    metric: Array | None = None
    process: JacobianGP | None = None

    @classmethod
    def linear(cls, runs: Runs) -> Trend:
        """Return that of the mean Jacobian, which is zero if there is none."""
        r, m = runs.x.shape[1], runs.y.shape[1]
        if not len((runs := runs.with_jacobians).x):
            return cls(np.zeros((r, m)), np.empty((0, m)))
        mean = np.average(runs.jacobians, axis=0, weights=runs.weights)
        changes = np.hstack([*((runs.jacobians - mean) / runs.remoteness[:, None, None])])
        sizes, components = leading(changes.T, _MOST_COMPONENTS)
        kept = (sizes.cumsum() < _KEPT * sizes.sum()).sum() + 1
        return cls(mean.T, components[:kept] if len(sizes) else np.eye(1, m))

    def bending(self, runs: Runs) -> Array:
        """Return the (r, r) second moment of the Jacobians' differences from the linear part."""
        runs = runs.with_jacobians
        changes = (runs.jacobians - self.slopes.T) / runs.remoteness[:, None, None]
        return np.tensordot(changes, changes, ((0, 1), (0, 1)))

    def curved(self, runs: Runs, bending: Array, parameters: Array) -> Trend:
        """Add the Gaussian process. Its parameters are the logs of the squared distance between
        runs, of the nugget, of the metric's power, and of the power at which far runs fade."""
        runs = runs.with_jacobians.rows(slice(-_MOST_JACOBIANS, None))
        distance, nugget, power, fading = np.exp(parameters)
        metric, inverse = runs.metric(bending, power / 2, distance)
        changes = self.components @ (runs.jacobians - self.slopes.T) @ inverse
        nuggets = nugget * distance * runs.remoteness**fading
        return replace(
            self, metric=metric, process=JacobianGP.fit(runs.x @ metric, changes, nuggets)
        )

    @differentiable
    def __call__(self, x: Tensor) -> Tensor:
        y = x @ tensor(self.slopes)
        if self.process is None:
            return y
        return y.addmm(self.process(x @ tensor(self.metric)), tensor(self.components))

    def miss(self, runs: Runs) -> float:
        """Return the mean log of its squared miss of some runs' Jacobians, in its components."""
        assert self.process and self.metric is not None
        count = len(self.components)
        pullback = self.process.with_pullback(np.repeat(runs.x @ self.metric, count, axis=0))[1]
        changes = pullback(np.tile(np.eye(count), (len(runs.x), 1))) @ self.metric.T
        true = self.components @ (runs.jacobians - self.slopes.T)
        sizes = ((changes.reshape(true.shape) - true) ** 2).sum(axis=(1, 2))
        return float(np.average(np.log(sizes + TINY), weights=runs.weights))

    @property
    def width(self) -> int:
        """The numbers that a prediction at one point handles."""
        return sum(self.slopes.shape) + (self.process.weights[..., 0].size if self.process else 0)
