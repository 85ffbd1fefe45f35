"""Emulating the simulator's response, and letting the model compute the likelihood from it.

Outputs are much smoother than the likelihood, and parameters that never reach the simulator
cost no runs. Each round

1. fits a Gaussian process to the outputs, with its error written as sd(x) z B;
2. samples the parameters and z together. That is the posterior under the expected likelihood,
   which keeps every mode that is still plausible;
3. weights the samples by the spread of log L over z, and runs one point of each weighted cluster;
4. stops once the answer's error is small, no unexplored place or long shot could hold a mode, the
   validation runs were predicted well, and the final draws do not fade out for want of runs.

Among many inputs the runs first close in on the posterior, by local steps if need be. If the
Gaussian process stalls, or rounds off a kink, the analysis finishes on real runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bupdate.core.numerics import bounded, rms
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.acquisition import values_of
from bupdate.learning.design import LEAST_DESIGN, orthogonal_design
from bupdate.learning.emulator import guards
from bupdate.learning.emulator.eligibility import (
    emulable,
    emulated_inputs,
    emulator_batch,
    in_subspace,
    input_frames,
)
from bupdate.learning.emulator.emulated_guide import EmulatedGuide, emulated
from bupdate.learning.emulator.emulation import Emulation, Focus
from bupdate.learning.emulator.first_runs import first_runs, known_runs
from bupdate.learning.emulator.locating import Samples, approach, descend, or_known, sample_jointly
from bupdate.learning.emulator.long_shots import long_shots
from bupdate.learning.emulator.predictions import Predictions
from bupdate.learning.emulator.selecting import next_batch
from bupdate.learning.emulator.spread import LikelihoodSpread
from bupdate.learning.final_sampling import final_sample
from bupdate.learning.finishing.conclusion import finish
from bupdate.learning.loop import (
    MOST_ERROR,
    PLAUSIBLE,
    LearningSettings,
    Learnt,
    Steps,
    allowance,
    coverage_note,
    finishing_budget,
    has_stalled,
    is_vast,
    learn,
)
from bupdate.learning.stopping import confirmed
from bupdate.learning.validation import Validation
from bupdate.methods import subspace
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.task import Method, Solution, Task, sampler_doubts

_FAR_OFF = 3.0  # an error in log Z above which the posterior need only be located roughly
_NEAR = 1.0  # and one below which long shots can be told from plain ignorance
_NEARLY = 4  # times the tolerance, from which a batch may be the last
_WORTH_WAITING = 0.03  # the odds of long shots, at which the stop waits for them
_PATIENCE = 70  # runs, after which it no longer does
_MOST_ROUGHNESS = 0.3  # in log L, by which the fit may miss its own runs on the posterior
_RUNS_TO_TELL = 8  # on the posterior; as many for each input would settle a smooth response
_SHARED_RUNS = 6  # that validate an emulator, if they come several to a point
_VAST_NEED = 0.35  # of the most growth of a batch
_MOST_LENIENCE = 4  # times the tolerance, that a validation run may miss by
_MOST_VOID = 0.1  # of the posterior, that real runs could not weigh
_UNBRIDGED = (
    "The runs that work do not show what the simulator would give where it fails, and much of the "
    "posterior may lie there. Make the solver work there, or narrow the priors."
)
_LEVEL = 100  # times as far as most runs of a first design lie from their level, that one must lie
_USUAL_GAIN = 5.0  # of information, from the prior to the posterior
_MOST_BLIND, _PRIOR_DRAWS = 0.3, 200  # the share of the prior that may be unknown, by these draws


@dataclass(frozen=True, kw_only=True)
class Emulator(LearningSettings, Method):
    """Learns the outputs of the marked simulators. It needs the fewest runs.

    Args:
        batch_size: Points in each round. By default at least 4, and the number of workers,
            and more as a hard analysis goes on.
        initial: Points in the first design. By default 7, or 2 more than the simulator's inputs.
        tolerance: The emulator's error in the log evidence at which to stop. That in a mean, in
            standard deviations, is held to half of it.
    """

    _name = "emulator"
    _streams = _predicts = True

    def _points_allowed(self, problem: Problem) -> int:
        most = subspace.points_allowed(problem) if in_subspace(problem) else np.inf
        return int(min(finishing_budget(problem), most))

    def _default_batch(self, problem: Problem, workers: int) -> int:
        return emulator_batch(problem, workers)

    def _steps(self, task: Task) -> EmulatorSteps:
        return EmulatorSteps(self, task)

    def _solve(self, task: Task) -> Asking[Solution]:
        if in_subspace(task.problem):
            return (yield from subspace.posterior(self, task))
        steps = self._steps(task)
        learnt = yield from learn(steps, has_stalled(task, steps.inputs))
        found = learnt.estimate
        flaws: tuple[str, ...] = ()
        if found.settled or not task.runs.affordable:
            flaws = _flaws(steps, learnt)
            if not (flaws and task.runs.affordable):
                return _conclude(steps, learnt, flaws)
        elif np.mean(learnt.fitted.reach(found.u) < 0) > _MOST_VOID:
            return _conclude(steps, learnt, (), _UNBRIDGED)
        hint = found.focus.u if found.obstacle else found.u
        finished = yield from finish(self, task, EmulatedGuide(learnt.fitted), hint)
        if found.settled and finished.log_se >= MOST_ERROR:  # it had too few runs to say more
            return replace(_conclude(steps, learnt, ()), doubts=(*finished.doubts, *flaws))
        return finished


class EmulatorSteps(Steps[Emulator, Emulation, Samples]):
    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(emulable(self.task.problem), self.task.predict)

    @cached_property
    def inputs(self) -> int:
        return emulated_inputs(self.task.problem)

    @property
    def explores(self) -> bool:
        """A vast prior never runs out of unexplored places, so it is searched for a while only."""
        made = len(self.task.runs.table.points)
        return not is_vast(self.inputs) or made < allowance(self.inputs)

    def start(self) -> Asking[Emulation]:
        task, problem = self.task, self.predictions.problem
        frames = input_frames(problem, task.rng)
        runs = yield from first_runs(
            task, problem, frames, self.settings.initial, orthogonal_design
        )
        points = problem.whole(task.runs.table.points)
        best = points[np.argsort(-points.log_likelihood)[:1]]
        emulation = Emulation.fit(problem, frames, runs, Focus(best.u, best.outputs))
        if task.runs.table.stored or task.predict:
            # Only the posterior can say which of the stored runs matter, and how sites spread.
            return self._fit(emulation, runs, self.locate(emulation, Validation(), None), None)
        return emulation

    def first_validation(self) -> Validation:
        """A point counts for more, if it runs one simulator several times."""
        return Validation(
            least=min(-(-_SHARED_RUNS // self.task.problem.sharing), Validation.least)
        )

    def locate(self, emulation: Emulation, validation: Validation, last: Samples | None) -> Samples:
        task, tolerance, surprise = self.task, self.settings.tolerance, validation.surprise
        lost = last is None or last.obstacle or (last.error >= MOST_ERROR and not last.arrived)
        if lost and (steps := descend(task, emulation)):
            return self.predictions.weighed(emulation, steps)
        if not (last and last.arrived) and self._keeps_close(emulation, validation):
            return self.predictions.weighed(emulation, approach(task, emulation))
        rough = last is None or last.error > _FAR_OFF
        samples = sample_jointly(task, emulation, surprise, rough)
        if is_vast(self.inputs) and samples.error >= MOST_ERROR:
            samples = or_known(task, emulation, samples, surprise)
        if emulation.frames and samples.error < tolerance and self.explores:
            samples = guards.with_unexplored(task, emulation, samples, surprise)
        if emulation.frames and task.batch_size >= 4 and samples.error < _NEAR:
            shots = long_shots(task, emulation, samples.log, samples.floor, samples.typical)
            samples = replace(samples, long_shots=shots)
        return self.predictions.weighed(emulation, guards.with_best_run(task, emulation, samples))

    def stop(self, emulation: Emulation, samples: Samples, validation: Validation) -> Samples:
        """With more inputs the error in log L averages out more, and fresh runs may show more."""
        task, tolerance = self.task, self.settings.tolerance
        lenience = np.clip(np.sqrt(self.inputs), 1, _MOST_LENIENCE)
        passes = validation.passes(lenience * tolerance) or not emulation.frames
        if not (passes and samples.arrived and samples.error < tolerance):
            return samples
        if self._awaits_long_shots(emulation, samples):
            return samples
        return confirmed(
            task,
            samples,
            tolerance,
            emulation.where_it_works,
            lambda draws: guards.examine(
                task, emulation, samples, draws.points, validation.surprise
            ),
        )

    def select(self, emulation: Emulation, samples: Samples) -> Array:
        if samples.planned:
            return samples.u if self.task.grows else samples.u[: self.task.batch_size]
        last = samples.error < _NEARLY * self.settings.tolerance
        return next_batch(self.task, emulation, samples, self.batch_size(samples), last)

    def batch_size(self, samples: Samples) -> int:
        """A vast prior takes rounds more than it takes runs, and its batches are large already."""
        size = super().batch_size(samples)
        return min(size, self.task.grown(_VAST_NEED)) if is_vast(self.inputs) else size

    def validate(
        self, emulation: Emulation, samples: Samples, fresh: Points, validation: Validation
    ) -> Validation:
        predicted = emulation.log_likelihood(fresh.u)
        sd = values_of(LikelihoodSpread(emulation, self.task.rng, draws=64, noisy=True), fresh.u)
        self.task.runs.note_prediction(fresh, predicted, sd)
        self.predictions.check(emulation, fresh[fresh.log_likelihood > samples.floor(fresh.u)])
        return validation.after(predicted, sd, fresh.log_likelihood, samples.floor(fresh.u))

    def refit(self, emulation: Emulation, samples: Samples, table: Table) -> Emulation:
        runs = known_runs(table, emulation.problem, emulation.frames)
        return self._fit(emulation, runs, samples, emulation)

    def _keeps_close(self, emulation: Emulation, validation: Validation) -> bool:
        """Until the runs could cover the prior, or the emulator has roughly passed a check."""
        covered = _most_runs(emulation) >= 2**self.inputs
        checked = validation.passes(_MOST_LENIENCE * self.settings.tolerance)
        return not (covered or checked) and self.task.runs.affordable

    def _awaits_long_shots(self, emulation: Emulation, samples: Samples) -> bool:
        """Not for long: a response that is rough everywhere never runs out of them."""
        early = _most_runs(emulation) < min(27 + 7 * self.inputs, _PATIENCE)
        likely = samples.long_shots is not None and samples.long_shots.odds > _WORTH_WAITING
        return early and likely and self.task.runs.affordable

    def _fit(
        self, last: Emulation, runs: list[SimulatorRuns], samples: Samples, start: Emulation | None
    ) -> Emulation:
        focus, measure = self.predictions.aims(last, samples)
        return Emulation.fit(last.problem, last.frames, runs, focus, start, measure)


def _most_runs(emulation: Emulation) -> int:
    return max(len(runs.inputs) for runs in emulation.runs)


def _roughness(steps: EmulatorSteps, learnt: Learnt[Emulation, Samples]) -> float:
    """How far the fit is from the runs on the posterior, in log L, if there are enough to tell.

    A fit may round off a kink or noise, which its error does not show. Or it may follow every
    wiggle, and never settle. So then, if runs abound, half of them are predicted from the rest.
    """
    table, emulation = steps.task.runs.table, learnt.fitted
    runs = table.points
    draws = learnt.estimate.draws.points.u if learnt.estimate.draws else learnt.estimate.u
    low = np.quantile(bounded(emulation.log_likelihood(draws)), 0.05)
    near = np.flatnonzero(runs.log_likelihood > low)
    if len(near) < _RUNS_TO_TELL:
        return 0.0
    if not learnt.estimate.settled and len(near) >= _RUNS_TO_TELL * steps.inputs:
        near = near[::2]
        emulation = steps.refit(emulation, learnt.estimate, table.without(near))
    misses = emulation.log_likelihood(runs.u[near]) - runs.log_likelihood[near]
    return rms(misses.clip(-MOST_ERROR, MOST_ERROR))


def _blind_share(task: Task, emulation: Emulation) -> float:
    """Of the prior, where another mode could lie for all that the emulator knows."""
    u = task.rng.standard_normal((_PRIOR_DRAWS, task.problem.dim))
    return emulation.is_blind(u, task.rng)[emulation.margin(u) > 0].sum() / len(u)


def _is_on_a_plateau(steps: EmulatorSteps, learnt: Learnt[Emulation, Samples]) -> bool:
    """Most of the first design is as good as the posterior, and the same to many digits."""
    problem, (u, best) = learnt.fitted.problem, (own[:1] for own in learnt.estimate.focus)
    design = problem.whole(steps.task.runs.table.points[: max(LEAST_DESIGN, steps.inputs + 2) + 1])
    outputs = np.r_[best, design.outputs]
    top, *fits = bounded(problem.log_likelihood(np.repeat(u, len(outputs), axis=0), outputs))
    gaps = np.abs(fits - (level := np.median(fits)))
    flat = len(fits) > LEAST_DESIGN / 2 and _LEVEL * np.median(gaps) < min(gaps.max(), _LEVEL / 10)
    return bool(flat and level > top - PLAUSIBLE)


def _flaws(steps: EmulatorSteps, learnt: Learnt[Emulation, Samples]) -> tuple[str, ...]:
    """Why the Gaussian process is not to be believed, whatever error it states."""
    if (missed := _roughness(steps, learnt)) > _MOST_ROUGHNESS:
        return (
            f"The emulator misses its own runs by {missed:.2g} in the log-likelihood, so the "
            "response has a kink or noise on the posterior. Return smooth outputs, such as modes "
            "in a fixed order, or tighten the solver's tolerances.",
        )
    found = learnt.estimate
    if found.settled and _is_on_a_plateau(steps, learnt):
        return ("The response is level on most of the prior, and the rest may hold a better fit.",)
    # The smaller the posterior's part of the prior, the less room another mode needs to hide in.
    gain = 0 if is_vast(steps.inputs) else found.typical - found.log
    most = _MOST_BLIND / max(gain / _USUAL_GAIN, 1)
    matters = found.settled and steps.explores
    if matters and (blind := _blind_share(steps.task, learnt.fitted)) > most:
        return (f"On {blind:.0%} of the prior, the emulator cannot rule out another mode.",)
    return ()


def _conclude(
    steps: EmulatorSteps, learnt: Learnt[Emulation, Samples], flaws: tuple[str, ...], why: str = ""
) -> Solution:
    task, emulation, estimate = steps.task, learnt.fitted, learnt.estimate
    pooled = final_sample(task, emulation.where_it_works, estimate)
    doubts = sampler_doubts(pooled)
    if why:
        doubts += (why,)
    elif not estimate.settled:
        doubts += (
            f"{steps.shortfall(estimate)} Vague priors take many, and so does a response that is "
            "rough or oscillates: narrow the priors, or compare smoother features.",
        )
    elif flaws:
        doubts += (task.runs.shortfall,)
    doubts += flaws
    notes = [*coverage_note(steps.inputs), learnt.validation.describe()]
    if emulation.frames and estimate.error < _NEAR:
        notes.append(estimate.answer.describe("The emulator's error"))
    log_se = float(np.hypot(pooled.log_se, estimate.error))
    solution = Solution(pooled.points, pooled.log_evidence, log_se, doubts, tuple(notes))
    return replace(emulated(solution, emulation, steps.predictions), uncut=emulation.log_likelihood)
