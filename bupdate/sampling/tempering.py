"""Transitional MCMC: one population, carried from the prior to the posterior.

Equation numbers are those of Betz, Papaioannou and Straub (2014), section 2.4.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.moves import MarkovKernel, Population, rejuvenate
from bupdate.sampling.proposal import Proposal
from bupdate.sampling.weights import effective_size, even, log_mean, normalised, resample

_MOST_STAGES = 300
_MOST_PASSES = 8  # of refitting the proposal and moving, in one stage
_MEMORY = 0.5  # of their start, that particles may keep from one stage to the next
_LEAST_POSSIBLE = 20  # prior draws with a likelihood, from which to start
_MOST_FIRST_BATCHES = 10  # in search of them


@dataclass(frozen=True)
class Chain:
    """One independent run of a sampler."""

    points: Points
    log_evidence: float
    variance: float
    """Of `log_evidence`."""
    finished: bool
    last: Population | None = None
    """Its particles as they ended, if it has moved any at the posterior."""

    @property
    def found(self) -> bool:
        """Whether the likelihood was above zero anywhere that it was tried."""
        return bool(np.isfinite(self.log_evidence))


def temper(
    dim: int,
    particles: int,
    kernel: MarkovKernel,
    rng: np.random.Generator,
    watch: Callable[[Chain], object] = lambda stage: None,
) -> Asking[Chain]:
    """Sample prior x likelihood. `watch` is shown the chain after each stage."""
    points = yield from _first_population(dim, particles, rng)
    if not np.isfinite(points.log_likelihood).any():
        return Chain(points, -np.inf, np.inf, finished=False)
    beta, log_evidence, variance, stale, stopped = 0.0, 0.0, 0.0, 0.0, len(points) < particles
    for stage in range(_MOST_STAGES):
        # Out of budget, the rest of the way is taken in one importance step.
        stopped |= stage == _MOST_STAGES - 1
        rise = 1 - beta if stopped else _next_rise(points.log_likelihood, 1 - beta)  # (10)
        beta = 1.0 if rise == 1 - beta else beta + rise
        weights = normalised(rise * points.log_likelihood)  # (11)
        log_evidence += log_mean(rise * points.log_likelihood)  # (12)
        variance += (1 / effective_size(weights) - 1 / len(points)) * (1 + stale) / (1.01 - stale)
        if stopped:
            return Chain(points[resample(weights, particles, rng)], log_evidence, variance, False)
        moved = yield from equilibrate(points, weights, particles, beta, kernel, rng)
        points, kernel, stopped = moved.points, moved.kernel, moved.interrupted
        stale = moved.memory.mean()
        watch(Chain(points, log_evidence, variance, False, moved))
        if beta == 1 and not stopped:
            break
    return Chain(points, log_evidence, variance, True, moved)


def _first_population(dim: int, particles: int, rng: np.random.Generator) -> Asking[Points]:
    """Prior draws, and more of them if nearly all have zero likelihood."""
    points = yield rng.standard_normal((particles, dim))
    for batches in range(1, _MOST_FIRST_BATCHES):
        possible = np.isfinite(points.log_likelihood).sum()
        if len(points) < batches * particles or possible > _LEAST_POSSIBLE:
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


def equilibrate(
    points: Points,
    weights: Array,
    particles: int,
    beta: float,
    kernel: MarkovKernel,
    rng: np.random.Generator,
) -> Asking[Population]:
    """Resample and move; then refit the proposal and move again, while the likelihood drifts.

    With unknown noise the posterior is a funnel, down which a population travels slowly. One
    that is left behind gives a wrong evidence and can miss the best fit altogether.
    """
    for _ in range(_MOST_PASSES):
        proposal = Proposal.fit(points.u, weights, kernel.centring, kernel.awkward, rng)
        points = points[resample(weights, particles, rng)]
        moved = yield from rejuvenate(Population.of(points, beta, proposal, kernel), _MEMORY, rng)
        change = beta * (moved.points.log_likelihood - points.log_likelihood)
        if moved.interrupted or abs(change.mean()) <= 2 * change.std() / np.sqrt(particles):
            break
        points, kernel, weights = moved.points, moved.kernel, even(particles)
    return moved
