"""Subset simulation, with adaptive conditional sampling: its cost does not grow with dimension."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr

from bupdate.points import Array, Asking, Points

LimitState = Callable[[Points], Array]

LEVEL_PROBABILITY = 0.1
_ACCEPTANCE = 0.44


@dataclass(frozen=True)
class Level:
    """Samples of the standard normal distribution, given that g <= `threshold`."""

    points: Points
    threshold: float = np.inf
    log_probability: float = 0.0
    step: float = 0.6
    interrupted: bool = False


def subset(
    dim: int,
    samples: int,
    limit_state: LimitState,
    target: float,
    rng: np.random.Generator,
    most_levels: int = 60,
) -> Asking[Level]:
    """Descend level by level to g <= `target`, or as near as `most_levels` allow."""
    level = Level((yield rng.standard_normal((samples, dim))))
    for _ in range(most_levels):
        g = limit_state(level.points)
        threshold = max(next_threshold(g), target)
        if not threshold < level.threshold:
            break
        level = yield from descend(level, threshold, samples, limit_state, rng)
        if threshold == target or level.interrupted:
            break
    return level


def next_threshold(g: Array) -> float:
    """The value that a tenth of the samples reach, or the largest finite one if fewer do."""
    finite = np.sort(g[np.isfinite(g)])
    rank = min(max(1, round(LEVEL_PROBABILITY * len(g))), len(finite))
    return float(finite[rank - 1]) if len(finite) else np.inf


def descend(
    level: Level, threshold: float, samples: int, limit_state: LimitState, rng: np.random.Generator
) -> Asking[Level]:
    """The level below: Markov chains from the samples that have already reached it."""
    inside = np.flatnonzero(limit_state(level.points) <= threshold)
    log_probability = level.log_probability + np.log(len(inside) / len(level.points))
    current = level.points[rng.permutation(inside)]
    spread = current.u.std(axis=0) if len(current) > 10 else np.ones(current.u.shape[1])
    states, step, count = [current], level.step, len(current)
    while count < samples:
        current = current[: samples - count]
        size = np.minimum(1, step * spread + 1e-9)
        u = np.sqrt(1 - size**2) * current.u + size * rng.standard_normal(current.u.shape)
        proposed = yield u
        if len(proposed) < len(u):
            return Level(Points.join(states), threshold, log_probability, step, interrupted=True)
        accept = limit_state(proposed) <= threshold
        current = proposed.where(accept, current)
        step *= np.exp((accept.mean() - _ACCEPTANCE) / np.sqrt(len(states)))
        states.append(current)
        count += len(current)
    return Level(Points.join(states), threshold, log_probability, min(step, 10))


def bus_limit_state(points: Points) -> Array:
    """g + log c = log Phi(u_0) - log L, for points whose first coordinate is the auxiliary one."""
    return log_ndtr(points.u[:, 0]) - points.log_likelihood
