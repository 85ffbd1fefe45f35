"""Surrogates of a limit state: of g itself, or of the simulator's outputs behind it."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bupdate.errors import ModelError
from bupdate.methods.base import Task
from bupdate.methods.belief import Belief
from bupdate.methods.emulable import emulable, first_runs, input_frames, with_stored
from bupdate.methods.emulation import Emulation
from bupdate.methods.emulator import Emulator
from bupdate.methods.finish import Verdict
from bupdate.methods.learning import refuse_many_inputs, with_stored_points
from bupdate.methods.pboq import PBOQ
from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.points import Array, Asking, Points
from bupdate.surrogate.batches import ball_design
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.response import ResponseSurrogate, fit_response
from bupdate.surrogate.scaling import Inputs

_POSTERIOR_TOLERANCE = 0.05


class Opinion(NamedTuple):
    """What a surrogate says of some points."""

    mean: Array
    sd: Array
    log_likelihood: Array
    upper: Array
    """The log-likelihood, two standard deviations higher."""
    margin: Array
    """The solver works with probability Phi(margin)."""


@dataclass(frozen=True)
class DirectLimit:
    """A Gaussian process on g in standard normal space and, with data, another on log L."""

    site: str
    runs: Points
    g: Array
    surrogate: ResponseSurrogate
    feasibility: Feasibility | None
    belief: Belief | None

    @classmethod
    def start(cls, task: Task, site: str, size: int) -> Asking[tuple[DirectLimit, Verdict | None]]:
        refuse_many_inputs("pabq", task.problem.dim, instead="subset")
        if task.problem.plan.observed:
            belief, verdict = yield from PBOQ(tolerance=_POSTERIOR_TOLERANCE)._learn(task)
            runs = belief.runs + (yield _around(belief.runs, task, size))
            return cls.fit(task, site, runs, None), verdict
        runs = with_stored_points(task, task.problem.first)
        runs += yield ball_design(task.whole_batches(size), task.problem.dim, task.rng)
        return cls.fit(task, site, runs, None), None

    @classmethod
    def fit(cls, task: Task, site: str, runs: Points, previous: DirectLimit | None) -> DirectLimit:
        problem, g = task.problem, task.problem.limit_state(site, runs)
        ran = _require_values(site, g)
        frames, earlier = [Inputs.standard(problem.dim)], previous.surrogate if previous else None
        focus, sensitivity = np.zeros((1, 1)), np.array([100 / (np.median(abs(g[ran])) or 1)])
        surrogate = fit_response(
            runs.u[ran], g[ran, None], frames, focus, sensitivity, earlier, logs=False
        )
        belief = None
        if problem.plan.observed:
            belief = Belief.of(runs[ran], problem.uniform, previous.belief if previous else None)
        return cls(site, runs, g, surrogate, Feasibility.fit(runs.u, ran), belief)

    def refit(self, task: Task, fresh: Points, focus: Array, scale: float) -> DirectLimit:
        return self.fit(task, self.site, self.runs + fresh, self)

    def opinion(self, u: Array) -> Opinion:
        kriging, outputs = self.surrogate.kriging, self.surrogate.outputs
        prediction = kriging.predict(u)
        sd = prediction.sd * np.linalg.norm(self.surrogate.factor) * outputs.scale[0]
        logs = [
            self.belief.log_likelihood(u, sds) if self.belief else np.zeros(len(u))
            for sds in (0, 2)
        ]
        margin = self.feasibility.margin(u) if self.feasibility else np.full(len(u), np.inf)
        return Opinion(
            outputs.inverse(prediction.mean)[:, 0], sd + 1e-300, logs[0], logs[1], margin
        )

    def log_likelihood(self, u: Array) -> Array:
        return self.belief.log_likelihood(u) if self.belief else np.zeros(len(u))

    def coordinates(self, u: Array) -> Array:
        return u

    def correlation(self, u: Array) -> Array:
        return self.surrogate.kriging.covariance(u)


@dataclass(frozen=True)
class EmulatedLimit:
    """The model computes both g and log L from emulated outputs, so each run serves both."""

    site: str
    emulation: Emulation
    anchors: Array
    """Points on the posterior, where every later fit must stay accurate."""

    @classmethod
    def start(
        cls, task: Task, site: str, size: int
    ) -> Asking[tuple[EmulatedLimit, Verdict | None]]:
        if task.problem.plan.observed:
            emulation, verdict = yield from Emulator(tolerance=_POSTERIOR_TOLERANCE)._learn(task)
            runs = task.driver.record()[0]
            limit = cls(site, emulation, runs.u[np.argsort(-runs.log_likelihood)[:3]])
            return limit.refit(task, task.problem.first, limit.anchors, 0.0), verdict
        problem = emulable(task.problem)
        frames = input_frames(problem, task.rng)
        slots, points = yield from first_runs(task, problem, frames, size, ball_design)
        g = problem.limit_state(site, points)
        nearest = points[_require_values(site, g)][np.argsort(np.abs(g[np.isfinite(g)]))[:3]]
        limit = cls(site, Emulation(problem, frames, slots, {}, {}), nearest.u[:0])
        return limit._fitted(slots, (nearest.u, nearest.payload), np.nanstd(g) / 10), None

    def refit(self, task: Task, fresh: Points, focus: Array, scale: float) -> EmulatedLimit:
        emulation, u = self.emulation, np.concatenate([focus, self.anchors])
        runs = with_stored(task, emulation.frames, emulation.problem.runs_of(fresh, emulation.runs))
        return self._fitted(runs, (u, emulation.outputs(u)), scale)

    def opinion(self, u: Array) -> Opinion:
        assess = functools.partial(self.emulation.problem.assess, self.site)
        centre, shifted, margin = self.emulation.shifted(u, 2, assess)
        log_likelihood, g = centre.T
        # Each change by itself, because at a kink the two sides can cancel.
        changes = np.nan_to_num(shifted[..., 1] - g) / 2
        gains = (shifted[..., 0].max(axis=1).clip(-1e100) - log_likelihood.clip(-1e100)).clip(0, 50)
        sd = np.sqrt((changes**2).mean(axis=1).sum(axis=0)) + 1e-300
        upper = log_likelihood + np.linalg.norm(gains, axis=0)
        return Opinion(
            np.nan_to_num(g), sd, log_likelihood, upper, np.where(np.isnan(g), -np.inf, margin)
        )

    def log_likelihood(self, u: Array) -> Array:
        return self.emulation.log_likelihood(u)[0]

    def coordinates(self, u: Array) -> Array:
        return self.emulation.coordinates(u)

    def correlation(self, u: Array) -> Array:
        return self.emulation.correlation(u)

    def _fitted(
        self, runs: list[SimulatorRuns], focus: tuple[Array, Array], scale: float
    ) -> EmulatedLimit:
        """An error of `scale` in g matters as much as one of a standard deviation in the data."""
        problem, previous = self.emulation.problem, self.emulation
        at_focus = problem.assess(self.site, *focus)[:, 1]
        scale = scale or np.abs(at_focus).max() / 10 or 1.0

        def measure(u: Array, outputs: Array) -> Array:
            log_likelihood, g = problem.assess(self.site, u, outputs).T
            return log_likelihood - np.nan_to_num((g - g[0]) / scale) ** 2 / 2

        logs = not _is_an_output(problem, self.site, focus[0][0], focus[1][0])
        earlier = previous if previous.surrogates else None
        return replace(
            self,
            emulation=Emulation.fit(problem, previous.frames, runs, focus, earlier, measure, logs),
        )


def _is_an_output(problem: Marked, site: str, u: Array, outputs: Array) -> bool:
    """Whether g is zero when some outputs are. In logarithms, those could then never fail."""
    blocks = np.array_split(np.arange(len(outputs)), min(len(outputs), 48))
    zeroed = np.tile(outputs, (len(blocks) + 1, 1))
    for row, block in zip(zeroed, [*blocks, slice(None)]):
        row[block] = 0
    return bool((problem.assess(site, np.tile(u, (len(zeroed), 1)), zeroed)[:, 1] == 0).any())


def _around(runs: Points, task: Task, size: int) -> Array:
    """A design about the posterior, which the runs that learnt it have not gone far from."""
    best = runs.u[runs.log_likelihood.argmax()]
    return best + ball_design(task.whole_batches(size // 2), len(best), task.rng) / 2


def _require_values(site: str, g: Array) -> Array:
    if np.isfinite(g).sum() < 2:
        raise ModelError(f"The limit state {site!r} is not a finite number at the points tried.")
    return np.isfinite(g)


Limit = DirectLimit | EmulatedLimit
