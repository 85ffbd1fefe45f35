"""Integrating a surrogate of the limit state, with samples wherever failure is plausible."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bupdate.methods.base import Task
from bupdate.methods.learning import PLAUSIBLE
from bupdate.methods.reliability.limits import Limit, Opinion
from bupdate.points import Array, Points
from bupdate.sampling.asking import answer
from bupdate.sampling.rare import (
    LEAST_LOG_PROBABILITY,
    ball,
    ball_radius,
    descend_to_failure,
    importance,
)
from bupdate.sampling.weights import effective_size, log_mean, normalised
from bupdate.surrogate.learning import upvc

_BALL_POINTS = 2**16


@dataclass(frozen=True)
class Integral:
    """Weighted points and the surrogate's opinion of them. Equations are of Dang et al. (2022)."""

    u: Array
    opinion: Opinion
    log_prior: Array
    """Weights that make sums over the points into expectations under the prior."""
    log_evidence: float = 0.0
    resolution: float = 0.0
    """A probability below this could pass between the points."""

    @cached_property
    def weights(self) -> Array:
        """The same for the posterior."""
        return np.exp(
            (self.log_prior + self.opinion.log_likelihood - self.log_evidence).clip(max=50)
        )

    @cached_property
    def failing(self) -> Array:
        return _failing(self.opinion)

    @cached_property
    def value(self) -> float:
        """Equation 22."""
        return float(self.weights @ self.failing)

    @cached_property
    def doubt(self) -> Array:
        """Each point's part in the bound on the standard deviation of the value (23)."""
        upper = np.exp((self.log_prior + self.opinion.upper - self.log_evidence).clip(max=50))
        return self.weights * _doubt(self.opinion) + 0.8 * (upper - self.weights) * self.failing

    @property
    def bound(self) -> float:
        """On the coefficient of variation that is due to the surrogate."""
        return min(float(self.doubt.sum()) / (self.value + 1e-300), 100.0)

    @property
    def sampling_cov(self) -> float:
        terms = self.weights * self.failing / (self.value + 1e-300)
        return float(np.sqrt(max(terms @ terms - 1 / len(terms), 0))) if self.value else np.inf

    @cached_property
    def plausible(self) -> float:
        """The probability of where failure cannot be ruled out."""
        return float(self.weights @ (_lowest(self.opinion) <= 0))

    @cached_property
    def depth(self) -> float:
        """How far g must move to change the probability by a factor of about e."""
        weights = self.weights * self.failing * (self.opinion.margin > 0)
        sizes = np.abs(self.opinion.mean)
        if not weights.any():
            return float(sizes.min() or 1.0)
        # Near a pole of the response, a few points would otherwise set the scale of every check.
        most = 10 * np.quantile(sizes, 0.75, weights=weights, method="inverted_cdf")
        return float(np.average(sizes.clip(max=most), weights=weights) or 1.0)


def by_ball(task: Task, limit: Limit) -> Integral | None:
    """The ball grows until what it leaves out is negligible. None if it is too coarse to use."""
    if task.problem.dim > 2 or task.problem.plan.observed:
        return None
    outside = 1e-8
    while np.log(outside) > LEAST_LOG_PROBABILITY:
        u, log_prior = ball(
            task.problem.dim, ball_radius(task.problem.dim, outside), _BALL_POINTS, task.rng
        )
        integral = Integral(u, limit.opinion(u), log_prior)
        if integral.plausible > 500 * outside:
            return integral if integral.sampling_cov < 0.1 else None
        outside = max(integral.plausible / 5000, outside / 1e5)
    return None


def by_subset(task: Task, limit: Limit) -> Integral:
    """Subset simulation to where failure is plausible, or to where it is least implausible."""

    def optimistic(u: Array) -> Points:
        opinion = limit.opinion(u)
        return replace(Points.of(u, opinion.upper), payload=_lowest(opinion)[:, None])

    asking = descend_to_failure(task.problem.dim, 3000, bool(task.problem.plan.observed), task.rng)
    descent = answer(asking, optimistic)
    points = descent.level.points
    log_prior = descent.level.log_probability + descent.log_weights - np.log(len(points))
    log_prior += descent.log_evidence - points.log_likelihood.clip(-1e100)
    return Integral(points.u, limit.opinion(points.u), log_prior, descent.log_evidence)


def refined(task: Task, limit: Limit, rough: Integral, size: int) -> Integral:
    """By importance sampling, aimed at both the probability and the doubt of it."""

    def log_target(u: Array) -> Array:
        opinion = limit.opinion(u)
        return opinion.upper + np.log(_failing(opinion) + _doubt(opinion) + 1e-300)

    log_weights = np.log(rough.weights * rough.failing + rough.doubt + 1e-300)
    u, log_prior = importance(rough.u, log_weights, log_target, size, task.rng)
    return Integral(u, limit.opinion(u), log_prior, rough.log_evidence)


def by_population(u: Array, limit: Limit) -> Integral:
    """Plain Monte Carlo."""
    opinion = limit.opinion(u)
    return Integral(
        u,
        opinion,
        np.full(len(u), -np.log(len(u))),
        log_mean(opinion.log_likelihood),
        3 / effective_size(normalised(opinion.log_likelihood)),
    )


def standardised(opinion: Opinion) -> Array:
    """The mean in standard deviations. Its size is the U function."""
    with np.errstate(over="ignore"):
        z = (opinion.mean / opinion.sd).clip(-1e6, 1e6)
    return np.where((opinion.mean == 0) & (opinion.sd < 1e-200), -1e6, z)  # g = 0 is failure


def _lowest(opinion: Opinion) -> Array:
    return np.where(opinion.margin < 1.5, -1e300, opinion.mean - PLAUSIBLE * opinion.sd)


def _failing(opinion: Opinion) -> Array:
    """Where the solver fails, nothing shows that the structure is safe."""
    return np.where(opinion.margin > 0, ndtr(-standardised(opinion)), 1)


def _doubt(opinion: Opinion) -> Array:
    z = standardised(opinion)
    boundary = np.where(np.abs(opinion.margin) < 1.5, ndtr(-np.abs(opinion.margin)) * ndtr(z), 0)
    return upvc(z, 1.0) * (opinion.margin > 0) * (z < 1.5 * PLAUSIBLE) + boundary
