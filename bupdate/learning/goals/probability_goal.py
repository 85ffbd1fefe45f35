"""The probability that g <= 0 under every member, given the data if there are any.

Where the solver fails, nothing shows that the structure is safe. So that counts as failure.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from bupdate.core.numerics import HUGE, TINY, bounded, rms
from bupdate.core.points import Array, Asking
from bupdate.learning.design import BALL_RADIUS, Design, ball_design
from bupdate.learning.emulator.eligibility import marked
from bupdate.learning.emulator.emulation import Frames
from bupdate.learning.emulator.first_runs import first_runs
from bupdate.learning.emulator.influence import MOST_NUDGES
from bupdate.learning.ensemble import Aim, Emulation, Ensemble, Focus
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import Answers, Effort, Goal
from bupdate.learning.goals.integrator import MOST_LOG_RATIO, Failures, Integrator
from bupdate.learning.goals.members import DRAWN_IN
from bupdate.learning.goals.posterior_goal import PosteriorGoal, Posteriors
from bupdate.learning.likelihood.first_points import known_points
from bupdate.learning.loop import MOST_ERROR
from bupdate.learning.reliability.limit_states import (
    depth_of,
    require_values,
    shows_failure,
    stored_reach_the_tails,
)
from bupdate.model.marked import Marked
from bupdate.sampling.weights import normalised, resample

TOLERANCE_IN_SDS = 2.5
"""A probability is wanted within its tolerance, so its error is held to this part of that."""
_SAMPLES_A_PARTICLE = 100  # of importance sampling, for each that a posterior would have
_FOCI = 3
_POSTERIOR_KNOWN = 1.0  # an error, below which the failure region is looked for
_CANDIDATES = 400  # for exploration


@dataclass(frozen=True, kw_only=True)
class Probabilities(Answers):
    failures: Failures
    given: Posteriors | None = None

    @property
    def posterior(self) -> Answers | None:
        return self.given


@dataclass(frozen=True)
class ProbabilityGoal(Goal):
    site: str

    @cached_property
    def problem(self) -> Marked:
        return marked(self.task.problem)

    @property
    def integrator(self) -> Integrator:
        return Integrator(self.task, self.site, self.has_data)

    @property
    def design(self) -> Design:
        return PosteriorGoal(self.task).design if self.has_data else ball_design

    def reads(self, u: Tensor, outputs: Tensor) -> Tensor:
        return self.problem.assess(self.site, u, outputs).sum(dim=1)

    def first_runs(self, problem: Marked, frames: Frames, size: int | None) -> Asking[object]:
        stored = self.has_data or stored_reach_the_tails(self.task.runs.table, size or 0)
        return first_runs(self.task, problem, frames, size, self.design, stored)

    def first_aim(self) -> Aim:
        runs = self.problem.whole(known_points(self.task.runs.table))
        g = self.problem.limit_state(self.site, runs)
        known = require_values(self.site, g) if self.problem.groups else np.isfinite(g)
        nearest = runs[known][np.argsort(np.abs(g[known]))[:_FOCI]]
        focus = PosteriorGoal(self.task).first_aim().focus if self.has_data else None
        return self._aim(focus or Focus(nearest.u, nearest.outputs), g[known].std() / 10)

    def solve(self, ensemble: Ensemble, effort: Effort) -> Answers:
        emulation, posteriors = ensemble.emulation, None
        if self.has_data:
            posteriors = PosteriorGoal(self.task).solve(ensemble, effort)
            if posteriors.error > _POSTERIOR_KNOWN and self.task.runs.affordable:
                return replace(posteriors, log=np.nan)
        logs = posteriors.log_evidences if posteriors else np.zeros(ensemble.size)
        times = 1 if emulation.members_overlap or not posteriors else DRAWN_IN
        near, logs = ensemble.drawn_in(times), logs[0] + (logs - logs[0]) / times
        failures = self.integrator.failures(near, logs, _SAMPLES_A_PARTICLE * effort.particles)
        answers = self._compared(emulation, failures, times)
        if not posteriors:
            return answers
        # The posterior keeps its share of the runs, and its place in the fit.
        share = np.clip(posteriors.error / (posteriors.error + answers.error + TINY), 0.1, 0.75)
        foci = zip(answers.aim.focus, posteriors.aim.focus)
        return replace(
            answers,
            error=max(answers.error, posteriors.error),
            u=np.r_[answers.u, posteriors.u],
            stakes=np.r_[(1 - share) * answers.stakes, share * posteriors.stakes],
            aim=answers.aim._replace(focus=Focus(*map(np.concatenate, foci))),
            obstacle=posteriors.obstacle or answers.obstacle,
            given=posteriors,
        )

    def exploring(self, answers: Answers, size: int) -> int:
        if answers.obstacle is Finding.LEVEL_RESPONSE:
            return PosteriorGoal(self.task).exploring(answers, size)
        return 0 if self.has_data else super().exploring(answers, size)

    def unexplored(self, answers: Answers) -> Array:
        """Return points in all directions, about as far out as the failures that are known."""
        if answers.obstacle is Finding.LEVEL_RESPONSE:
            return PosteriorGoal(self.task).unexplored(answers)
        radius = min(answers.stakes @ np.linalg.norm(answers.u, axis=1), BALL_RADIUS)
        u = self.task.rng.standard_normal((_CANDIDATES, self.problem.dim))
        radius *= self.task.rng.uniform(0.8, 1.1, (_CANDIDATES, 1))
        return radius * u / np.linalg.norm(u, axis=1, keepdims=True)

    def _compared(self, emulation: Emulation, failures: Failures, times: int) -> Probabilities:
        u, g, logs = failures.u, failures.g[0], failures.log_probabilities
        fails = logs > -HUGE / 2
        weights = normalised(bounded(failures.log_weights[0]))
        depth = depth_of(np.where(np.isfinite(g), g, 0), weights * np.isfinite(g) * (g <= 0))
        if not fails.any():
            depth = float(np.abs(g).min() or 1.0)
        # Runs that only confirm go near the limit state, where a miss would matter.
        near = normalised(np.log(weights + TINY) - 5 * bounded(np.abs(g) / depth))
        terms = np.exp((failures.log_terms - max(logs[0], logs.max() - MOST_LOG_RATIO)).clip(max=0))
        stakes = np.sqrt(np.mean((terms[1:] - terms[0]) ** 2, axis=0)) + 0.02 * near
        ratios = (logs[1:] - logs[0]).clip(-MOST_LOG_RATIO, MOST_LOG_RATIO)
        obstacle: Finding | None
        if not fails.any():
            obstacle = Finding.NO_FAILURE_EXPECTED
        else:
            has_failed = shows_failure(self.task, self.site) or not emulation.calls
            obstacle = None if has_failed and fails[0] else Finding.NO_FAILURE_SEEN
        foci = u[resample(near, _FOCI, self.task.rng)]
        return Probabilities(
            log=float(max(logs[0], np.log(TINY))),
            error=min(TOLERANCE_IN_SDS * times * rms(ratios), MOST_ERROR),
            u=u,
            stakes=stakes / stakes.sum(),
            aim=self._aim(Focus(foci, emulation.outputs(foci)), depth),
            obstacle=obstacle,
            failures=failures,
        )

    def _aim(self, focus: Focus, scale: float) -> Aim:
        """An error of `scale` in g is to matter as much as one of an sd in the data."""

        def measure(u: Array, outputs: Array) -> Array:
            log_likelihood, g = self.problem.assess(self.site, u, outputs).T
            return log_likelihood - np.nan_to_num((g - g[0]) / (scale or 1.0)) ** 2 / 2

        return Aim(focus, measure, logs=not self._is_an_output(focus.u[0], focus.outputs[0]))

    def _is_an_output(self, u: Array, outputs: Array) -> bool:
        """Say whether g is zero when some outputs are. In logarithms, those could never fail."""
        blocks = np.array_split(np.arange(len(outputs)), min(len(outputs), MOST_NUDGES))
        zeroed = np.tile(outputs, (len(blocks) + 1, 1))
        for row, block in zip(zeroed, [*blocks, slice(None)]):
            row[block] = 0
        return bool((self.problem.assess(self.site, u[None], zeroed)[:, 1] == 0).any())
