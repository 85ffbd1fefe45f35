"""Parallel Bayesian optimisation and quadrature (Kitahara, Dang and Beer 2023).

The BUS limit state is g = log Phi(u_0) - log c - log L (equation 14). Its first term is known,
so the Gaussian process is put on log L alone. Each round then

1. runs subset simulation down to the region where g <= 0 is still plausible;
2. while c may yet change, weights those samples by expected improvement (24), and after that by
   their contribution to the variance of the failure probability (38);
3. clusters them by weighted k-means (algorithm 1) and runs one point of each cluster;
4. stops once that variance is small (39), the validation runs were predicted well, and the
   surrogate is sure of the final draws.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import numpy as np

from bupdate.core.errors import SettingError
from bupdate.core.points import Array, Asking, Points
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.emulator.eligibility import refuse_many_inputs
from bupdate.learning.ensemble import Aim
from bupdate.learning.ensemble_loop.conclusion import posterior_of
from bupdate.learning.ensemble_loop.steps import EnsembleSteps, Fits
from bupdate.learning.ensemble_loop.surrogates import NETWORKS
from bupdate.learning.final_sampling import examined_draws, sample_surrogate
from bupdate.learning.goals.posterior_goal import PosteriorGoal
from bupdate.learning.likelihood.candidates import Candidates, candidates_among, find_candidates
from bupdate.learning.likelihood.first_points import (
    first_points,
    known_points,
    likelihood_design_size,
)
from bupdate.learning.likelihood.likelihood_emulation import LikelihoodEmulation
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.learning.loop import (
    MOST_ERROR,
    LearningSettings,
    Learnt,
    ScalarSteps,
    has_stalled,
    learn,
    weighting_budget,
)
from bupdate.learning.stopping import confirmed
from bupdate.learning.validation import Validation
from bupdate.methods.pboq_published import learn_as_published
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.surrogate.custom import Fit, rehearse
from bupdate.surrogate.feasibility import margin_of
from bupdate.task import Method, Solution, Task, sampler_doubts

_LEAST_CHOSEN = 6  # runs after the first design; a fit to fewer is too sure of its tails
_LIKELY = 0.5  # standard deviations of optimism, for where the posterior is expected to be


@dataclass(frozen=True, kw_only=True)
class PBOQ(LearningSettings, Method):
    """Parallel Bayesian optimisation and quadrature, which learns only the log-likelihood.

    Args:
        batch_size: Runs in each round. By default at least 4, and the number of workers, and
            more as a hard analysis goes on.
        initial: Runs in the first design. By default 7, or two for each parameter and 3 more.
        tolerance: The surrogate's error in the log evidence at which to stop.
        surrogate: `fit(train_X, train_Y)`, which returns a fitted BoTorch model to use in place of
            ours. `train_X` (n, d) lies in the unit cube. `train_Y` (n, 1) is the log-likelihood
            less its best, compressed far below that. It is first tried on made-up values.
            The analysis keeps to it, and does not go on to networks or to weighting real runs.
    """

    # A store knows an analysis by the repr of its settings, where a function has only an address.
    surrogate: Fit | None = field(default=None, repr=False)

    _name = "pboq"
    _streams: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.surrogate is not None and (
            not callable(self.surrogate) or hasattr(self.surrogate, "posterior")
        ):
            raise SettingError(
                "surrogate must be a function, fit(train_X, train_Y), that returns a fitted "
                f"BoTorch model, not {self.surrogate!r:.80}."
            )

    @classmethod
    def published(cls, *, batch_size: int = 4) -> PBOQ:
        """The paper's Gaussian process, first design and stopping rules."""
        return PublishedPBOQ(batch_size=batch_size, initial=10, tolerance=0.1)

    def _solve(self, task: Task) -> Asking[Solution]:
        steps = PBOQSteps(self, task)
        stalled = has_stalled(task, task.problem.dim)
        learnt = yield from (learn(steps) if self.surrogate else learn(steps, stalled))
        if learnt.estimate.settled or not task.runs.affordable:
            return _conclude(task, learnt, steps.shortfall(learnt.estimate))

        def networks(table: Table, aim: Aim, previous: Fits) -> Fits:
            return {
                NETWORKS: LikelihoodEmulation.fit(task.problem, table, aim, previous.get(NETWORKS))
            }

        last_resort = EnsembleSteps(self, task, PosteriorGoal(task), networks)
        return posterior_of(last_resort, (yield from learn(last_resort)))

    def _points_allowed(self, problem: Problem) -> int:
        return super()._points_allowed(problem) if self.surrogate else weighting_budget(problem)


@dataclass(frozen=True, kw_only=True)
class PublishedPBOQ(PBOQ):
    """Made by `PBOQ.published()`. Its `tolerance` is the paper's epsilon_2."""

    _streams = False

    def _solve(self, task: Task) -> Asking[Solution]:
        learnt = yield from learn_as_published(task, self)
        return _conclude(task, learnt, "" if task.runs.affordable else task.runs.shortfall)

    _points_allowed = LearningSettings._points_allowed


class PBOQSteps(ScalarSteps[PBOQ, LearntLikelihood, Candidates]):
    @property
    def initial(self) -> int:
        return self.settings.initial or likelihood_design_size(self.task.problem.dim)

    def start(self) -> Asking[LearntLikelihood]:
        problem, custom = self.task.problem, self.settings.surrogate
        refuse_many_inputs("pboq", problem.dim)
        if custom:
            rehearse(custom, self.initial, problem.dim)
        runs = yield from first_points(self.task, self.initial)
        return LearntLikelihood.fit(runs, problem, None, custom)

    def locate(
        self, learnt: LearntLikelihood, validation: Validation, last: Candidates | None
    ) -> Candidates:
        return find_candidates(self.task, learnt, validation.surprise)

    def stop(
        self, learnt: LearntLikelihood, found: Candidates, validation: Validation
    ) -> Candidates:
        task, tolerance = self.task, self.settings.tolerance
        enough = len(learnt.runs) > self.initial + _LEAST_CHOSEN
        if not (enough and found.error < tolerance and validation.passes(tolerance)):
            return found
        examine = partial(candidates_among, task, learnt)
        return confirmed(task, found, tolerance, learnt.log_likelihood, examine)

    def batch_size(self, found: Candidates) -> int:
        """A user's surrogate has a small budget, which growing batches would spend too soon."""
        return self.task.batch_size if self.settings.surrogate else super().batch_size(found)

    def select(self, learnt: LearntLikelihood, found: Candidates) -> Array:
        u, runs = self._batch(learnt, found), self.task.runs
        purpose = Purpose(Reason.ACQUISITION, "", found.error, len(runs.table.points))
        runs.intend(u, [purpose] * len(u))
        return u

    def _batch(self, learnt: LearntLikelihood, found: Candidates) -> Array:
        """While much is plausible, half of the runs go where the posterior is expected to be."""
        task, size = self.task, self.batch_size(found)
        if found.error < found.surprise:
            return found.batch(task, size)
        near = (size + len(learnt.runs) % 2) // 2
        shares = (find_candidates(task, learnt, sds=_LIKELY), near), (found, size - near)
        return np.concatenate([candidates.batch(task, size) for candidates, size in shares if size])

    def validate(
        self, learnt: LearntLikelihood, found: Candidates, fresh: Points, validation: Validation
    ) -> Validation:
        return learnt.validated(self.task, fresh, validation)

    def refit(self, learnt: LearntLikelihood, found: Candidates, table: Table) -> LearntLikelihood:
        runs = known_points(table)
        return LearntLikelihood.fit(runs, self.task.problem, learnt, self.settings.surrogate)


def _conclude(
    task: Task, outcome: Learnt[LearntLikelihood, Candidates, Validation], shortfall: str
) -> Solution:
    """Sample the surrogate. Subset simulation is too noisy to give the evidence itself."""
    learnt, estimate = outcome.fitted, outcome.estimate
    pooled = examined_draws(task, estimate) or sample_surrogate(
        task, learnt.log_likelihood, estimate.hint, estimate.error < MOST_ERROR
    )
    doubts = sampler_doubts(pooled)
    if not estimate.settled:
        doubts += (
            f"{shortfall} The log-likelihood is not yet learnt. It is often much rougher than the "
            "simulator's outputs, which "
            'method="emulator" learns for a simulator marked with @bupdate.simulator.'.strip(),
        )
    fails = (lambda u: margin_of(learnt.feasibility, u) < 0) if learnt.runs.failed.any() else None
    log_se = float(np.hypot(pooled.log_se, estimate.error))
    notes = (outcome.validation.describe(),)
    return Solution(pooled.points, pooled.log_evidence, log_se, doubts, notes, fails=fails)
