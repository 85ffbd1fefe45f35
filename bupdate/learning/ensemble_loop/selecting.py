"""Choosing runs among the samples of the answer: mostly where the members disagree."""

from dataclasses import replace

import numpy as np
from botorch.acquisition import AcquisitionFunction
from scipy.special import ndtr
from torch import Tensor

from bupdate.core.numerics import HUGE, TINY, ratio
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.learning.acquisition import values_of
from bupdate.learning.clustering import representatives
from bupdate.learning.ensemble import Emulation, Ensemble
from bupdate.learning.ensemble_loop.assessment import Assessment
from bupdate.learning.ensemble_loop.calibration import compressed_size
from bupdate.learning.goals.goal import Answers, working
from bupdate.sampling.weights import even, log_normal, resample
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_CANDIDATES = 400  # or eight for each run of a larger batch
_MOST_OVER_USUAL = 2.0  # times the median spread, so that no one wild place takes a whole batch
_SHYNESS = 4  # a power of the chance that a run works, where one that fails would teach nothing
_DISPUTE = 2.0  # in sds of the noise, where only one of two members lets the solver work
_FLAT = 1e-8  # of the widest spread of samples, in a direction along which they do not vary
_MOST_OUTPUTS = 200  # evenly spaced ones, that show how errors are correlated between points


class MemberSpread(AcquisitionFunction):
    """The root mean square distance of the members' outputs from their mean, in sds of the noise.

    It takes (b, 1, d) candidates and gives (b,) values.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        super().__init__(ensemble)

    def forward(self, X: Tensor) -> Tensor:
        sizes = compressed_size(_differences(self.model, array(X[:, 0])))
        return tensor(np.sqrt(np.mean(sizes**2, axis=0)))


def _differences(ensemble: Ensemble, u: Array) -> Array:
    """Return the members' deviations, led by a column for whether they let the solver work."""
    works = ensemble.each(lambda u, outputs: outputs[:, :0], u)[1]
    disputes = _DISPUTE * (works[1:] * 1.0 - works[0])
    return np.concatenate([disputes[..., None], ensemble.deviations(u)], axis=-1)


def by_disagreement(task: Task, ensemble: Ensemble, answers: Answers, size: int) -> Array:
    """Return up to `size` points, one for each weighted cluster of the answers' samples.

    A sample's weight is its part in the disagreement, times what a run there could correct.
    """
    emulation, rng = ensemble.emulation, task.rng
    was_run = _among(answers.u, task.runs.table.points.u)
    stakes = answers.stakes * ~was_run + TINY
    if emulation.bridges_failures:
        stakes = stakes * ndtr(emulation.margin(answers.u)) ** _SHYNESS + TINY
    rows, counts = np.unique(resample(stakes, max(_CANDIDATES, 8 * size), rng), return_counts=True)
    if len(rows) < 2 * size:  # the stakes sit on a handful, so take the next best too
        rows = np.argsort(-stakes)[: 4 * size]
        counts = stakes[rows]
    u = answers.u[rows]
    spread = values_of(MemberSpread(ensemble), u) + 1e-9
    weights = counts * spread.clip(max=_MOST_OVER_USUAL * np.median(spread))

    def correlation(rows: Array) -> Array:
        deviations = np.nan_to_num(_differences(ensemble, u[rows])).clip(-HUGE, HUGE)
        deviations = deviations[..., :: deviations.shape[2] // _MOST_OUTPUTS + 1]
        directions = ratio(deviations, np.linalg.norm(deviations, axis=(1, 2), keepdims=True))
        flat = directions.transpose(1, 0, 2).reshape(len(rows), -1)
        return flat @ flat.T

    return u[representatives(emulation.coordinates(u), weights, correlation, size, rng)]


def spread_over(task: Task, state: Assessment, samples: Array) -> Array:
    """Return a batch of points that stand for some samples, which all matter alike."""
    alike = replace(state.answers, u=samples, stakes=even(len(samples)))
    return by_disagreement(task, state.ensemble, alike, task.batch_size)


def by_coverage(task: Task, emulation: Emulation, samples: Array, batch: Array, size: int) -> Array:
    """Return up to `size` of a posterior's samples, on the sides that good runs cover least.

    Members cannot disagree about a corner that no run has passed. If they make the likelihood too
    low beyond it, no run is drawn there either. So each point is the farthest sample in the
    direction that has the most samples beyond all the runs.
    """
    runs, u = task.runs.table.points, np.unique(working(emulation, samples, size), axis=0)
    u = task.rng.permutation(u[~_among(u, np.r_[runs.u, batch])])[: 2 * _CANDIDATES]
    if len(u) <= size:
        return u
    heights = runs.log_likelihood + log_normal(runs.u)
    good = runs.u[heights >= heights.max() - relevant_depth(task.problem.dim)]
    x, taken = emulation.coordinates(u), emulation.coordinates(np.r_[good, batch])
    # Column j is the direction of sample j from the mean, under the samples' own covariance.
    directions = np.linalg.pinv(x - x.mean(axis=0), rcond=_FLAT)
    along, reached = x @ directions, (taken @ directions).max(axis=0)
    chosen = []
    for _ in range(size):
        least_covered = (along > reached).sum(axis=0).argmax()
        chosen.append(row := along[:, least_covered].argmax())
        reached = np.maximum(reached, along[row])
        along[row] = -np.inf
    return u[chosen]


def _among(points: Array, others: Array) -> Array:
    """Say which of the points are exact copies of others."""
    return np.isin(points.sum(axis=1), others.sum(axis=1))
