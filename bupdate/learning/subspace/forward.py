"""The loop's five steps for a forecast, in the directions that matter.

There is no likelihood to follow, so the candidates are the draws themselves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bupdate.core.points import Array, Asking, Points
from bupdate.learning.acquisition import boundary_doubt
from bupdate.learning.goals.forecast_goal import ForecastGoal
from bupdate.learning.goals.sites import AS_LOG_ERROR
from bupdate.learning.loop import MOST_ERROR, LearningSettings, ScalarSteps
from bupdate.learning.subspace.predictions import Predictions, Samples
from bupdate.learning.subspace.rounds import Fit, SubspaceSteps
from bupdate.learning.validation import Validation
from bupdate.runs.source import Table
from bupdate.sampling.weights import even

_CANDIDATES = 1000  # in each round
_CHECKS = 24  # fresh runs


@dataclass(frozen=True)
class ForwardSteps(ScalarSteps[LearningSettings, Fit, Samples]):
    goal: ForecastGoal

    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(self.goal.sites.problem, self.goal.sites.names)

    def start(self) -> Asking[Fit]:
        steps = SubspaceSteps(
            self.settings, self.task, lambda _, u, y: 0 * y[:, 0], None, self.goal.design
        )
        return steps.start()

    def locate(self, fitted: Fit, validation: Validation, last: Samples | None) -> Samples:
        u = self.task.rng.permutation(self.goal.draws)[:_CANDIDATES]
        across = boundary_doubt(margins(fitted, u))
        samples = Samples(
            log=np.nan,
            error=across.mean(),
            hint=u,
            u=u,
            share=even(len(u)),
            weights=across + 1e-3,
            typical=-np.inf,
        )
        samples = self.predictions.weighed(fitted.reduced, samples)
        return replace(samples, error=min(samples.error / AS_LOG_ERROR, MOST_ERROR))

    def stop(self, fitted: Fit, found: Samples, validation: Validation) -> Samples:
        checked = self.predictions.checks >= _CHECKS
        return replace(found, settled=checked and found.error < self.settings.tolerance)

    def select(self, fitted: Fit, found: Samples) -> Array:
        chances = found.weights / found.weights.sum() + found.share
        size = min(self.batch_size(found), len(found.u))
        return self.task.rng.choice(found.u, size, False, chances / 2)

    def validate(
        self, fitted: Fit, found: Samples, fresh: Points, validation: Validation
    ) -> Validation:
        self.predictions.check(fitted.reduced, self.predictions.problem.whole(fresh))
        return validation

    def refit(self, fitted: Fit, found: Samples, table: Table) -> Fit:
        return Fit(fitted.training.fit(table), fitted.training)


def margins(fitted: Fit, u: Array) -> Array:
    """Return (n,) values that are negative where the solver counts as failing."""
    boundary = fitted.reduced.boundary
    return boundary.margin(fitted.reduced.coordinates(u)) if boundary else np.full(len(u), np.inf)
