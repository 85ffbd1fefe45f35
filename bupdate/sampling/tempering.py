"""Transitional MCMC: one population, carried from the prior to the posterior.

Equation numbers are those of Betz, Papaioannou and Straub (2014), section 2.4.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from bupdate.points import Array, Asking, Points
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.moves import Moved, rejuvenate
from bupdate.sampling.weights import effective_size, log_mean, normalised, resample

_MOST_STAGES = 300
_MOST_PASSES = 8


@dataclass(frozen=True)
class Chain:
    """One independent run of a sampler."""

    points: Points
    log_evidence: float
    variance: float
    """Of `log_evidence`."""
    log_weights: Array
    """An importance sample of the evidence. It may be empty."""
    finished: bool


def temper(
    dim: int,
    particles: int,
    draws: int,
    rng: np.random.Generator,
    most_moves: int = 20,
) -> Asking[Chain]:
    """Sample prior x likelihood. With `draws=0`, return the last population as it stands.

    If the likelihood was zero wherever it was tried, the log evidence is -inf.
    """
    points = yield from _first_population(dim, particles, rng)
    if not np.isfinite(points.log_likelihood).any():
        return Chain(points, -np.inf, np.inf, np.empty(0), finished=False)
    beta, step, log_evidence, variance, stopped = 0.0, 0.7, 0.0, 0.0, len(points) < particles
    stale = 0.0
    for stage in range(_MOST_STAGES):
        # Out of budget, the rest of the way is taken in one importance step.
        stopped |= stage == _MOST_STAGES - 1
        rise = 1 - beta if stopped else _next_rise(points.log_likelihood, 1 - beta)  # (10)
        beta = 1.0 if rise == 1 - beta else beta + rise
        weights = normalised(rise * points.log_likelihood)  # (11)
        log_evidence += log_mean(rise * points.log_likelihood)  # (12)
        variance += (1 / effective_size(weights) - 1 / len(points)) * (1 + stale) / (1.01 - stale)
        if stopped:
            drawn = points[resample(weights, draws or particles, rng)]
            return Chain(drawn, log_evidence, variance, np.empty(0), finished=False)
        moved = yield from _equilibrate(points, weights, particles, beta, step, most_moves, rng)
        points, step, stale, stopped = moved.points, moved.step, moved.memory, moved.interrupted
        if beta == 1 and not stopped:
            break
    chain = Chain(points, log_evidence, variance, moved.log_weights, finished=True)
    if not draws:
        return chain
    return (yield from collect(chain, Mixture.around(points.u, rng), draws, 0.35, rng))


def _first_population(dim: int, particles: int, rng: np.random.Generator) -> Asking[Points]:
    """Prior draws, and more of them if nearly all have zero likelihood."""
    points = yield rng.standard_normal((particles, dim))
    for batches in range(1, 10):
        if len(points) < batches * particles or np.isfinite(points.log_likelihood).sum() > 20:
            break
        points += yield rng.standard_normal((particles, dim))
    return points


def _next_rise(log_likelihood: Array, most: float) -> float:
    """The rise of the exponent at which the weights' coefficient of variation is 1."""
    possible = log_likelihood[np.isfinite(log_likelihood)]

    def surplus(log_rise: float) -> float:
        return effective_size(normalised(np.exp(log_rise) * possible)) - len(possible) / 2

    if surplus(np.log(most)) >= 0:
        return most
    least = np.log(most) - np.log1p(np.ptp(possible)) - 5
    return float(np.exp(brentq(surplus, least, np.log(most), xtol=1e-3)))


def _equilibrate(
    points: Points,
    weights: Array,
    particles: int,
    beta: float,
    step: float,
    most_moves: int,
    rng: np.random.Generator,
) -> Asking[Moved]:
    """Resample and move; then refit the proposal and move again, while the likelihood drifts.

    With unknown noise the posterior is a funnel, down which a population travels slowly. One
    that is left behind gives a wrong evidence and can miss the best fit altogether.
    """
    for _ in range(_MOST_PASSES):
        proposal = Mixture.fit(points.u, weights, rng)
        points = points[resample(weights, particles, rng)]
        moved = yield from rejuvenate(points, beta, proposal, step, 0.5, most_moves, rng)
        change = beta * (moved.points.log_likelihood - points.log_likelihood)
        if moved.interrupted or abs(change.mean()) <= 2 * change.std() / np.sqrt(particles):
            break
        points, step, weights = moved.points, moved.step, np.full(particles, 1 / particles)
    return moved


def collect(
    chain: Chain, proposal: Mixture, draws: int, memory: float, rng: np.random.Generator
) -> Asking[Chain]:
    """Go on moving at the posterior, under one fixed proposal, until there are enough draws."""
    snapshots: list[Points] = []
    points, step, log_weights, finished = chain.points, 0.5, [], True
    while finished and len(snapshots) * len(points) < draws:
        moved = yield from rejuvenate(points, 1.0, proposal, step, memory, 30, rng)
        points, step, finished = moved.points, moved.step, not moved.interrupted
        snapshots.append(points)
        log_weights.append(moved.log_weights)
    # Each particle's draws stand together, so that the effective sample size is honest.
    order = np.arange(len(snapshots) * len(points)).reshape(len(snapshots), -1).T.ravel()
    chosen = order[np.arange(draws) * len(order) // draws]
    points = Points.join(snapshots)[chosen]
    return replace(chain, points=points, log_weights=np.concatenate(log_weights), finished=finished)
