"""The modes that real runs have found, which a sampler must not lose."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.points import Array, Points
from bupdate.learning.design import farthest
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.feasibility import spacing
from bupdate.surrogate.likelihood import relevant_depth

_CENTRES = 4  # good runs far from each other, around each of which points are proposed
_APART = 20.0  # times the usual gap between particles, for a run in another mode
_LEAST_APART = 0.3  # in prior sds
_FAR_BETTER = 3  # times the depth of a posterior
_MOST_CONTRADICTED = 0.05  # of the runs on a surrogate's posterior
_COMPARED = 300  # particles


class LostRun(NamedTuple):
    run: Points
    radius: float
    """Within which runs would show its mode."""


def known_modes(runs: Points) -> tuple[Array, ...]:
    """Return clouds of good runs, for a sampler's proposals to reach as it tempers.

    Tempering can lose a narrow mode. Without these, the members lost the best fit of the kinetics
    benchmark in half of its rounds, and so never agreed.
    """
    depth, neighbours = relevant_depth(runs.u.shape[1]), 2 * runs.u.shape[1] + 2
    runs = runs[np.isfinite(runs.log_likelihood)]
    below_top = runs.log_likelihood.max(initial=-np.inf) - runs.log_likelihood
    good = runs.u[below_top < 2 * depth]
    if len(good) < 2 or len(runs) <= 2 * neighbours:
        return ()
    best = runs.u[np.argsort(below_top)[: max(neighbours, (below_top < depth / 2).sum())]]
    others = (
        runs.u[np.argsort(np.linalg.norm(runs.u - centre, axis=1))[:neighbours]]
        for centre in good[np.unique(farthest(good, best[:1], _CENTRES))]
    )
    return (best, *others)


def lost_run(
    particles: Points, runs: Points, log_likelihood: Callable[[Array], Array]
) -> LostRun | None:
    """Return a run that is far more probable than the particles, or alone on another mode.

    A fit may take such a run for an outlier, and one run does not show the shape of a mode. Without
    the first check, the kinetics benchmark converged on a plateau, 92 too low in its log evidence.
    Without the second, one of two equal modes got a sixth of the draws.
    """
    if len(best := outdoing(particles, runs, depths=1)):
        return LostRun(best, float(spacing(best.u, runs.u)[0]) / 2)
    particles = particles[np.isfinite(particles.log_likelihood)]
    u = np.unique(particles.u, axis=0)
    usual_gap = np.median(
        np.sort(cdist(u[:: len(u) // _COMPARED + 1], u), axis=1)[:, :2].max(axis=1)
    )
    top = np.max(particles.log_likelihood + log_normal(particles.u))
    inside = runs[runs.log_likelihood + log_normal(runs.u) > top - relevant_depth(u.shape[1])]
    distances = cdist(inside.u, u)
    gaps = distances.min(axis=1)
    neighbours = (cdist(inside.u, runs.u) < gaps[:, None] / 4).sum(axis=1)
    alone = (gaps > max(_APART * usual_gap, _LEAST_APART)) & (neighbours <= 2 * u.shape[1])
    for row in np.flatnonzero(alone):
        # From a run in the tail of a known mode, the way to the particles leads uphill.
        run = inside[[row]]
        halfway = (run.u + u[distances[row].argmin()]) / 2
        if log_likelihood(halfway) + log_normal(halfway) < run.log_likelihood + log_normal(run.u):
            return LostRun(run, float(min(_APART * usual_gap / 4, gaps[row] / 8)))
    return None


def outdoing(draws: Points, runs: Points, depths: float = _FAR_BETTER) -> Points:
    """The best run, if it is far more probable than any of the draws. They have lost a mode."""
    drawn, made = (own.log_likelihood + log_normal(own.u) for own in (draws, runs))
    best = np.argsort(-made)[:1]
    return runs[best[made[best] > drawn.max() + depths * relevant_depth(runs.u.shape[1])]]


def are_contradicted(particles: Points, runs: Points, emulated: Array) -> bool:
    """Say whether many runs that a surrogate puts on its posterior really fit far worse.

    A fit may give up on the far runs, and its members do not show that. Without this check, one
    that was level at the best step of a staircase converged on the prior.
    """
    depth = relevant_depth(runs.u.shape[1])
    typical = np.median(particles.log_likelihood)
    inside = (emulated > typical - depth / 2) & np.isfinite(runs.log_likelihood)
    is_wrong = runs.log_likelihood[inside] < emulated[inside] - depth
    return bool(is_wrong.sum() > max(_MOST_CONTRADICTED * inside.sum(), 2))
