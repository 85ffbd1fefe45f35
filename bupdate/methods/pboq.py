"""Parallel Bayesian optimisation and quadrature (Kitahara, Dang and Beer 2023).

The BUS limit state is g = log Phi(u_0) - log c - log L (equation 14). Its first term is known,
so the Gaussian process is put on log L alone. Each round then

1. runs subset simulation down to the region where g <= 0 is still plausible;
2. while c may yet change, weights those samples by expected improvement (24), and after that by
   their contribution to the variance of the failure probability (38);
3. clusters them by weighted k-means (algorithm 1) and runs one point of each cluster;
4. stops once that variance is small (39), a fresh batch was predicted well, and the surrogate is
   sure of the final draws.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from bupdate.methods.base import Solution, Task, out_of_budget, sampler_doubts
from bupdate.methods.belief import Belief
from bupdate.methods.check import Check
from bupdate.methods.finish import (
    AUDIT_SLACK,
    MOST_AUDITED_SPREAD,
    Verdict,
    final_sample,
    sample_to_audit,
)
from bupdate.methods.learning import (
    PLAUSIBLE,
    Learner,
    boundary_doubt,
    choose,
    explore,
    leverage,
    refuse_many_inputs,
    with_stored_points,
)
from bupdate.points import Array, Asking, Points
from bupdate.sampling.asking import answer
from bupdate.sampling.bus import bus_limit_state
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.subset import subset
from bupdate.surrogate.botorch import expected_improvement
from bupdate.surrogate.learning import upvc
from bupdate.surrogate.likelihood import relevant_depth

_LEAST_CHOSEN = 6  # runs after the first design; a fit to fewer is too sure of its tails
_SAMPLES = 4000  # in each level of subset simulation


@dataclass(frozen=True, kw_only=True)
class PBOQ(Learner):
    """Learns the log-likelihood, and needs nothing else of the model.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 8, or two for each parameter and 4 more.
        tolerance: The surrogate's error in the log evidence at which to stop.
    """

    _name = "pboq"

    @classmethod
    def published(cls, *, batch_size: int = 4) -> PBOQ:
        """The paper's Gaussian process, first design and stopping rules."""
        from bupdate.methods.pboq_published import PublishedPBOQ

        return PublishedPBOQ(batch_size=batch_size, initial=10, tolerance=0.1)

    def _solve(self, task: Task) -> Asking[Solution]:
        return conclude(task, *(yield from self._learn(task)))

    def _learn(self, task: Task) -> Asking[tuple[Belief, Verdict]]:
        dim = task.problem.dim
        refuse_many_inputs(self._name, dim)
        initial = self.initial or max(8, 2 * dim + 4)
        runs = yield from explore(task, initial)
        belief, check = Belief.of(runs, task.problem.uniform), Check()
        while True:
            survey = survey_of(task, belief)
            error = survey.error * check.surprise
            enough = len(belief.runs) > initial + _LEAST_CHOSEN
            if enough and error < self.tolerance and check.passes(self.tolerance):
                pooled = sample_to_audit(task, belief.log_likelihood, survey.u[::4])
                audited = _audit(task, belief, pooled)
                if audited.error < AUDIT_SLACK * self.tolerance:
                    return belief, Verdict(error, check, True, survey.u[::4], pooled)
                survey, error = audited, audited.error
            task.driver.note(survey.log_evidence, error)
            if not task.driver.affordable:
                return belief, Verdict(error, check, False, survey.u[::4])
            batch = _next_batch(task, belief, survey)
            fresh, check = yield from run_and_check(task, belief, check, batch)
            runs = with_stored_points(task, belief.runs + fresh)
            belief = Belief.of(runs, task.problem.uniform, belief)


@dataclass(frozen=True)
class Survey:
    """Samples of where failure is plausible, and what they say of the evidence."""

    u: Array
    weights: Array
    log_evidence: float
    error: float


def survey_of(task: Task, belief: Belief, sds: float = PLAUSIBLE) -> Survey:
    def optimistic(augmented: Array) -> Points:
        return Points.of(augmented, belief.log_likelihood(augmented[:, 1:], sds))

    top, dim = belief.ceiling, belief.runs.u.shape[1]
    level = answer(subset(1 + dim, _SAMPLES, bus_limit_state, -top, task.rng), optimistic)
    u = level.points.u[:, 1:]
    mean, sd = belief.surrogate.latent(u)
    g = belief.surrogate.squash(log_ndtr(level.points.u[:, 0]) - level.threshold) - mean
    margin = belief.margin(u)
    failing = ndtr(-g / sd) * ndtr(margin)  # (29)
    doubt = upvc(g, sd) * ndtr(margin) + 1.6 * ndtr(-g / sd) * boundary_doubt(margin)
    doubt *= leverage(task.problem.to_physical(u), failing)
    improvement = expected_improvement(belief.surrogate, u) * ndtr(margin)
    probability = failing.mean() + 1e-300
    optimising = improvement.mean() > probability
    return Survey(
        u,
        improvement if optimising else doubt + upvc(g, sd + 0.02) / 100,
        level.log_probability + np.log(probability) - level.threshold,
        # For a small sd, the bound (32) is 1.6 times the mean sd of log L on the posterior.
        min((doubt.mean() / 1.6 + improvement.mean() * optimising) / probability, 10),
    )


def _audit(task: Task, belief: Belief, pooled: Pooled) -> Survey:
    """The surrogate's error on the draws that would be returned, which reach farther out."""
    u = pooled.points.u
    cut_off = belief.surrogate.median(u) - pooled.points.log_likelihood
    weights = (belief.surrogate.spread(u) + np.abs(cut_off)).clip(max=MOST_AUDITED_SPREAD)
    weights *= leverage(task.problem.to_physical(u), np.ones(len(u)))
    return Survey(u, weights, pooled.log_evidence, weights.mean())


def _next_batch(task: Task, belief: Belief, survey: Survey) -> Array:
    """While much is plausible, half of the runs go where the posterior is expected to be."""
    if survey.error < 1:
        return choose(belief.surrogate, survey.u, survey.weights, task.batch_size, task.rng)
    near = (task.batch_size + len(belief.runs) % 2) // 2
    shares = [(survey_of(task, belief, sds=0.5), near), (survey, task.batch_size - near)]
    return np.concatenate(
        [choose(belief.surrogate, s.u, s.weights, size, task.rng) for s, size in shares if size]
    )


def run_and_check(
    task: Task, belief: Belief, check: Check, batch: Array
) -> Asking[tuple[Points, Check]]:
    predicted, sd = belief.surrogate.median(batch), belief.surrogate.spread(batch)
    task.driver.expect(predicted, sd)
    fresh = yield batch
    floor = belief.top - relevant_depth(batch.shape[1])
    return fresh, check.after(predicted, sd, fresh.log_likelihood, floor)


def conclude(task: Task, belief: Belief, verdict: Verdict) -> Solution:
    """Sample the surrogate. Subset simulation is too noisy to give the evidence itself."""
    pooled = final_sample(task, belief.log_likelihood, verdict)
    doubts = sampler_doubts(pooled, "The posterior may be too thin or too scattered for PBOQ.")
    if not verdict.settled:
        advice = "" if task.driver.affordable else out_of_budget(task) + " "
        doubts += (
            f"{advice}The log-likelihood is not yet learnt. It is often much rougher than the "
            "simulator's outputs, which "
            'method="emulator" learns for a simulator marked with @bupdate.simulator.',
        )
    fails = (lambda u: belief.margin(u) < 0) if belief.runs.failed.any() else None
    log_se = float(np.hypot(pooled.log_se, verdict.error))
    return Solution(
        pooled.points, pooled.log_evidence, log_se, doubts, (verdict.check.describe(),), fails=fails
    )
