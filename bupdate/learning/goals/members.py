"""The posterior under every member of an ensemble, as weights on one set of samples.

With few coordinates each member has a population of its own, so that it finds its own modes. All
the particles are then weighted for every member, so that the sampler's noise cancels between them.

With many, a small error shifts a thin posterior sideways, and no two members' overlap. Then only
the mean emulator is sampled. The members are compared at a fraction of their spread, and the
differences are scaled up.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import TINY, bounded, rms
from bupdate.core.points import Array, Points
from bupdate.learning.ensemble import Ensemble
from bupdate.learning.final_sampling import MOST_FOR_MIXTURES, sample_roughly
from bupdate.learning.goals.goal import Effort
from bupdate.learning.starting import Start
from bupdate.learning.stopping import AnswerError, influences, leverage
from bupdate.sampling.asking import answer
from bupdate.sampling.bennett import bennett
from bupdate.sampling.evidence import bridge
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.tempering import Chain, temper
from bupdate.sampling.weights import even
from bupdate.task import Task

DRAWN_IN = 10  # times nearer to the mean, where the members are compared at a fraction
_MOST_CHANGE = 1.0  # of a log-likelihood at that fraction, beyond which first order means nothing
_SETS = 4  # times the particles that all the members would have, where only the mean is sampled
_PARTED = 1.5  # the spread of the members' means, in sds, beyond which tempering further is wasted
_FEWER_IF_LOOPED = 4  # particles and steps, where the model is executed for each particle in turn
_COMPARED_IF_LOOPED = 60  # particles


class Weighted(NamedTuple):
    u: Array
    """(n, d)"""
    log_likelihood: Array
    """(n,) under the mean emulator."""
    power: float
    """Of the likelihood. It is below 1 if the members parted on the way to the posterior."""
    log_evidences: Array
    """(k,)"""
    weights: Array
    """(n,) under the mean emulator."""
    error: AnswerError
    stakes: Array
    """(n,) each sample's part in the disagreement. They sum to 1."""
    particles: Points
    """As the sampler left them, in the reduced coordinates."""


def weighted_members(task: Task, ensemble: Ensemble, effort: Effort, start: Start) -> Weighted:
    if not ensemble.emulation.members_overlap:
        return _to_first_order(task, ensemble, effort, start)
    chain = sample_members(task, ensemble, effort, start, until_parted=True)
    assert chain.last and chain.log_evidences is not None
    power, u = chain.last.beta, chain.points.u[np.isfinite(chain.points.log_likelihood)]
    if task.problem.looped:  # it must be executed for every member at every particle
        u = task.rng.permutation(u)[:_COMPARED_IF_LOOPED]
    values = bounded(ensemble.log_likelihoods(u) + start.penalties(u, ensemble.size))
    possible = np.isfinite(chain.log_evidences)
    first_guess = np.where(possible, chain.log_evidences, chain.log_evidences[possible].min())
    logs, weights = bennett(power * values, first_guess)
    logs = logs - logs[0] + _log_evidence(chain, logs)
    error, stakes = compare(logs, weights, np.c_[u, ensemble.emulation.physical(u)])
    return Weighted(u, values[0], power, logs, weights[0], error, stakes, chain.points)


def _to_first_order(task: Task, ensemble: Ensemble, effort: Effort, start: Start) -> Weighted:
    emulation, size = ensemble.emulation, _SETS * effort.members * effort.particles
    reduced = emulation.reduced
    chain = sample_roughly(task, reduced.problem, reduced.where_it_works, start, size)
    # A particle's successive places are alike, so each half has its own particles.
    x, rows = np.unique(chain.points.u, axis=0, return_index=True)
    assert chain.last
    in_first_half = rows % len(chain.last.points) < len(chain.last.points) // 2
    u = emulation.problem.complete(x, task.rng)
    values = bounded(ensemble.reduced.drawn_in(DRAWN_IN).log_likelihoods(x))
    changes = DRAWN_IN * np.expm1((values[1:] - values[0]).clip(max=_MOST_CHANGE))
    error, stakes = _effects(changes, emulation.physical(u), in_first_half)
    logs = chain.log_evidence + np.r_[0, changes.mean(axis=1)]
    # The members' means differ as the root of the power.
    power = 1.0 if start.reference else min(_PARTED / (error.mean + TINY), 1) ** 2
    return Weighted(u, values[0], power, logs, even(len(u)), error, stakes, chain.last.points)


def _effects(changes: Array, values: Array, in_first_half: Array) -> tuple[AnswerError, Array]:
    """Return how (k, n) changes of the log-likelihood move a posterior with (n, D) values, and
    each sample's part in that.

    The noise of sampling is often larger than the effects. The difference between two halves of
    the samples shows it, and it is taken off, with what it would add to the worst of many values.
    """
    shares, centred = even(len(values)), changes - changes.mean(axis=1, keepdims=True)
    effects, signs = influences(values, shares), np.where(in_first_half, 1, -1)
    moved, noise = (
        np.mean((own * shares @ effects) ** 2, axis=0) for own in (centred, centred * signs)
    )
    log_variance = np.mean(changes.mean(axis=1) ** 2) - noise[0]
    chance = 2 * np.sqrt(np.log(values.shape[1]) / len(changes))
    noise = np.repeat([own.mean() for own in np.split(noise[1:], 2)], values.shape[1])
    error = AnswerError.of(np.sqrt(np.r_[log_variance, moved[1:] - (1 + chance) * noise].clip(0)))
    stakes = (np.sqrt(np.mean(centred**2, axis=0)) + 1e-6) * leverage(values, shares)
    return error, stakes / stakes.sum()


def sample_members(
    task: Task, ensemble: Ensemble, effort: Effort, start: Start, until_parted: bool
) -> Chain:
    """Temper a population of particles for each member, side by side.

    Stopping where the members part is the trust region: the runs then go where the emulators begin
    to differ, and not to wherever one of them happens to fit the data.
    """
    problem, size, log_likelihood = task.problem, ensemble.size, ensemble.log_likelihood_by_row
    fewer = _FEWER_IF_LOOPED if problem.looped else 1
    # Other coordinates straighten a hierarchy's funnel. Elsewhere they cost more than they save.
    is_hierarchy = any(site.dependent for site in problem.plan.sites.values())
    kernel = MarkovKernel(
        problem.centring if is_hierarchy else None,
        most_moves=5,
        most_passes=2,
        populations=size,
        reference=start.reference,
    )
    if problem.dim <= MOST_FOR_MIXTURES:
        kernel = replace(kernel, hints=start.modes, closing_steps=effort.local_steps // fewer)

    def have_parted(stage: Chain) -> bool:
        u = stage.points.u.reshape(-1, size, problem.dim)
        offsets = np.abs(u.mean(axis=0) - np.median(u.mean(axis=0), axis=0))
        spread = np.quantile(offsets, 0.68, axis=0) / (u.var(axis=0).mean(axis=0) + TINY) ** 0.5
        return until_parted and not start.reference and spread.max() > _PARTED

    def evaluate(u: Array) -> Points:
        rows = np.arange(len(u))
        return Points.of(u, log_likelihood(u) + start.penalties(u, size)[rows % size, rows])

    particles = effort.particles // fewer
    tempering = temper(problem.dim, size * particles, kernel, task.rng, have_parted)
    chain = answer(tempering, evaluate)
    if not chain.last:
        raise zero_likelihood(len(chain.points))
    return chain


def compare(log_evidences: Array, weights: Array, values: Array) -> tuple[AnswerError, Array]:
    """Return how far k posteriors lie from the first, and each of n samples' part in that.

    They have (k, n) weights, on samples with (n, D) values.
    """
    pooled, changes = weights.mean(axis=0), weights[1:] - weights[0]
    effects = influences(values, pooled)
    # What each sample adds by itself is the noise of sampling, and no disagreement.
    squares = np.mean(changes**2, axis=0)
    variances = np.mean((changes @ effects) ** 2, axis=0) - squares @ effects**2
    error = AnswerError.of(np.sqrt(variances.clip(0)))
    error = error._replace(log_evidence=rms(bounded(log_evidences[1:] - log_evidences[0])))
    # A far sample adds little to the evidence, and may still decide a standard deviation.
    stakes = (np.sqrt(squares) / pooled + 1e-6) * leverage(values, pooled)
    return error, stakes / stakes.sum()


def _log_evidence(chain: Chain, log_evidences: Array) -> float:
    """Return the first member's log evidence, by bridge sampling if the proposal allows it.

    The members' differences are known. With those taken out, every population tells of the first.
    """
    assert chain.last and chain.log_evidences is not None
    above_first = bounded(log_evidences - log_evidences[0])
    drawn, kept = (
        (log_weights.reshape(-1, len(above_first)) - above_first).ravel()
        for log_weights in (chain.last.drawn, chain.last.log_weights)
    )
    log, error = bridge(drawn, kept, len(kept))
    tempered = chain.log_evidences - above_first
    return log if np.isfinite(error) else float(np.median(tempered[np.isfinite(tempered)]))
