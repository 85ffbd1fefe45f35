"""The default method, for any goal and any surrogate.

1. Run a first design.
2. Fit a surrogate, and draw an ensemble from it: whole functions, each of which the runs allow.
3. Solve the problem under every member.
4. Stop if their answers agree, and fresh runs have shown that their spread is honest.
5. Otherwise run the simulator where they disagree, and go back to 2.

All that steers is read from the table of runs, or from checks on its last two rounds. So an
analysis goes on in the same way whether it is direct, resumed, asynchronous or made by hand.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Asking, Points
from bupdate.core.purposes import Reason
from bupdate.learning.descent import searches
from bupdate.learning.emulator.eligibility import in_subspace
from bupdate.learning.ensemble import Aim, Emulation, Ensemble
from bupdate.learning.ensemble_loop import learning_rate, probes
from bupdate.learning.ensemble_loop.assessment import Assessment, assess, descending
from bupdate.learning.ensemble_loop.audit import audited
from bupdate.learning.ensemble_loop.batches import NextBatch
from bupdate.learning.ensemble_loop.calibration import LEAST_CHECKS, Calibration, checks_of
from bupdate.learning.ensemble_loop.hidden_modes import hiding_places
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import CONFIRMING, STEERING, Goal
from bupdate.learning.loop import LearningSettings, Steps
from bupdate.learning.weighting.weighing import overlooked
from bupdate.runs.source import Table

Fits = dict[str, Emulation]

_SLACK = 1.5  # on the tolerance, for the small ensemble, whose estimate is rough
_MOST_UNBRIDGED = 0.1  # of the answer, that may lie where runs are missing, once learning stalls
_FRUITLESS_RUNS = 12  # at the least safe points, before a limit state is said never to fail
_MOST_OVERLOOKED = 0.5
"""Of a tempered posterior, from which another mode would branch off. Once learning has stalled,
the stop waits until fresh runs there are foreseen. When its runs went by disagreement alone, the
kinetics benchmark stayed for 500 runs in a mode whose log evidence is 8 too low."""
_PATIENCE = 1000  # runs, after which it no longer waits


@dataclass(frozen=True)
class EnsembleSteps(Steps[LearningSettings, Fits, Assessment, Calibration]):
    goal: Goal
    fit: Callable[[Table, Aim, Fits], Fits]
    """Fits surrogates to the table, by name. It is also given the last fits, to start from."""
    first_runs: Callable[[], Asking[object]] | None = None
    """None if another method has made the runs so far, and has stalled."""

    @property
    def takes_over(self) -> bool:
        """Whether it goes on from PBOQ, and so emulates the log-likelihood and not the outputs."""
        return self.first_runs is None

    def start(self) -> Asking[Fits]:
        if self.first_runs:
            yield from self.first_runs()
        table = self.task.runs.table
        fits = self.fit(table, self.goal.first_aim(), {})
        if table.stored or self.task.predict:
            # Only an answer can say which of many runs matter, and how far the sites spread.
            aim = self.locate(fits, self.first_validation(), None).answers.aim
            return self.fit(table, aim, fits)
        return fits

    def first_validation(self) -> Calibration:
        """A point that runs one simulator several times counts for up to two."""
        problem = self.task.problem
        simulators = 1 if self.takes_over else max(len(problem.groups), 1)
        return Calibration(LEAST_CHECKS * simulators * min(problem.sharing, 2))

    def locate(self, fits: Fits, checks: Calibration, last: Assessment | None) -> Assessment:
        name = checks.best([*fits])
        if descent := self._descent():
            return descending(self.goal, name, fits[name], descent)
        return assess(self.goal, name, fits[name], checks.inflation(name), STEERING)

    def stop(self, fits: Fits, state: Assessment, checks: Calibration) -> Assessment:
        tolerance, emulation = self.settings.tolerance, state.ensemble.emulation
        if finding := self._dead_end(state):
            return replace(state, abandoned=True, obstacle=finding)
        if state.weighted:
            return replace(state, settled=state.error < tolerance)
        is_checked = checks.suffices(state.surrogate) or not emulation.calls
        if state.obstacle or state.answers.error >= _SLACK * tolerance or not is_checked:
            return state
        state = self._beyond_agreement(state, checks)
        if state.obstacle or state.error >= _SLACK * tolerance:
            return state
        state = assess(self.goal, state.surrogate, emulation, state.inflation, CONFIRMING)
        state = replace(state, settled=state.error < tolerance and not state.obstacle)
        return audited(self.task, state, tolerance)

    def select(self, fits: Fits, state: Assessment) -> Array:
        if state.descent:
            return searches.intended(self.task, state.descent)
        return NextBatch(self.goal, state, self.settings.tolerance).points(self._weighs_runs)

    def validate(
        self, fits: Fits, state: Assessment, fresh: Points, checks: Calibration
    ) -> Calibration:
        if state.descent:
            return checks
        latest = {}
        for name, emulation in fits.items():
            ensemble = Ensemble.draw(emulation, STEERING.members, 1.0, self.task.rng)
            latest[name] = checks_of(ensemble, fresh, self.goal, state.answers.aim.focus)
            if name == state.surrogate and self.goal.has_data:
                checks = self._on_the_likelihood(ensemble, fresh, state.inflation, checks)
        return checks.after(latest)

    def refit(self, fits: Fits, state: Assessment, table: Table) -> Fits:
        if state.descent:  # which needs no fit, until it ends
            return fits if self._descent() else self.fit(table, self.goal.first_aim(), fits)
        return self.fit(table, state.answers.aim, fits)

    def awaits_only_validation(self, state: Assessment) -> bool:
        return state.error < self.settings.tolerance and not (state.obstacle or state.weighted)

    def _descent(self) -> list[searches.Proposal]:
        may_search = self.goal.has_data and not self.takes_over and self.task.runs.affordable
        return searches.next_runs(self.task) if may_search else []

    def _on_the_likelihood(
        self, ensemble: Ensemble, fresh: Points, inflation: float, checks: Calibration
    ) -> Calibration:
        """Record the predicted log-likelihoods, and see what sampled runs found unforeseen."""
        runs = self.task.runs
        mean, *others = bounded(ensemble.each(ensemble.emulation.score, fresh.u)[0])
        spread = np.sqrt(np.mean((others - mean) ** 2, axis=0))
        runs.note_prediction(fresh, mean, inflation * spread)
        log_ratios = np.array([purpose.log_ratio for purpose in runs.table.purposes_of(fresh)])
        if not (rows := np.isfinite(log_ratios) & ~fresh.failed).any():
            return checks
        share = overlooked(fresh.log_likelihood[rows], mean[rows], log_ratios[rows])
        return replace(checks, overlooked=share)

    def _beyond_agreement(self, state: Assessment, checks: Calibration) -> Assessment:
        """Look for what members that agree cannot show, and name it as the obstacle."""
        table, emulation = self.task.runs.table, state.ensemble.emulation
        if probes.may_be_noisy(table, emulation) and len(probes.repeats(self.task, emulation)):
            return replace(state, obstacle=Finding.NOISE_UNCHECKED)
        waits = checks.overlooked > _MOST_OVERLOOKED and len(table.points) < _PATIENCE
        if waits and self._weighs_runs:
            return replace(state, obstacle=Finding.OTHER_MODE)
        if self.takes_over:
            return state
        if len(places := hiding_places(self.goal, state)):
            return replace(state, obstacle=Finding.OTHER_MODE, hiding_places=places)
        return state

    def _dead_end(self, state: Assessment) -> Finding | None:
        """Return the reason why more runs would not help, if there is one."""
        table, answers, emulation = self.task.runs.table, state.answers, state.ensemble.emulation
        if probes.solver_noise(table, emulation) > probes.MOST_NOISE:
            return Finding.NOISY_SOLVER
        is_stuck = emulation.bridges_failures and learning_rate.has_stalled(table)
        if is_stuck and np.mean(emulation.margin(answers.u) < 0) > _MOST_UNBRIDGED:
            return Finding.UNBRIDGED
        if answers.obstacle is Finding.NO_FAILURE_EXPECTED:
            # Members that all give a probability of zero agree exactly.
            latest = [purpose.error for purpose in table.purposes[-_FRUITLESS_RUNS:]]
            if not emulation.calls or latest.count(0.0) == _FRUITLESS_RUNS:
                return answers.obstacle
        return None

    @property
    def _weighs_runs(self) -> bool:
        """Whether learning has ever stalled, so that runs are drawn to be weighted."""
        table = self.task.runs.table
        has_begun = self.takes_over or len(table.made_for(Reason.SAMPLE)) > 0
        return (
            self.goal.can_weigh_runs
            and not in_subspace(self.task.problem)
            and (has_begun or learning_rate.has_stalled(table))
        )
