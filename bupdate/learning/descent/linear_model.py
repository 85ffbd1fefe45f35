"""The posterior as it would be if the simulators' outputs were linear about one run.

The likelihood is the model's own, so this is Gauss-Newton for any likelihood. Steps follow the
path of Levenberg (1944) and Marquardt (1963).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

from bupdate.core.numerics import HUGE, bounded
from bupdate.core.points import Array
from bupdate.learning.emulator.influence import sensitivity_to
from bupdate.learning.ensemble import Focus, Measure
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.likelihood import relevant_depth

FARTHEST = 7.0  # in prior sds, beyond which a bounded prior has run out of digits
_NUDGE = 1e-6
_LEAST_SLOPE = 0.01  # after a step, over that before it; a difference is no more exact than this
_DAMPINGS = 150  # along the path, from none to one that leaves almost no step


@dataclass(frozen=True)
class Objective:
    """The log of the posterior's density, given outputs."""

    log_likelihood: Measure
    reaching: Array
    """(d,) which parameters reach a simulator. The others, such as a noise level, cost no runs."""

    def __call__(self, u: Array, outputs: Array) -> Array:
        return bounded(self.log_likelihood(u, outputs)) + log_normal(u)

    def profiled(self, u: Array, outputs: Array) -> Array:
        """Return a point, with the parameters that cost no runs at their best for its outputs."""
        free = np.eye(len(u))[~self.reaching]

        def cost(change: Array) -> tuple[float, Array]:
            points = u + np.r_[change[None], change + _NUDGE * np.eye(len(free))] @ free
            # A noise level that is far too small gives a cost that grows exponentially.
            values = np.arcsinh(self(points, np.tile(outputs, (len(points), 1))) / 1000) * -1000
            return values[0], (values[1:] - values[0]) / _NUDGE

        if not len(free):
            return u
        bounds = np.c_[-FARTHEST - free @ u, FARTHEST - free @ u]
        return u + minimize(cost, np.zeros(len(free)), jac=True, bounds=bounds).x @ free


@dataclass(frozen=True)
class LinearModel:
    objective: Objective
    u: Array
    outputs: Array
    jacobian: Array
    """(d, m), with zeros for the parameters that reach no simulator."""
    rates: Array
    """(d,) at which each parameter's slopes grow with it, exponentially. Over a prior of many
    decades they do, and a plain step then lowers the misfit only by a factor of e."""

    @cached_property
    def height(self) -> float:
        return float(self.at(np.zeros((1, len(self.u))))[0])

    def at(self, steps: Array) -> Array:
        """Return the objective that it predicts after each of (n, d) steps."""
        return self.objective(
            self.u + steps, self.outputs + steps * exprel(self.rates * steps) @ self.jacobian
        )

    def step(self, radius: float) -> tuple[Array, float]:
        """Return the best step that moves no parameter beyond a radius, and what it promises."""
        steps, heights = self._path
        best = np.where(np.abs(steps).max(axis=1) <= radius, heights, -np.inf).argmax()
        return steps[best], float(heights[best])

    @cached_property
    def covariance(self) -> Array:
        """Of the Laplace approximation."""
        curvatures, axes = _principal(self._quadratic[1])
        return axes / curvatures @ axes.T

    def explains(self, u: Array) -> Array:
        """Say which points lie on the Laplace approximation, or in its tails."""
        offsets, reaching = (u - self.u)[:, self.objective.reaching], self.objective.reaching
        white = np.linalg.solve(self.covariance[np.ix_(reaching, reaching)], offsets.T).T
        return (offsets * white).sum(axis=1) / 2 < relevant_depth(len(self.u))

    def rises(self, direction: Array) -> bool:
        """Say whether the likelihood rises in a direction."""
        steps = np.outer([1, -1], direction)
        ahead, behind = self.objective.log_likelihood(
            self.u + steps, self.outputs + steps @ self.jacobian
        )
        return bool(ahead > behind)

    @cached_property
    def _path(self) -> tuple[Array, Array]:
        """Steps with ever more damping. They keep the noise level, so that runs can be compared."""
        moving, (gradient, curvature) = self.objective.reaching, self._quadratic
        curvatures, axes = _principal(curvature[np.ix_(moving, moving)])
        most = 1000 * max(curvatures.max(), np.linalg.norm(gradient[moving]))
        dampings = np.r_[0, np.geomspace(0.1, most, _DAMPINGS)][:, None]
        steps = np.zeros((len(dampings), len(self.u)))
        steps[:, moving] = gradient[moving] @ axes / (curvatures + dampings) @ axes.T
        growth = (self.rates * steps).clip(_LEAST_SLOPE - 1)
        steps = np.divide(np.log1p(growth), self.rates, out=steps, where=self.rates != 0)
        steps = (self.u + steps).clip(-FARTHEST, FARTHEST) - self.u
        return steps, self.at(steps)

    @cached_property
    def _quadratic(self) -> tuple[Array, Array]:
        """The gradient and minus the Hessian, by differences over about a standard deviation.

        Over that distance even a likelihood with corners has a curvature.
        """
        focus, ranges = (
            Focus(self.u[None], self.outputs[None]),
            np.linalg.norm(self.jacobian, axis=0),
        )
        scaled = self.jacobian * sensitivity_to(
            self.objective.log_likelihood, focus, slice(None), ranges
        )
        curvatures, axes = np.linalg.eigh(
            scaled @ scaled.T + np.diag(1e4 * ~self.objective.reaching)
        )
        # Far from the data, rounding would swallow the change over one standard deviation.
        length = max(1, 1e-3 * np.sqrt(abs(self.height)))
        moves = (axes * length / np.sqrt(1 + curvatures.clip(0))).T
        gradient, curvature = _differences(replace(self, rates=0 * self.rates).at, moves)
        back = np.linalg.inv(moves)
        return back @ gradient, back @ curvature @ back.T


def _differences(function: Callable[[Array], Array], moves: Array) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, in units of (d, d) moves.

    A move that meets a hard edge is shortened to nothing, and counts as a standard deviation.
    """
    size, (first, second) = len(moves), np.triu_indices(len(moves), 1)
    values = function(np.r_[0 * moves[:1], moves, -moves, moves[first] + moves[second]])
    changes = np.where(values > -HUGE / 2, values - values[0], np.nan)[1:]
    up, down, both = np.split(changes, [size, 2 * size])
    curvature = np.diag(np.nan_to_num(-up - down, nan=1))
    mixed = np.nan_to_num(up[first] + up[second] - both)
    curvature[first, second] = curvature[second, first] = mixed
    return (np.nan_to_num(up, nan=-1) - np.nan_to_num(down, nan=-1)) / 2, curvature


def _principal(curvature: Array) -> tuple[Array, Array]:
    """Return its eigenvalues and vectors. No direction is taken to be wider than the prior."""
    curvatures, axes = np.linalg.eigh(curvature)
    return np.abs(curvatures).clip(1), axes
