"""Emulating the simulator's response, and letting the model compute the likelihood from it.

Outputs are much smoother than the likelihood, and parameters that never reach the simulator
cost no runs. Each round

1. fits a Gaussian process to the outputs, with its error written as sd(x) z B;
2. samples the parameters and z together. That is the posterior under the expected likelihood,
   which keeps every mode that is still plausible;
3. weights the samples by the spread of log L over z, and runs one point of each weighted cluster;
4. stops once that spread is small, no unexplored place could hold a mode, a fresh batch was
   predicted well, and the final draws do not fade out for want of runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bupdate.methods.base import Solution, Task, out_of_budget, sampler_doubts
from bupdate.methods.check import Check
from bupdate.methods.emulable import emulable, first_runs, input_frames, with_stored
from bupdate.methods.emulation import Emulation
from bupdate.methods.finish import AUDIT_SLACK, Verdict, final_sample, sample_to_audit
from bupdate.methods.learning import Learner
from bupdate.methods.survey import Survey, audit, survey_of, with_unexplored
from bupdate.model.marked import Marked
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Asking, Points
from bupdate.surrogate.batches import design_reach, farthest, representatives

_MOST_SMOOTHING = 0.3


@dataclass(frozen=True, kw_only=True)
class Emulator(Learner):
    """Learns the outputs of the marked simulators. It needs the fewest runs.

    Args:
        batch_size: Points in each round. By default 4, or the number of workers if that is larger.
        initial: Points in the first design. By default 8, or 2 more than the simulator's inputs.
        tolerance: The emulator's error in the log evidence at which to stop.
    """

    _name = "emulator"

    def _points_allowed(self, problem: Marked | Unmarked) -> int:
        inputs = sum(slot.inputs.size for slot in getattr(problem, "slots", ()))
        return min(80 + 20 * min(inputs, problem.dim), 500)

    def _solve(self, task: Task) -> Asking[Solution]:
        return _conclude(task, *(yield from self._learn(task)))

    def _learn(self, task: Task) -> Asking[tuple[Emulation, Verdict]]:
        problem = emulable(task.problem)
        frames = input_frames(problem, task.rng)
        runs, points = yield from first_runs(task, problem, frames, self.initial)
        best = points[np.argsort(-points.log_likelihood)[:1]]
        emulation, check = Emulation.fit(problem, frames, runs, (best.u, best.payload)), Check()
        if task.driver.horizon > len(problem.slots):
            # Only a survey can say which of the stored runs matter.
            emulation = Emulation.fit(problem, frames, runs, survey_of(task, emulation).focus)
        error = np.inf
        while True:
            survey = survey_of(task, emulation, rough=error > 3)
            if frames and survey.error(check.surprise) < self.tolerance:
                survey = with_unexplored(task, emulation, survey)
            error = survey.error(check.surprise)
            if error < self.tolerance and (check.passes(self.tolerance) or not frames):
                pooled = sample_to_audit(task, emulation.where_it_works, survey.u)
                audited = audit(task, emulation, survey, pooled.points)
                if audited.error() < AUDIT_SLACK * self.tolerance:
                    return emulation, Verdict(error, check, True, survey.u, pooled)
                survey, error = audited, audited.error()
            task.driver.note(survey.log_evidence, error)
            if not task.driver.affordable:
                return emulation, Verdict(error, check, False, survey.u)
            batch = _choose(task, emulation, survey, confirming=error < self.tolerance)
            predicted = emulation.log_likelihood(batch)[0]
            sd = emulation.spread(batch, task.rng, size=64, noisy=True)
            task.driver.expect(predicted, sd)
            fresh = yield batch
            check = check.after(predicted, sd, fresh.log_likelihood, survey.floor(fresh.u))
            runs = with_stored(task, frames, problem.runs_of(fresh, runs))
            emulation = Emulation.fit(problem, frames, runs, survey.focus, emulation)


def _choose(task: Task, emulation: Emulation, survey: Survey, confirming: bool) -> Array:
    """A batch that only confirms stays on the posterior, but for a quarter of its runs."""

    def pick(rows: Array, size: int) -> Array:
        u, weights = survey.u[rows], survey.weights[rows] + 1e-3 / len(survey.u)
        x = emulation.coordinates(u)
        return u[representatives(x, weights, lambda i: emulation.correlation(u[i]), size, task.rng)]

    inside = emulation.log_likelihood(survey.u)[0] > survey.floor(survey.u)
    if not confirming or not inside.any():
        return pick(np.ones(len(survey.u), bool), task.batch_size)
    scouts = task.batch_size // 4
    batch = pick(inside, task.batch_size - scouts)
    if not scouts:
        return batch
    if survey.weights[~inside].sum() > survey.weights.sum() / 10:
        return np.concatenate([batch, pick(~inside, scouts)])
    return np.concatenate([batch, _in_gaps(task, emulation, batch, scouts)])


def _in_gaps(task: Task, emulation: Emulation, batch: Array, size: int) -> Array:
    """Points of the prior that are far from every run, and where the solver should work."""
    problem = emulation.problem
    u = task.rng.uniform(-1, 1, (200, problem.dim)) * design_reach(problem.dim)
    works = emulation.margin(problem.inputs(u)) > 1
    u = u[works] if works.sum() >= size else u
    i, frame = next((i, rivals[0]) for i, rivals in emulation.frames.items())
    taken = np.concatenate([emulation.runs[i].inputs, problem.inputs(batch)[i]])
    return u[farthest(frame(problem.inputs(u)[i]), frame(taken), size)]


def _smoothing(task: Task, emulation: Emulation, draws: Points) -> float:
    """How far the fit is from the runs on the posterior, in log L, if there are enough to tell.

    A nugget takes a kink for noise and rounds it off, which the emulator's error does not show.
    """
    runs = task.driver.record()[0]
    near = runs[runs.log_likelihood > np.quantile(draws.log_likelihood, 0.05)]
    if len(near) < 8:
        return 0.0
    errors = emulation.log_likelihood(near.u)[0] - near.log_likelihood
    return float(np.sqrt(np.mean(errors.clip(-10, 10) ** 2)))


def _conclude(task: Task, emulation: Emulation, verdict: Verdict) -> Solution:
    problem = emulation.problem
    pooled = final_sample(task, emulation.where_it_works, verdict)
    doubts = sampler_doubts(pooled, "The posterior may be too thin or too scattered.")
    if not verdict.settled:
        doubts += (
            f"{out_of_budget(task)} The response is not yet learnt where the posterior lies. If it "
            "is rough or oscillates, narrow the priors or compare smoother features, such as "
            'frequencies; or use method="tmcmc".',
        )
    if (missed := _smoothing(task, emulation, pooled.points)) > _MOST_SMOOTHING:
        doubts += (
            f"The emulator misses its own runs by {missed:.2g} in the log-likelihood, so the "
            "response has a kink or noise on the posterior. Return smooth outputs, such as modes "
            'in a fixed order, tighten the solver\'s tolerances, or use method="tmcmc".',
        )
    u = pooled.points.u
    points = replace(pooled.points, physical=emulation.physical(u), payload=emulation.outputs(u))
    note = "The response, deterministic sites, predictions and pointwise likelihood are emulated."
    fails = (lambda u: emulation.margin(problem.inputs(u)) < 0) if emulation.boundaries else None
    log_se = float(np.hypot(pooled.log_se, verdict.error))
    notes = (verdict.check.describe(), note)
    return Solution(points, pooled.log_evidence, log_se, doubts, notes, emulated=True, fails=fails)
