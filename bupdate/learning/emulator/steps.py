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

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Asking, Points
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.emulator import learning_rate, probes
from bupdate.learning.emulator.calibration import LEAST_CHECKS, Calibration, checks_of
from bupdate.learning.emulator.descent import next_steps
from bupdate.learning.emulator.hidden_modes import hiding_places
from bupdate.learning.emulator.selecting import by_disagreement
from bupdate.learning.ensemble import Aim, Emulation, Ensemble
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import CONFIRMING, STEERING, Answers, Effort, Goal
from bupdate.learning.loop import MOST_ERROR, PLAUSIBLE, Estimate, LearningSettings, Steps
from bupdate.learning.weighting.ladder import Ladder
from bupdate.learning.weighting.weighing import WeightedRuns, overlooked, weighted_runs
from bupdate.runs.source import Table
from bupdate.sampling.weights import even

Fitter = Callable[[Table, Aim, Any], Emulation]
"""Fits one kind of surrogate to the table. It is also given its last fit, or None."""
Fits = dict[str, Emulation]

_UNEXPLORED = Finding.UNEXPLORED, Finding.LEVEL_RESPONSE
_NEARLY = 4.0  # times the tolerance, from which a batch may be the last
_SLACK = 1.5  # on the tolerance, for the small ensemble, whose estimate is rough
_LASTING = 1.5
"""At a corner the error creeps down to the tolerance and dips below it by luck, while on a smooth
response it drops. So up to this many times the error is stated, unless the last round's was as
small. Without this, the backbone family of the trust benchmark is wrong yet converged."""
_EXPLORING_RUNS = 4  # that fill gaps in the prior, beside those that check an answer
_LEAST_GROWTH = 0.3  # of the most by which a batch may grow
_LARGE_BATCH = 48  # beyond which a refit is worth more than more runs, and batches grow slowly
_NEAR_AN_EDGE = 0.1  # the share of the stakes beside failed runs, at which one is retried
_MOST_UNBRIDGED = 0.1  # of the answer, that may lie where runs are missing, once learning stalls
_FRUITLESS_RUNS = 12  # at the least safe points, before a limit state is said never to fail
_NEAR = 1.0  # an error, below which a third of a batch for weighting goes by disagreement
_MOST_OVERLOOKED = 0.5
"""Another mode would branch off from a tempered posterior, so the stop waits until those are
foreseen. Without this, the kinetics benchmark settled in a mode whose evidence is 8 too low."""
_PATIENCE = 1000  # runs, after which it no longer waits
_PROPOSING = 3  # members, under which runs are drawn to be weighted


@dataclass(frozen=True, kw_only=True)
class Assessment(Estimate):
    surrogate: str
    ensemble: Ensemble
    answers: Answers
    inflation: float = 1.0
    descent: Array | None = None
    """Gauss-Newton steps to take next. The members' answers were then not computed."""
    hiding_places: Array | None = None
    """Samples of where another mode could hide, if the stop waits for runs there."""
    weighted: WeightedRuns | None = None
    """The real runs, if they give a surer answer than the members do."""

    @property
    def widening(self) -> float:
        """The factor by which the error that is stated exceeds the members' own."""
        return max(self.error / max(self.answers.error, 1e-12), 1.0)


@dataclass(frozen=True)
class EnsembleSteps(Steps[LearningSettings, Fits, Assessment, Calibration]):
    goal: Goal
    fitters: Mapping[str, Fitter]
    """By name. The first is the cheapest, and the others are fitted only if it learns slowly."""
    first_runs: Callable[[], Asking[object]] | None = None
    """None if another method has made the runs so far, and has stalled."""

    def start(self) -> Asking[Fits]:
        if self.first_runs:
            yield from self.first_runs()
        table = self.task.runs.table
        fits = self._fit({}, self.goal.first_aim(), table)
        if table.stored or self.task.predict:
            # Only an answer can say which of many runs matter, and how far the sites spread.
            aim = self.locate(fits, self.first_validation(), None).answers.aim
            return self._fit(fits, aim, table)
        return fits

    def first_validation(self) -> Calibration:
        """A point that runs one simulator several times counts for up to two."""
        problem = self.task.problem
        simulators = max(len(problem.groups), 1) if self.first_runs else 1
        return Calibration(LEAST_CHECKS * simulators * min(problem.sharing, 2))

    def locate(self, fits: Fits, checks: Calibration, last: Assessment | None) -> Assessment:
        name = checks.best([*fits])
        is_lost = learning_rate.previous_error(self.task.runs.table) >= MOST_ERROR
        if is_lost and self.goal.has_data and len(steps := next_steps(self.task, fits[name])):
            return self._descending(name, fits[name], steps)
        return self._assess(name, fits[name], checks, STEERING)

    def stop(self, fits: Fits, state: Assessment, checks: Calibration) -> Assessment:
        tolerance, emulation = self.settings.tolerance, state.ensemble.emulation
        if finding := self._dead_end(state):
            return replace(state, abandoned=True, obstacle=finding)
        if state.weighted:
            return replace(state, settled=state.error < tolerance)
        if state.obstacle or state.error >= _SLACK * tolerance:
            return state
        if emulation.calls and not checks.suffices(state.surrogate):
            return state
        if self._misses_its_runs(emulation) and len(self._repeats()):
            return replace(state, obstacle=Finding.NOISE_UNCHECKED)
        table = self.task.runs.table
        waits = checks.overlooked > _MOST_OVERLOOKED and len(table.points) < _PATIENCE
        if waits and self._weighs_runs(table):
            return replace(state, obstacle=Finding.OTHER_MODE)
        if self.first_runs and len(places := hiding_places(self.goal, emulation, state.answers)):
            return replace(state, obstacle=Finding.OTHER_MODE, hiding_places=places)
        state = self._assess(state.surrogate, emulation, checks, CONFIRMING)
        return replace(state, settled=state.error < tolerance and not state.obstacle)

    def select(self, fits: Fits, state: Assessment) -> Array:
        task, table = self.task, self.task.runs.table
        if state.descent is not None:
            steps = state.descent if task.grows else state.descent[: task.batch_size]
            return self._intended(state, Reason.DESCENT, steps)
        size, ensemble, answers = self.batch_size(state), state.ensemble, state.answers
        emulation, asked = ensemble.emulation, self._probes(state, size)
        size -= len(asked)
        if (places := state.hiding_places) is not None:
            shares = replace(answers, u=places, stakes=even(len(places)))
            u = by_disagreement(task, ensemble, shares, task.batch_size)
            return np.r_[self._intended(state, Reason.OTHER_MODE, u), asked]
        if size and self._weighs_runs(table):
            members = Ensemble.draw(emulation, _PROPOSING, state.inflation, task.rng)
            ladder = Ladder.climb(task, members.log_likelihoods, answers.power)
            # Near the end the members show best where their last differences lie.
            targeted = size // 3 if state.error < _NEAR and not state.weighted else 0
            u, log_ratios = ladder.sample(size - targeted, task.rng)
            asked, size = (
                np.r_[self._intended(state, Reason.SAMPLE, u, log_ratios), asked],
                targeted,
            )
        may_be_last = state.error < _NEARLY * self.settings.tolerance
        has_explored = len(table.made_for(Reason.EXPLORATION)) >= _EXPLORING_RUNS
        explores = (may_be_last and not has_explored) or state.obstacle in _UNEXPLORED
        exploring = self.goal.exploring(answers, size) if explores and size else 0
        if size > exploring:
            u = by_disagreement(task, ensemble, answers, size - exploring)
            asked = np.r_[self._intended(state, Reason.DISAGREEMENT, u), asked]
        if exploring:
            u = self.goal.explore(emulation, answers, asked, exploring)
            asked = np.r_[asked, self._intended(state, Reason.EXPLORATION, u)]
        return asked

    def validate(
        self, fits: Fits, state: Assessment, fresh: Points, checks: Calibration
    ) -> Calibration:
        task, table, latest = self.task, self.task.runs.table, {}
        purposes = table.purposes_of(fresh)
        for name, emulation in fits.items():
            ensemble = Ensemble.draw(emulation, STEERING.members, 1.0, task.rng)
            latest[name] = checks_of(ensemble, fresh, purposes, self.goal.aims)
            if name == state.surrogate and self.goal.has_data:
                mean, *others = bounded(ensemble.each(emulation.score, fresh.u)[0])
                spread = np.sqrt(np.mean((others - mean) ** 2, axis=0))
                task.runs.note_prediction(fresh, mean, spread * checks.inflation(name))
                log_ratios = np.array([purpose.log_ratio for purpose in purposes])
                if (rows := np.isfinite(log_ratios) & ~fresh.failed).any():
                    share = overlooked(fresh.log_likelihood[rows], mean[rows], log_ratios[rows])
                    checks = replace(checks, overlooked=share)
        return checks.after(latest)

    def refit(self, fits: Fits, state: Assessment, table: Table) -> Fits:
        return self._fit(fits, state.answers.aim, table)

    def batch_size(self, state: Assessment) -> int:
        """A batch grows with the runs so far, and more while the error is large."""
        excess = max(state.error / self.settings.tolerance, 1)
        if state.weighted:  # whose error falls as the root of their number, whatever the fit
            return self.task.grown(float(np.clip(excess**2 - 1, _LEAST_GROWTH, 1)))
        need = np.log10(excess)
        waits = state.obstacle in _UNEXPLORED
        size = self.task.grown(2 if waits else float(np.clip(need, _LEAST_GROWTH, 1)))
        return min(size, max(self.task.whole_batches(_LARGE_BATCH), self.task.grown(1 / 3)))

    def awaits_only_validation(self, state: Assessment) -> bool:
        return state.error < self.settings.tolerance and not (state.obstacle or state.weighted)

    def _fit(self, fits: Fits, aim: Aim, table: Table) -> Fits:
        first, *others = self.fitters
        recent = {purpose.surrogate for purpose in table.purposes[len(table.points) * 2 // 3 :]}
        tries_all = learning_rate.is_slow(table) or recent & {*others}
        names = self.fitters if tries_all else [first]
        return {name: self.fitters[name](table, aim, fits.get(name)) for name in names}

    def _assess(
        self, name: str, emulation: Emulation, checks: Calibration, effort: Effort
    ) -> Assessment:
        table, inflation = self.task.runs.table, checks.inflation(name)
        ensemble = Ensemble.draw(emulation, effort.members, inflation, self.task.rng)
        answers = self.goal.solve(ensemble, effort)
        lasting = min(_LASTING * answers.error, learning_rate.previous_error(table) / _LASTING)
        state = Assessment(
            log=answers.log if answers.power == 1 else np.nan,
            error=min(max(answers.error, lasting), MOST_ERROR),
            hint=answers.u,
            obstacle=answers.obstacle or (Finding.NOT_LOCATED if answers.power < 1 else None),
            surrogate=name,
            ensemble=ensemble,
            answers=answers,
            inflation=inflation,
        )
        weighted = weighted_runs(table, emulation)
        if weighted and (error := weighted.error.combined) < state.error:
            return replace(state, log=weighted.log, error=error, obstacle=None, weighted=weighted)
        return state

    def _descending(self, name: str, emulation: Emulation, steps: Array) -> Assessment:
        aim = self.goal.first_aim()
        return Assessment(
            log=np.nan,
            error=MOST_ERROR,
            obstacle=Finding.NOT_LOCATED,
            surrogate=name,
            ensemble=Ensemble.draw(emulation, STEERING.members, 1.0, self.task.rng),
            answers=Answers(log=np.nan, error=np.inf, u=steps, stakes=even(len(steps)), aim=aim),
            descent=steps,
        )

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

    def _weighs_runs(self, table: Table) -> bool:
        """Say whether learning has ever stalled, so that runs are to be drawn for weighting."""
        has_begun = self.first_runs is None or len(table.made_for(Reason.SAMPLE)) > 0
        return self.goal.can_weigh_runs and (has_begun or learning_rate.has_stalled(table))

    def _misses_its_runs(self, emulation: Emulation) -> bool:
        """Say whether the fit passes so far from the latest runs that the solver may be noisy."""
        table = self.task.runs.table
        latest = table.points[table.made_for(Reason.DISAGREEMENT)[-2 * LEAST_CHECKS :]]
        if not len(latest):
            return False
        misses = emulation.encode(latest) - emulation.mean(latest.u)
        return probes.noise_of(misses, emulation) > probes.MOST_NOISE / 2

    def _repeats(self) -> Array:
        """A run by hand comes back rounded, which would make a repeat its own original."""
        runs = self.task.runs
        return probes.repeats(runs.table, self.task.rng)[: None if runs.is_exact else 0]

    def _probes(self, state: Assessment, size: int) -> Array:
        """Return some of a batch, to ask whether the solver fails by chance, or is noisy."""
        table, answers = self.task.runs.table, state.answers
        asked = answers.u[:0]
        near_an_edge = state.ensemble.emulation.margin(answers.u) < PLAUSIBLE
        if answers.stakes @ near_an_edge > _NEAR_AN_EDGE:
            u = probes.retry(table, answers.stakes @ answers.u, self.task.rng)
            asked = self._intended(state, Reason.RETRY, u)
        if state.obstacle is Finding.NOISE_UNCHECKED or learning_rate.is_slow(table):
            room = size if state.obstacle is Finding.NOISE_UNCHECKED else max(size // 2, 1)
            u = self._repeats()[: room - len(asked)]
            asked = np.r_[asked, self._intended(state, Reason.REPEAT, u)]
        return asked

    def _intended(
        self, state: Assessment, reason: Reason, u: Array, log_ratios: Array | None = None
    ) -> Array:
        """Put the purpose of some points on record, and return them."""
        runs = self.task.runs
        purpose = Purpose(reason, state.surrogate, state.answers.error, len(runs.table.points))
        ratios = np.full(len(u), np.nan) if log_ratios is None else log_ratios
        runs.intend(u, [purpose._replace(log_ratio=ratio) for ratio in ratios.tolist()])
        return u
