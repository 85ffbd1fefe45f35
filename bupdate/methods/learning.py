"""What the methods that learn a surrogate have in common."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bupdate import checks
from bupdate.errors import SettingError
from bupdate.methods.base import Method, Settings, Task
from bupdate.model.locating import locate
from bupdate.model.marked import Marked
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Asking, Points
from bupdate.sampling.pooling import zero_likelihood
from bupdate.surrogate.batches import first_design, representatives, thin
from bupdate.surrogate.likelihood import LikelihoodSurrogate

MOST_INPUTS = 40
PLAUSIBLE = 3.0  # standard deviations of a surrogate


@dataclass(frozen=True, kw_only=True)
class LearningSettings(Settings):
    """The settings that every surrogate method has."""

    batch_size: int | None = None
    initial: int | None = None
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        checks.whole("batch_size", self.batch_size, optional=True)
        checks.whole("initial", self.initial, 3, optional=True)
        checks.between("tolerance", self.tolerance, 0, 1)

    def _points_allowed(self, problem: Marked | Unmarked) -> int:
        return min(100 + 30 * problem.dim, 600)


class Learner(LearningSettings, Method):
    """A surrogate method for the posterior."""


def refuse_many_inputs(method: str, count: int, instead: str = "abus") -> None:
    if count > MOST_INPUTS:
        raise SettingError(
            f"Method {method!r} fits a Gaussian process, which cannot learn {count} inputs from an "
            f'affordable number of runs; its limit is {MOST_INPUTS}. Use method="{instead}".'
        )


def explore(task: Task, size: int) -> Asking[Points]:
    """The runs to start from: those known, a first design, and more if too few are possible."""
    task.problem.to_physical(task.problem.first.u)  # refuse now if draws would cost runs
    runs, dim = with_stored_points(task, task.problem.first), task.problem.dim
    if len(runs) <= size:
        runs += yield first_design(task.whole_batches(size + 1 - len(runs)), dim, task.rng)
    while np.isfinite(runs.log_likelihood).sum() < 4 and task.driver.affordable:
        if len(runs) > 40 + size and not np.isfinite(runs.log_likelihood).any():
            break
        runs += yield 1.5 * task.rng.standard_normal((task.whole_batches(8), dim))
    if not np.isfinite(runs.log_likelihood).any():
        raise zero_likelihood(len(runs))
    return runs


def with_stored_points(task: Task, runs: Points) -> Points:
    """The runs, and the stored ones that can be placed among this model's parameters."""
    stored, problem = task.driver.stored(), task.problem
    if not isinstance(problem, Marked) or not any(len(slot.inputs) for slot in stored):
        return runs
    points = locate(problem, stored, task.rng)
    return runs + points[thin(np.argsort(-points.log_likelihood), 100)]


def choose(
    surrogate: LikelihoodSurrogate, u: Array, weights: Array, size: int, rng: np.random.Generator
) -> Array:
    """One of the candidates `u` for each weighted cluster."""
    x = surrogate.coordinates(u)
    return u[representatives(x, weights, lambda rows: surrogate.covariance(u[rows]), size, rng)]


def leverage(physical: Array, weights: Array) -> Array:
    """How much an error at each sample would matter: about 1 in the bulk of the posterior.

    A far tail adds little to the evidence, and may still decide a standard deviation.
    """
    weights = (weights + 1e-300) / (weights + 1e-300).sum()
    squares = np.nan_to_num(physical - weights @ np.nan_to_num(physical)).clip(-1e100, 1e100) ** 2
    return np.maximum(1, (squares / (weights @ squares + 1e-300)).max(axis=1).clip(max=400) / 6)


def boundary_doubt(margin: Array) -> Array:
    """The error in log evidence that a point stands for, if it may lie across a failure boundary.

    That is its chance of being on the wrong side, with room for a boundary less flat than it seems.
    It counts several times over, for a cut through the posterior moves its mean and spread too.
    """
    return 4 * ndtr(-np.abs(margin) / 1.3)
