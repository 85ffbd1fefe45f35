"""Metropolis-Hastings moves of a whole population, aimed at a tempered posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Asking, Points
from bupdate.sampling import hamiltonian
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.proposal import Centring, Proposal
from bupdate.sampling.weights import log_normal

ACCEPTANCE = 0.44  # of local steps: Betz, Papaioannou and Straub (2014), section 3
_FAIR_ACCEPTANCE = 0.33  # of independent draws, above which a proposal fits well
POOR_ACCEPTANCE = 0.15  # and below which other moves must help
_LOCAL_STEPS = 3  # after each such round of draws
_BEST = 0.8  # the quantile of the likelihood above which particles will be copied most


@dataclass(frozen=True)
class MarkovKernel:
    """What the moves may use beside the likelihood's values, and their tuned sizes."""

    centring: Centring | None = None
    gradient: Callable[[Array], Array] | None = None
    """Of the log-likelihood. Without it, local steps take the place of Hamiltonian moves."""
    most_moves: int = 20
    most_leapfrogs: int = 25
    most_passes: int = 8
    """Of refitting the proposal and moving, in one stage of tempering."""
    closing_steps: int = 0
    """Local steps that end every stage. Independent draws seldom land in a small, thin mode, so
    without these its particles do not follow it as it narrows, and die out."""
    awkward: bool = False
    """Proposals have begun to fit poorly, and are now made with more care."""
    local_step: float = 0.7
    leapfrog_step: float = 0.5
    hints: tuple[Array, ...] = ()
    """Clouds of points, where modes are known to lie. The first is the likeliest."""
    populations: int = 1
    """Of several, each has its own likelihood, and row i of a request belongs to number i modulo
    this. They share their proposals, so a mode that one has found is offered to all."""
    reference: Mixture | None = None
    """The distribution at beta = 0, in place of the prior. One that lies around the posterior
    saves most of the stages, and finds no other mode."""

    def log_gains(self, points: Points) -> Array:
        """Return the log of posterior over reference, which beta multiplies."""
        if self.reference is None:
            return points.log_likelihood
        return points.log_likelihood + log_normal(points.u) - self.reference.log_density(points.u)

    def log_target(self, points: Points, beta: float) -> Array:
        if self.reference is None or beta == 1:
            return beta * points.log_likelihood + log_normal(points.u)
        posterior = points.log_likelihood + log_normal(points.u)
        return beta * posterior + (1 - beta) * self.reference.log_density(points.u)

    def force(self, u: Array, beta: float) -> Array:
        """Return the gradient of that."""
        assert self.gradient is not None
        start = -u if self.reference is None or beta == 1 else self.reference.gradient(u)
        return bounded(beta * (self.gradient(u) - u) + (1 - beta) * start)


@dataclass(frozen=True)
class Population:
    """Particles on the move."""

    points: Points
    beta: float
    proposal: Proposal
    kernel: MarkovKernel
    log_weights: Array
    """Target over proposal, at each particle."""
    memory: Array
    """How much of its starting place each keeps, from 1 down to 0."""
    drawn: Array = field(default_factory=lambda: np.empty(0))
    """The log weights of every independent draw so far: an importance sample, for free."""
    acceptance: float = 1.0
    """Of the last move."""
    interrupted: bool = False

    @classmethod
    def of(
        cls, points: Points, beta: float, proposal: Proposal, kernel: MarkovKernel
    ) -> Population:
        log_weights = _log_weights(kernel.log_target(points, beta), points, proposal)
        return cls(points, beta, proposal, kernel, log_weights, np.ones(len(points)))


def rejuvenate(
    population: Population, memory: float, rng: np.random.Generator
) -> Asking[Population]:
    """Move until the particles keep no more than `memory` of where they started.

    Independent draws forget at once, and jump between modes. When few of them are accepted,
    moves along the posterior follow each.
    """
    log_likelihood = population.points.log_likelihood
    columns = bounded(log_likelihood).reshape(-1, population.kernel.populations)
    best = (columns >= np.quantile(columns, _BEST, axis=0)).ravel()  # often the slowest
    queue: list[Move] = []
    for _ in range(population.kernel.most_moves):
        move = queue.pop(0) if queue else independent_move
        population = yield from move(population, rng)
        if move is independent_move and population.acceptance < POOR_ACCEPTANCE:
            queue = moves_along(population.kernel)
        kept = max(population.memory.mean(), population.memory[best].mean())
        if population.interrupted or kept <= memory:
            break
    for _ in range(population.kernel.closing_steps):
        population = yield from local_move(population, rng)
    return population


Move = Callable[[Population, np.random.Generator], Asking[Population]]


def moves_along(kernel: MarkovKernel) -> list[Move]:
    """A hard edge stops a trajectory, so a local step goes with every Hamiltonian move."""
    return [hamiltonian_move, local_move] if kernel.gradient else [local_move] * _LOCAL_STEPS


def independent_move(old: Population, rng: np.random.Generator) -> Asking[Population]:
    new, accepted, drawn = yield from _metropolis(
        old, old.proposal.sample(len(old.points), rng), None, rng
    )
    kernel = replace(old.kernel, awkward=old.kernel.awkward or new.acceptance < _FAIR_ACCEPTANCE)
    return replace(new, kernel=kernel, memory=old.memory * ~accepted, drawn=np.r_[old.drawn, drawn])


def local_move(old: Population, rng: np.random.Generator) -> Asking[Population]:
    step = old.kernel.local_step
    u = old.proposal.step(old.points.u, step, rng)
    new, accepted, _ = yield from _metropolis(old, u, None, rng)
    kernel = replace(old.kernel, local_step=min(1, step * np.exp(new.acceptance - ACCEPTANCE)))
    return replace(new, kernel=kernel, memory=old.memory * np.sqrt(1 - accepted * step**2))


def hamiltonian_move(old: Population, rng: np.random.Generator) -> Asking[Population]:
    kernel, start = old.kernel, old.points.u
    u, log_ratio = hamiltonian.trajectories(
        start,
        lambda u: kernel.force(u, old.beta),
        kernel.leapfrog_step,
        kernel.most_leapfrogs,
        rng,
    )
    new, accepted, _ = yield from _metropolis(old, u, log_ratio, rng)
    step = kernel.leapfrog_step * np.exp(1.5 * (new.acceptance - hamiltonian.ACCEPTANCE))
    # The correlation of start and end, in the coordinate that moved least.
    jumps = ((new.points.u - start) ** 2).sum(axis=0) / max(accepted.sum(), 1)
    correlation = np.max(1 - jumps / (start.var(axis=0) + new.points.u.var(axis=0) + 1e-30))
    memory = old.memory * np.where(accepted, max(correlation, 0), 1)
    return replace(new, kernel=replace(kernel, leapfrog_step=step), memory=memory)


def _metropolis(
    old: Population, u: Array, log_ratio: Array | None, rng: np.random.Generator
) -> Asking[tuple[Population, Array, Array]]:
    """The population after proposing `u`, which of them were accepted, and their log weights.

    With no `log_ratio` of the ways back and forth, the move is reversible under the proposal.
    A point that is not finite is refused unasked.
    """
    valid: Array = np.isfinite(u).min(axis=1)
    proposed = old.points
    if old.kernel.populations > 1:  # every row must keep its place
        proposed = yield np.where(valid[:, None], u, old.points.u)
    elif valid.any():
        answered = yield u[valid]
        if len(answered) < valid.sum():
            return replace(old, interrupted=True), np.zeros(len(u), bool), np.empty(0)
        proposed = answered if valid.all() else answered[valid.cumsum() - 1].where(valid, proposed)
    log_target = old.kernel.log_target(proposed, old.beta)
    log_weights = np.where(valid, _log_weights(log_target, proposed, old.proposal), -np.inf)
    if log_ratio is None:
        gain = bounded(log_weights) - bounded(old.log_weights)
    else:
        gain = (
            bounded(log_target) - bounded(old.kernel.log_target(old.points, old.beta)) + log_ratio
        )
    accepted = (-rng.standard_exponential(len(u)) < gain) & (log_weights > -np.inf)
    new = replace(
        old,
        points=proposed.where(accepted, old.points),
        log_weights=np.where(accepted, log_weights, old.log_weights),
        acceptance=float(accepted.mean()),
    )
    return new, accepted, log_weights


def _log_weights(log_target: Array, points: Points, proposal: Proposal) -> Array:
    """-inf too where the proposal's coordinates have run out of digits."""
    with np.errstate(invalid="ignore"):
        log_weights = log_target - proposal.log_density(points.u)
    return np.where(np.isfinite(log_weights), log_weights, -np.inf)
