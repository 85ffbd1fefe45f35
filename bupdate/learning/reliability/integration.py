"""Integrating a surrogate of the limit state, with samples wherever failure is plausible."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bupdate.core.numerics import HUGE, bounded, ratio, safe_log
from bupdate.core.points import Array, Points
from bupdate.learning.acquisition import BOUND_OVER_SD, upvc
from bupdate.learning.loop import PLAUSIBLE
from bupdate.learning.reliability.limit_states import (
    MOST_GAIN,
    UPPER_SDS,
    Limit,
    LimitPrediction,
    depth_of,
)
from bupdate.sampling.asking import answer
from bupdate.sampling.rare import (
    LOG_RAREST,
    ball,
    ball_radius,
    descend_to_failure,
    importance,
)
from bupdate.sampling.weights import effective_size, log_mean, normalised
from bupdate.task import Task

_BALL_POINTS = 2**16
_MOST_BALL_DIM = 2  # in more, too few of its points come near the limit state
_MOST_BALL_COV = 0.1
_LEAST_INSIDE = 500  # times the probability outside the ball
_SAMPLES = 3000  # in each level of subset simulation
_MOST_BOUND = 100.0
_SURE_TO_WORK = 1.5  # the classifier's margin


@dataclass(frozen=True)
class Integral:
    """Weighted points and what is predicted of them. Equations are of Dang et al. (2022)."""

    u: Array
    predicted: LimitPrediction
    log_prior: Array
    """Weights that make sums over the points into expectations under the prior."""
    log_evidence: float = 0.0
    resolution: float = 0.0
    """A probability below this could pass between the points."""

    @cached_property
    def weights(self) -> Array:
        """The same for the posterior."""
        return self._weights(self.predicted.log_likelihood)

    @cached_property
    def failing(self) -> Array:
        return _failing(self.predicted)

    @cached_property
    def value(self) -> float:
        """Equation 22."""
        return float(self.weights @ self.failing)

    @cached_property
    def doubt(self) -> Array:
        """Each point's part in the bound on the standard deviation of the value (23)."""
        of_likelihood = (self._weights(self.predicted.upper) - self.weights) / UPPER_SDS
        return self.weights * _doubt(self.predicted) + BOUND_OVER_SD * of_likelihood * self.failing

    @property
    def bound(self) -> float:
        """On the coefficient of variation that is due to the surrogate."""
        return min(ratio(float(self.doubt.sum()), self.value), _MOST_BOUND)

    @property
    def sampling_cov(self) -> float:
        terms = ratio(self.weights * self.failing, self.value)
        return float(np.sqrt(max(terms @ terms - 1 / len(terms), 0))) if self.value else np.inf

    @cached_property
    def plausible(self) -> float:
        """The probability of where failure cannot be ruled out."""
        return float(self.weights @ (_lowest(self.predicted) <= 0))

    @cached_property
    def depth(self) -> float:
        """How far g must move to change the probability by a factor of about e."""
        weights = self.weights * self.failing * (self.predicted.margin > 0)
        return depth_of(self.predicted.mean, weights)

    def _weights(self, log_likelihood: Array) -> Array:
        return np.exp((self.log_prior + log_likelihood - self.log_evidence).clip(max=MOST_GAIN))


def by_ball(task: Task, limit: Limit) -> Integral | None:
    """The ball grows until what it leaves out is negligible. None if it is too coarse to use."""
    if task.problem.dim > _MOST_BALL_DIM or task.problem.plan.observed:
        return None
    outside = 1e-8
    while np.log(outside) > LOG_RAREST:
        u, log_prior = ball(
            task.problem.dim, ball_radius(task.problem.dim, outside), _BALL_POINTS, task.rng
        )
        integral = Integral(u, limit.predict(u), log_prior)
        if integral.plausible > _LEAST_INSIDE * outside:
            return integral if integral.sampling_cov < _MOST_BALL_COV else None
        outside = max(integral.plausible / (10 * _LEAST_INSIDE), outside / 1e5)
    return None


def by_subset(task: Task, limit: Limit) -> Integral:
    """Subset simulation to where failure is plausible, or to where it is least implausible."""

    def optimistic(u: Array) -> Points:
        predicted = limit.predict(u)
        return Points.of(u, predicted.upper, _lowest(predicted))

    asking = descend_to_failure(
        task.problem.dim, _SAMPLES, bool(task.problem.plan.observed), task.rng
    )
    descent = answer(asking, optimistic)
    points = descent.level.points
    log_prior = descent.level.log_probability + descent.log_weights - np.log(len(points))
    log_prior += descent.log_evidence - bounded(points.log_likelihood)
    return Integral(points.u, limit.predict(points.u), log_prior, descent.log_evidence)


def refined(task: Task, limit: Limit, rough: Integral, size: int) -> Integral:
    """By importance sampling, aimed at both the probability and the doubt of it."""

    def log_target(u: Array) -> Array:
        predicted = limit.predict(u)
        return predicted.upper + safe_log(_failing(predicted) + _doubt(predicted))

    log_weights = safe_log(rough.weights * rough.failing + rough.doubt)
    u, log_prior = importance(rough.u, log_weights, log_target, size, task.rng)
    return Integral(u, limit.predict(u), log_prior, rough.log_evidence)


def by_population(u: Array, limit: Limit) -> Integral:
    """Plain Monte Carlo."""
    predicted = limit.predict(u)
    return Integral(
        u,
        predicted,
        np.full(len(u), -np.log(len(u))),
        log_mean(predicted.log_likelihood),
        3 / effective_size(normalised(predicted.log_likelihood)),
    )


def standardised(predicted: LimitPrediction) -> Array:
    """The mean in standard deviations. Its size is the U function."""
    with np.errstate(over="ignore"):
        z = bounded(ratio(predicted.mean, predicted.sd))
    return np.where((predicted.mean == 0) & (predicted.sd == 0), -HUGE, z)  # g = 0 is failure


def _lowest(predicted: LimitPrediction) -> Array:
    return np.where(
        predicted.margin < _SURE_TO_WORK, -HUGE, predicted.mean - PLAUSIBLE * predicted.sd
    )


def _failing(predicted: LimitPrediction) -> Array:
    """Where the solver fails, nothing shows that the structure is safe."""
    return np.where(predicted.margin > 0, ndtr(-standardised(predicted)), 1)


def _doubt(predicted: LimitPrediction) -> Array:
    z = standardised(predicted)
    boundary = np.where(
        np.abs(predicted.margin) < _SURE_TO_WORK, ndtr(-np.abs(predicted.margin)) * ndtr(z), 0
    )
    return upvc(z, 1.0) * (predicted.margin > 0) * (z < 1.5 * PLAUSIBLE) + boundary
