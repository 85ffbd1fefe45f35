"""How large the next batch is, and how it is shared among the ways of proposing runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bupdate.core.points import Array
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.ensemble import Ensemble
from bupdate.learning.ensemble_loop import learning_rate, probes
from bupdate.learning.ensemble_loop.assessment import Assessment
from bupdate.learning.ensemble_loop.displacing import displaced
from bupdate.learning.ensemble_loop.selecting import by_coverage, by_disagreement
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import Goal, part_of
from bupdate.learning.goals.posterior_goal import Posteriors
from bupdate.learning.loop import PLAUSIBLE
from bupdate.learning.starting import Start, runs_from_the_prior
from bupdate.learning.weighting.ladder import Ladder

_UNEXPLORED = Finding.UNEXPLORED, Finding.LEVEL_RESPONSE
_NEARLY = 4.0  # times the tolerance, from which a batch may be the last
_EXPLORING_RUNS = 4  # that fill gaps in the prior, beside those that check an answer
_LEAST_GROWTH = 0.3  # of the most by which a batch may grow
_LARGE_BATCH = 48  # beyond which a refit is worth more than more runs, and batches grow slowly
_NEAR_AN_EDGE = 0.1  # the share of the stakes beside failed runs, at which one is retried
_NEAR = 1.0  # an error, below which the posterior is roughly known
_COVERING = 1 / 4  # the share of a batch that goes to the posterior's least covered sides
_PROPOSING = 3  # members, under which runs are drawn to be weighted


@dataclass(frozen=True)
class NextBatch:
    goal: Goal
    state: Assessment
    tolerance: float

    @property
    def size(self) -> int:
        """A batch grows with the runs so far, and more while the error stays large.

        An error that has only just risen has a local cause, such as a small mode, which a few runs
        can settle.
        """
        task, state = self.goal.task, self.state
        excess = max(state.error / self.tolerance, 1)
        if state.answers.power < 1 and (owed := runs_from_the_prior(task)):
            return task.whole_batches(owed) if task.grows else task.batch_size
        if state.hiding_places is not None:
            return min(task.grown(_LEAST_GROWTH), 2 * task.batch_size)
        if self._rests_on_real_runs and not self._follows_a_run:
            # The error of weighted runs falls as the root of their number, whatever the fit.
            return task.grown(float(np.clip(excess**2 - 1, _LEAST_GROWTH, 1)))
        before = learning_rate.previous_error(task.runs.table) / self.tolerance
        lasting = min(excess, max(before, 1))
        need = 2 if state.obstacle in _UNEXPLORED else np.clip(np.log10(lasting), _LEAST_GROWTH, 1)
        most = max(task.whole_batches(_LARGE_BATCH), task.grown(1 / 3))
        return min(task.grown(float(need)), most)

    def points(self, for_weighting: bool) -> Array:
        """Choose the (q, d) points, and put the purpose of each on record."""
        task, state, emulation = self.goal.task, self.state, self.state.ensemble.emulation
        batch = self._probes()
        if state.hiding_places is not None:
            u = state.hiding_places[: self.size - len(batch)]
            batch = np.r_[self._intended(Reason.OTHER_MODE, u), batch]
        if not (room := self.size - len(batch)):
            return batch
        if for_weighting and not self._follows_a_run:
            # Near the end the members show best where their last differences lie.
            kept = room // 2 if state.error < _NEAR and not self._rests_on_real_runs else 0
            batch, room = np.r_[self._samples(room - kept), batch], kept
        exploring = self.goal.exploring(state.answers, room) if self._explores else 0
        covering = min(self._covering(room), room - exploring)
        if disputed := room - exploring - covering:
            u = by_disagreement(task, state.ensemble, state.answers, disputed)
            batch = np.r_[self._intended(Reason.DISAGREEMENT, self._displaced(u)), batch]
        if covering:
            u = by_coverage(task, emulation, state.answers.u, batch, covering)
            batch = np.r_[batch, self._intended(Reason.COVERAGE, self._displaced(u))]
        if exploring:
            u = self.goal.explore(emulation, state.answers, batch, exploring)
            batch = np.r_[batch, self._intended(Reason.EXPLORATION, u)]
        return batch

    @property
    def _rests_on_real_runs(self) -> bool:
        """Whether weighted runs give the answer, and no surrogate is about to overtake them."""
        return bool(self.state.weighted) and learning_rate.has_stalled(self.goal.task.runs.table)

    @property
    def _follows_a_run(self) -> bool:
        """Whether the batch must go around a lost run, which random samples would seldom reach."""
        return self.state.answers.obstacle is Finding.LOST_RUN

    def _covering(self, room: int) -> int:
        """Return how many runs go to a posterior's tails, once its error is small but creeps."""
        answers, table = self.state.answers, self.goal.task.runs.table
        if not isinstance(answers, Posteriors) or self.state.obstacle or answers.error > _NEAR:
            return 0
        if not learning_rate.creeps(table, answers.error):
            return 0
        return part_of(room, _COVERING, len(table.points))

    @property
    def _explores(self) -> bool:
        """A few runs fill gaps once the end is near, and more if the stop waits for that."""
        explored = len(self.goal.task.runs.table.made_for(Reason.EXPLORATION))
        may_be_last = self.state.error < _NEARLY * self.tolerance
        return (may_be_last and explored < _EXPLORING_RUNS) or self.state.obstacle in _UNEXPLORED

    def _displaced(self, u: Array) -> Array:
        emulation = self.state.ensemble.emulation
        is_thin = self.goal.has_data and not emulation.members_overlap
        return displaced(self.goal.task, emulation, u) if is_thin else u

    def _probes(self) -> Array:
        """Return the runs that ask whether the solver fails by chance, or is noisy."""
        task, state, answers = self.goal.task, self.state, self.state.answers
        table, batch = task.runs.table, answers.u[:0]
        near_an_edge = state.ensemble.emulation.margin(answers.u) < PLAUSIBLE
        if answers.stakes @ near_an_edge > _NEAR_AN_EDGE:
            u = probes.retry(table, answers.stakes @ answers.u, task.rng)
            batch = self._intended(Reason.RETRY, u)
        if state.obstacle is Finding.NOISE_UNCHECKED or learning_rate.is_slow(table):
            u = probes.repeats(task, state.ensemble.emulation)
            room = max(self.size // 2, 1) - len(batch)
            batch = np.r_[batch, self._intended(Reason.REPEAT, u[:room])]
        return batch

    def _samples(self, size: int) -> Array:
        task, state = self.goal.task, self.state
        members = Ensemble.draw(state.ensemble.emulation, _PROPOSING, state.inflation, task.rng)
        ladder = Ladder.climb(task, members.log_likelihoods, state.answers.power, Start.of(task))
        return self._intended(Reason.SAMPLE, *ladder.sample(size, task.rng))

    def _intended(self, reason: Reason, u: Array, log_ratios: Array | None = None) -> Array:
        runs, state = self.goal.task.runs, self.state
        purpose = Purpose(reason, state.surrogate, state.answers.error, len(runs.table.points))
        purpose = purpose._replace(power=state.answers.power)
        ratios = np.full(len(u), np.nan) if log_ratios is None else log_ratios
        runs.intend(u, [purpose._replace(log_ratio=ratio) for ratio in ratios.tolist()])
        return u
