"""Showing a sampler the modes that real runs have found."""

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.learning.design import farthest
from bupdate.surrogate.likelihood import relevant_depth

_CENTRES = 4  # good runs far from each other, around each of which points are proposed


def known_modes(runs: Points) -> tuple[Array, ...]:
    """Return clouds of good runs, for a sampler's proposals to reach as it tempers.

    Tempering can lose a narrow mode. Without these, the members lost the best fit of the kinetics
    benchmark in half of its rounds, and so never agreed.
    """
    depth, neighbours = relevant_depth(runs.u.shape[1]), 2 * runs.u.shape[1] + 2
    runs = runs[np.isfinite(runs.log_likelihood)]
    below_top = runs.log_likelihood.max(initial=-np.inf) - runs.log_likelihood
    good = runs.u[below_top < 2 * depth]
    if len(good) <= neighbours:
        return ()
    best = runs.u[np.argsort(below_top)[: max(neighbours, (below_top < depth / 2).sum())]]
    others = (
        good[np.argsort(np.linalg.norm(good - centre, axis=1))[:neighbours]]
        for centre in good[farthest(good, best, _CENTRES)]
    )
    return (best, *others)
