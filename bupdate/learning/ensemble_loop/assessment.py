"""What one round of the default method makes of the answer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.points import Array
from bupdate.learning.descent.searches import Proposal
from bupdate.learning.ensemble import Emulation, Ensemble
from bupdate.learning.ensemble_loop.learning_rate import lasting_error
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import Answers, Effort, Goal
from bupdate.learning.loop import MOST_ERROR, Estimate
from bupdate.learning.weighting.weighing import WeightedRuns, weighted_runs


@dataclass(frozen=True, kw_only=True)
class Assessment(Estimate):
    surrogate: str
    ensemble: Ensemble
    answers: Answers
    inflation: float = 1.0
    """The factor by which fresh runs have widened the ensemble."""
    descent: list[Proposal] | None = None
    """The runs that the searches for the best fit want. No member was then solved."""
    hiding_places: Array | None = None
    """Points where a mode could hide or be invented, if the stop waits for runs there."""
    weighted: WeightedRuns | None = None
    """The real runs, if they give a surer answer than the members do."""

    @property
    def widening(self) -> float:
        """The factor by which the error that is stated exceeds the members' own."""
        return max(self.error / max(self.answers.error, 1e-12), 1.0)


def assess(
    goal: Goal, surrogate: str, emulation: Emulation, inflation: float, effort: Effort
) -> Assessment:
    """Draw an ensemble, solve the problem under its members, and state the error."""
    table = goal.task.runs.table
    ensemble = Ensemble.draw(emulation, effort.members, inflation, goal.task.rng)
    answers = goal.solve(ensemble, effort)
    state = Assessment(
        log=answers.log if answers.power == 1 else np.nan,
        error=min(lasting_error(table, answers.error), MOST_ERROR),
        hint=answers.u,
        obstacle=answers.obstacle or (Finding.NOT_LOCATED if answers.power < 1 else None),
        surrogate=surrogate,
        ensemble=ensemble,
        answers=answers,
        inflation=inflation,
    )
    weighted = weighted_runs(table, emulation)
    if weighted and (error := weighted.error.combined) < state.error:
        return replace(state, log=weighted.log, error=error, obstacle=None, weighted=weighted)
    return state


def descending(
    goal: Goal, surrogate: str, emulation: Emulation, descent: list[Proposal]
) -> Assessment:
    """Return the state of a round that only takes Gauss-Newton steps. No member is solved."""
    aim = goal.first_aim()
    return Assessment(
        log=np.nan,
        error=MOST_ERROR,
        obstacle=Finding.NOT_LOCATED,
        surrogate=surrogate,
        ensemble=Ensemble.draw(emulation, 0, 1.0, goal.task.rng),
        answers=Answers(log=np.nan, error=np.inf, u=aim.focus.u, stakes=np.ones(1), aim=aim),
        descent=descent,
    )
