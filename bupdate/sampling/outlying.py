"""Modes so far out in the prior that no particle starts near them.

One that holds a hundredth of the posterior can still decide a standard deviation. Under a wider
prior it is no longer rare.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.sampling.asking import answer
from bupdate.sampling.moves import MarkovKernel, Population
from bupdate.sampling.tempering import Chain, temper

_WIDER = 2.0  # so that four standard deviations become two
_FARTHEST = 6.0  # in u, beyond which no mode has enough of the prior
_UNCOVERED = 100.0  # times the usual importance weight
_LEAST_POINTS = 10  # to fit a proposal to


def outlying(
    chains: Sequence[Chain], evaluate: Callable[[Array], Points], rng: np.random.Generator
) -> list[Array]:
    """A cloud of points that the chains' proposals all but never reach, if there is one."""
    if not (lasts := [chain.last for chain in chains if chain.last]):
        return []

    def widened(v: Array) -> Points:
        u = _WIDER * v
        log_likelihood = evaluate(u.clip(-_FARTHEST, _FARTHEST)).log_likelihood
        return Points.of(v, np.where(np.abs(u).max(axis=1) < _FARTHEST, log_likelihood, -np.inf))

    particles, dim = lasts[0].points.u.shape
    wide = answer(temper(dim, particles, MarkovKernel(most_moves=4), rng), widened)
    if not wide.found:
        return []
    points = Points.of(_WIDER * wide.points.u, wide.points.log_likelihood)
    uncovered = np.all([_excess(points, last) > np.log(_UNCOVERED) for last in lasts], axis=0)
    cloud = np.unique(points.u[uncovered], axis=0)
    return [cloud] if len(cloud) >= _LEAST_POINTS + dim else []


def _excess(points: Points, last: Population) -> Array:
    """Their log importance weights under a chain's last proposal, over those of its particles."""
    own = Population.of(points, last.beta, last.proposal, last.kernel)
    return own.log_weights - np.median(last.log_weights)
