"""Locating the posterior under an emulation, and how unsure that is."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Points
from bupdate.core.tensors import differentiable
from bupdate.learning.acquisition import boundary_doubt, values_of
from bupdate.learning.emulator.emulation import Emulation, Focus
from bupdate.learning.emulator.long_shots import LongShots
from bupdate.learning.emulator.spread import LikelihoodSpread
from bupdate.learning.final_sampling import affordable_particles, kernel_for
from bupdate.learning.loop import MOST_ERROR, PLAUSIBLE, Estimate
from bupdate.learning.stopping import leverage
from bupdate.sampling.asking import answer
from bupdate.sampling.evidence import of_chain
from bupdate.sampling.moves import MarkovKernel, Population, rejuvenate
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.proposal import Proposal
from bupdate.sampling.tempering import temper
from bupdate.sampling.weights import even, log_normal, normalised
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

CAUTION = 2.0  # widens the emulator's error when looking for what is still plausible
_MOST_FORGIVEN = 15.0  # in log L, which keeps the last look to the edge of the posterior
_MOST_TILT = 300.0  # how far an unexplored place may be oversampled
_MOST_SPREAD = 200.0  # so a run stops only when under about 1/2000 of the posterior is unexplored
_SURE_TO_FAIL = -2.0  # the classifier's margin never goes much lower, which would invite runs
_KEPT = 600  # samples
_SEARCHERS = 1000  # particles, in each closer look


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
    long_shots: LongShots | None = None

    def floor(self, u: Array) -> Array:
        """(n,) a log-likelihood below this has no part in the posterior.

        It is higher for points that lie farther out in the prior than the posterior does.
        """
        usual = np.quantile(log_normal(self.u), 0.1, weights=self.share, method="inverted_cdf")
        return self.typical - relevant_depth(u.shape[1]) + (usual - log_normal(u)).clip(0)


def sample_jointly(
    task: Task, emulation: Emulation, surprise: float = 1.0, rough: bool = False
) -> Samples:
    """Sample the parameters and the emulator's error together, with fewer particles if `rough`.

    The error is what it would be if the emulators erred by `surprise` times what they expect.
    """
    dim = emulation.problem.dim

    def tilted(joint: Array) -> tuple[Array, Array, Array]:
        """Unexplored places are oversampled: a mode of 1% can decide a standard deviation."""
        value, margin, ignorance = emulation.with_errors(joint[:, :dim], CAUTION * joint[:, dim:])
        return value, margin, 1 + ignorance.clip(max=_MOST_TILT)

    def evaluate(joint: Array) -> Points:
        value, margin, tilt = tilted(joint)
        return Points.of(joint, value + log_working(margin) + np.log(tilt))

    size, kernel = dim + emulation.rank, MarkovKernel(task.problem.centring, most_moves=8)
    particles = affordable_particles(task, (600 + 100 * size) // (1 + rough))
    chain = answer(temper(size, particles, kernel, task.rng), evaluate)
    if not chain.found:  # even with the benefit of the emulator's errors
        raise zero_likelihood(len(chain.points))
    points = chain.points[:: max(1, len(chain.points) // _KEPT)]
    u, (sampled, _, tilt) = points.u[:, :dim], tilted(points.u)
    value, share = emulation.log_likelihood(u), normalised(-np.log(tilt))
    # A sample that owes its place to z is unsure, even if a few fresh draws of z all agree.
    owed = np.abs(bounded(sampled) - bounded(value)) / (2 * CAUTION)
    spread = np.maximum(_spread(task, emulation, u), owed).clip(max=_MOST_SPREAD)
    stake = share * leverage(emulation.physical(u), share)
    across = boundary_doubt(emulation.margin(u))
    if rough and stake @ (spread + across) < 1:
        return sample_jointly(task, emulation, surprise)
    return Samples(
        log=of_chain(chain) + np.log(np.mean(1 / tilt)),
        error=min(stake @ spread, MOST_ERROR) * surprise + stake @ across,
        hint=u,
        u=u,
        share=share,
        weights=stake * (spread + across),
        typical=float(np.median(sampled)),
        focus=focus_on(emulation, u),
    )


def with_unexplored(task: Task, emulation: Emulation, samples: Samples, surprise: float) -> Samples:
    """A second look, at only those places where the emulator is less sure than the data.

    There the joint posterior is a thin sheet that a sampler can lose, and it trusts the outputs'
    errors to be correlated as they were near the runs. So here the error is taken as independent
    noise, which flattens the likelihood in closed form.
    """
    at_best, ways = emulation.at_response(samples.focus.outputs[0]), emulation.error_directions

    def evaluate(u: Array) -> Points:
        value, margin, ignorance = emulation.with_errors(u, np.zeros((len(u), emulation.rank)))
        variance = 2 * ignorance / ways  # the emulator's, over the data's
        # Only misfit can be forgiven, and not what a poor noise level costs at the best response.
        best = at_best(u)
        misfit, widening = (bounded(best) - bounded(value)).clip(0), 1 + CAUTION * variance
        flattened = np.maximum(best, value) - misfit / widening - ways / 2 * np.log(widening)
        return Points.of(u, np.where((variance > 1) & (margin > 0), flattened, -np.inf))

    particles, kernel = affordable_particles(task, _SEARCHERS), MarkovKernel(most_moves=4)
    chain = answer(temper(emulation.problem.dim, particles, kernel, task.rng), evaluate)
    if not chain.found:
        return samples
    found, mass = chain.points.u[::5], np.exp(min(of_chain(chain) - samples.log, 0))
    u, share = np.r_[samples.u, found], np.r_[samples.share, mass * even(len(found))]
    stake = (share * leverage(emulation.physical(u), share))[-len(found) :]
    weights = stake * _spread(task, emulation, found).clip(max=_MOST_SPREAD)
    error = samples.error + min(weights.sum(), MOST_ERROR) * surprise
    return replace(
        samples, error=error, hint=u, u=u, share=share, weights=np.r_[samples.weights, weights]
    )


def examine(task: Task, emulation: Emulation, samples: Samples, draws: Points) -> Samples:
    """A last look, at the draws that would be returned and at what lies just beyond them.

    The emulator's own error spoils the fit, so a ridge fades out where the runs end, as if the
    data had ruled out the rest. So the draws are moved on, forgiven any misfit that it may explain.
    """
    typical = float(np.median(draws.log_likelihood))

    @differentiable
    def forgiving(u: Tensor) -> Tensor:
        value, margin, ignorance = emulation.with_errors(u, u.new_zeros(len(u), emulation.rank))
        forgiven = torch.minimum(typical - value, PLAUSIBLE**2 * ignorance).clamp(0, _MOST_FORGIVEN)
        return torch.where(margin > 0, value + forgiven, -torch.inf)

    def evaluate(u: Array) -> Points:
        return Points.of(u, forgiving(u))

    points = evaluate(draws.u[:: len(draws) // affordable_particles(task, _SEARCHERS)])
    kernel = replace(kernel_for(task, forgiving), most_moves=6)
    for _ in range(3):
        proposal = Proposal.around([points.u], kernel.centring, kernel.awkward, task.rng)
        moved = answer(
            rejuvenate(Population.of(points, 1, proposal, kernel), 0.1, task.rng), evaluate
        )
        points, kernel = moved.points, moved.kernel
    u, share = points.u, even(len(points))
    weights = share * leverage(emulation.physical(u), share)
    weights *= _spread(task, emulation, u).clip(max=MOST_ERROR)
    return replace(samples, error=weights.sum(), hint=u, u=u, share=share, weights=weights)


def focus_on(emulation: Emulation, u: Array) -> Focus:
    """The best of some samples, and a few more of the better half."""
    better = u[np.argsort(-emulation.log_likelihood(u))[: len(u) // 2 : len(u) // 6]]
    return Focus(better, emulation.outputs(better))


def log_working(margin: Array) -> Array:
    """The log probability that the solver works."""
    return np.where(margin > _SURE_TO_FAIL, log_ndtr(margin), -np.inf)


def _spread(task: Task, emulation: Emulation, u: Array) -> Array:
    return values_of(LikelihoodSpread(emulation, task.rng), u)
