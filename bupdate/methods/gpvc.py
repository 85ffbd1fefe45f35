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

import numpy as np
from scipy.stats import zscore

from bupdate import checks
from bupdate.methods.base import Solution, Task, out_of_budget, sampler_doubts
from bupdate.methods.belief import Belief
from bupdate.methods.finish import sample_surrogate
from bupdate.methods.learning import Learner, choose, explore, leverage, refuse_many_inputs
from bupdate.methods.pboq import Survey, survey_of
from bupdate.points import Array, Asking, Points
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.weights import log_normal, normalised
from bupdate.surrogate.quadrature import Quadrature

_SCHEDULES = {"sqrt": np.sqrt, "log": np.log}
_LEAST_EVIDENCE = 1e-4  # over the peak likelihood: the limit that the paper's authors state
_MOST_SECOND_ERROR = 0.3


@dataclass(frozen=True, kw_only=True)
class GPVC(Learner):
    """Evidence and marginals in closed form, for few parameters and a broad likelihood.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 8, or two for each parameter and 4 more.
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
        checks.one_of("learning", self.learning, ("gpvc", "gus"))
        if isinstance(self.variance_power, str):
            checks.one_of("variance_power", self.variance_power, _SCHEDULES)
        else:
            checks.between("variance_power", self.variance_power)
        for name in ("prior_power", "likelihood_weight"):
            if getattr(self, name) != 0:
                checks.between(name, getattr(self, name))
        checks.whole("confirmations", self.confirmations)

    def _solve(self, task: Task) -> Asking[Solution]:
        refuse_many_inputs(self._name, task.problem.dim)
        runs = yield from explore(task, self.initial or max(8, 2 * task.problem.dim + 4))
        rule, streak = Quadrature.fit(runs.u, runs.log_likelihood), 0
        while True:
            cov = np.sqrt(rule.evidence_variance) / rule.evidence
            task.driver.note(rule.log_evidence, cov)
            hopeless = rule.evidence < _LEAST_EVIDENCE and cov < 10 * self.tolerance
            streak = streak + 1 if cov < self.tolerance or hopeless else 0
            if streak >= self.confirmations or not task.driver.affordable:
                second = _SecondOpinion.of(task, runs)
                agreed = second.agrees(task, rule, self.tolerance)
                out_of_depth = second.pooled.log_evidence - rule.top < np.log(_LEAST_EVIDENCE)
                if agreed or out_of_depth or not task.driver.affordable:
                    settled = agreed and streak >= self.confirmations
                    return _conclude(task, rule, cov, second.pooled.log_evidence, settled)
                batch = second.batch(task, rule)
            else:
                batch = self._choose(task, rule, runs)
            runs += yield batch
            rule = Quadrature.fit(runs.u, runs.log_likelihood, rule)

    def _choose(self, task: Task, rule: Quadrature, runs: Points) -> Array:
        """The best of candidates across the prior and around the runs."""
        dim, power = task.problem.dim, self.variance_power
        power = max(1, _SCHEDULES[power](len(runs))) if isinstance(power, str) else power
        weights = np.exp((runs.log_likelihood - rule.top) / 4)
        near = runs.u[task.rng.choice(len(runs), 1500, p=weights / weights.sum())]
        near = near + task.rng.standard_normal(near.shape) * rule.kriging.lengths.clip(max=1)
        u = np.concatenate([near, 1.3 * task.rng.standard_normal((1500, dim))])
        bonus = self.prior_power * log_normal(u) + self.likelihood_weight * rule.likelihood(u)
        batch = []
        for _ in range(task.batch_size):
            variance = (
                rule.contribution(u) if self.learning == "gpvc" else rule.likelihood_variance(u)
            )
            best = (power * np.log(np.abs(variance) + 1e-300) + bonus).argmax()  # (22)
            batch.append(u[best])
            rule, bonus[best] = rule.believing(u[best, None]), -np.inf
        return np.array(batch)


@dataclass(frozen=True)
class _SecondOpinion:
    """A surrogate of the log-likelihood, from the same runs."""

    belief: Belief
    survey: Survey
    pooled: Pooled

    @classmethod
    def of(cls, task: Task, runs: Points) -> _SecondOpinion:
        belief = Belief.of(runs, task.problem.uniform)
        pooled = sample_surrogate(replace(task, draws=1000, chains=2), belief.log_likelihood)
        return cls(belief, survey_of(task, belief), pooled)

    def agrees(self, task: Task, rule: Quadrature, tolerance: float) -> bool:
        """On the moments too: a tail may hardly move the evidence, and yet decide an sd."""
        draws = self.pooled.points
        weights = normalised(np.log(rule.likelihood(draws.u) + 1e-300) - draws.log_likelihood)
        x = task.problem.to_physical(draws.u)
        x = zscore(x[:, np.ptp(x, axis=0) > 0])
        mean = weights @ x
        sd = np.sqrt(weights @ (x - mean) ** 2)
        return bool(
            self.survey.error < _MOST_SECOND_ERROR
            and abs(self.pooled.log_evidence - rule.log_evidence) < tolerance
            and np.abs(mean).max() < 0.12
            and np.abs(sd - 1).max() < 0.08
        )

    def batch(self, task: Task, rule: Quadrature) -> Array:
        """Where it is itself unsure, or else where the two differ."""
        u, weights = self.survey.u, self.survey.weights  # u follow prior x the highest plausible L
        if self.survey.error < _MOST_SECOND_ERROR:
            median, highest = (np.exp(self.belief.log_likelihood(u, s) - rule.top) for s in (0, 3))
            weights = (np.abs(rule.likelihood(u) - median) / highest.clip(1e-300, 1)).clip(max=1)
            weights *= leverage(task.problem.to_physical(u), median / highest.clip(1e-300))
        return choose(self.belief.surrogate, u, weights, task.batch_size, task.rng)


def _conclude(task: Task, rule: Quadrature, cov: float, second: float, settled: bool) -> Solution:
    """`second` is the log evidence in the second opinion."""
    pooled = sample_surrogate(task, lambda u: np.log(rule.likelihood(u) + 1e-300))
    doubts = sampler_doubts(pooled, "The posterior may be too thin or too scattered for GPVC.")
    if (depth := min(second, rule.log_evidence) - rule.top) < np.log(_LEAST_EVIDENCE):
        doubts += (
            f"GPVC is out of its depth: the evidence is about {np.exp(depth):.0e} of the peak "
            f'likelihood, and it needs {_LEAST_EVIDENCE:.0e}. Use method="emulator" or "pboq".',
        )
    if not task.driver.affordable and not settled:
        doubts += (f'{out_of_budget(task)} Or use method="emulator" or "pboq".',)
    grid = np.linspace(-5, 5, 401)
    error = max(cov, abs(second - rule.log_evidence))
    return Solution(
        pooled.points, rule.log_evidence, error, doubts, marginals=(grid, rule.marginals(grid))
    )
