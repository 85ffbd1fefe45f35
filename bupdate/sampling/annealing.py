"""Sequential Monte Carlo in hundreds of dimensions, where only gradients can move a particle.

Groups of particles share their stages and nothing else, so each gives its own evidence.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from bupdate.core.numerics import HUGE, bounded
from bupdate.core.points import Array
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.weights import normalised, resample

Target = Callable[[Array], tuple[Array, Array]]
"""From (n, d) points to their (n,) log-likelihoods, and the gradients of those."""

_STAGE = 0.6  # the sd of the weights in each, over their mean
_MOST_STAGES, _MOST_MOVES = 400, 3  # and moves in each
_LONGEST = 4  # times the first, that a later trajectory may be
_LEAST_PULL, _CHANCE = 0.12, 4  # a correlation with the log weights, and its standard errors
_STAGE_MEMORY = 0.6  # the correlation of the log weights across a stage's moves
_MEMORY = 0.2  # and that of any coordinate, across the final ones
_LOST = 2.5  # in the log evidence, behind the best group
_ACCEPTANCE = 0.85  # a particle that stays keeps its weight, which costs more than a shorter step
_QUARTER_PERIOD = 1.7  # in the time of the mass matrix, after which a likelihood is forgotten
_LONGEST_STEP, _MOST_LEAPFROGS = _QUARTER_PERIOD / 3, 12
_SHORTER = (-1.2, 2.0)  # a log factor that is drawn for each particle's step, and used if negative


class _Scored(NamedTuple):
    """Points, and what the two ends of a leg of the path say of them."""

    x: Array
    values: Array
    """(n, 2)"""
    gradients: Array
    """(n, d, 2)"""

    @classmethod
    def of(cls, x: Array, start: Target | None, end: Target) -> _Scored:
        values, gradients = np.zeros((len(x), 2)), np.zeros((2, *x.shape)).transpose(1, 2, 0)
        values[:, 1], gradients[..., 1] = end(x)
        if start:
            values[:, 0], gradients[..., 0] = start(x)
        return cls(x, bounded(values), gradients)

    @property
    def gains(self) -> Array:
        return self.values[:, 1] - self.values[:, 0]

    def at(self, power: float) -> tuple[Array, Array]:
        slopes = (1 - power) * self.gradients[..., 0] + power * self.gradients[..., 1]
        return self.values @ [1 - power, power], slopes

    def rows(self, rows: Array) -> _Scored:
        return _Scored(*(column[rows] for column in self))


@dataclass(frozen=True)
class Swarm:
    x: Array
    """(groups, n, d)"""
    log_evidences: Array
    """(groups,)"""
    variance: float = 0.0
    """Of each of those, as the weights and the moves foresee it."""
    step: float = 0.3
    finished: bool = True

    @property
    def flat(self) -> Array:
        return self.x.reshape(-1, self.x.shape[-1])

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self.log_evidences) - np.log(len(self.log_evidences)))

    @property
    def log_se(self) -> float:
        ratios = np.exp(self.log_evidences - self.log_evidence)
        return float(np.sqrt(max(ratios.var(ddof=1), self.variance) / len(ratios)))

    @property
    def sd_error(self) -> float:
        """Relative, of the coordinate whose sd the groups least agree on."""
        sds = np.sqrt(((self.x - self.flat.mean(axis=0)) ** 2).mean(axis=1))
        return float((sds.std(axis=0, ddof=1) / sds.mean(axis=0)).max() / np.sqrt(len(sds)))

    def joined(self, other: Swarm) -> Swarm:
        """With more groups of the same size."""
        logs = np.r_[self.log_evidences, other.log_evidences]
        return replace(self, x=np.r_[self.x, other.x], log_evidences=logs)


def anneal(path: Sequence[Target], shape: tuple[int, int, int], rng: np.random.Generator) -> Swarm:
    """From the standard normal, by way of each target in turn."""
    swarm = Swarm(rng.standard_normal(shape), np.zeros(shape[0]))
    for start, end in pairwise([None, *path]):
        assert end
        score, power = partial(_Scored.of, start=start, end=end), 0.0
        scored = score(swarm.flat)
        for _ in range(_MOST_STAGES):
            swarm, scored, power = _stage(swarm, scored, score, power, rng)
            if power == 1:
                break
        swarm = replace(swarm, finished=swarm.finished and power == 1)
    # A group that has ended in a lesser mode takes the particles of another.
    lost = swarm.log_evidences < swarm.log_evidences.max() - _LOST
    others = rng.choice(shape[0], shape[0], p=normalised(swarm.log_evidences))
    return replace(swarm, x=swarm.x[np.where(lost, others, np.arange(shape[0]))])


def mixed(swarm: Swarm, target: Target, most: int, rng: np.random.Generator) -> Swarm:
    """Moved until each coordinate has forgotten where and how far out it was, or so many times."""
    score = partial(_Scored.of, start=None, end=target)
    first, scored = swarm.flat, score(swarm.flat)
    for move in range(most):
        swarm, scored = _moved(swarm, scored, score, 1.0, rng, longer=min(1 + move, _LONGEST))
        reaches = ((own - first.mean(axis=0)) ** 2 for own in (first, swarm.flat))
        if np.maximum(_correlation(first, swarm.flat), _correlation(*reaches)).max() < _MEMORY:
            break
    return swarm


def _stage(
    swarm: Swarm, scored: _Scored, score: Callable, power: float, rng: np.random.Generator
) -> tuple[Swarm, _Scored, float]:
    """Weight, resample and move."""
    groups, size, _ = swarm.x.shape
    possible = scored.values[:, 1] > -HUGE
    if not possible.reshape(groups, size).any(axis=1).all():
        raise zero_likelihood(size)
    rise = min(_rise(scored.gains[possible]), 1 - power)
    power = power + rise if power + rise < 1 - 1e-9 else 1.0
    gains = rise * scored.gains.reshape(groups, size)
    weights = [normalised(own) for own in gains]
    rows = np.concatenate([i * size + resample(own, size, rng) for i, own in enumerate(weights)])
    swarm = replace(swarm, log_evidences=swarm.log_evidences + logsumexp(gains, 1) - np.log(size))
    before = scored = scored.rows(rows)
    # A coordinate that the weights pull at must keep up too, as an unknown noise level must.
    pulls = np.abs(_correlation(before.x, before.gains[:, None]))
    pulled = pulls > max(_LEAST_PULL, _CHANCE / np.sqrt(len(rows)))
    for move in range(_MOST_MOVES):
        swarm, scored = _moved(swarm, scored, score, power, rng, min(1 + move, 2))
        memory = float(_correlation(before.gains, scored.gains).clip(0, 0.9))
        lags = _correlation(before.x[:, pulled], scored.x[:, pulled])
        if max([memory, *lags]) < _STAGE_MEMORY:
            break
    spread = np.mean([size * own @ own - 1 for own in weights]) * (1 + memory) / (1 - memory)
    return replace(swarm, variance=swarm.variance + spread / size), scored, power


def _rise(gains: Array) -> float:
    """The power at which weights vary by `_STAGE` of their mean."""
    powers = np.geomspace(1e-14, 1, 200)
    weights = np.exp(np.outer(powers, (gains - gains.max())[:: len(gains) // 2000 + 1]))
    mild = weights.std(axis=1) <= _STAGE * weights.mean(axis=1)
    return float(powers[max(np.cumprod(mild).sum() - 1, 0)])


def _moved(
    swarm: Swarm,
    start: _Scored,
    score: Callable,
    power: float,
    rng: np.random.Generator,
    longer: int = 1,
) -> tuple[Swarm, _Scored]:
    """One Hamiltonian trajectory each. Each half takes its mass matrix from the other."""
    x, (value, gradient), half = start.x, start.at(power), len(start.x) // 2
    masses = _inverse_mass(gradient[half:]), _inverse_mass(gradient[:half])

    def times(vectors: Array, which: int) -> Array:
        return np.r_[vectors[:half] @ masses[0][which], vectors[half:] @ masses[1][which]]

    def energy(x: Array, value: Array, momentum: Array) -> Array:
        return ((x**2).sum(axis=1) + (momentum * times(momentum, 0)).sum(axis=1)) / 2 - value

    steps = longer * min(round(_QUARTER_PERIOD / swarm.step), _MOST_LEAPFROGS)
    sizes = swarm.step * np.exp(rng.uniform(*_SHORTER, (len(x), 1)).clip(max=0))
    sizes *= rng.uniform(0.85, 1.15, sizes.shape)
    before = energy(x, value, momentum := times(rng.standard_normal(x.shape), 1))
    with np.errstate(all="ignore"):
        for leap in range(steps):
            momentum += sizes / (1 if leap else 2) * (gradient - x)
            x = (x + sizes * times(momentum, 0)).clip(-100, 100)
            value, gradient = (end := score(x)).at(power)
        momentum += sizes / 2 * (gradient - x)
        stays = ~(np.log(rng.random(len(x))) < before - energy(x, value, momentum))
    for column, old in zip(end, start):
        column[stays] = old[stays]
    step = min(swarm.step * np.exp(1 - stays.mean() - _ACCEPTANCE), _LONGEST_STEP)
    return replace(swarm, x=end.x.reshape(swarm.x.shape), step=step), end


def _inverse_mass(gradients: Array) -> tuple[Array, Array]:
    """And a root of the mass: the prior's curvature, and the likelihood's as its gradients show it.

    A few wild gradients would make every particle crawl, so their lengths are limited.
    """
    offsets = gradients - np.median(gradients, axis=0)
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True) + 1e-12
    offsets *= np.minimum(1, np.quantile(lengths, 0.95) / lengths)
    stiffness, axes = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    stiffness = 1 + stiffness.clip(0)
    return axes / stiffness @ axes.T, (axes * np.sqrt(stiffness)).T


def _correlation(one: Array, other: Array) -> Array:
    one, other = (own - own.mean(axis=0) for own in (one, other))
    return (one * other).mean(axis=0) / (one.std(axis=0) * other.std(axis=0) + 1e-300)
