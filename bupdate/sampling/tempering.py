"""Transitional MCMC: a population, or several side by side, carried from prior to posterior.

Equation numbers are those of Betz, Papaioannou and Straub (2014), section 2.4.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.moves import MarkovKernel, Population, rejuvenate
from bupdate.sampling.proposal import Proposal
from bupdate.sampling.weights import effective_size, even, resample

_MOST_STAGES = 300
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
    log_evidences: Array | None = None
    """Of each of its populations. `log_evidence` is that of the first."""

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
    """Sample prior x likelihood, with so many particles in all the kernel's populations.

    `watch` is shown the chain after each stage. If it returns True, the tempering ends there.
    """
    points = yield from _first_population(dim, particles, kernel.reference, rng)
    if not np.isfinite(points.log_likelihood).any():
        return Chain(points, -np.inf, np.inf, finished=False)
    count, stopped = kernel.populations, len(points) < particles
    beta, logs, variance, stale = 0.0, np.zeros(count), 0.0, 0.0
    for stage in range(_MOST_STAGES):
        # Out of budget, the rest of the way is taken in one importance step.
        stopped |= stage == _MOST_STAGES - 1
        columns = kernel.log_gains(points).reshape(-1, count)
        rise = 1 - beta if stopped else _next_rise(columns, 1 - beta)  # (10)
        beta = 1.0 if rise == 1 - beta else beta + rise
        weights = _weights(rise * columns)  # (11)
        logs = logs + logsumexp(rise * columns, axis=0) - np.log(len(columns))  # (12)
        variance += (1 / effective_size(weights) - 1 / len(points)) * (1 + stale) / (1.01 - stale)
        if stopped:
            points = points[_resampled(weights, particles, count, rng)]
            return Chain(points, float(logs[0]), variance, False, None, logs)
        moved = yield from equilibrate(points, weights, particles, beta, kernel, rng)
        points, kernel, stopped = moved.points, moved.kernel, moved.interrupted
        stale = moved.memory.mean()
        chain = Chain(points, float(logs[0]), variance, beta == 1 and not stopped, moved, logs)
        if watch(chain) or chain.finished:
            break
    return chain


def _weights(log_weights: Array) -> Array:
    """Flatten (n, populations) log weights into weights with an equal share for each column."""
    return softmax(bounded(log_weights), axis=0).ravel() / log_weights.shape[1]


def _resampled(weights: Array, particles: int, populations: int, rng: np.random.Generator) -> Array:
    """Return the rows that resampling keeps. Each population draws from its own."""
    columns = weights.reshape(-1, populations).T
    rows = np.array([resample(column, particles // populations, rng) for column in columns]).T
    return (rows * populations + np.arange(populations)).ravel()


def _first_population(
    dim: int, particles: int, reference: Mixture | None, rng: np.random.Generator
) -> Asking[Points]:
    """Return draws of the reference or the prior, and more if nearly all have zero likelihood."""

    def draws() -> Array:
        return (
            reference.sample(particles, rng) if reference else rng.standard_normal((particles, dim))
        )

    points = yield draws()
    for batches in range(1, _MOST_FIRST_BATCHES):
        possible = np.isfinite(points.log_likelihood).sum()
        if len(points) < batches * particles or possible > _LEAST_POSSIBLE:
            break
        points += yield draws()
    return points


def _next_rise(columns: Array, most: float) -> float:
    """Return the rise of the exponent at which the weights' coefficient of variation is 1.

    Of (n, populations) log-likelihoods, the median population decides.
    """
    columns = columns[:, np.isfinite(columns).any(axis=0)]
    possible = np.isfinite(columns)
    below_top = columns - columns.max(axis=0)

    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * below_top)
        effective = weights.sum(axis=0) ** 2 / (weights**2).sum(axis=0)
        return float(np.median(effective - possible.sum(axis=0) / 2))

    if surplus(np.log(most)) >= 0:
        return most
    least = np.log(most) - np.log1p(-below_top[possible].min()) - 5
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
    for _ in range(kernel.most_passes):
        proposal = Proposal.fit(points.u, weights, kernel.centring, kernel.awkward, rng)
        proposal = proposal.reaching(kernel.hints, rng)
        points = points[_resampled(weights, particles, kernel.populations, rng)]
        moved = yield from rejuvenate(Population.of(points, beta, proposal, kernel), _MEMORY, rng)
        possible = np.isfinite(points.log_likelihood)
        change = beta * (
            kernel.log_gains(moved.points[possible]) - kernel.log_gains(points[possible])
        )
        if moved.interrupted or abs(change.mean()) <= 2 * change.std() / np.sqrt(particles):
            break
        points, kernel, weights = moved.points, moved.kernel, even(particles)
    return moved
