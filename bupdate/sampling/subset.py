"""Subset simulation, with adaptive conditional sampling: its cost does not grow with dimension."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.moves import ACCEPTANCE

LimitState = Callable[[Points], Array]
Refresh = Callable[[Points, float, np.random.Generator], Points]
"""Draws the first coordinate anew within a threshold, so that the chains need not move it."""

LEAST_LOG_PROBABILITY = -300.0  # near where a probability underflows
_MOST_LEVELS = 200
_LEVELS_CORRELATE = 1.5  # on the variance, since each level's error is measured as if they did not
LEVEL_PROBABILITY = 0.1


@dataclass(frozen=True)
class Level:
    """Samples of the standard normal distribution, given that g <= `threshold`."""

    points: Points
    threshold: float = np.inf
    log_probability: float = 0.0
    variance: float = 0.0
    """Of `log_probability`."""
    family: Array | None = None
    """Which Markov chain each sample belongs to. None if they are independent."""
    step: float = 0.6
    interrupted: bool = False

    def draws(self, size: int) -> Points:
        """Evenly from every chain, with relatives adjacent, where a diagnostic can see them."""
        order = (
            np.arange(len(self.points))
            if self.family is None
            else np.argsort(self.family, stable=True)
        )
        return self.points[order[np.arange(size) * len(order) // size]]


def subset(
    dim: int, samples: int, limit_state: LimitState, target: float, rng: np.random.Generator
) -> Asking[Level]:
    """From the standard normal distribution to g <= `target`."""
    level = Level((yield rng.standard_normal((samples, dim))))
    return (yield from reach(level, samples, limit_state, lambda points: target, rng))


def reach(
    level: Level,
    samples: int,
    limit_state: LimitState,
    target: Callable[[Points], float],
    rng: np.random.Generator,
    refresh: Refresh | None = None,
    least_log_probability: float = LEAST_LOG_PROBABILITY,
) -> Asking[Level]:
    """Descend level by level to the `target`, which may move with what the samples show.

    It ends early if the budget does, if g stops falling, or if the probability is too small.
    """
    level = replace(level, interrupted=len(level.points) < samples)
    for _ in range(_MOST_LEVELS):
        if level.interrupted or level.log_probability < least_log_probability:
            break
        threshold = max(
            next_threshold(limit_state(level.points), level.threshold), target(level.points)
        )
        if not threshold < level.threshold:
            break
        level = yield from descend(level, threshold, samples, limit_state, rng, refresh)
    return level


def next_threshold(g: Array, current: float = np.inf) -> float:
    """The value that a tenth of the samples reach, or all that are below `current` if fewer."""
    below = np.sort(g[g < current])
    rank = min(max(1, round(LEVEL_PROBABILITY * len(g))), len(below))
    return float(below[rank - 1]) if len(below) else current


def descend(
    level: Level,
    threshold: float,
    samples: int,
    limit_state: LimitState,
    rng: np.random.Generator,
    refresh: Refresh | None = None,
) -> Asking[Level]:
    """The level below: Markov chains from the samples that have already reached it."""
    inside = limit_state(level.points) <= threshold
    excess = inside - inside.mean()
    excess = excess if level.family is None else np.bincount(level.family, excess)
    log_probability = level.log_probability + np.log(inside.mean())
    variance = level.variance + _LEVELS_CORRELATE * excess @ excess / inside.sum() ** 2
    current = level.points[rng.permutation(np.flatnonzero(inside))]
    spread = current.u.std(axis=0) if len(current) > 10 else np.ones(current.u.shape[1])
    spread[0] *= refresh is None
    states, step, count = [current], level.step, len(current)
    while count < samples:
        current = current[: samples - count]
        current = refresh(current, threshold, rng) if refresh else current
        size = np.minimum(1, step * spread + 1e-9)
        u = np.sqrt(1 - size**2) * current.u + size * rng.standard_normal(current.u.shape)
        proposed = yield u
        if len(proposed) < len(u):
            break
        accept = limit_state(proposed) <= threshold
        current = proposed.where(accept, current)
        step *= np.exp((accept.mean() - ACCEPTANCE) * min(1, len(u) / 50) / np.sqrt(len(states)))
        states.append(refresh(current, threshold, rng) if refresh else current)
        count += len(current)
    family = np.concatenate([np.arange(len(state)) for state in states])
    points = Points.join(states)
    return Level(
        points, threshold, log_probability, variance, family, min(step, 10), count < samples
    )
