"""What the methods that learn a surrogate have in common."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from bupdate.errors import SettingError
from bupdate.methods.base import Task
from bupdate.points import Array, Asking, Points
from bupdate.sampling.asking import answer, together
from bupdate.sampling.pooling import Pooled, pool, zero_likelihood
from bupdate.sampling.tempering import temper
from bupdate.surrogate.batches import first_design

MOST_INPUTS = 40


def refuse_many_inputs(method: str, count: int) -> None:
    if count > MOST_INPUTS:
        raise SettingError(
            f"Method {method!r} fits a Gaussian process, which cannot learn {count} inputs from an "
            f'affordable number of runs; its limit is {MOST_INPUTS}. Use method="tmcmc".'
        )


def explore(task: Task, size: int) -> Asking[Points]:
    """The runs to start from: those known, a first design, and more if too few are possible."""
    runs, dim = task.problem.first, task.problem.dim
    runs += yield first_design(task.whole_batches(size), dim, task.rng)
    while np.isfinite(runs.log_likelihood).sum() < 4 and task.driver.affordable:
        if len(runs) > 40 + size and not np.isfinite(runs.log_likelihood).any():
            break
        runs += yield 1.5 * task.rng.standard_normal((task.whole_batches(8), dim))
    if not np.isfinite(runs.log_likelihood).any():
        raise zero_likelihood(len(runs))
    return runs


def sample_surrogate(
    task: Task, log_likelihood: Callable[[Array], Array], particles: int
) -> Pooled:
    """The final draws and evidence: independent chains, finished by importance sampling."""
    chains = [
        temper(task.problem.dim, particles, task.draws, rng, most_moves=20, memory=0.5)
        for rng in task.rng.spawn(task.chains)
    ]
    return pool(answer(together(chains), lambda u: Points.of(u, log_likelihood(u))), task.draws)


def within_reach(u: Array, runs: Array) -> Array:
    """Whether points are near enough to the runs for a trend to be believed."""
    return (np.abs(u) < np.maximum(6, np.abs(runs).max(axis=0) + 2)).all(axis=1)


def boundary_doubt(margin: Array) -> Array:
    """The chance that a point lies on the other side of a failure boundary than it seems to."""
    return ndtr(-np.abs(margin))


@dataclass(frozen=True)
class Check:
    """How a batch of fresh runs compared with what was predicted before they were made."""

    error: float = np.inf
    """The root mean square error of the log-likelihood."""
    surprise: float = 1.0
    """That error over the one expected, if it is larger. Stated errors are widened by it."""
    runs: int = 0

    @classmethod
    def of(cls, predicted: Array, sd: Array, actual: Array, floor: float) -> "Check":
        """Only runs that matter count: those predicted, or found, above the `floor`."""
        matters = np.isfinite(actual) & (np.maximum(predicted, actual) > floor)
        if not matters.any():
            return cls()
        error = (np.maximum(predicted, floor - 2) - np.maximum(actual, floor - 2))[matters]
        surprise = np.sqrt(np.mean(error**2 / (sd[matters] ** 2 + 0.01**2)))
        return cls(float(np.sqrt(np.mean(error**2))), max(1.0, surprise), int(matters.sum()))

    def __str__(self) -> str:
        if not self.runs:
            return "No fresh run on the posterior checked the surrogate."
        return (
            f"The last check, on {self.runs} fresh runs, found an error of {self.error:.2g} in the "
            "log-likelihood (root mean square)."
        )
