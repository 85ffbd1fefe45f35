"""Finding a posterior's tails, by umbrella sampling (Torrie and Valleau 1977).

A proposal that is fitted to the particles does not reach a thin tail that they have lost, and the
chains then agree on a posterior that is too narrow. So some tilted particles follow a target
that is tilted towards the tails. They show the proposal where those are, and how much they hold.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import ratio
from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.asking import adapted
from bupdate.sampling.moves import MarkovKernel, Population
from bupdate.sampling.tempering import equilibrate
from bupdate.sampling.weights import log_mean, normalised

Physical = Callable[[Points], Array]
"""Gives the (n, D) values whose standard deviations matter."""

_LIGHT_KURTOSIS = 4.5  # a normal's is 3
_UNEVEN, _MOST_UNEVEN = 5, 0.03  # a weight over the mean, and the share of a variance beyond it
_SCOUTS = 1500
_POWERS = (0.25, 0.5, 0.75, 1.0)  # of the tilt, by stages
_MOST_PASSES = 12
_GROWTH = 0.01  # of a variance, by which a pass must raise it for the tails to be still growing
_FARTHEST = 12  # standard deviations, beyond which the tilt is level, so that it stays proper
_MOST_MEAN_TILT = 10  # or a small, far mode would draw them all, and none would weigh the bulk
_TAIL = 0.99  # the quantile of the particles, beyond which the tilted ones know better


def scores(values: Array, among: Array | None = None) -> Array:
    """(n, D) values in standard deviations from the mean, of themselves or of others."""
    among = values if among is None else among
    return np.nan_to_num(ratio(values - among.mean(axis=0), among.std(axis=0)))


def kurtosis(values: Array) -> float:
    return float((scores(values) ** 4).mean(axis=0).max())


def may_hide_a_tail(population: Population, physical: Physical) -> bool:
    """Whether the particles show a heavy tail, or heavy importance weights where it matters."""
    values = physical(population.points)
    heavy = population.log_weights > log_mean(population.drawn) + np.log(_UNEVEN)
    if population.kernel.gradient and heavy.mean() > 1 / 2:
        heavy[:] = False  # the proposal misses even the bulk, and trajectories do without it
    share = (heavy @ scores(values) ** 2).max() / len(heavy)
    return bool(share > _MOST_UNEVEN or kurtosis(values) > _LIGHT_KURTOSIS)


@dataclass(frozen=True)
class Umbrella:
    """A tilt of about 1 + z^6, for the largest score z of any value `among` the first particles."""

    physical: Physical
    among: Array

    def squares(self, points: Points) -> Array:
        return scores(self.physical(points), self.among).clip(-_FARTHEST, _FARTHEST) ** 2

    @cached_property
    def _bulk(self) -> float:
        """The square at which the tilt sets in: the largest of nearly any point of a normal."""
        largest = (scores(self.among).clip(-_FARTHEST, _FARTHEST) ** 2).max(axis=1)
        normal = 2 + 2 * np.log(self.among.shape[1])
        return float(max(normal, np.cbrt((largest**3).mean() / _MOST_MEAN_TILT)))

    def log_tilt(self, squares: Array) -> Array:
        return np.log1p((squares.max(axis=1) / self._bulk) ** 3)

    def tilted(self, power: float, u: Array, points: Points) -> Points:
        tilt = power * self.log_tilt(self.squares(points))
        return replace(points, log_likelihood=points.log_likelihood + tilt)

    def tails(self, points: Points, tilted: bool) -> Tails:
        squares = self.squares(points)
        edge = np.quantile(scores(self.among) ** 2, _TAIL, axis=0)
        terms = normalised(-self.log_tilt(squares) * tilted)[:, None] * squares * (squares > edge)
        return Tails(terms.sum(axis=0), (terms**2).sum(axis=0))


class Tails(NamedTuple):
    """(D,) the part of each variance that lies beyond nearly all of the first particles."""

    part: Array
    noise: Array
    """Its Monte Carlo variance."""

    def excess(self, other: Tails) -> float:
        """The largest share of a variance by which these exceed the others, beyond chance."""
        chance = np.sqrt(2 * np.log(len(self.part)) * (self.noise + other.noise))
        return float(((self.part - other.part - chance) / (1 + self.part)).max())


@dataclass(frozen=True)
class Tilted:
    u: Array
    kernel: MarkovKernel
    """As it was tuned in the tails, where a posterior is often thinnest."""
    umbrella: Umbrella
    tails: Tails
    growth: float
    """Of the tails in the last passes. It is near 0 if the tilted particles have arrived."""

    def missing(self, points: Points) -> float:
        """The largest share of a variance that lies in the tails, and that these points lack."""
        return self.tails.excess(self.umbrella.tails(points, tilted=False))


def sample_tails(
    population: Population, umbrella: Umbrella, rng: np.random.Generator
) -> Asking[Tilted]:
    points, reached, passes = population.points, 0.0, [population.points] * 3
    least = population.kernel.leapfrog_step / 2
    for count, power in enumerate((*_POWERS, *[1.0] * _MOST_PASSES)):
        before, points = points, umbrella.tilted(power - reached, points.u, points)
        weights = normalised(points.log_likelihood - before.log_likelihood)
        # The gradient knows nothing of the tilt, whose rejections would shrink the step for ever.
        kernel = replace(
            population.kernel, leapfrog_step=max(population.kernel.leapfrog_step, least)
        )
        moving = equilibrate(points, weights, _SCOUTS, 1.0, kernel, rng)
        population = yield from adapted(moving, lambda u: u, partial(umbrella.tilted, power))
        points, reached, passes = population.points, power, [*passes[-3:], population.points]
        # Two passes are compared with the two before, because each has noise of its own.
        earlier, latest = (umbrella.tails(a + b, tilted=True) for a, b in (passes[:2], passes[2:]))
        growth = latest.excess(earlier)
        if population.interrupted or (count > len(_POWERS) and growth < _GROWTH):
            break
    u = np.concatenate([each.u for each in passes[2:]])
    return Tilted(u, population.kernel, umbrella, latest, max(growth, 0))
