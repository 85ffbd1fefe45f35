"""Runs made all but twice, which show whether a solver is noisy, or fails at random."""

from dataclasses import dataclass, field

import numpy as np

from bupdate.core.numerics import rms
from bupdate.core.points import Array
from bupdate.surrogate.feasibility import TWIN_GAP, twinned
from bupdate.task import Task

_FAILURES_TRIED = 3  # before failures are taken to have a cause
_PAIRS, _NOISE_GAP = 6, 1e-7
_MOST_NOISE = 0.3  # of the data's, which would widen the posterior by 4%


def with_probes(task: Task, batch: Array, probes: Array) -> Array:
    """They take the place of up to half of the batch. So does the twin of a failed run."""
    probes = np.r_[_failures_twin(task, batch), probes][: max(len(batch) // 2, 1)]
    return np.r_[batch[: len(batch) - len(probes)], probes]


def fails_at_random(task: Task) -> bool:
    runs = task.runs.table.points
    return bool(twinned(runs.u[runs.failed], runs.u[~runs.failed]).any())


def _failures_twin(task: Task, batch: Array) -> Array:
    """Of the one nearest to the batch, while it is not known why runs fail."""
    runs = task.runs.table.points
    failed = runs.u[runs.failed]
    tried = twinned(failed, failed, others=2)
    if tried.all() or tried.sum() >= 2 * _FAILURES_TRIED or fails_at_random(task):
        return batch[:0]
    nearest = failed[~tried][np.linalg.norm(failed[~tried] - batch.mean(axis=0), axis=1).argmin()]
    return nearest + TWIN_GAP / 10 * task.rng.choice([-1, 1], (1, len(nearest)))


@dataclass
class NoiseProbe:
    """Weighting would take a solver's noise for a part of the model, and so it is measured."""

    pairs: dict[bytes, float] = field(default_factory=dict)
    """For each twin, the log-likelihood of the run that it repeats."""

    def twins(self, task: Task) -> Array:
        """Of the best runs, until enough of them have been made."""
        runs = task.runs.table.points
        best = runs[np.argsort(-runs.log_likelihood)[: _PAIRS - len(self._changes(task))]]
        u = best.u + _NOISE_GAP * task.rng.standard_normal(best.u.shape)
        self.pairs.update(zip(map(np.ndarray.tobytes, u), best.log_likelihood))
        return u

    def size(self, task: Task) -> float:
        """Of the solver's noise, roughly, over that of the data."""
        readings = sum(values.size for values in task.problem.data.values())
        return rms(self._changes(task)) / np.sqrt(
            2 * max(readings or task.problem.plan.outputs.size, 1)
        )

    def is_too_loud(self, task: Task) -> bool:
        return self.size(task) > _MOST_NOISE

    def complaint(self, task: Task) -> str:
        return (
            f"Runs at all but the same parameters differ by {rms(self._changes(task)):.2g} in the "
            "log-likelihood. So any surrogate misses its own runs, for the solver's noise is near "
            "the size of the data's. Tighten the solver's tolerances, or fix its random seed."
        )

    def _changes(self, task: Task) -> list[float]:
        runs = task.runs.table.points
        made = zip(map(np.ndarray.tobytes, runs.u), runs.log_likelihood)
        changes = [value - self.pairs[key] for key, value in made if key in self.pairs]
        return [change for change in changes if np.isfinite(change)][:_PAIRS]
