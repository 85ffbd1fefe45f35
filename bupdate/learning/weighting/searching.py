"""One quick chain on a surrogate, with a bound on its work however wild the surrogate is."""

from typing import Any

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.learning.final_sampling import (
    MOST_FOR_MIXTURES,
    LogLikelihood,
    affordable_particles,
    tempering_kernel,
)
from bupdate.learning.starting import Start
from bupdate.sampling.asking import answer
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.tempering import Chain, temper
from bupdate.task import Task

_MOST_WITH_GRADIENTS = 500  # particles
_MOST_CALLS = 500  # of the likelihood or its gradient, each at all the particles


def search(task: Task, log_likelihood: LogLikelihood, start: Start, particles: int) -> list[Chain]:
    """The chain after each stage of tempering, or nothing if the likelihood is zero everywhere.

    If the work runs out, the last is not `finished`, and is wider than the posterior.
    """
    calls, stages = 0, list[Chain]()

    def counted(u: Any) -> Any:
        nonlocal calls
        calls += 1
        return log_likelihood(u)

    def evaluate(u: Array) -> Points:
        if calls > _MOST_CALLS and stages:
            return Points.of(u[:0], np.empty(0))
        return Points.of(u, counted(u) + start.penalties(u)[0])

    kernel, particles = _kernel(task, counted, start, particles)
    chain = answer(temper(task.problem.dim, particles, kernel, task.rng, stages.append), evaluate)
    return [*stages[:-1], chain] if chain.finished else stages


def _kernel(
    task: Task, log_likelihood: LogLikelihood, start: Start, particles: int
) -> tuple[MarkovKernel, int]:
    """With its particles. Gradients need fewer, but cost more."""
    if task.problem.dim > MOST_FOR_MIXTURES:
        kernel = tempering_kernel(task.problem, log_likelihood, start)
        if kernel.gradient:
            return kernel, min(particles, _MOST_WITH_GRADIENTS)
    kernel = MarkovKernel(
        task.problem.centring,
        most_moves=8,
        most_passes=3,
        hints=start.modes,
        reference=start.reference,
    )
    return kernel, affordable_particles(task, particles)
