"""The loop's five steps for a forward analysis: the runs go where its sites are unsure, or extreme.

There is no likelihood to follow, so the candidates are the draws themselves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from bupdate.core.points import Array, Asking, Points
from bupdate.learning.acquisition import boundary_doubt
from bupdate.learning.design import farthest
from bupdate.learning.emulator.eligibility import (
    emulable,
    emulated_inputs,
    in_subspace,
    input_frames,
)
from bupdate.learning.emulator.emulation import Emulation, Focus, Frames
from bupdate.learning.emulator.first_runs import first_runs, known_runs
from bupdate.learning.emulator.locating import Samples
from bupdate.learning.emulator.predictions import Predictions
from bupdate.learning.emulator.selecting import spread_over
from bupdate.learning.loop import MOST_ERROR, LearningSettings, Steps
from bupdate.learning.subspace.reduced import Reduced
from bupdate.learning.subspace.rounds import Fit, SubspaceSteps
from bupdate.learning.validation import Validation
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.sampling.weights import even

Fitted = Emulation | Fit

_CANDIDATES, _CHOICES = 1000, 8  # in each round; and for each point of the first design
_LENIENCE = 3.0  # on the tolerance, so that 0.1 allows a tenth of a site's sd at each draw
_LEAST_CHECKS, _MOST_CHECKS = 6, 24  # fresh runs, and three more for each input
_FOCI = 4


@dataclass(frozen=True)
class ForwardSteps(Steps[LearningSettings, Fitted, Samples]):
    draws: Array
    """(n, d)"""

    @cached_property
    def problem(self) -> Marked:
        return emulable(self.task.problem)

    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(
            self.problem, self.task.predict or (*self.problem.predicted_sites.shapes,)
        )

    @cached_property
    def _checks(self) -> int:
        inputs = _MOST_CHECKS if in_subspace(self.problem) else emulated_inputs(self.problem)
        return min(-(-(_LEAST_CHECKS + 3 * inputs) // self.problem.sharing), _MOST_CHECKS)

    def start(self) -> Asking[Fitted]:
        task, problem = self.task, self.problem
        if in_subspace(problem):
            steps = SubspaceSteps(
                self.settings, task, lambda _, u, y: 0 * y[:, 0], None, self._design
            )
            return (yield from steps.start())
        frames = input_frames(problem, task.rng)
        yield from first_runs(task, problem, frames, self.settings.initial, self._design)
        return self._emulation(frames, task.runs.table, None, None)

    def locate(self, fitted: Fitted, validation: Validation, last: Samples | None) -> Samples:
        u, emulator = self.task.rng.permutation(self.draws)[:_CANDIDATES], emulator_of(fitted)
        across = boundary_doubt(margins(fitted, u))
        samples = Samples(
            log=np.nan,
            error=across.mean(),
            hint=u,
            u=u,
            share=even(len(u)),
            weights=across + 1e-3,
            typical=-np.inf,
            focus=Focus(u[:_FOCI], emulator.outputs(u[:_FOCI])),
        )
        samples = self.predictions.weighed(emulator, samples)
        return replace(samples, error=min(samples.error / _LENIENCE, MOST_ERROR))

    def stop(self, fitted: Fitted, found: Samples, validation: Validation) -> Samples:
        checked = self.predictions.checks >= self._checks or not self.problem.groups
        return replace(found, settled=checked and found.error < self.settings.tolerance)

    def select(self, fitted: Fitted, found: Samples) -> Array:
        """At first most go to the outermost draws, for a sure emulator may have missed a kink."""
        size, rng = min(self.batch_size(found), len(found.u)), self.task.rng
        if isinstance(fitted, Fit):
            chances = found.weights / found.weights.sum() + found.share
            return rng.choice(found.u, size, False, chances / 2)
        outer = 3 * size // 4 if self.predictions.checks < self._checks else 0
        weights = found.weights * (ndtr(fitted.reach(found.u)) + 1e-3)
        batch = spread_over(self.task, fitted, found.u, weights, size - outer)
        u = self.draws[np.minimum(fitted.margin(self.draws), fitted.reach(self.draws)) > 0]
        taken = fitted.coordinates(np.r_[self.task.runs.table.points.u, batch])
        return np.r_[batch, u[farthest(fitted.coordinates(u), taken, outer)]] if len(u) else batch

    def validate(
        self, fitted: Fitted, found: Samples, fresh: Points, validation: Validation
    ) -> Validation:
        self.predictions.check(emulator_of(fitted), self.problem.whole(fresh))
        return validation

    def refit(self, fitted: Fitted, found: Samples, table: Table) -> Fitted:
        if isinstance(fitted, Fit):
            return Fit(fitted.training.fit(table), fitted.training)
        return self._emulation(fitted.frames, table, fitted, found)

    def _design(self, size: int, dim: int, rng: np.random.Generator) -> Array:
        some = rng.permutation(self.draws)[: _CHOICES * size]
        return some[np.unique(farthest(some, self.task.runs.table.points.u, size))]

    def _emulation(
        self, frames: Frames, table: Table, last: Emulation | None, found: Samples | None
    ) -> Emulation:
        """The first fit favours no output, for the sites' spreads are not yet known."""
        runs, made = known_runs(table, self.problem, frames), self.problem.whole(table.points)
        focus, measure = Focus(made.u[:1], made.outputs[:1]), lambda u, y: np.zeros(len(u))
        if last and found:
            focus, aimed = self.predictions.aims(last, found)
            measure = aimed or measure
        return Emulation.fit(self.problem, frames, runs, focus, last, measure, everywhere=True)


def emulator_of(fitted: Fitted) -> Emulation | Reduced:
    return fitted.reduced if isinstance(fitted, Fit) else fitted


def margins(fitted: Fitted, u: Array) -> Array:
    """(n,) below zero where the solver is thought to fail, unless failures are missing."""
    if not isinstance(fitted, Fit):
        return fitted.margin(u)
    boundary = fitted.reduced.boundary
    return boundary.margin(fitted.reduced.coordinates(u)) if boundary else np.full(len(u), np.inf)
