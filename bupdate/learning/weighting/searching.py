"""One quick chain on a surrogate, with a bound on its work however wild the surrogate is."""

from dataclasses import replace
from typing import Any

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.learning.final_sampling import (
    MOST_FOR_MIXTURES,
    LogLikelihood,
    affordable_particles,
    kernel_for,
)
from bupdate.learning.known_modes import known_modes
from bupdate.sampling.asking import answer
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.tempering import Chain, temper
from bupdate.task import Task

_MOST_WITH_GRADIENTS = 500  # particles
_MOST_CALLS = 500  # of the likelihood or its gradient, each at all the particles


def search(task: Task, log_likelihood: LogLikelihood, dim: int, particles: int) -> list[Chain]:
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
        return Points.of(u, counted(u))

    kernel, particles = searching_kernel(task, counted, dim, particles)
    chain = answer(temper(dim, particles, kernel, task.rng, stages.append), evaluate)
    return [*stages[:-1], chain] if chain.finished else stages


def searching_kernel(
    task: Task, log_likelihood: LogLikelihood, dim: int, particles: int
) -> tuple[MarkovKernel, int]:
    """With its particles. Gradients need fewer, but cost more."""
    if task.problem.dim > MOST_FOR_MIXTURES:
        kernel = replace(kernel_for(task, log_likelihood, dim), most_moves=2, most_leapfrogs=10)
        if kernel.gradient:
            return kernel, min(particles, _MOST_WITH_GRADIENTS)
    kernel = MarkovKernel(
        task.problem.centring,
        most_moves=8,
        most_passes=3,
        hints=known_modes(task.runs.table.points),
    )
    return kernel, affordable_particles(task, particles)
