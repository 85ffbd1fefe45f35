"""Metropolis-Hastings moves of a whole population, aimed at prior x likelihood^beta."""

from dataclasses import dataclass

import numpy as np

from bupdate.points import Array, Asking, Points
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.weights import log_normal

_ACCEPTANCE = 0.44  # Betz, Papaioannou and Straub (2014), section 3


@dataclass(frozen=True)
class Moved:
    points: Points
    step: float
    """The tuned size of local steps, for the next stage to start from."""
    log_weights: Array
    """Target over proposal at every independent proposal: an importance sample, for free."""
    memory: float
    """How much of their starting places the particles keep, from 1 down to 0."""
    interrupted: bool


def rejuvenate(
    points: Points,
    beta: float,
    proposal: Mixture,
    step: float,
    memory: float,
    most_moves: int,
    rng: np.random.Generator,
) -> Asking[Moved]:
    """Move until the particles keep no more than `memory` of where they started.

    Independent draws from the mixture forget at once and jump between modes. When few of them
    are accepted, three local steps follow each.
    """

    def log_weight(points: Points) -> Array:
        return beta * points.log_likelihood + log_normal(points.u) - proposal.log_density(points.u)

    current, kept = log_weight(points), np.ones(len(points))
    # The best particles will be copied most at the next stage, and are often the slowest to move.
    best = points.log_likelihood >= np.quantile(points.log_likelihood, 0.8)
    sampled, local_left = [np.empty(0)], 0
    for _ in range(most_moves):
        local = local_left > 0
        u = proposal.step(points.u, step, rng) if local else proposal.sample(len(points), rng)
        proposed = yield u
        if len(proposed) < len(u):
            return Moved(points, step, np.concatenate(sampled), kept.mean(), interrupted=True)
        weight = log_weight(proposed)
        accept = -rng.standard_exponential(len(u)) < weight - current
        points, current = proposed.where(accept, points), np.where(accept, weight, current)
        kept[accept] *= np.sqrt(1 - step**2) if local else 0
        if local:
            step, local_left = min(1.0, step * np.exp(accept.mean() - _ACCEPTANCE)), local_left - 1
        else:
            sampled.append(weight)
            local_left = 3 * (accept.mean() < 0.15)
        if max(kept.mean(), kept[best].mean()) <= memory:
            break
    return Moved(points, step, np.concatenate(sampled), kept.mean(), interrupted=False)
