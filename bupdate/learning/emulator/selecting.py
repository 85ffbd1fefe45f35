"""The emulator's next batch, from its weighted samples."""

from functools import partial

import numpy as np
from scipy.special import ndtr

from bupdate.core.points import Array
from bupdate.learning.clustering import representatives
from bupdate.learning.design import design_reach, farthest
from bupdate.learning.emulator.emulation import Emulation
from bupdate.learning.emulator.locating import Samples
from bupdate.learning.loop import PLAUSIBLE
from bupdate.learning.twins import with_probes
from bupdate.task import Task

_LEAST_WEIGHT = 1e-3  # shared among the samples, so that a sure emulator still spreads its runs
_SHYNESS = 4  # a power of the chance that a run works, for the doubt is greatest where none does
_WORTH_EXPLORING = 0.1  # the share of the error that lies off the posterior


def next_batch(task: Task, emulation: Emulation, samples: Samples, size: int, last: bool) -> Array:
    """If it may be the `last`, it has to validate the emulator on the posterior."""
    batch = _chosen(task, emulation, samples, size, last)
    margin = np.minimum(emulation.margin(samples.u), emulation.reach(samples.u))
    in_doubt = np.mean(margin < PLAUSIBLE) > _WORTH_EXPLORING
    return with_probes(task, batch, batch[:0]) if in_doubt else batch


def _chosen(task: Task, emulation: Emulation, samples: Samples, size: int, last: bool) -> Array:
    """A quarter may explore: the long shots, or anywhere if the batch only validates."""
    pick, exploring = partial(_pick, task, emulation, samples), size // 4
    inside = emulation.log_likelihood(samples.u) > samples.floor(samples.u)
    validating = last and inside.any()
    if not (validating or samples.long_shots):
        return pick(slice(None), size)
    batch = pick(inside if validating else slice(None), size - exploring)
    if shots := samples.long_shots:
        taken = spread_over(task, emulation, shots.u, np.ones(len(shots.u)), exploring)
        return np.concatenate([batch, taken])
    if exploring and samples.weights[~inside].sum() > _WORTH_EXPLORING * samples.weights.sum():
        return np.concatenate([batch, pick(~inside, exploring)])
    return np.concatenate([batch, _in_gaps(task, emulation, batch, exploring)])


def _pick(
    task: Task, emulation: Emulation, samples: Samples, rows: Array | slice, size: int
) -> Array:
    u, weights = samples.u[rows], samples.weights[rows] + _LEAST_WEIGHT / len(samples.u)
    return spread_over(task, emulation, u, weights * ndtr(emulation.reach(u)) ** _SHYNESS, size)


def spread_over(task: Task, emulation: Emulation, u: Array, weights: Array, size: int) -> Array:
    x = emulation.coordinates(u)
    return u[representatives(x, weights, lambda i: emulation.correlation(u[i]), size, task.rng)]


def _in_gaps(task: Task, emulation: Emulation, batch: Array, size: int) -> Array:
    """Points of the prior that are far from every run, and where the solver should work."""
    problem = emulation.problem
    u = task.rng.uniform(-1, 1, (200, problem.dim)) * design_reach(problem.dim)
    works = (np.minimum(emulation.margin(u), emulation.reach(u)) > 1) & ~problem.ruled_out(u)
    u = u[works] if works.sum() >= max(size, 1) else u
    i, frame = next((i, choices[0]) for i, choices in emulation.frames.items())
    taken = np.concatenate([emulation.runs[i].inputs, problem.inputs(batch)[i]])
    return u[farthest(frame(problem.inputs(u)[i]), frame(taken), size)]
