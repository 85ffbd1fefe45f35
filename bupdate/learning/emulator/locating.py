"""Locating the posterior under an emulation, and how unsure the answer is."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import log_ndtr
from torch import Tensor

from bupdate.core.numerics import bounded
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.learning.acquisition import boundary_doubt, values_of
from bupdate.learning.emulator.answer_error import answer_error
from bupdate.learning.emulator.descent import next_steps
from bupdate.learning.emulator.emulation import Emulation, Focus
from bupdate.learning.emulator.long_shots import LongShots
from bupdate.learning.emulator.spread import LikelihoodSpread
from bupdate.learning.loop import MOST_ERROR, Estimate
from bupdate.learning.searching import scoring, search
from bupdate.learning.stopping import AnswerError, leverage
from bupdate.sampling.asking import answer
from bupdate.sampling.evidence import of_chain
from bupdate.sampling.moves import moves_along
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.tempering import Chain
from bupdate.sampling.weights import even, log_normal, normalised
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

CAUTION = 2.0  # widens the emulator's error when looking for what is still plausible
_MOST_TILT = 300.0  # how far an unexplored place may be oversampled
_MOST_SPREAD = 200.0  # so a run stops only when under about 1/2000 of the posterior is unexplored
_USUAL_SPREAD, _LEAST_UNUSUAL = 3.0, 0.5  # times the median, and in log L
_SURE_TO_FAIL = -2.0  # the classifier's margin never goes much lower, which would invite runs
_KEPT, _PATHS = 500, 32  # samples in a set, and emulators under which they are weighted
_MOST_SETS = 3
_LOST = 3.0  # in log Z, more than a sampler's noise


@dataclass(frozen=True, kw_only=True)
class Samples(Estimate):
    """Of the posterior under the expected likelihood."""

    u: Array
    share: Array
    """Each sample's part of that posterior."""
    weights: Array
    """And its part of the error."""
    typical: float
    """The median log-likelihood."""
    focus: Focus
    answer: AnswerError = field(default_factory=AnswerError.unknown)
    arrived: bool = True
    """The runs no longer keep to what the emulator knows."""
    planned: bool = False
    """They are no samples, but the very points to run next."""
    long_shots: LongShots | None = None

    def floor(self, u: Array) -> Array:
        """(n,) a log-likelihood below this has no part in the posterior.

        It is higher for points that lie farther out in the prior than the posterior does.
        """
        usual = np.quantile(log_normal(self.u), 0.1, weights=self.share, method="inverted_cdf")
        return self.typical - relevant_depth(u.shape[1]) + (usual - log_normal(u)).clip(0)


def approach(task: Task, emulation: Emulation) -> Samples:
    """Under the expected log-likelihood, which shuns what the emulator does not know.

    So the runs close in on the posterior as a trust region would, and leave the far prior alone.
    """

    @differentiable
    def wary(u: Tensor) -> Tensor:
        value, margin, ignorance = emulation.with_errors(u, u.new_zeros(len(u), emulation.rank))
        return value - ignorance + tensor(log_working(array(margin)))

    chain = _tempered(task, wary, emulation.problem.dim, _KEPT)
    u, share = chain.points.u, even(len(chain.points))
    ignorance = emulation.with_errors(u, np.zeros((len(u), emulation.rank)))[2]
    error = min(np.sqrt(2 * ignorance.mean()), MOST_ERROR)  # in log L, at a typical point
    stake = share * leverage(emulation.physical(u), share)
    across = stake * boundary_doubt(emulation.margin(u))
    return Samples(
        log=of_chain(chain),
        error=error + across.sum(),
        hint=u,
        u=u,
        share=share,
        weights=stake * error + across,
        typical=float(np.median(chain.points.log_likelihood)),
        focus=focus_on(emulation, u),
        arrived=False,
    )


def descend(task: Task, emulation: Emulation) -> Samples | None:
    """The next local steps from the best run, while those pay."""
    if not len(u := next_steps(task, emulation)):
        return None
    runs = task.runs.table.points
    best, share = runs[[runs.log_likelihood.argmax()]], even(len(u))
    return Samples(
        log=(height := float(best.log_likelihood[0])),
        error=MOST_ERROR,
        obstacle="the best fit is still being looked for",
        u=u,
        share=share,
        weights=share,
        typical=height,
        focus=Focus(best.u, best.outputs),
        arrived=False,
        planned=True,
    )


def sample_jointly(task: Task, emulation: Emulation, surprise: float, rough: bool) -> Samples:
    """Sample the parameters and the emulator's error together, with fewer particles if `rough`.

    That is the posterior under the expected likelihood, which keeps every plausible mode.
    """
    dim, size = emulation.problem.dim, emulation.problem.dim + emulation.rank

    @differentiable
    def tilted(joint: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Unexplored places are oversampled: a mode of 1% can decide a standard deviation."""
        value, margin, ignorance = emulation.with_errors(joint[:, :dim], CAUTION * joint[:, dim:])
        tilt = ignorance.clamp(max=_MOST_TILT).log1p()
        return value + tensor(log_working(array(margin))) + tilt, value, tilt

    chain = _tempered(task, lambda joint: tilted(joint)[0], size, (600 + 100 * size) // (1 + rough))
    joint = _distinct(chain, lambda joint: tilted(joint)[0], 1 if rough else _MOST_SETS, task)
    u, (_, sampled, tilt) = joint[:, :dim], tilted(joint)
    found = Samples(
        log=of_chain(chain) + np.log(np.mean(np.exp(-tilt))),
        error=MOST_ERROR,
        u=u,
        share=normalised(-tilt),
        weights=tilt,
        typical=float(np.median(sampled)),
        focus=focus_on(emulation, u),
    )
    # A sample that owes its place to z is unsure, even if a few fresh draws of z all agree.
    owed = np.abs(bounded(sampled) - bounded(emulation.log_likelihood(u))) / (2 * CAUTION)
    found = assessed(task, emulation, found, surprise, owed)
    if not chain.finished:
        return replace(found, error=MOST_ERROR)
    return sample_jointly(task, emulation, surprise, False) if rough and found.error < 1 else found


def or_known(task: Task, emulation: Emulation, samples: Samples, surprise: float) -> Samples:
    """The mode that the runs have found, if the samples have lost it for a far lesser one."""
    known = approach(task, emulation)
    if known.error >= MOST_ERROR or known.log < samples.log + _LOST:
        return samples
    return replace(assessed(task, emulation, known, surprise), arrived=True)


def assessed(
    task: Task, emulation: Emulation, samples: Samples, surprise: float, owed: Array | float = 0.0
) -> Samples:
    """With the error of the answer, were the emulators to err by `surprise` times what they
    expect. Where they are far less sure than usual, their whole error in log L counts too."""
    u, share, physical = samples.u, samples.share, emulation.physical(samples.u)
    spread = np.maximum(spread_at(task, emulation, u), owed)
    stake = share * leverage(physical, share)
    paths = emulation.paths(u, task.rng, _PATHS, surprise)
    found = answer_error(physical, share, emulation.where_it_works(u), paths)
    usual = min(max(_USUAL_SPREAD * np.median(spread), _LEAST_UNUSUAL), _USUAL_SPREAD)
    unexplored = 0.0
    if (rows := spread > usual).any() and emulation.frames:
        excess = (stake * (spread - usual))[rows] * surprise
        unexplored = np.sqrt(excess @ np.abs(emulation.correlation(u[rows])) @ excess)
    weights = stake * (spread + boundary_doubt(emulation.margin(u)))
    error = min(np.hypot(found.combined, unexplored), MOST_ERROR)
    return replace(samples, error=error, hint=u, weights=weights, answer=found)


def spread_at(task: Task, emulation: Emulation, u: Array) -> Array:
    return values_of(LikelihoodSpread(emulation, task.rng), u).clip(max=_MOST_SPREAD)


def focus_on(emulation: Emulation, u: Array) -> Focus:
    """The best of some samples, and a few more of the better half."""
    better = u[np.argsort(-emulation.log_likelihood(u))[: len(u) // 2 + 1 : len(u) // 5 + 1]]
    return Focus(better, emulation.outputs(better))


def log_working(margin: Array) -> Array:
    """The log probability that the solver works."""
    return np.where(margin > _SURE_TO_FAIL, log_ndtr(margin), -np.inf)


def _tempered(task: Task, log_likelihood: Callable, dim: int, particles: int) -> Chain:
    if not (stages := search(task, log_likelihood, dim, particles)):
        raise zero_likelihood(particles)  # even with the benefit of the emulator's errors
    return stages[-1]


def _distinct(chain: Chain, log_likelihood: Callable, sets: int, task: Task) -> Array:
    """Samples for the error of the answer. A chain with gradients has too few, and moves on."""
    population, found = chain.last, [chain.points.u[:: max(1, len(chain.points) // _KEPT)]]
    while population and population.kernel.gradient and len(found) < sets:
        for move in moves_along(population.kernel):
            population = answer(move(population, task.rng), scoring(log_likelihood))
        found.append(population.points.u)
    return np.concatenate(found)
