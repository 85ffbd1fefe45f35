"""One search for a best fit, by Gauss-Newton steps in a trust region.

A round tries steps of three lengths from the search's best run, and measures the Jacobian at the
likeliest of them without waiting to see whether it pays. So one round is one iteration. All of it
is read from the table of runs, and the runs may come back in any order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from bupdate.core.numerics import HUGE
from bupdate.core.points import Array
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.descent.linear_model import FARTHEST, LinearModel, Objective
from bupdate.surrogate.likelihood import relevant_depth

DIFFERENCE = 0.002  # in prior sds, which outputs of four digits still show
_FIRST_RADIUS = 0.5
_LONGEST = 2.0  # of a step, in prior sds
_RADII = (1 / 3, 1.5, 4.0)  # of the three steps, over that of the last step that paid
_STRETCHES = (0.4, 1.0, 2.5)  # of the same three, over a full step, where the radius allows that
_LEAST_GAIN = 1.0  # in the log density, that is worth a round
_IDLE_ROUNDS = 2
_WEAK = 0.15  # a parameter's posterior sd over its prior's, from which sidesteps try it afresh
_MOST_WEAK = 3  # such parameters, the vaguest
_SIDESTEPS = 3  # for each such parameter, over its prior
_UPHILL_SIDESTEPS = 7  # and as far as it can go in the direction that the likelihood favours
_RATED = 3  # Jacobians, the latest, that show how the slopes grow
_LEAST_MOVE = 0.1  # of a parameter among those, for that to be believed
_FASTEST = 6.0  # of that growth: a factor of 400 in one prior sd
_WIDER = 1.5  # than the Laplace approximation, for the runs that map the fit

Proposed = list[tuple[Reason, Array]]


@dataclass(frozen=True)
class Runs:
    """All the runs that an analysis knows. The outputs of one that failed are NaN."""

    u: Array
    outputs: Array
    purposes: Sequence[Purpose]
    objective: Objective
    given: Callable[[int], Array | None]
    """The (d, m) Jacobian that came with a run, if one did."""

    @cached_property
    def worked(self) -> Array:
        return np.isfinite(self.outputs).min(axis=1)

    def made_for(self, reason: Reason) -> Array:
        return np.array([purpose.reason is reason for purpose in self.purposes])

    def offsets(self, row: int) -> Array:
        """Return how far each run lies from this one, in the parameters that reach a simulator."""
        return (self.u - self.u[row]) * self.objective.reaching

    def jacobian(self, row: int) -> tuple[Array, Array]:
        """Return a run's (d, m) Jacobian, and the (r, d) directions in which it is unknown."""
        if (given := self.given(row)) is not None:
            return given, self.u[:0]
        axes = np.eye(self.u.shape[1])[self.objective.reaching]
        offsets = self.offsets(row) @ axes.T
        near = self.worked & (np.linalg.norm(offsets, axis=1) < 1.5 * DIFFERENCE)
        offsets, changes = offsets[near], self.outputs[near] - self.outputs[row]
        sizes, directions = np.linalg.eigh(offsets.T @ offsets)
        known = directions[:, is_known := sizes > (DIFFERENCE / 3) ** 2]
        slopes = known / sizes[is_known] @ known.T @ offsets.T @ changes
        return axes.T @ slopes, directions[:, ~is_known].T @ axes


@dataclass(frozen=True)
class Search:
    runs: Runs
    rows: Array
    """Of the run at which it started, and of those that it has made."""

    @cached_property
    def best(self) -> int:
        return int(self._centres[self._heights.argmax()])

    @cached_property
    def point(self) -> Array:
        return self.runs.objective.profiled(self.runs.u[self.best], self.runs.outputs[self.best])

    @cached_property
    def height(self) -> float:
        return float(self.runs.objective(self.point[None], self.runs.outputs[[self.best]])[0])

    @cached_property
    def is_finished(self) -> bool:
        """Whether no step promises a gain, or none has paid however short."""
        if len(self._unmeasured(self._latest)):
            return False
        if not self.model or self._radius < DIFFERENCE / 2 or self._crawls:
            return True
        return self._is_stationary and not len(self._unmeasured(self.best))

    @cached_property
    def model(self) -> LinearModel | None:
        """At its best run, with the nearest Jacobian."""
        if not self._jacobians:
            return None
        offsets = self.runs.offsets(self.best)
        row = min(self._jacobians, key=lambda row: float(np.linalg.norm(offsets[row])))
        jacobian = self._jacobians[row] * np.exp(-self._rates * offsets[row])[:, None]
        outputs = self.runs.outputs[self.best]
        return LinearModel(self.runs.objective, self.point, outputs, jacobian, self._rates)

    def count(self, reason: Reason) -> int:
        """Return how many such runs it has made since it first came near its present height."""
        near = self._heights >= self._heights.max() - relevant_depth(len(self.point))
        made = self.rows[self.runs.made_for(reason)[self.rows]]
        return sum(self.runs.purposes[row].chosen_after > self._centres[near][0] for row in made)

    def next_steps(self, rng: np.random.Generator) -> Proposed:
        if len(unknown := self._unmeasured(self._latest)) or not self.model:
            return [self._differences(self.runs.u[self._latest], unknown, rng)]
        likeliest, *others = self._steps(self.model)
        proposed = [(Reason.DESCENT, np.array([*others, likeliest]))]
        unknown = self._unmeasured(self.best)
        if len(unknown) and (self._is_stationary or len(self._failed_steps)):
            return [*proposed, self._differences(self.point, unknown, rng)]
        axes = np.eye(len(likeliest))[self.runs.objective.reaching]
        if self.runs.given(self.best) is None:
            return [*proposed, self._differences(likeliest, axes, rng)]
        if len(self.rows) == 1:  # the table shows where a search started by its first difference
            return [self._differences(self.point, axes[:1], rng), *proposed]
        return proposed

    def sidesteps(self, rng: np.random.Generator) -> Array:
        """Try each parameter that the fit leaves vague over its range. The rest follow it.

        No small step leaves a plateau, or crosses a ridge in a valley.
        """
        point, points = self.point, [self.runs.u[:0]]
        if not self.model:
            return points[0]
        covariance, reaching = self.model.covariance, self.runs.objective.reaching
        sds = np.sqrt(covariance.diagonal()) * reaching
        for i in np.argsort(-sds)[: min((sds > _WEAK).sum(), _MOST_WEAK)]:
            valley = covariance[i] / covariance[i, i] * reaching
            end = FARTHEST if self.model.rises(_WEAK * valley) else -FARTHEST
            uphill = (end - point[i]) * _strata(_UPHILL_SIDESTEPS, rng)
            offsets = np.r_[uphill, ndtri(_strata(_SIDESTEPS, rng)) - point[i]]
            points.append(point + np.outer(offsets, valley))
        u = rng.permutation(np.concatenate(points)).clip(-FARTHEST, FARTHEST)
        return u[self.count(Reason.SIDESTEP) :]

    def laplace_draws(self, rng: np.random.Generator) -> Array:
        """Return the runs that are still lacking around the fit, for a surrogate to take over."""
        covariance = self.model.covariance if self.model else _WEAK**2 * np.eye(len(self.point))
        inputs = self.runs.objective.reaching.sum() if self.runs.given(self.best) is None else 1
        size = max(2 * (inputs + 2) - self.count(Reason.LAPLACE), 0)
        draws = rng.multivariate_normal(self.point, _WIDER**2 * covariance, size, method="eigh")
        return draws.clip(-FARTHEST, FARTHEST)

    def _steps(self, model: LinearModel) -> list[Array]:
        """Return the points to try, led by the likeliest."""
        full, steps = model.step(np.inf)[0], []
        length = np.abs(full).max(initial=DIFFERENCE)
        for share, stretch in zip(_RADII, _STRETCHES):
            radius = min(share * self._radius, _LONGEST)
            steps.append(
                model.step(radius)[0] if length > radius else full * min(stretch, radius / length)
            )
        short, usual, long = steps
        points = [self.point + step for step in (usual, short, long)]
        # A step that has fallen off a curved valley may lead back to it, and farther down.
        if (row := max(self._jacobians)) != self.best:
            u = np.where(self.runs.objective.reaching, self.runs.u[row], self.point)
            other = replace(
                model, u=u, outputs=self.runs.outputs[row], jacobian=self._jacobians[row]
            )
            step, promise = other.step(self._radius)
            if promise > self.height:
                points.insert(0 if promise > model.at(usual[None])[0] else 1, u + step)
        return [point.clip(-FARTHEST, FARTHEST) for point in points]

    @property
    def _crawls(self) -> bool:
        """Whether the last rounds have gained little, and little is promised. Where the model
        cannot fit the data, the last steps would take many rounds, and a surrogate does better."""
        assert self.model
        chosen = np.array([self.runs.purposes[row].chosen_after for row in self._centres])
        if len(rounds := np.unique(chosen[1:])) < _IDLE_ROUNDS:
            return False
        earlier = self._heights[1:][chosen[1:] < rounds[-_IDLE_ROUNDS]]
        gain = self._heights.max() - earlier.max(initial=self._heights[0])
        promised = self.model.step(np.inf)[1] - self.height
        has_moved = self.runs.purposes[self.best].reason is Reason.SIDESTEP and not len(
            self._failed_steps
        )
        return (
            gain < _IDLE_ROUNDS * _LEAST_GAIN
            and promised < 2 * relevant_depth(len(self.point))
            and not has_moved
        )

    @property
    def _is_stationary(self) -> bool:
        return not self.model or self.model.step(np.inf)[1] < self.height + _LEAST_GAIN

    def _differences(self, u: Array, axes: Array, rng: np.random.Generator) -> tuple[Reason, Array]:
        signs = rng.choice([-1, 1], (len(axes), 1))
        return Reason.DIFFERENCE, u + DIFFERENCE * signs * rng.permutation(axes)

    def _unmeasured(self, row: int) -> Array:
        """Return the directions in which a run still needs differences, if those can be had."""
        runs = self.runs
        tried = np.linalg.norm(runs.offsets(row), axis=1) < 1.5 * DIFFERENCE
        is_hopeless = not runs.worked[row] or tried.sum() > 3 * runs.objective.reaching.sum()
        return runs.u[:0] if is_hopeless else runs.jacobian(row)[1]

    @cached_property
    def _centres(self) -> Array:
        """The rows from which it could step."""
        aside = self.runs.made_for(Reason.DIFFERENCE) | self.runs.made_for(Reason.LAPLACE)
        return np.union1d(self.rows[0], self.rows[(self.runs.worked & ~aside)[self.rows]])

    @cached_property
    def _heights(self) -> Array:
        """Those of the centres, all with the noise level that suits the best of them."""
        objective, u, outputs = (
            self.runs.objective,
            self.runs.u[self._centres],
            self.runs.outputs[self._centres],
        )
        best = objective(u, outputs).argmax()
        return objective(
            np.where(objective.reaching, u, objective.profiled(u[best], outputs[best])), outputs
        )

    @cached_property
    def _latest(self) -> int:
        """The run beside which it last measured differences, or else its start."""
        differences = self.rows[self.runs.made_for(Reason.DIFFERENCE)[self.rows]]
        if not len(differences):
            return int(self.rows[0])
        others = np.setdiff1d(self.rows, differences)
        return int(
            others[np.linalg.norm(self.runs.offsets(differences[-1])[others], axis=1).argmin()]
        )

    @cached_property
    def _jacobians(self) -> dict[int, Array]:
        measured = {row: self.runs.jacobian(row) for row in self._centres.tolist()}
        return {row: jacobian for row, (jacobian, unknown) in measured.items() if not len(unknown)}

    @cached_property
    def _rates(self) -> Array:
        """By regression of the logs of the slopes' sizes, each on its own parameter."""
        rows = [*self._jacobians][-_RATED:]
        u = self.runs.u[rows] - self.runs.u[rows].mean(axis=0)
        logs = np.log([np.linalg.norm(self._jacobians[row], axis=1) + 1 / HUGE for row in rows])
        rates = (u * logs).sum(axis=0) / ((u**2).sum(axis=0) + _LEAST_MOVE**2)
        return rates.clip(-_FASTEST, _FASTEST) * self.runs.objective.reaching

    @cached_property
    def _failed_steps(self) -> Array:
        """The rows of the steps that were taken from its best run."""
        steps = self.rows[self.runs.made_for(Reason.DESCENT)[self.rows]]
        return steps[[self.runs.purposes[row].chosen_after > self.best for row in steps]]

    @cached_property
    def _radius(self) -> float:
        """The length of the last step that paid, or a part of the shortest that failed since."""
        distances = np.abs(self.runs.offsets(self.best)).max(axis=1)
        if len(self._failed_steps):
            return float(distances[self._failed_steps].min()) / _RADII[-1]
        earlier = self._centres < self.runs.purposes[self.best].chosen_after
        if self.best == self.rows[0] or not earlier.any():
            return _FIRST_RADIUS
        return float(distances[self._centres[earlier][self._heights[earlier].argmax()]])


def _strata(size: int, rng: np.random.Generator) -> Array:
    """Return evenly spaced numbers between 0 and 1, with a random offset."""
    return (np.arange(size) + rng.random()) / size
