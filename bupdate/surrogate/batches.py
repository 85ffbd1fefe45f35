"""Choosing the points of a batch."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning

from bupdate.points import Array
from bupdate.sampling.weights import resample

Design = Callable[[int, int, np.random.Generator], Array]
"""Makes so many points, in so many dimensions."""

BALL_RADIUS = 5.0
_SHORTLIST = 400


def first_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube that reaches into the prior's tails."""
    cube = qmc.LatinHypercube(dim, optimization="random-cd", rng=rng).random(size)
    centres = (np.floor(cube * size) + 0.5) / size
    return (2 * (centres + (cube - centres) / 2) - 1) * design_reach(dim)


def ball_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """For rare events: a Latin hypercube, stretched to fill a ball far into the tails."""
    cube = first_design(size, dim, rng)
    stretch = np.abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1) / np.abs(cube).max()
    return cube * BALL_RADIUS * stretch[:, None]


def design_reach(dim: int) -> float:
    """In standard deviations of the prior: farther where a few points can cover more."""
    return 1.7 + 1.2 / dim


def weighted_k_means(x: Array, weights: Array, size: int, rng: np.random.Generator) -> KMeans:
    """Algorithm 1 of Kitahara, Dang and Beer (2023)."""
    clustering = KMeans(min(size, len(x)), n_init=1, max_iter=100, random_state=rng.integers(2**31))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return clustering.fit(x, sample_weight=weights)


def representatives(
    x: Array,
    weights: Array,
    covariance: Callable[[Array], Array],
    size: int,
    rng: np.random.Generator,
) -> Array:
    """The indices of up to `size` candidates, one for each weighted cluster.

    A centroid can fall between two modes, or on an earlier run. So each cluster sends the member
    that would remove most of the weighted variance, given the members already chosen.
    `covariance(rows)` is that of the surrogate between candidates.
    """
    drawn = resample(weights + 1e-6 * weights.mean() + 1e-300, max(_SHORTLIST, 8 * size), rng)
    rows, counts = np.unique(drawn, return_counts=True)
    if len(rows) < 2 * size:  # the weight sits on a handful; take their nearest rivals too
        rows = np.argsort(-weights)[: 4 * size]
        counts = weights[rows] / (weights.max() + 1e-300) + 1e-6
    distinct = np.unique(x[rows], axis=0, return_index=True)[1]
    rows, counts = rows[distinct], counts[distinct].astype(float)
    labels = weighted_k_means(x[rows], counts, size, rng).labels_
    remaining = covariance(rows)
    sd = np.sqrt(remaining.diagonal().clip(1e-300))
    remaining = (remaining / sd / sd[:, None]).clip(-1, 1)
    chosen = []
    for cluster in np.argsort(-np.bincount(labels, counts)):
        if not (members := np.flatnonzero(labels == cluster)).size:
            continue
        gain = remaining[members] ** 2 @ counts / (remaining.diagonal()[members].clip(0) + 1e-3)
        chosen.append(best := members[gain.argmax()])
        remaining -= np.outer(remaining[best], remaining[best]) / (
            abs(remaining[best, best]) + 1e-3
        )
    return rows[chosen]


def farthest(candidates: Array, taken: Array, size: int) -> Array:
    """The indices of candidates that fill the largest gaps between the points taken."""
    gaps = ((candidates[:, None] - taken) ** 2).sum(axis=2).min(axis=1)
    chosen = []
    for _ in range(size):
        chosen.append(best := int(gaps.argmax()))
        gaps = np.minimum(gaps, ((candidates - candidates[best]) ** 2).sum(axis=1))
    return np.array(chosen, int)


def thin(ranked: Array, size: int) -> Array:
    """At most `size` of them: all of the first few, and ever fewer of the later ones."""
    if len(ranked) <= size:
        return ranked
    return ranked[np.unique(np.geomspace(1, len(ranked), size).astype(int)) - 1]
