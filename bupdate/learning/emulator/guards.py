"""Closer looks before the emulator stops: for far modes, and for ridges that fade out."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Points
from bupdate.core.tensors import differentiable
from bupdate.learning.emulator.emulation import Emulation, Focus
from bupdate.learning.emulator.locating import CAUTION, Samples, assessed, spread_at
from bupdate.learning.loop import MOST_ERROR, PLAUSIBLE
from bupdate.learning.searching import scoring, search, searching_kernel
from bupdate.learning.stopping import OUTDONE, leverage, outdoing, unchecked
from bupdate.sampling.asking import answer
from bupdate.sampling.evidence import of_chain
from bupdate.sampling.moves import Population, rejuvenate
from bupdate.sampling.proposal import Proposal
from bupdate.sampling.weights import even
from bupdate.task import Task

_MOST_FORGIVEN = 15.0  # in log L, which keeps the last look to the edge of the posterior
_USUAL = 2.0  # times the median ignorance, which is no sign that the runs have ended
_NEGLIGIBLE = 0.02  # an error in log L, as of an emulator that is exact
_SEARCHERS = 800  # particles, in each closer look


def with_unexplored(task: Task, emulation: Emulation, samples: Samples, surprise: float) -> Samples:
    """A second look, at only those places where the emulator is less sure than the data.

    There the joint posterior is a thin sheet that a sampler can lose, and it trusts the outputs'
    errors to be correlated as they were near the runs. So here the error is taken as independent
    noise, which flattens the likelihood in closed form.
    """
    at_best, ways = emulation.at_response(samples.focus.outputs[0]), emulation.error_directions

    def flat(u: Array) -> Array:
        value, margin, ignorance = emulation.with_errors(u, np.zeros((len(u), emulation.rank)))
        variance = 2 * ignorance / ways  # the emulator's, over the data's
        # Only misfit can be forgiven, and not what a poor noise level costs at the best response.
        best = at_best(u)
        misfit, widening = (bounded(best) - bounded(value)).clip(0), 1 + CAUTION * variance
        flattened = np.maximum(best, value) - misfit / widening - ways / 2 * np.log(widening)
        return np.where((variance > 1) & (margin > 0), flattened, -np.inf)

    if not (stages := search(task, flat, emulation.problem.dim, _SEARCHERS, quick=True)):
        return samples
    chain = stages[-1]
    found, mass = chain.points.u[::5], np.exp(min(of_chain(chain) - samples.log, 0))
    u, share = np.r_[samples.u, found], np.r_[samples.share, mass * even(len(found))]
    stake = (share * leverage(emulation.physical(u), share))[-len(found) :]
    weights = stake * spread_at(task, emulation, found)
    error = samples.error + min(weights.sum(), MOST_ERROR) * surprise
    return replace(
        samples, error=error, hint=u, u=u, share=share, weights=np.r_[samples.weights, weights]
    )


def with_best_run(task: Task, emulation: Emulation, samples: Samples) -> Samples:
    """If a run is better than all the samples, the fit has smoothed a narrow mode away."""
    drawn = Points.of(samples.u, emulation.log_likelihood(samples.u).clip(samples.typical))
    if not len(best := outdoing(drawn, task.runs.table.points, depths=1)):
        return samples
    return replace(samples, focus=Focus(best.u, best.outputs), obstacle=OUTDONE)


def examine(
    task: Task, emulation: Emulation, samples: Samples, draws: Points, surprise: float
) -> Samples:
    """A last look, at the draws that would be returned and at what lies just beyond them.

    The emulator's own error spoils the fit, so a ridge fades out where the runs end, as if the
    data had ruled out the rest. So the draws are moved on, forgiven any misfit that it may explain.
    """
    runs = task.runs.table.points
    runs = runs[~runs.failed] if emulation.voids else runs
    far = unchecked(draws, runs, emulation.coordinates) if emulation.frames else draws.u[:0]
    if len(far) and spread_at(task, emulation, far).mean() > _NEGLIGIBLE:
        share = even(len(u := np.r_[samples.u, far]))
        weights = np.r_[samples.weights, samples.weights.sum() * even(len(far))]
        return replace(samples, error=1.0, hint=u, u=u, share=share, weights=weights)
    typical = float(np.median(draws.log_likelihood))
    usual = np.median(emulation.with_errors(draws.u, np.zeros((len(draws), emulation.rank)))[2])

    @differentiable
    def forgiving(u: Tensor) -> Tensor:
        value, margin, ignorance = emulation.with_errors(u, u.new_zeros(len(u), emulation.rank))
        unusual = PLAUSIBLE**2 * (ignorance - _USUAL * usual)
        forgiven = torch.minimum(typical - value, unusual).clamp(0, _MOST_FORGIVEN)
        return torch.where(margin > 0, value + forgiven, -torch.inf)

    evaluate = scoring(forgiving)
    kernel, particles = searching_kernel(task, forgiving, task.problem.dim, _SEARCHERS)
    points = evaluate(draws.u[:: len(draws) // particles])
    for _ in range(3):
        proposal = Proposal.around([points.u], kernel.centring, kernel.awkward, task.rng)
        moved = answer(
            rejuvenate(Population.of(points, 1, proposal, kernel), 0.1, task.rng), evaluate
        )
        points, kernel = moved.points, moved.kernel
    return assessed(
        task, emulation, replace(samples, u=points.u, share=even(len(points))), surprise
    )
