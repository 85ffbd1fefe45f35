"""From a surrogate that has been learnt to the draws and the evidence."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from bupdate.core.points import Array, Asking, Points
from bupdate.core.tensors import gradient_of
from bupdate.learning.ensemble import MOST_FOR_MIXTURES, Emulation
from bupdate.learning.loop import Estimate
from bupdate.learning.starting import FROM_THE_PRIOR, Start
from bupdate.model.problem import Problem
from bupdate.sampling.asking import answer, together
from bupdate.sampling.collecting import Collector
from bupdate.sampling.moves import MarkovKernel, moves_along
from bupdate.sampling.outlying import outlying
from bupdate.sampling.pooling import Pooled, zero_likelihood
from bupdate.sampling.tempering import Chain, temper
from bupdate.surrogate.posterior import WIDTH
from bupdate.task import Task

LogLikelihood = Callable[[Any], Any]
"""From (n, d) to (n,), as arrays or as tensors that autograd follows."""

_EXAMINED = (4, 1000)  # chains and draws; they are fixed, so that the user's decide no runs
_MEMORY, _SD_ERROR = 0.1, 0.01
_ROUGH_PARTICLES = 300
_MOST_PARTICLES = 4000
_MORE_PARTICLES = 5  # times as many, before a result is doubted
_FEWER_IF_LOOPED = 3


def examining(task: Task) -> Task:
    """Return the task with the numbers of chains and draws that a stopping rule examines."""
    return replace(task, chains=_EXAMINED[0], draws=_EXAMINED[1])


def examined_draws(task: Task, estimate: Estimate) -> Pooled | None:
    """Return the very draws that it examined, if they are as many as were asked for."""
    return estimate.draws if (task.chains, task.draws) == _EXAMINED else None


def sample_emulation(
    task: Task, emulation: Emulation, hint: Array | None, insists: bool = True, cut: bool = True
) -> Pooled:
    """Sample the mean emulator's posterior. If it is `cut`, it is zero where the solver fails."""
    problem, reduced = emulation.problem, emulation.reduced
    pooled = sample_surrogate(
        replace(task, problem=reduced.problem),
        reduced.where_it_works if cut else reduced.log_likelihood,
        None if hint is None else problem.project(hint),
        insists,
        Start.of(task),
    )
    u = problem.complete(pooled.points.u, task.rng)
    return replace(pooled, points=replace(pooled.points, u=u))


def sample_roughly(
    task: Task,
    problem: Problem,
    log_likelihood: LogLikelihood,
    start: Start,
    size: int,
) -> Chain:
    """Temper one population, with no more moves than it takes to steer by it."""
    kernel = tempering_kernel(problem, log_likelihood, start)

    def evaluate(u: Array) -> Points:
        return Points.of(u, log_likelihood(u) + start.penalties(u)[0])

    chain = answer(temper(problem.dim, _ROUGH_PARTICLES, kernel, task.rng), evaluate)
    if not chain.last:
        raise zero_likelihood(len(chain.points))
    sets = [chain.last]
    while chain.finished and len(sets) * _ROUGH_PARTICLES < size:
        move = moves_along(sets[-1].kernel)[0]
        sets.append(answer(move(sets[-1], task.rng), evaluate))
    return replace(chain, points=Points.join([each.points for each in sets]))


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
    problem, kernel = (
        task.problem,
        MarkovKernel(task.problem.centring, hints=start.modes, reference=start.reference),
    )
    particles = affordable_particles(task, 500 + 150 * problem.dim)
    if (
        problem.dim > MOST_FOR_MIXTURES
        and (steered := tempering_kernel(problem, log_likelihood, start)).gradient
    ):
        particles, kernel = min(400 + 5 * problem.dim, 1000), steered

    def evaluate(u: Array) -> Points:
        return Points.of(u, log_likelihood(u) + start.penalties(u)[0])

    def physical(points: Points) -> Array:
        return points.u if problem.fed_prior else problem.to_physical(points.u)

    def sample(particles: int) -> Pooled:
        def chains() -> Asking[list[Chain]]:
            generators = task.rng.spawn(task.chains)
            return together([temper(problem.dim, particles, kernel, rng) for rng in generators])

        tempered, hints = answer(chains(), evaluate), [] if hint is None else [hint]
        if problem.dim <= MOST_FOR_MIXTURES and not (problem.looped or start.reference):
            hints += outlying(tempered, evaluate, *task.rng.spawn(1))
        more = chains if insists and kernel.gradient else None
        collector = Collector(task.chains, physical, _MEMORY, _SD_ERROR, task.rng, more)
        return answer(collector.collect(tempered, task.draws, hints), evaluate)

    pooled = sample(particles)
    # More particles cost no runs, so an answer is never doubted for want of trying them.
    return sample(_MORE_PARTICLES * particles) if pooled.doubts and insists else pooled


def tempering_kernel(problem: Problem, log_likelihood: LogLikelihood, start: Start) -> MarkovKernel:
    """Return one with gradients, unless the model must be executed for each particle in turn.

    For the same work, many particles with short trajectories give as sure an evidence as fewer
    with long ones, and more draws.
    """
    kernel = MarkovKernel(problem.centring, reference=start.reference)
    width = max(problem.size, WIDTH // 2)
    if problem.looped or not (gradient := gradient_of(log_likelihood, problem.dim, width)):
        return replace(kernel, hints=start.modes)
    return replace(kernel, gradient=gradient, most_moves=2, most_passes=2, most_leapfrogs=6)


def affordable_particles(task: Task, wanted: int) -> int:
    return min(wanted, _MOST_PARTICLES) // (_FEWER_IF_LOOPED if task.problem.looped else 1)
