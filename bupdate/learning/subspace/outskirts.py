"""Runs off the bulk of the posterior: in its tails, and across its thinnest directions."""

from dataclasses import replace

import numpy as np
from scipy import stats

from bupdate.core.numerics import TINY, svd
from bupdate.core.points import Array
from bupdate.learning.subspace.reduced import Reduced
from bupdate.learning.subspace.refitting import KICK, NEAR
from bupdate.sampling.annealing import Swarm, mixed

_WIDER_POWER = 0.4  # of the likelihood
_PARTICLES, _MIXING = 120, 2  # of each group, and their trajectories
_FAR, _DECIDES = 3.5, 0.15  # in sds, and of a variance
_EDGE = 0.05  # of the draws
_MOST_STEP = 3.0  # in sds of the prior


def wider(reduced: Reduced, swarm: Swarm, rng: np.random.Generator) -> Array:
    """Draws under a flatter likelihood. Every other one is among those farthest beyond the runs,
    for a thin tail that has had no run would be cut off unseen."""

    def flattened(x: Array) -> tuple[Array, Array]:
        values, gradients = reduced.target(x)
        return _WIDER_POWER * values, _WIDER_POWER * gradients

    few, runs = replace(swarm, x=swarm.x[:, :_PARTICLES]), reduced.runs
    x = rng.permutation(mixed(few, flattened, _MIXING, rng).flat)
    near, r = runs.a[runs.remoteness < NEAR], runs.a.shape[1]
    beyond = np.maximum(x[:, :r] - near.max(axis=0), near.min(axis=0) - x[:, :r])
    spread = np.ptp(np.quantile(swarm.flat[:, :r], [0.16, 0.84], axis=0), axis=0) + TINY
    skew = np.abs(stats.skew(swarm.flat[:, :r]))
    farthest = x[np.argsort(-(beyond / spread * np.nan_to_num(skew)).max(axis=1))]
    return np.stack([farthest, x], axis=1).reshape(-1, x.shape[1])


def kicked(reduced: Reduced, x: Array, rng: np.random.Generator) -> Array:
    """Moved off the posterior where it is thinnest. Runs that all fit the data show no slope."""
    r = len(reduced.directions.spreads)
    _, sizes, axes = svd(reduced.ridge.jacobian(x[-1, :r]))
    kicks = KICK * rng.standard_normal((len(x), len(sizes))) * sizes / (sizes**2 + KICK**2)
    return np.c_[x[:, :r] + kicks @ axes, x[:, r:]]


def within_reach(x: Array, runs: Array) -> Array:
    """A trust region, in the leading coordinates. A poor linear model can point a hundred sds out,
    where a solver returns nonsense that would spoil every later fit."""
    r = runs.shape[1]
    return np.c_[
        x[:, :r].clip(runs.min(axis=0) - _MOST_STEP, runs.max(axis=0) + _MOST_STEP), x[:, r:]
    ]


def is_beyond(x: Array, runs: Array) -> bool:
    """Whether nearly all the draws lie past all the runs, as after a step that was cut short."""
    low, high = np.quantile(x[:, : runs.shape[1]], [_EDGE, 1 - _EDGE], axis=0)
    return bool(((low > runs.max(axis=0)) | (high < runs.min(axis=0))).any())


def decisive(draws: Array, runs: Array) -> Array:
    """(n,) which draws lie far out, and beyond all these runs, where that decides an sd.

    A skewed parameter is let off if its logarithm has no such draws.
    """

    def far(draws: Array, runs: Array) -> Array:
        low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
        squares = ((draws - middle) / ((high - low) / 2 + 1e-12 * np.abs(middle) + 1e-100)) ** 2
        beyond = (squares > _FAR**2) & ((draws < runs.min(axis=0)) | (draws > runs.max(axis=0)))
        return beyond & ((beyond * squares).sum(axis=0) > _DECIDES * squares.sum(axis=0))

    found = far(draws, runs)
    skewed = found.any(axis=0) & (draws.min(axis=0) > 0) & (runs.min(axis=0) > 0)
    found[:, skewed] &= far(np.log(draws[:, skewed]), np.log(runs[:, skewed])).any(axis=0)
    return found.max(axis=1)
