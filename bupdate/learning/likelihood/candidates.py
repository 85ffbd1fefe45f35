"""Locating the posterior as a failure region of BUS, under a surrogate of the log-likelihood.

Equation numbers are those of Kitahara, Dang and Beer (2023).
"""

from dataclasses import dataclass

import numpy as np
from botorch.acquisition import AcquisitionFunction
from scipy.special import ndtr
from torch import Tensor

from bupdate.core.numerics import bounded, ratio, safe_log
from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, tensor
from bupdate.learning.acquisition import BOUND_OVER_SD, values_of
from bupdate.learning.clustering import WeightedClustering
from bupdate.learning.likelihood.learning_functions import (
    BUSLimitState,
    VarianceContribution,
    log_expected_improvement,
)
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.learning.loop import MOST_ERROR, PLAUSIBLE, Estimate
from bupdate.learning.stopping import leverage
from bupdate.sampling.asking import answer
from bupdate.sampling.augmented import bus_limit_state
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.subset import subset
from bupdate.surrogate.posterior import marginals
from bupdate.task import Task

SAMPLES = 4000  # in each level of subset simulation
LEAST_SD = 0.02  # in log L: runs that only confirm still go this near the limit state


@dataclass(frozen=True, kw_only=True)
class Candidates(Estimate):
    points: Array
    """What the acquisition function takes: u, or u after the auxiliary coordinate."""
    acquisition: AcquisitionFunction
    weights: Array
    """Of each point, beside its acquisition value."""
    surprise: float = 1.0
    """The factor by which validation runs have widened the error."""

    def batch(self, task: Task, size: int) -> Array:
        strategy = WeightedClustering(self.acquisition, seed=int(task.rng.integers(2**63)))
        chosen = strategy(tensor(self.points), min(size, len(self.points)), tensor(self.weights))
        return array(chosen)[:, -task.problem.dim :]


def find_candidates(
    task: Task, learnt: LearntLikelihood, surprise: float = 1.0, sds: float = PLAUSIBLE
) -> Candidates:
    """Samples of where g <= 0 is plausible. They are valued by expected improvement (24) while c
    may still change, and then by their part in the variance of the evidence (38)."""

    def optimistic(augmented: Array) -> Points:
        return Points.of(augmented, learnt.log_likelihood(augmented[:, 1:], sds))

    def margin(augmented: Array) -> Array:
        return learnt.margin(augmented[:, 1:])

    descent = subset(1 + task.problem.dim, SAMPLES, bus_limit_state, -learnt.ceiling, task.rng)
    level = answer(descent, optimistic)
    points, limit_state = level.points.u, BUSLimitState(learnt.surrogate, level.threshold)
    u, works, (g, sd) = points[:, 1:], ndtr(margin(points)), marginals(limit_state, points)
    failing = ndtr(-g / sd) * works  # (29)
    weights = leverage(task.problem.to_physical(u), failing)
    doubt = values_of(VarianceContribution(limit_state, margin), points) * weights  # (32)
    error = doubt.mean() / BOUND_OVER_SD
    acquisition = log_expected_improvement(learnt.surrogate)
    if (improvement := (np.exp(values_of(acquisition, u)) * works).mean()) > failing.mean():
        error, points, weights = error + improvement, u, works
    else:
        acquisition = VarianceContribution(limit_state, margin, LEAST_SD)
    return Candidates(
        log=level.log_probability + safe_log(failing.mean()) - level.threshold,
        error=min(ratio(error, failing.mean()), MOST_ERROR) * surprise,
        surprise=surprise,
        hint=u[::4],
        points=points,
        acquisition=acquisition,
        weights=weights,
    )


def candidates_among(task: Task, learnt: LearntLikelihood, draws: Pooled) -> Candidates:
    """The surrogate's error on the draws that would be returned."""
    u, acquisition = draws.points.u, _Spread(learnt)
    weights = leverage(task.problem.to_physical(u), np.ones(len(u)))
    error = float((values_of(acquisition, u) * weights).mean())
    return Candidates(
        log=draws.log_evidence,
        error=error,
        hint=u[::4],
        points=u,
        acquisition=acquisition,
        weights=weights,
    )


class _Spread(AcquisitionFunction):
    """The sd of log L, and whatever of its median is not believed."""

    def __init__(self, learnt: LearntLikelihood) -> None:
        super().__init__(learnt.surrogate)
        self.learnt = learnt

    def forward(self, X: Tensor) -> Tensor:
        u = array(X[:, 0])
        cut_off = self.model.median(u) - bounded(self.learnt.log_likelihood(u))
        return tensor(self.model.spread(u) + np.abs(cut_off)).clamp_max(MOST_ERROR)
