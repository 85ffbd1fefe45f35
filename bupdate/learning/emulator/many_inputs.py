"""Locating the posterior of many inputs, and the error of the answer that it gives."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.learning.acquisition import boundary_doubt
from bupdate.learning.emulator.answer_error import AnswerError, answer_error
from bupdate.learning.emulator.emulation import Emulation
from bupdate.learning.emulator.few_inputs import CAUTION, Samples, focus_on, log_working
from bupdate.learning.final_sampling import affordable_particles, kernel_for
from bupdate.learning.loop import MOST_ERROR
from bupdate.learning.stopping import leverage
from bupdate.sampling.asking import answer
from bupdate.sampling.evidence import of_chain
from bupdate.sampling.moves import hamiltonian_move, local_move
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.tempering import temper
from bupdate.sampling.weights import even
from bupdate.task import Task

_PARTICLES = 500
_SETS = 4  # of samples, for an error that may be small enough to stop on
_NEARLY = 3  # times the tolerance
_HAMILTONIAN_MOVES, _LOCAL_MOVES = 2, 20  # from set to set, with a gradient and without


@dataclass(frozen=True, kw_only=True)
class JointSamples(Samples):
    answer: AnswerError


def approach(task: Task, emulation: Emulation) -> Samples:
    """Under the expected log-likelihood, which shuns what the emulator does not know.

    So the runs close in on the posterior as a trust region would, and leave the far prior alone.
    """

    def wary(u: Tensor) -> Tensor:
        value, margin, ignorance = emulation.with_errors(u, u.new_zeros(len(u), emulation.rank))
        return value - ignorance + tensor(log_working(array(margin)))

    log, draw = _sampler(task, differentiable(wary), emulation.problem.dim)
    points = draw()
    ignorance = emulation.with_errors(points.u, np.zeros((len(points), emulation.rank)))[2]
    error = np.sqrt(2 * ignorance.mean())  # in log L, at a typical point
    return Samples(log=log, **_described(emulation, points, error))


def sample_for_answer(
    task: Task, emulation: Emulation, surprise: float, tolerance: float
) -> JointSamples:
    """Under the expected likelihood, which keeps every mode that is still plausible.

    The parameters and the emulator's error are sampled together, which gives the answer's error.
    """
    dim = emulation.problem.dim

    def hopeful(joint: Tensor) -> Tensor:
        value, margin, _ = emulation.with_errors(joint[:, :dim], CAUTION * joint[:, dim:])
        return value + tensor(log_working(array(margin)))

    def error_from(points: Points, particles: int) -> AnswerError:
        u, *errors = np.split(points.u, np.cumsum([dim, *emulation.ranks.values()])[:-1], axis=1)
        pairs = zip(errors, emulation.correlations(u))
        family = np.arange(len(u)) % particles
        found = answer_error(emulation.physical(u), even(len(u)), pairs, family)
        return AnswerError(*(error * surprise / CAUTION for error in found))

    log, draw = _sampler(task, differentiable(hopeful), dim + emulation.rank)
    particles = len(points := draw())
    if (found := error_from(points, particles)).combined < _NEARLY * tolerance:
        points = Points.join([points, *(draw() for _ in range(_SETS - 1))])
        found = error_from(points, particles)
    return JointSamples(log=log, answer=found, **_described(emulation, points, found.combined))


def _sampler(task: Task, log_likelihood: Callable, dim: int) -> tuple[float, Callable[[], Points]]:
    """The log evidence by tempering, and a function that gives one more set of samples."""

    def evaluate(u: Array) -> Points:
        return Points.of(u, log_likelihood(u))

    kernel = replace(kernel_for(task, log_likelihood, dim), most_leapfrogs=10)
    kernel = replace(kernel, most_moves=2) if kernel.gradient else kernel
    chain = answer(temper(dim, affordable_particles(task, _PARTICLES), kernel, task.rng), evaluate)
    if not chain.last:
        raise zero_likelihood(len(chain.points))
    population = chain.last
    moves = (
        [hamiltonian_move] * _HAMILTONIAN_MOVES if kernel.gradient else [local_move] * _LOCAL_MOVES
    )

    def draw() -> Points:
        nonlocal population
        for move in moves:
            population = answer(move(population, task.rng), evaluate)
        return population.points

    return of_chain(chain), draw


def _described(emulation: Emulation, points: Points, error: float) -> dict:
    u, share = points.u[:, : emulation.problem.dim], even(len(points))
    error = min(error, MOST_ERROR)
    stake = share * leverage(emulation.physical(u), share)
    across = stake * boundary_doubt(emulation.margin(u))
    return {
        "error": error + across.sum(),
        "hint": u,
        "u": u,
        "share": share,
        "weights": stake * error + across,
        "typical": float(np.median(points.log_likelihood)),
        "focus": focus_on(emulation, u),
    }
