"""Surrogates of a limit state: of g itself, or of the simulator's outputs behind it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Asking
from bupdate.core.tensors import array, in_chunks, tensor
from bupdate.learning.design import BALL_RADIUS, ball_design
from bupdate.learning.emulator.eligibility import emulable, input_frames
from bupdate.learning.emulator.emulation import MOST_NUDGES, Emulation, Focus
from bupdate.learning.emulator.first_runs import first_runs, known_runs
from bupdate.learning.likelihood.first_points import known_points
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.surrogate.feasibility import Feasibility, margin_of
from bupdate.surrogate.protocol import Examples, Surrogate
from bupdate.surrogate.response import fit_response
from bupdate.surrogate.scaling import Inputs
from bupdate.task import Task

UPPER_SDS = 2
MOST_GAIN = 50  # in a log weight, so that it stays finite
_ANCHORS = 3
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
class DirectLimit:
    """A Gaussian process on g in standard normal space and, with data, another on log L."""

    site: str
    surrogate: Surrogate
    feasibility: Feasibility | None
    likelihood: LearntLikelihood | None

    @classmethod
    def start(cls, task: Task, site: str, size: int) -> Asking[DirectLimit]:
        needed = not _stored_reach_the_tails(task.runs.table, size)
        while needed and len(task.runs.table.points) <= size and task.runs.affordable:
            yield ball_design(task.beside_inspection(size), task.problem.dim, task.rng)
        return cls.fit(task, site, task.runs.table, None)

    @classmethod
    def given(cls, task: Task, site: str, size: int) -> Asking[DirectLimit]:
        """After the runs that learnt the posterior, which have not gone far from it."""
        runs = known_points(task.runs.table)
        best = runs.u[runs.log_likelihood.argmax()]
        yield best + ball_design(task.whole_batches(size // 2), len(best), task.rng) / 2
        return cls.fit(task, site, task.runs.table, None)

    @classmethod
    def fit(cls, task: Task, site: str, table: Table, previous: DirectLimit | None) -> DirectLimit:
        runs = known_points(table)
        runs = runs[~task.problem.ruled_out(runs.u)]
        problem, g = task.problem, task.problem.limit_state(site, runs)
        ran = _require_values(site, g)
        frames, focus = [Inputs.standard(problem.dim)], np.zeros((1, 1))
        earlier: Any = previous.surrogate if previous else None
        sensitivity = np.array([1 / _NOTICEABLE / (np.median(abs(g[ran])) or 1)])
        surrogate = fit_response(
            Examples(runs.u[ran], g[ran, None], frames, focus, sensitivity, False), earlier
        )
        likelihood = previous.likelihood if previous else None
        if problem.plan.observed:
            likelihood = LearntLikelihood.fit(runs[ran], problem, likelihood)
        return cls(site, surrogate, Feasibility.fit(runs.u, ran), likelihood)

    def refit(self, task: Task, table: Table, focus: Array, scale: float) -> DirectLimit:
        return self.fit(task, self.site, table, self)

    def predict(self, u: Array) -> LimitPrediction:
        def predict(u: Tensor) -> tuple[Tensor, Tensor]:
            g = self.surrogate.predict(u)
            return g.mean[:, 0], (g.sample(u.new_ones((len(u), 1))) - g.mean)[:, 0].abs()

        mean, sd = array(in_chunks(predict, self.surrogate.width, tensor(u)))
        logs = (self.log_likelihood(u, sds) for sds in (0, UPPER_SDS))
        return LimitPrediction(mean, sd, next(logs), next(logs), margin_of(self.feasibility, u))

    def log_likelihood(self, u: Array, sds: float = 0) -> Array:
        return self.likelihood.log_likelihood(u, sds) if self.likelihood else np.zeros(len(u))

    def coordinates(self, u: Array) -> Array:
        return u

    def correlation(self, u: Array) -> Array:
        return array(self.surrogate.predict(tensor(u)).correlation)


@dataclass(frozen=True)
class EmulatedLimit:
    """The model computes both g and log L from emulated outputs, so each run serves both."""

    site: str
    emulation: Emulation
    anchors: Array
    """Points on the posterior, where every later fit must stay accurate."""

    @classmethod
    def given(cls, task: Task, site: str, emulation: Emulation) -> EmulatedLimit:
        """After the `emulation` has learnt the posterior."""
        runs = task.runs.table.points
        limit = cls(site, emulation, runs.u[np.argsort(-runs.log_likelihood)[:_ANCHORS]])
        return limit.refit(task, task.runs.table, limit.anchors, 0.0)

    @classmethod
    def start(cls, task: Task, site: str, size: int) -> Asking[EmulatedLimit]:
        problem = emulable(task.problem)
        frames = input_frames(problem, task.rng)
        stored = _stored_reach_the_tails(task.runs.table, size)
        runs = yield from first_runs(task, problem, frames, size, ball_design, stored)
        points = problem.whole(known_points(task.runs.table))
        g = problem.limit_state(site, points)
        nearest = points[_require_values(site, g)][np.argsort(np.abs(g[np.isfinite(g)]))[:_ANCHORS]]
        limit = cls(site, Emulation(problem, frames, runs, {}, {}, {}), nearest.u[:0])
        return limit._fitted(runs, Focus(nearest.u, nearest.outputs), np.nanstd(g) / 10)

    def refit(self, task: Task, table: Table, focus: Array, scale: float) -> EmulatedLimit:
        emulation, u = self.emulation, np.concatenate([focus, self.anchors])
        runs = known_runs(table, emulation.problem, emulation.frames)
        return self._fitted(runs, Focus(u, emulation.outputs(u)), scale)

    def predict(self, u: Array) -> LimitPrediction:
        assess = functools.partial(self.emulation.problem.assess, self.site)
        centre, shifted = self.emulation.shifted(u, UPPER_SDS, assess)
        log_likelihood, g = centre.T
        # Each change by itself, because at a kink the two sides can cancel.
        changes = np.nan_to_num(shifted[..., 1] - g) / UPPER_SDS
        gains = (bounded(shifted[..., 0].max(axis=1)) - bounded(log_likelihood)).clip(0, MOST_GAIN)
        sd = np.sqrt((changes**2).mean(axis=1).sum(axis=0))
        upper = log_likelihood + np.linalg.norm(gains, axis=0)
        return LimitPrediction(
            np.nan_to_num(g),
            sd,
            log_likelihood,
            upper,
            np.where(np.isnan(g), -np.inf, self.emulation.margin(u)),
        )

    def log_likelihood(self, u: Array) -> Array:
        return self.emulation.log_likelihood(u)

    def coordinates(self, u: Array) -> Array:
        return self.emulation.coordinates(u)

    def correlation(self, u: Array) -> Array:
        return self.emulation.correlation(u)

    def _fitted(self, runs: list[SimulatorRuns], focus: Focus, scale: float) -> EmulatedLimit:
        """An error of `scale` in g matters as much as one of a standard deviation in the data."""
        problem, previous = self.emulation.problem, self.emulation
        at_focus = problem.assess(self.site, *focus)[:, 1]
        scale = scale or np.abs(at_focus).max() / 10 or 1.0

        def measure(u: Array, outputs: Array) -> Array:
            log_likelihood, g = problem.assess(self.site, u, outputs).T
            return log_likelihood - np.nan_to_num((g - g[0]) / scale) ** 2 / 2

        logs = not _is_an_output(problem, self.site, focus.u[0], focus.outputs[0])
        earlier = previous if previous.surrogates else None
        return replace(
            self,
            emulation=Emulation.fit(problem, previous.frames, runs, focus, earlier, measure, logs),
        )


def _stored_reach_the_tails(table: Table, size: int) -> bool:
    """As a first design of this size would. Those of an update keep near the prior's centre."""
    radii = np.linalg.norm(table.stored.points.u, axis=1) if table.stored else np.empty(0)
    return len(radii) >= size and (radii > _TAILS * BALL_RADIUS).sum() >= size / 2


def _is_an_output(problem: Marked, site: str, u: Array, outputs: Array) -> bool:
    """Whether g is zero when some outputs are. In logarithms, those could then never fail."""
    blocks = np.array_split(np.arange(len(outputs)), min(len(outputs), MOST_NUDGES))
    zeroed = np.tile(outputs, (len(blocks) + 1, 1))
    for row, block in zip(zeroed, [*blocks, slice(None)]):
        row[block] = 0
    return bool((problem.assess(site, np.tile(u, (len(zeroed), 1)), zeroed)[:, 1] == 0).any())


def _require_values(site: str, g: Array) -> Array:
    if np.isfinite(g).sum() < 2:
        raise ModelError(f"The limit state {site!r} is not a finite number at the points tried.")
    return np.isfinite(g)


Limit = DirectLimit | EmulatedLimit
