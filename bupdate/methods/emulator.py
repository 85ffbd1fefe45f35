"""Emulating the simulator's response, and letting the model compute the likelihood from it.

Outputs are much smoother than the likelihood, and parameters that never reach the simulator
cost no runs. Each round

1. fits a Gaussian process to the outputs, with its error written as sd(x) z B;
2. samples the parameters and z together. That is the posterior under the expected likelihood,
   which keeps every mode that is still plausible;
3. weights the samples by the spread of log L over z, and runs one point of each weighted cluster;
4. stops once that spread is small, no unexplored place or long shot could hold a mode, the
   validation runs were predicted well, and the final draws do not fade out for want of runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from bupdate.core.numerics import rms
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.acquisition import values_of
from bupdate.learning.clustering import representatives
from bupdate.learning.design import Design, central_design, design_reach, farthest, first_design
from bupdate.learning.emulator import few_inputs, many_inputs
from bupdate.learning.emulator.eligibility import (
    emulable,
    emulated_inputs,
    emulator_batch,
    input_frames,
)
from bupdate.learning.emulator.emulation import Emulation, Focus, Frames, input_count
from bupdate.learning.emulator.few_inputs import Samples
from bupdate.learning.emulator.first_runs import first_runs, known_runs
from bupdate.learning.emulator.long_shots import long_shots
from bupdate.learning.emulator.many_inputs import JointSamples
from bupdate.learning.emulator.predictions import Predictions
from bupdate.learning.emulator.spread import LikelihoodSpread
from bupdate.learning.final_sampling import final_sample
from bupdate.learning.loop import MOST_ERROR, LearningSettings, Learnt, Steps, learn
from bupdate.learning.stopping import confirmed
from bupdate.learning.validation import Validation
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.surrogate.response import FEW_INPUTS
from bupdate.task import Method, Solution, Task, sampler_doubts

_FAR_OFF = 3.0  # an error in log Z above which the posterior need only be located roughly
_NEAR = 1.0  # and one below which long shots can be told from plain ignorance
_LEAST_WEIGHT = 1e-3  # shared among the samples, so that a sure emulator still spreads its runs
_WORTH_EXPLORING = 0.1  # the share of the error that lies off the posterior
_WORTH_WAITING = 0.03  # the odds of long shots, at which the stop waits for them
_PATIENCE = 1 / 3  # the share of the default budget, after which it no longer does
_MOST_ROUGHNESS = 0.3  # in log L, by which the fit may miss its own runs on the posterior
_RUNS_TO_TELL = 8  # on the posterior; as many for each input would settle a smooth response
_SHARED_RUNS = 6  # that validate an emulator, if they come several to a point
_SPARE_RUNS = 3  # in the first design of many inputs, beyond those that a linear trend takes
_LENIENCE = 4  # on the error of validation runs, where only the answer is held to the tolerance


@dataclass(frozen=True, kw_only=True)
class Emulator(LearningSettings, Method):
    """Learns the outputs of the marked simulators. It needs the fewest runs.

    Args:
        batch_size: Points in each round. By default 4, or the number of workers if that is larger.
        initial: Points in the first design. By default 7, or 2 more than the simulator's inputs.
        tolerance: The emulator's error in the log evidence at which to stop.
    """

    _name = "emulator"
    _streams = _predicts = True

    def _points_allowed(self, problem: Problem) -> int:
        inputs = sum(call_site.inputs.size for call_site in problem.call_sites)
        return min(80 + 20 * min(inputs, problem.dim), max(500, 10 * min(inputs, problem.dim)))

    def _default_batch(self, problem: Problem, workers: int) -> int:
        return emulator_batch(problem, workers)

    def _steps(self, task: Task) -> EmulatorSteps:
        many = emulated_inputs(task.problem) > FEW_INPUTS
        return (ManyInputSteps if many else EmulatorSteps)(self, task)

    def _solve(self, task: Task) -> Asking[Solution]:
        steps = self._steps(task)
        return _conclude(steps, (yield from learn(steps)))


class EmulatorSteps(Steps[Emulator, Emulation, Samples]):
    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(emulable(self.task.problem), self.task.predict)

    @property
    def exploring(self) -> int:
        """The points of a batch that may look for other modes."""
        return self.task.batch_size // 4

    def start(self) -> Asking[Emulation]:
        task, problem = self.task, self.predictions.problem
        frames = input_frames(problem, task.rng)
        runs = yield from first_runs(task, problem, frames, *self.design(frames))
        points = task.runs.table.points
        points = points[np.isfinite(points.outputs).min(axis=1)]
        best = points[np.argsort(-points.log_likelihood)[:1]]
        emulation = Emulation.fit(problem, frames, runs, Focus(best.u, best.outputs))
        if task.runs.table.stored or task.predict:
            # Only the posterior can say which of the stored runs matter, and how sites spread.
            return self._fit(emulation, runs, self.locate(emulation, Validation(), None), None)
        return emulation

    def design(self, frames: Frames) -> tuple[int | None, Design]:
        return self.settings.initial, first_design

    def first_validation(self) -> Validation:
        """A point counts for more, if it runs one simulator several times."""
        return Validation(
            least=min(-(-_SHARED_RUNS // self.task.problem.sharing), Validation.least)
        )

    def locate(self, emulation: Emulation, validation: Validation, last: Samples | None) -> Samples:
        samples = self.sample(emulation, validation, last)
        return self.predictions.weighed(emulation, samples)

    def sample(self, emulation: Emulation, validation: Validation, last: Samples | None) -> Samples:
        rough = last is None or last.error > _FAR_OFF
        samples = few_inputs.sample_jointly(self.task, emulation, validation.surprise, rough)
        if emulation.frames and samples.error < self.settings.tolerance:
            samples = few_inputs.with_unexplored(self.task, emulation, samples, validation.surprise)
        if emulation.frames and self.exploring and samples.error < _NEAR:
            shots = long_shots(self.task, emulation, samples.log, samples.floor, samples.typical)
            samples = replace(samples, long_shots=shots)
        return samples

    def stop(self, emulation: Emulation, samples: Samples, validation: Validation) -> Samples:
        tolerance = self.settings.tolerance
        if samples.error >= tolerance or (emulation.frames and not validation.passes(tolerance)):
            return samples
        if self._awaits_long_shots(emulation, samples):
            return samples
        return confirmed(
            self.task,
            samples,
            tolerance,
            emulation.where_it_works,
            lambda draws: few_inputs.examine(self.task, emulation, samples, draws.points),
        )

    def select(self, emulation: Emulation, samples: Samples) -> Array:
        """Some points explore: the long shots, or anywhere if the batch only validates."""
        pick = partial(_pick, self.task, emulation, samples)
        size, exploring = self.task.batch_size, self.exploring
        inside = emulation.log_likelihood(samples.u) > samples.floor(samples.u)
        validating = samples.error < self.settings.tolerance and inside.any()
        if not (validating or samples.long_shots):
            return pick(slice(None), size)
        batch = pick(inside if validating else slice(None), size - exploring)
        if shots := samples.long_shots:
            taken = _spread_over(self.task, emulation, shots.u, np.ones(len(shots.u)), exploring)
            return np.concatenate([batch, taken])
        if exploring and samples.weights[~inside].sum() > _WORTH_EXPLORING * samples.weights.sum():
            return np.concatenate([batch, pick(~inside, exploring)])
        return np.concatenate([batch, _in_gaps(self.task, emulation, batch, exploring)])

    def validate(
        self, emulation: Emulation, samples: Samples, fresh: Points, validation: Validation
    ) -> Validation:
        predicted = emulation.log_likelihood(fresh.u)
        sd = values_of(LikelihoodSpread(emulation, self.task.rng, draws=64, noisy=True), fresh.u)
        self.task.runs.note_prediction(fresh, predicted, sd)
        self.predictions.check(emulation, samples, fresh)
        return validation.after(predicted, sd, fresh.log_likelihood, samples.floor(fresh.u))

    def refit(self, emulation: Emulation, samples: Samples, table: Table) -> Emulation:
        runs = known_runs(table, emulation.problem, emulation.frames)
        return self._fit(emulation, runs, samples, emulation)

    def _awaits_long_shots(self, emulation: Emulation, samples: Samples) -> bool:
        """Not for long: a response that is rough everywhere never runs out of them."""
        made = max(len(runs.inputs) for runs in emulation.runs)
        early = made < _PATIENCE * self.settings._points_allowed(emulation.problem)
        likely = samples.long_shots is not None and samples.long_shots.odds > _WORTH_WAITING
        return early and likely and self.task.runs.affordable

    def _fit(
        self, last: Emulation, runs: list[SimulatorRuns], samples: Samples, start: Emulation | None
    ) -> Emulation:
        focus, measure = self.predictions.aims(last, samples)
        return Emulation.fit(last.problem, last.frames, runs, focus, start, measure)


class ManyInputSteps(EmulatorSteps):
    """The error in log L never gets small with many inputs, and need not: it averages out."""

    def design(self, frames: Frames) -> tuple[int, Design]:
        return self.settings.initial or input_count(frames) + _SPARE_RUNS, central_design

    def sample(self, emulation: Emulation, validation: Validation, last: Samples | None) -> Samples:
        tolerance = self.settings.tolerance
        arrived = isinstance(last, JointSamples) or validation.passes(_LENIENCE * tolerance)
        if arrived or not self.task.runs.affordable:
            return many_inputs.sample_for_answer(
                self.task, emulation, validation.surprise, tolerance
            )
        return many_inputs.approach(self.task, emulation)

    def stop(self, emulation: Emulation, samples: Samples, validation: Validation) -> Samples:
        tolerance = self.settings.tolerance
        passes = validation.passes(_LENIENCE * tolerance)
        return replace(samples, settled=passes and samples.error < tolerance)

    def select(self, emulation: Emulation, samples: Samples) -> Array:
        return _pick(self.task, emulation, samples, slice(None), self.task.batch_size)


def _pick(
    task: Task, emulation: Emulation, samples: Samples, rows: Array | slice, size: int
) -> Array:
    u, weights = samples.u[rows], samples.weights[rows] + _LEAST_WEIGHT / len(samples.u)
    return _spread_over(task, emulation, u, weights, size)


def _spread_over(task: Task, emulation: Emulation, u: Array, weights: Array, size: int) -> Array:
    x = emulation.coordinates(u)
    return u[representatives(x, weights, lambda i: emulation.correlation(u[i]), size, task.rng)]


def _in_gaps(task: Task, emulation: Emulation, batch: Array, size: int) -> Array:
    """Points of the prior that are far from every run, and where the solver should work."""
    problem = emulation.problem
    u = task.rng.uniform(-1, 1, (200, problem.dim)) * design_reach(problem.dim)
    works = (emulation.margin(u) > 1) & ~problem.ruled_out(u)
    u = u[works] if works.sum() >= max(size, 1) else u
    i, frame = next((i, choices[0]) for i, choices in emulation.frames.items())
    taken = np.concatenate([emulation.runs[i].inputs, problem.inputs(batch)[i]])
    return u[farthest(frame(problem.inputs(u)[i]), frame(taken), size)]


def _roughness(steps: EmulatorSteps, learnt: Learnt[Emulation, Samples], draws: Points) -> float:
    """How far the fit is from the runs on the posterior, in log L, if there are enough to tell.

    A fit may round off a kink or noise, which its error does not show. Or it may follow every
    wiggle, and never settle. So then, if runs abound, half of them are predicted from the rest.
    """
    table, emulation = steps.task.runs.table, learnt.fitted
    runs = table.points
    near = np.flatnonzero(runs.log_likelihood > np.quantile(draws.log_likelihood, 0.05))
    if len(near) < _RUNS_TO_TELL:
        return 0.0
    if not learnt.estimate.settled and len(near) >= _RUNS_TO_TELL * input_count(emulation.frames):
        near = near[::2]
        emulation = steps.refit(emulation, learnt.estimate, table.without(near))
    misses = emulation.log_likelihood(runs.u[near]) - runs.log_likelihood[near]
    return rms(misses.clip(-MOST_ERROR, MOST_ERROR))


def _reservations(emulation: Emulation, samples: JointSamples) -> tuple[str, str]:
    """Its errors are two standard errors."""
    return (
        f"The emulator's error may shift a mean by {2 * samples.answer.mean:.2g} standard "
        f"deviations, and change a standard deviation by {2 * samples.answer.sd:.0%}.",
        f"With {input_count(emulation.frames)} inputs, these runs cannot cover the prior. Another "
        "mode, of which they show no sign, cannot be ruled out.",
    )


def _conclude(steps: EmulatorSteps, learnt: Learnt[Emulation, Samples]) -> Solution:
    task, emulation, estimate = steps.task, learnt.fitted, learnt.estimate
    pooled = final_sample(task, emulation.where_it_works, estimate)
    doubts = sampler_doubts(pooled, "The posterior may be too thin or too scattered.")
    if not estimate.settled:
        doubts += (
            f"{task.runs.shortfall} The response is not yet learnt where the posterior lies. If "
            "it is noisy or rough, or oscillates, narrow the priors or compare smoother features, "
            'such as frequencies; or use method="tmcmc".',
        )
    if (missed := _roughness(steps, learnt, pooled.points)) > _MOST_ROUGHNESS:
        doubts += (
            f"The emulator misses its own runs by {missed:.2g} in the log-likelihood, so the "
            "response has a kink or noise on the posterior. Return smooth outputs, such as modes "
            'in a fixed order, tighten the solver\'s tolerances, or use method="tmcmc".',
        )
    points = replace(pooled.points, physical=emulation.physical(pooled.points.u))
    note = "The response, deterministic sites, predictions and pointwise likelihood are emulated."
    fails = (lambda u: emulation.margin(u) < 0) if emulation.boundaries else None
    notes: tuple[str, ...] = (learnt.validation.describe(), note)
    if emulation.sentinel:
        sign = (
            f"The output {emulation.sentinel:g} is taken as a sign of failure, and so as zero "
            "likelihood. Return NaN for that."
        )
        notes = (sign, *notes)
    if isinstance(estimate, JointSamples):
        notes = (*_reservations(emulation, estimate), *notes)
    log_se = float(np.hypot(pooled.log_se, estimate.error))
    cautions = steps.predictions.notes(emulation, points.u)
    return Solution(
        points,
        pooled.log_evidence,
        log_se,
        doubts,
        notes,
        emulation.outputs,
        fails,
        cautions=cautions,
    )
