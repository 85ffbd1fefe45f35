"""Bayesian quadrature with the GPVC learning function (Wei, Kitahara, Faes and Beer 2025).

Each round of algorithm 1

1. fits a Gaussian process to the square root of the likelihood;
2. finds the evidence's mean and variance in closed form (equations 14 and 15);
3. runs the points that maximise the learning function (22), each given those before it;
4. stops once the coefficient of variation has been small for several rounds in a row.

A square root hides a mode that no run has touched, for it is zero all around. So before it stops,
a surrogate of the logarithm, fitted to the same runs, must be fairly sure itself, and agree.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import zscore

from bupdate.core import checks
from bupdate.core.numerics import TINY
from bupdate.core.points import Array, Asking, Points
from bupdate.core.tensors import tensor
from bupdate.learning.acquisition import values_of
from bupdate.learning.clustering import choose
from bupdate.learning.emulator.eligibility import refuse_many_inputs
from bupdate.learning.final_sampling import sample_surrogate
from bupdate.learning.likelihood.candidates import Candidates, find_candidates
from bupdate.learning.likelihood.first_points import (
    first_points,
    known_points,
    likelihood_design_size,
)
from bupdate.learning.likelihood.learning_functions import QuadratureVariance
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.learning.loop import PLAUSIBLE, Estimate, LearningSettings, ScalarSteps, learn
from bupdate.learning.stopping import leverage
from bupdate.learning.validation import Validation
from bupdate.runs.source import Table
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.weights import moments, normalised
from bupdate.surrogate.quadrature import Quadrature
from bupdate.task import Method, Solution, Task, sampler_doubts

_SCHEDULES = {"sqrt": np.sqrt, "log": np.log}
_VARIANCES = {"gpvc": Quadrature.contribution, "gus": Quadrature.likelihood_variance}
_LEAST_EVIDENCE = 1e-4  # over the peak likelihood: the limit that the paper's authors state
_CANDIDATES = 1500  # around the runs, and as many across the prior
_MOST_SECOND_ERROR = 0.3
_MOST_SHIFT, _MOST_STRETCH = 0.12, 0.08  # between the two surrogates' means and sds, in sds


@dataclass(frozen=True, kw_only=True)
class GPVC(LearningSettings, Method):
    """Bayesian quadrature, led by the generalised posterior variance contribution.

    It gives the evidence and marginals in closed form, for few parameters and a broad likelihood.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 7, or two for each parameter and 3 more.
        tolerance: The evidence's coefficient of variation at which to stop.
        learning: "gpvc" uses each point's contribution to the evidence's variance, and "gus"
            the variance of its likelihood.
        variance_power: Alpha: a number, or "sqrt" or "log" of the number of runs.
        prior_power: Beta.
        likelihood_weight: Gamma, on the likelihood over its peak.
        confirmations: Rounds in a row that must meet the tolerance.
    """

    tolerance: float = 0.04
    learning: str = "gpvc"
    variance_power: float | str = 1.0
    prior_power: float = 1.0
    likelihood_weight: float = 0.0
    confirmations: int = 2

    _name = "gpvc"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("learning", self.learning, _VARIANCES)
        if isinstance(self.variance_power, str):
            checks.one_of("variance_power", self.variance_power, _SCHEDULES)
        else:
            checks.between("variance_power", self.variance_power)
        for name in ("prior_power", "likelihood_weight"):
            if getattr(self, name) != 0:
                checks.between(name, getattr(self, name))
        checks.whole("confirmations", self.confirmations)

    def _solve(self, task: Task) -> Asking[Solution]:
        learnt = yield from learn(GPVCSteps(self, task))
        rule, estimate = learnt.fitted.rule, learnt.estimate
        assert estimate.second
        second = estimate.second.pooled.log_evidence
        pooled = sample_surrogate(task, rule.log_likelihood)
        doubts = sampler_doubts(pooled)
        if (depth := min(second, rule.log_evidence) - rule.top) < np.log(_LEAST_EVIDENCE):
            doubts += (
                f"GPVC is out of its depth: the evidence is about {np.exp(depth):.0e} of the peak "
                f'likelihood, and it needs {_LEAST_EVIDENCE:.0e}. Use method="emulator" or "pboq".',
            )
        if not task.runs.affordable and not estimate.settled:
            doubts += (f'{task.runs.shortfall} Or use method="emulator" or "pboq".',)
        grid = np.linspace(-5, 5, 401)
        error = max(estimate.error, abs(second - rule.log_evidence))
        return Solution(
            pooled.points, rule.log_evidence, error, doubts, marginals=(grid, rule.marginals(grid))
        )


class Fitted(NamedTuple):
    runs: Points
    rule: Quadrature


@dataclass(frozen=True, kw_only=True)
class ClosedForm(Estimate):
    streak: int
    """Rounds in a row that have met the tolerance."""
    second: _CrossCheck | None = None


class GPVCSteps(ScalarSteps[GPVC, Fitted, ClosedForm]):
    def start(self) -> Asking[Fitted]:
        dim = self.task.problem.dim
        refuse_many_inputs("gpvc", dim)
        size = self.settings.initial or likelihood_design_size(dim)
        runs = yield from first_points(self.task, size)
        return Fitted(runs, Quadrature.fit(runs.u, runs.log_likelihood))

    def locate(self, fitted: Fitted, validation: Validation, last: ClosedForm | None) -> ClosedForm:
        rule, tolerance = fitted.rule, self.settings.tolerance
        cov = np.sqrt(rule.evidence_variance) / rule.evidence
        hopeless = rule.evidence < _LEAST_EVIDENCE and cov < 10 * tolerance
        streak = (last.streak if last else 0) + 1 if cov < tolerance or hopeless else 0
        return ClosedForm(log=rule.log_evidence, error=cov, streak=streak)

    def stop(self, fitted: Fitted, found: ClosedForm, validation: Validation) -> ClosedForm:
        steady, (runs, rule) = found.streak >= self.settings.confirmations, fitted
        if not steady and self.task.runs.affordable:
            return found
        second = _CrossCheck.of(self.task, runs)
        settled = steady and second.agrees(self.task, rule, self.settings.tolerance)
        out_of_depth = second.pooled.log_evidence - rule.top < np.log(_LEAST_EVIDENCE)
        return replace(found, settled=settled, abandoned=out_of_depth, second=second)

    def select(self, fitted: Fitted, found: ClosedForm) -> Array:
        """The best of the candidates, each as if those before it had given what was expected."""
        (runs, rule), settings, rng = fitted, self.settings, self.task.rng
        if found.second:
            return found.second.batch(self.task, rule)
        power = settings.variance_power
        power = max(1, _SCHEDULES[power](len(runs))) if isinstance(power, str) else power
        weights = power, settings.prior_power, settings.likelihood_weight
        near = runs.u[rng.choice(len(runs), _CANDIDATES, p=normalised(runs.log_likelihood / 4))]
        near = near + rng.standard_normal(near.shape) * rule.kriging.lengths.clip(max=1)
        u = np.concatenate([near, 1.3 * rng.standard_normal(near.shape)])
        chosen: list[int] = []
        for _ in range(self.task.batch_size):
            values = values_of(QuadratureVariance(rule, _VARIANCES[settings.learning], *weights), u)
            values[chosen] = -np.inf
            chosen.append(values.argmax())
            rule = rule.believing(u[chosen[-1:]])
        return u[chosen]

    def validate(
        self, fitted: Fitted, found: ClosedForm, fresh: Points, validation: Validation
    ) -> Validation:
        return validation  # the cross-check takes the place of validation runs

    def refit(self, fitted: Fitted, found: ClosedForm, table: Table) -> Fitted:
        runs = known_points(table)
        return Fitted(runs, Quadrature.fit(runs.u, runs.log_likelihood, fitted.rule))


@dataclass(frozen=True)
class _CrossCheck:
    """A surrogate of the log-likelihood, from the same runs."""

    learnt: LearntLikelihood
    candidates: Candidates
    pooled: Pooled

    @classmethod
    def of(cls, task: Task, runs: Points) -> _CrossCheck:
        learnt = LearntLikelihood.fit(runs, task.problem)
        pooled = sample_surrogate(replace(task, draws=1000, chains=2), learnt.log_likelihood)
        return cls(learnt, find_candidates(task, learnt), pooled)

    def agrees(self, task: Task, rule: Quadrature, tolerance: float) -> bool:
        """On the moments too: a tail may hardly move the evidence, and yet decide an sd."""
        draws = self.pooled.points
        x = task.problem.to_physical(draws.u)
        weights = normalised(rule.log_likelihood(draws.u) - draws.log_likelihood)
        mean, covariance = moments(zscore(x[:, np.ptp(x, axis=0) > 0]), weights)
        return bool(
            self.candidates.error < _MOST_SECOND_ERROR
            and abs(self.pooled.log_evidence - rule.log_evidence) < tolerance
            and np.abs(mean).max() < _MOST_SHIFT
            and np.abs(np.sqrt(covariance.diagonal()) - 1).max() < _MOST_STRETCH
        )

    def batch(self, task: Task, rule: Quadrature) -> Array:
        """Where it is itself unsure, or else where the two differ."""
        if self.candidates.error >= _MOST_SECOND_ERROR:
            return self.candidates.batch(task, task.batch_size)
        # The candidates follow prior x the highest plausible likelihood.
        u, learnt = self.candidates.points[:, -task.problem.dim :], self.learnt
        median, highest = (np.exp(learnt.log_likelihood(u, s) - rule.top) for s in (0, PLAUSIBLE))
        weights = (np.abs(rule.likelihood(u) - median) / highest.clip(TINY, 1)).clip(max=1)
        weights *= leverage(task.problem.to_physical(u), median / highest.clip(TINY))
        return u[choose(learnt.surrogate, tensor(u), weights, task.batch_size, task.rng)]
