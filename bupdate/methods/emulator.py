"""Emulating the simulator's outputs, and letting the model compute the likelihood from them.

Outputs are much smoother than the likelihood, and parameters that never reach the simulator cost no
runs. `learning/ensemble_loop/steps.py` has the algorithm.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from bupdate.core.points import Array, Asking
from bupdate.learning.emulator.eligibility import (
    emulated_inputs,
    emulator_batch,
    marked,
    points_allowed,
)
from bupdate.learning.ensemble import Ensemble
from bupdate.learning.ensemble_loop.conclusion import posterior_of
from bupdate.learning.ensemble_loop.surrogates import derivative_notes, emulating
from bupdate.learning.goals.posterior_goal import PosteriorGoal
from bupdate.learning.goals.sites import Sites, caution
from bupdate.learning.loop import LearningSettings, coverage_note, learn, weighting_budget
from bupdate.learning.starting import enclosure_note
from bupdate.model.problem import Problem
from bupdate.task import Method, Solution, Task

_COMPARED_DRAWS = 300  # at which the error of sites that were not learnt is estimated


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
        return points_allowed(problem, weighting_budget(problem))

    def _default_batch(self, problem: Problem, workers: int) -> int:
        return emulator_batch(problem, workers)

    def _solve(self, task: Task) -> Asking[Solution]:
        ended = yield from learn(steps := emulating(self, PosteriorGoal(task), self.initial))
        solution = posterior_of(steps, ended)
        notes = derivative_notes(ended.fitted) + coverage_note(emulated_inputs(task.problem))
        notes += enclosure_note(task) + solution.notes
        if solution.outputs is None:  # the draws are real runs
            return replace(solution, notes=notes)
        cautions = _cautions(task, ended.estimate.ensemble, solution.points.u)
        return replace(solution, notes=notes, cautions=cautions)


def _cautions(task: Task, ensemble: Ensemble, draws: Array) -> tuple[str, ...]:
    """Name the deterministic sites that the user did not ask for, and that are unsure."""
    problem = marked(task.problem)
    names = tuple(name for name in problem.predicted_sites.shapes if name not in task.predict)
    if not (names and ensemble.emulation.calls):
        return ()
    sites, u = Sites(problem, names), draws[:: len(draws) // _COMPARED_DRAWS + 1]
    u = u[sites.few(u)]
    errors = sites.errors(ensemble, u, sites.spreads(u, ensemble.emulation.outputs(u)))
    return caution(errors.by_site, task.predict)
