"""A surrogate of the limit state itself, as the papers on reliability have it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.core.points import Array, Asking
from bupdate.core.tensors import array, in_chunks, tensor
from bupdate.learning.design import BALL_RADIUS, ball_design
from bupdate.learning.likelihood.first_points import known_points
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.runs.source import Table
from bupdate.surrogate.feasibility import Feasibility, margin_of
from bupdate.surrogate.protocol import Examples
from bupdate.surrogate.response import ResponseSurrogate, fit_response
from bupdate.surrogate.scaling import Inputs
from bupdate.task import Task

UPPER_SDS = 2
MOST_GAIN = 50  # in a log weight, so that it stays finite
_TAILS = 0.7  # of the ball's radius, beyond which most of a first design lies
_NOTICEABLE = 0.01  # an error in g, over its usual size


class LimitPrediction(NamedTuple):
    """What a surrogate says of some points."""

    mean: Array
    sd: Array
    log_likelihood: Array
    upper: Array
    """The log-likelihood, `UPPER_SDS` standard deviations higher."""
    margin: Array
    """The solver works with probability Phi(margin)."""


@dataclass(frozen=True)
class Limit:
    """A Gaussian process on g in standard normal space and, with data, another on log L."""

    site: str
    surrogate: ResponseSurrogate
    feasibility: Feasibility | None
    likelihood: LearntLikelihood | None

    @classmethod
    def start(cls, task: Task, site: str, size: int) -> Asking[Limit]:
        needed = not stored_reach_the_tails(task.runs.table, size)
        while needed and len(task.runs.table.points) <= size and task.runs.affordable:
            yield ball_design(task.beside_inspection(size), task.problem.dim, task.rng)
        return cls.fit(task, site, task.runs.table, None)

    @classmethod
    def given(cls, task: Task, site: str, size: int) -> Asking[Limit]:
        """After the runs that learnt the posterior, which have not gone far from it."""
        runs = known_points(task.runs.table)
        best = runs.u[runs.log_likelihood.argmax()]
        yield best + ball_design(task.whole_batches(size // 2), len(best), task.rng) / 2
        return cls.fit(task, site, task.runs.table, None)

    @classmethod
    def fit(cls, task: Task, site: str, table: Table, previous: Limit | None) -> Limit:
        runs = known_points(table)
        runs = runs[~task.problem.ruled_out(runs.u)]
        problem, g = task.problem, task.problem.limit_state(site, runs)
        ran = require_values(site, g)
        frames, focus = [Inputs.standard(problem.dim)], np.zeros((1, 1))
        earlier = previous.surrogate if previous else None
        sensitivity = np.array([1 / _NOTICEABLE / (np.median(abs(g[ran])) or 1)])
        surrogate = fit_response(
            Examples(runs.u[ran], g[ran, None], frames, focus, sensitivity, False),
            earlier,
            rough=False,
        )
        likelihood = previous.likelihood if previous else None
        if problem.plan.observed:
            likelihood = LearntLikelihood.fit(runs[ran], problem, likelihood)
        return cls(site, surrogate, Feasibility.fit(runs.u, ran), likelihood)

    def predict(self, u: Array) -> LimitPrediction:
        def predict(u: Tensor) -> tuple[Tensor, Tensor]:
            at, surrogate = self.surrogate.at(u), self.surrogate
            size = abs(surrogate.factor[0, 0] * surrogate.outputs.scale[0])
            return surrogate.outputs.inverse(at.mean)[:, 0], size * at.variance.sqrt()

        mean, sd = array(in_chunks(predict, self.surrogate.width, tensor(u)))
        logs = (self.log_likelihood(u, sds) for sds in (0, UPPER_SDS))
        return LimitPrediction(mean, sd, next(logs), next(logs), margin_of(self.feasibility, u))

    def log_likelihood(self, u: Array, sds: float = 0) -> Array:
        return self.likelihood.log_likelihood(u, sds) if self.likelihood else np.zeros(len(u))

    def covariance(self, u: Array) -> Array:
        return array(self.surrogate.at(tensor(u)).covariance)


def stored_reach_the_tails(table: Table, size: int) -> bool:
    """As a first design of this size would. Those of an update keep near the prior's centre."""
    radii = np.linalg.norm(table.stored.points.u, axis=1) if table.stored else np.empty(0)
    return len(radii) >= size and (radii > _TAILS * BALL_RADIUS).sum() >= size / 2


def require_values(site: str, g: Array) -> Array:
    """Say where g is finite. One point may be all that there is, if the stored runs of several
    simulators suffice and were made at different points."""
    if np.isfinite(g).sum() < np.clip(len(g), 1, 2):
        raise ModelError(f"The limit state {site!r} is not a finite number at the points tried.")
    return np.isfinite(g)


def shows_failure(task: Task, site: str) -> bool:
    """Say whether any of the analysis's own runs has failed the limit state."""
    problem, runs = task.problem, task.runs.table.points
    g = problem.limit_state(site, runs[~problem.ruled_out(runs.u)])
    return bool((g <= 0).any() if problem.failures_are_missing else not (g > 0).all())


def depth_of(g: Array, weights: Array) -> float:
    """Return how far g must move to change the probability by a factor of about e.

    The `weights` are each sample's part of the probability.
    """
    sizes = np.abs(g)
    if not weights.any():
        return float(sizes.min() or 1.0)
    # Near a pole of the response, a few points would otherwise set the scale of every check.
    most = 10 * np.quantile(sizes, 0.75, weights=weights, method="inverted_cdf")
    return float(np.average(sizes.clip(max=most), weights=weights) or 1.0)
