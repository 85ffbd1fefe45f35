"""Failure probabilities from the real model, for models that can run many thousands of times."""

from dataclasses import dataclass, replace

import numpy as np

from bupdate.core import checks
from bupdate.core.numerics import HUGE
from bupdate.core.points import Array, Asking, Points
from bupdate.model.problem import Problem
from bupdate.sampling.asking import adapted, together
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.rare import descend_to_failure
from bupdate.sampling.weights import effective_size, log_mean, normalised, resample
from bupdate.task import (
    MOST_COV,
    Probability,
    ReliabilityMethod,
    Task,
    bound,
    unsolved,
)

_UNSOLVED = -HUGE  # the limit state of a run that gave none
_REPEATS = 4


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(ReliabilityMethod):
    """Prior draws, weighted by their likelihood if there are data.

    Args:
        tolerance: The coefficient of variation at which to stop.
    """

    tolerance: float = 0.03

    _name = "mc"
    _bulk = True

    def __post_init__(self) -> None:
        checks.between("tolerance", self.tolerance, 0, 1)

    def _points_allowed(self, problem: Problem) -> int:
        return 16_000_000 // max(problem.dim, 4)

    def _solve(self, task: Task, site: str) -> Asking[Probability]:
        points = _with_limit_state(task, site, task.problem.first)[:0]
        value, cov, size = 0.0, np.inf, 1000
        while cov > self.tolerance and task.runs.affordable:
            fresh = yield task.rng.standard_normal((size, task.problem.dim))
            points += _with_limit_state(task, site, fresh)
            size = min(len(points), 20_000_000 // max(task.problem.plan.size, 100))
            if not np.isfinite(points.log_likelihood).any():
                raise zero_likelihood(len(points))
            weights, fails = normalised(points.log_likelihood), points.limit_state <= 0
            if (value := float(weights @ fails)) > 0:
                # The spread of the samples says nothing while a handful carry all the weight.
                floor = 3 / effective_size(weights) / value
                cov = max(float(np.linalg.norm(weights * (fails - value))) / value, min(floor, 1))
                task.runs.note(np.log(value), cov)
        if not value:
            return bound(task, 3 / effective_size(weights), "with 95% confidence")
        doubts: tuple[str, ...] = ()
        if cov > max(self.tolerance, MOST_COV / 3):
            doubts = (f'{task.runs.shortfall} Or use method="subset".',)
        return _conclude(task, value, cov, points[fails], weights[fails] / value, doubts)


@dataclass(frozen=True, kw_only=True)
class Subset(ReliabilityMethod):
    """Subset simulation, four times over. Its runs do not grow with the number of parameters.

    Args:
        samples: In each level of each of the four.
    """

    samples: int = 20_000

    _name = "subset"
    _bulk = True

    def __post_init__(self) -> None:
        checks.whole("samples", self.samples, 50)

    def _solve(self, task: Task, site: str) -> Asking[Probability]:
        dim, conditional = task.problem.dim, bool(task.problem.plan.observed)
        repeats = [
            descend_to_failure(dim, self.samples, conditional, rng)
            for rng in task.rng.spawn(_REPEATS)
        ]
        descents = yield from adapted(
            together(repeats), lambda u: u, lambda u, points: _with_limit_state(task, site, points)
        )
        doubts: tuple[str, ...] = () if task.runs.affordable else (task.runs.shortfall,)
        descents = [descent for descent in descents if len(descent.level.points)]
        points = Points.join([descent.level.points for descent in descents])
        if not np.isfinite(points.log_likelihood).any():
            raise zero_likelihood(len(points))
        shares = [
            d.level.log_probability + d.log_weights - np.log(len(d.log_weights)) for d in descents
        ]
        weights = np.exp(np.concatenate(shares)) / len(descents)
        fails = points.limit_state <= 0
        if not fails.any():
            return bound(task, weights.sum(), "the probability of the last level reached", doubts)
        value = weights @ fails
        each = [np.exp(log_mean(d.log_weights) + d.level.log_probability) / value for d in descents]
        variance = max(np.mean([d.level.variance for d in descents]), np.var(each) * 4 / 3)
        cov = np.sqrt(variance / len(descents) + (weights.sum() / value - 1) / len(points))
        if cov > MOST_COV:
            doubts += (
                f"The probability is uncertain by {cov:.0%}. "
                f"Try Subset(samples={4 * self.samples}).",
            )
        return _conclude(task, value, cov, points[fails], weights[fails] / value, doubts)


def _with_limit_state(task: Task, site: str, points: Points) -> Points:
    """A run that gave no limit state counts as a failure, unless that takes a likelihood too."""
    g = np.nan_to_num(task.problem.limit_state(site, points), nan=_UNSOLVED)
    log_likelihood = points.log_likelihood if task.problem.plan.observed else np.zeros(len(points))
    return replace(points, log_likelihood=log_likelihood, outputs=points.u[:, :0], limit_state=g)


def _conclude(
    task: Task, value: float, cov: float, failures: Points, weights: Array, doubts: tuple[str, ...]
) -> Probability:
    notes: tuple[str, ...] = ()
    if task.problem.plan.observed and task.runs.table.points.failed.any():
        doubts += (
            "Some runs failed, and have no likelihood, so the probability leaves them out. "
            'Make the solver work there, or use method="pabq", which counts them as failures.',
        )
    elif (
        share := weights @ (failures.limit_state == _UNSOLVED)
    ) or task.runs.table.points.failed.any():
        more, notes = unsolved(share)
        doubts += more
    samples = failures.physical[resample(weights, task.draws, task.rng)]
    return Probability(float(value), float(cov), samples, False, doubts, notes)
