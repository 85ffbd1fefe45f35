"""Sampling rare events. The points must have their limit state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from bupdate.core.numerics import HUGE
from bupdate.core.points import Array, Asking, Points
from bupdate.sampling.augmented import (
    bus_limit_state,
    redraw_auxiliary,
    sample_posterior,
    without_auxiliary,
)
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.subset import Level, reach
from bupdate.sampling.weights import log_normal, normalised

LOG_RAREST = np.log(1e-20)  # no structure is assessed to less


@dataclass(frozen=True)
class Descent:
    """The last level of subset simulation. It has reached failure if its threshold is 0."""

    level: Level
    log_weights: Array
    """Of its samples. They are zero, except where the likelihood turned out to exceed 1/c."""
    log_evidence: float


def descend_to_failure(
    dim: int, samples: int, conditional: bool, rng: np.random.Generator
) -> Asking[Descent]:
    """Subset simulation to g <= 0: from the prior or, if `conditional`, from the posterior."""
    if conditional:
        return (yield from without_auxiliary(_from_posterior(dim, samples, rng)))
    level = Level((yield rng.standard_normal((samples, dim))))
    level = yield from reach(
        level, samples, lambda p: p.limit_state, lambda p: 0.0, rng, None, LOG_RAREST
    )
    return Descent(level, np.zeros(len(level.points)), 0.0)


def _from_posterior(dim: int, samples: int, rng: np.random.Generator) -> Asking[Descent]:
    """The posterior is one BUS event, and failure given the data is a further event inside it."""
    posterior = yield from sample_posterior(dim, samples, None, rng)
    log_c = posterior.threshold

    def limit_state(points: Points) -> Array:
        return np.where(bus_limit_state(points) <= log_c, points.limit_state, np.inf)

    def refresh(points: Points, threshold: float, rng: np.random.Generator) -> Points:
        return redraw_auxiliary(points, log_c, rng)

    level = Level(posterior.points, family=posterior.family, interrupted=posterior.interrupted)
    if np.isfinite(log_c):
        level = yield from reach(
            level, samples, limit_state, lambda p: 0.0, rng, refresh, LOG_RAREST
        )
    log_weights = np.maximum(level.points.log_likelihood + min(log_c, HUGE), 0)
    level = replace(level, points=replace(level.points, u=level.points.u[:, 1:]))
    return Descent(level, log_weights, posterior.log_probability - log_c)


def ball_radius(dim: int, outside: float) -> float:
    """Of the ball that leaves this probability outside: equation 27 of Dang et al. (2022)."""
    return float(stats.chi.isf(outside, dim))


def ball(dim: int, radius: float, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Importance ball sampling: uniform points, and log weights that sum to the prior's mass."""
    cube = stats.qmc.Sobol(dim + 1, rng=rng).random(size).clip(1e-12, 1 - 1e-12)
    direction = special.ndtri(cube[:, 1:])
    u = (
        radius
        * cube[:, :1] ** (1 / dim)
        * direction
        / np.linalg.norm(direction, axis=1, keepdims=True)
    )
    log_volume = dim * np.log(np.sqrt(np.pi) * radius) - special.gammaln(dim / 2 + 1)
    return u, log_normal(u) + log_volume - np.log(size)


def importance(
    u: Array,
    log_weights: Array,
    log_target: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """From a weighted sample of prior x target to fresh points, with the prior's log weights.

    The proposal is fitted twice: the second time, to independent points.
    """
    proposal = Mixture.fit(u, normalised(log_weights), rng)
    u = proposal.sample(3000 + 200 * u.shape[1], rng)
    log_weights = log_normal(u) + log_target(u) - proposal.log_density(u)
    if np.isfinite(log_weights).sum() > 100:
        proposal = Mixture.fit(u, normalised(log_weights), rng)
    u = proposal.sample(size, rng)
    return u, log_normal(u) - proposal.log_density(u) - np.log(size)
