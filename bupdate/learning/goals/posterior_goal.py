"""The posterior and the evidence under every member. A failed run has zero likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.numerics import TINY, bounded
from bupdate.core.points import Array, Points
from bupdate.core.purposes import Reason
from bupdate.learning.design import Design, design_reach, orthogonal_design
from bupdate.learning.emulator.eligibility import marked
from bupdate.learning.ensemble import Aim, Emulation, Ensemble, Focus
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import Answers, Effort, Goal
from bupdate.learning.goals.members import weighted_members
from bupdate.learning.goals.sites import AS_LOG_ERROR, Sites
from bupdate.learning.known_modes import are_contradicted, lost_run
from bupdate.learning.loop import MOST_ERROR
from bupdate.learning.starting import Start
from bupdate.sampling.weights import even, resample

_LEVEL = 0.1  # of the data's noise: a response that varies by less has shown nothing
_LEVEL_RUNS = 32  # that explore it, before it is taken to be level everywhere
_FARTHEST = 3.5  # in prior sds, for those runs
_CANDIDATES = 400  # for exploration


@dataclass(frozen=True, kw_only=True)
class Posteriors(Answers):
    log_evidences: Array
    """(k,) of each member."""

    @property
    def posterior(self) -> Answers:
        return self


@dataclass(frozen=True)
class PosteriorGoal(Goal):
    can_weigh_runs = True

    @property
    def design(self) -> Design:
        return orthogonal_design

    def first_aim(self) -> Aim:
        problem, table = self.task.problem, self.task.runs.table
        runs = table.known
        if problem.call_sites:
            runs = marked(problem).whole(runs)
        best = runs[np.argsort(-runs.log_likelihood)[:1]]
        return Aim(Focus(best.u, best.outputs))

    def solve(self, ensemble: Ensemble, effort: Effort) -> Posteriors:
        task, emulation = self.task, ensemble.emulation
        members = weighted_members(task, ensemble, effort, start := Start.of(task))
        u, parts, power = members.u, members.error, members.power
        focus = _focus(emulation, u, members.log_likelihood)
        error = max(parts.log_evidence, 2 * parts.mean, 2.5 * parts.sd)
        answers = Posteriors(
            log=float(members.log_evidences[0]),
            # An error in the outputs moves a posterior by more sds, as it narrows with the power.
            error=error if power == 1 else max(error, 1) / np.sqrt(power),
            u=u,
            stakes=members.stakes,
            aim=Aim(Focus(*map(np.concatenate, zip(focus, self.first_aim().focus)))),
            parts=parts,
            power=power,
            obstacle=Finding.LEVEL_RESPONSE if self._is_level(emulation, focus) else None,
            log_evidences=members.log_evidences,
        )
        if task.predict:
            answers = self._with_sites(ensemble, answers, members.weights)
        return self._held_to_the_runs(answers, members.particles, emulation, start)

    def exploring(self, answers: Answers, size: int) -> int:
        level = answers.obstacle is Finding.LEVEL_RESPONSE
        return size if level else super().exploring(answers, size)

    def unexplored(self, answers: Answers) -> Array:
        rng, dim = self.task.rng, self.task.problem.dim
        level = answers.obstacle is Finding.LEVEL_RESPONSE
        return rng.uniform(-1, 1, (_CANDIDATES, dim)) * (_FARTHEST if level else design_reach(dim))

    def _is_level(self, emulation: Emulation, focus: Focus) -> bool:
        """Say whether most runs give the posterior's outputs, as far as the data can tell.

        On such a plateau the members have no error, and agree. Without this check, max(t - 1.8, 0)
        observed as 0.3 converged in 12 runs, on the prior.
        """
        table = self.task.runs.table
        if not emulation.calls or len(table.made_for(Reason.EXPLORATION)) >= _LEVEL_RUNS:
            return False
        outputs = emulation.encode(table.points[~table.points.failed])
        offsets = np.nan_to_num((outputs - emulation.mean(focus.u[:1])) * emulation.sensitivity)
        return bool(np.median(np.linalg.norm(bounded(offsets), axis=1)) < _LEVEL)

    def _held_to_the_runs(
        self, answers: Posteriors, particles: Points, emulation: Emulation, start: Start
    ) -> Posteriors:
        """Distrust a posterior that real runs contradict, and turn to a good run that it lacks."""
        problem, rng, runs = emulation.problem, self.task.rng, self.task.runs.table.points
        runs, log_likelihood = (
            replace(runs, u=problem.project(runs.u)),
            emulation.reduced.log_likelihood,
        )
        emulated = log_likelihood(runs.u) + start.penalties(runs.u)[0]
        if answers.power == 1 and are_contradicted(particles, runs, emulated):
            return replace(answers, error=MOST_ERROR, obstacle=Finding.CONTRADICTED)
        if answers.power < 1 or not (lost := lost_run(particles, runs, log_likelihood)):
            return answers
        offsets = rng.standard_normal((_CANDIDATES, dim := problem.reduced.dim))
        around = problem.complete(lost.run.u + lost.radius * offsets / np.sqrt(dim), rng)
        return replace(
            answers,
            error=MOST_ERROR,
            u=np.r_[answers.u, around],
            stakes=np.r_[answers.stakes / 4, 3 * even(len(around)) / 4],
            aim=answers.aim._replace(
                focus=Focus(problem.complete(lost.run.u, rng), lost.run.outputs)
            ),
            obstacle=Finding.LOST_RUN,
        )

    def _with_sites(self, ensemble: Ensemble, answers: Posteriors, weights: Array) -> Posteriors:
        """Count the error of the sites that the user wants predicted, at draws of the posterior."""
        task, emulation = self.task, ensemble.emulation
        sites = Sites(problem := marked(task.problem), task.predict)
        rows = np.unique(resample(weights, len(sites.few(answers.u)), task.rng))
        outputs = emulation.outputs(u := answers.u[rows])
        errors = sites.errors(ensemble, u, spreads := sites.spreads(u, outputs))
        error = AS_LOG_ERROR * max([0.0, *errors.by_site.values()])
        stakes = (answers.error + TINY) * answers.stakes
        stakes[rows] += error * errors.stakes
        aim = answers.aim
        if not problem.long_output:
            # The fit must follow the sites over their whole range, and not only near the best fit.
            first = next(iter(sites.values(u, outputs).values()), u)[:, 0]
            ends = np.argsort(first)[[0, -1]]
            focus = Focus(np.r_[aim.focus.u, u[ends]], np.r_[aim.focus.outputs, outputs[ends]])
            aim = Aim(focus, sites.measure(spreads, with_likelihood=True))
        error = max(answers.error, error)
        return replace(answers, error=error, stakes=stakes / stakes.sum(), aim=aim)


def _focus(emulation: Emulation, u: Array, log_likelihood: Array) -> Focus:
    """Return the best of some samples, and a few more of the better half."""
    better = u[np.argsort(-log_likelihood)[: len(u) // 2 + 1 : len(u) // 5 + 1]]
    return Focus(better, emulation.outputs(better))
