"""From tempered chains to the draws and the evidence."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.evidence import bridge, by_chains
from bupdate.sampling.moves import (
    POOR_ACCEPTANCE,
    MarkovKernel,
    Move,
    Population,
    hamiltonian_move,
    independent_move,
    moves_along,
)
from bupdate.sampling.pooling import Pooled, disagreement, pool, rhat
from bupdate.sampling.proposal import Proposal
from bupdate.sampling.tails import (
    Physical,
    Umbrella,
    kurtosis,
    may_hide_a_tail,
    sample_tails,
    scores,
)
from bupdate.sampling.tempering import Chain

_MOST_EARLY_RHAT = 1.1  # before chains share a proposal; they differ more if one lacks a mode
_CAUGHT_UP = 0.005  # the share of a variance that the particles may lack, and stop moving
_MOST_MISSING = 0.1  # and that the draws may lack, undoubted: 5% of a standard deviation
_MOST_CATCHING_UP = 10
_MOST_MOVES = 30  # between two sets of draws
_SLOW = 0.85  # of the correlation, left by independent draws that need help from other moves
_MOST_OVERSAMPLING = 8
_SURE = 0.08  # a standard error of log Z, of which an error of 0.25 would be over three
_LEAST_CHAINS = 8  # for their scatter to show that, which can be twice what each expects
_MOST_REPEATS = 4
_LEAPFROGS = 15  # at the most, in a trajectory that is to forget its start
_UNSEEN = 0.01  # of the evidence, which may lie in tails that move no variance enough to be found


@dataclass(frozen=True)
class Collector:
    """Moves all the chains' particles under one proposal, until there are enough draws."""

    chains: int
    physical: Physical
    memory: float
    """The correlation that is allowed between one set of draws and the next."""
    sd_error: float
    """The relative Monte Carlo error of any standard deviation, at which there are enough."""
    rng: np.random.Generator
    more_chains: Callable[[], Asking[list[Chain]]] | None = None
    """Tempers them, for an evidence that is still unsure."""

    def collect(
        self, chains: Sequence[Chain], draws: int, hints: Sequence[Array] = ()
    ) -> Asking[Pooled]:
        """Tempering can lose a mode of a few per cent, which other chains or hints bring back."""
        lasts = [chain.last for chain in chains if chain.last]
        if not lasts or any(chain.found and not chain.finished for chain in chains):
            return pool(chains, draws)
        points, doubts = Points.join([lasts[i % len(lasts)].points for i in range(self.chains)]), []
        if len(lasts) < self.chains or rhat(points, self.chains) > _MOST_EARLY_RHAT:
            doubts.append("its chains found different modes")
        kernel = replace(lasts[0].kernel, most_leapfrogs=_LEAPFROGS)
        population, tilted = (yield from self._restart(points, hints, kernel)), None
        if not population.interrupted and may_hide_a_tail(population, self.physical):
            umbrella = Umbrella(self.physical, self.physical(population.points))
            tilted = yield from sample_tails(population, umbrella, self.rng)
            hints = [*hints, tilted.u, tilted.u]
            population = yield from self._restart(population.points, hints, tilted.kernel)
            for _ in range(_MOST_CATCHING_UP):
                population = yield from self._decorrelate(population, self.memory)
                if tilted.missing(population.points) < _CAUGHT_UP:
                    break
        sets, wanted = [population], self._wanted(population.points, draws)
        while (short := wanted / len(points) - len(sets)) > 0:
            # A set that has the correlation m with the last is worth (1 - m) / (1 + m) of one.
            memory = max(self.memory, (1 - short) / (1 + short))
            sets.append(population := (yield from self._decorrelate(population, memory)))
        log_weights = np.concatenate([each.log_weights for each in sets])
        bridged = bridge(population.drawn, log_weights, len(points))
        if points.u.shape[1] ** 2 > len(points):
            # A covariance is then too rough for importance weights to show their own error. On a
            # field of 200 directions they gave a log Z that was 0.3 low, and sure to 0.04.
            bridged = bridged[0], np.inf
        for _ in range(_MOST_REPEATS):
            is_sure = by_chains(chains)[1] < _SURE and len(chains) >= _LEAST_CHAINS
            if self.more_chains and not (is_sure or bridged[1] < _SURE):
                chains = [*chains, *(yield from self.more_chains())]
        log_evidence, log_se = min(by_chains(chains), bridged, key=lambda estimate: estimate[1])
        points = self._thinned([each.points for each in sets], draws)
        if tilted and (missing := tilted.missing(points) + tilted.growth) > _MOST_MISSING:
            doubts.append(f"its draws lack a thin tail, which may hold {missing:.0%} of a variance")
        doubts += disagreement(points, self.chains, log_se)
        log_se = float(np.hypot(log_se, _UNSEEN))
        return Pooled(points, log_evidence, log_se, not population.interrupted, tuple(doubts))

    def _restart(
        self, points: Points, hints: Sequence[Array], kernel: MarkovKernel
    ) -> Asking[Population]:
        clouds = [*np.split(points.u, self.chains), *hints]
        proposal = Proposal.around(clouds, kernel.centring, kernel.awkward, self.rng)
        return self._decorrelate(Population.of(points, 1.0, proposal, kernel), self.memory)

    def _decorrelate(self, population: Population, most: float) -> Asking[Population]:
        start, memory, fair = population.points.u, 1.0, False
        queue: list[Move] = []
        for _ in range(_MOST_MOVES):
            if population.interrupted or memory < most:
                break
            move = queue.pop(0) if queue else independent_move
            population = yield from move(population, self.rng)
            before, memory = memory, _correlation(start, population.points.u)
            slow = memory > _SLOW * before
            if move is independent_move:
                fair = population.acceptance > POOR_ACCEPTANCE
                queue = moves_along(population.kernel) * slow
            elif move is hamiltonian_move and slow and fair:  # it costs dozens of draws
                population = replace(population, kernel=replace(population.kernel, gradient=None))
        return population

    def _wanted(self, points: Points, draws: int) -> float:
        """How many draws settle every standard deviation. A heavy tail takes more."""
        enough = (kurtosis(self.physical(points)) - 1) / (2 * self.sd_error) ** 2
        return np.clip(enough, self.chains * draws, _MOST_OVERSAMPLING * self.chains * draws)

    def _thinned(self, sets: list[Points], draws: int) -> Points:
        """`draws` of each chain, stratified so that each tail of each value keeps its share.

        Each particle's draws stand together, so that an effective sample size is not overstated.
        """
        points = Points.join(sets)
        points = points[np.arange(len(points)).reshape(len(sets), -1).T.ravel()]
        tails = np.kron([1, -1], scores(self.physical(points)))
        chosen = []
        offset = self.rng.random()
        for chain, rows in enumerate(np.split(np.arange(len(points)), self.chains)):
            ranked = rows[np.lexsort((tails[rows].max(axis=1), tails[rows].argmax(axis=1)))]
            places = (np.arange(draws) + (offset + chain) / self.chains) * len(rows) / draws
            chosen.append(np.sort(ranked[places.astype(int)]))
        return points[np.concatenate(chosen)]


def _correlation(before: Array, after: Array) -> float:
    """The largest, of any coordinate or its square. Squares stay correlated while tails stick."""
    first, second = (scores(np.hstack([u, scores(u) ** 2])) for u in (before, after))
    chance = np.sqrt(2 * np.log(first.shape[1]) / len(first))  # the largest of so many
    return float((first * second).mean(axis=0).max() - chance)
