"""From a surrogate that has been learnt to the draws and the evidence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bupdate.core.points import Array, Points
from bupdate.core.tensors import gradient_of
from bupdate.learning.loop import MOST_ERROR, Estimate
from bupdate.learning.starting import FROM_THE_PRIOR, Start
from bupdate.sampling.asking import answer, together
from bupdate.sampling.collecting import Collector
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.outlying import outlying
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.tempering import temper
from bupdate.surrogate.posterior import WIDTH
from bupdate.task import Task

LogLikelihood = Callable[[Any], Any]
"""From (n, d) to (n,), as arrays or as tensors that autograd follows."""

_EXAMINED = (4, 1000)  # chains and draws; they are fixed, so that the user's decide no runs
_MEMORY, _SD_ERROR = 0.1, 0.01
_MOST_PARTICLES = 4000
_MORE_PARTICLES = 5  # times as many, before a result is doubted
MOST_FOR_MIXTURES = 10  # parameters; with more, gradients do the work, and need fewer particles
_FEWER_IF_LOOPED = 3


def sample_to_examine(
    task: Task, log_likelihood: LogLikelihood, hint: Array | None, start: Start = FROM_THE_PRIOR
) -> Pooled:
    chains, draws = _EXAMINED
    task = replace(task, chains=chains, draws=draws)
    return sample_surrogate(task, log_likelihood, hint, start=start)


def final_sample(
    task: Task, log_likelihood: LogLikelihood, estimate: Estimate, start: Start = FROM_THE_PRIOR
) -> Pooled:
    """The very draws that the stopping rule examined, if they are as many as were asked for."""
    if estimate.draws and (task.chains, task.draws) == _EXAMINED:
        return estimate.draws
    return sample_surrogate(task, log_likelihood, estimate.hint, estimate.error < MOST_ERROR, start)


def sample_surrogate(
    task: Task,
    log_likelihood: LogLikelihood,
    hint: Array | None = None,
    insists: bool = True,
    start: Start = FROM_THE_PRIOR,
) -> Pooled:
    """Independent chains by tempering. The `hint` is where the posterior was last thought to be.

    It `insists` on chains that agree, which is wasted on a surrogate that is far from sure.
    """
    problem, reference = task.problem, start.reference
    kernel = MarkovKernel(problem.centring, hints=start.modes, reference=reference)

    def evaluate(u: Array) -> Points:
        return Points.of(u, log_likelihood(u) + start.penalties(u)[0])

    def physical(points: Points) -> Array:
        return points.u if problem.fed_prior else problem.to_physical(points.u)

    collector = Collector(task.chains, physical, _MEMORY, _SD_ERROR, task.rng)

    def sample(particles: int) -> Pooled:
        chains = [
            temper(problem.dim, particles, kernel, rng) for rng in task.rng.spawn(task.chains)
        ]
        tempered, hints = answer(together(chains), evaluate), [] if hint is None else [hint]
        if problem.dim <= MOST_FOR_MIXTURES and not (problem.looped or reference):
            hints += outlying(tempered, evaluate, *task.rng.spawn(1))
        return answer(collector.collect(tempered, task.draws, hints), evaluate)

    particles = affordable_particles(task, 500 + 150 * problem.dim)
    if problem.dim > MOST_FOR_MIXTURES and (steered := kernel_for(task, log_likelihood)).gradient:
        particles, kernel = (
            400 + 5 * problem.dim,
            replace(steered, most_moves=6, most_leapfrogs=15, reference=reference),
        )
    pooled = sample(particles)
    # More particles cost no runs, so an answer is never doubted for want of trying them.
    return sample(_MORE_PARTICLES * particles) if pooled.doubts and insists else pooled


def kernel_for(task: Task, log_likelihood: LogLikelihood, dim: int | None = None) -> MarkovKernel:
    """With gradients, unless the model must be executed for each particle in turn."""
    problem = task.problem
    if task.problem.looped:
        return MarkovKernel(problem.centring)
    return MarkovKernel(
        problem.centring,
        gradient_of(log_likelihood, dim or problem.dim, max(problem.size, WIDTH // 2)),
    )


def affordable_particles(task: Task, wanted: int) -> int:
    return min(wanted, _MOST_PARTICLES) // (_FEWER_IF_LOOPED if task.problem.looped else 1)
