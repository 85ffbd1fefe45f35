"""The learning loop for runs that end one by one, while others go on.

Quick runs come back first, so they must not be the ones that validate. Chosen points form cohorts
in the order in which they start. A cohort counts only when all of it has ended, and is then
predicted by a surrogate that was fitted to every run but its own.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bupdate.core.points import Points
from bupdate.learning.validation import Validation
from bupdate.runs import stragglers
from bupdate.runs.store.ledger import places, unclaimed
from bupdate.runs.workers.stream import Stream, Ticket
from bupdate.task import LEAST_BATCH

if TYPE_CHECKING:
    from bupdate.learning.loop import Estimate, Steps

_RESERVE = 0.5  # points that wait for a worker while the surrogate is refitted, for each slot


@dataclass(frozen=True)
class _Origin:
    """The surrogate that chose a point, and how many runs of this loop it had seen."""

    loop: object
    fitted: Any
    seen: int


@dataclass
class Pipeline:
    """Stands between the loop and the stream."""

    steps: Steps
    stream: Stream
    _arrived: list[Ticket] = field(default_factory=list)
    _members: list[Ticket] = field(default_factory=list)
    _validated: set[int] = field(default_factory=set)

    def awaited(self, located: Estimate) -> bool:
        """Whether a run is under way that could change the answer. Those of an earlier start
        of the analysis are started again."""
        driver = self.steps.task.driver
        pending = [ticket.u for ticket in self.stream.pending]
        earlier = driver.take_outstanding()
        if located.hint is None or not (pending or len(earlier)):
            return bool(pending)
        finished, posterior = driver.successes(), places(driver.problem, located.hint)
        u = np.reshape([*pending, *earlier], (-1, driver.problem.dim))
        needed = stragglers.needed(places(driver.problem, u), finished, posterior)
        if needed[len(pending) :].any():
            self.stream.plan(earlier[needed[len(pending) :]])
        return bool(needed.any())

    def advance(
        self, fitted: Any, located: Estimate, validation: Validation
    ) -> tuple[Points | None, Validation]:
        """Plan further runs, and wait for any to end."""
        self._plan(fitted, located, validation)
        taken = self.stream.take()
        self._enrol(taken)
        if not taken:
            return None, validation
        fresh = self.steps.task.driver.receive(taken)
        self._arrived += taken
        self.steps.validate(fitted, located, fresh, validation)  # for the record of predictions
        for number, cohort in self._cohorts().items():
            if len(cohort) == LEAST_BATCH and all(ticket in self._arrived for ticket in cohort):
                self._validated.add(number)
                validation = self._validate(cohort, located, validation)
        return fresh, validation

    def _plan(self, fitted: Any, located: Estimate, validation: Validation) -> None:
        steps, stream = self.steps, self.stream
        self._enrol([])
        size = wanted = stream.slots + int(np.ceil(_RESERVE * stream.slots))
        if steps.awaits_only_validation(located):
            cohorts = self._cohorts().values()
            passes = validation.passes(steps.settings.tolerance) and stream.pending
            wanted = 0 if passes else LEAST_BATCH - max(map(len, cohorts), default=0)
        batch = np.empty((0, steps.task.problem.dim))
        if wanted:
            wide = replace(steps, task=replace(steps.task, batch_size=size))
            running = [ticket.u for ticket in stream.running]
            batch = unclaimed(steps.task.problem, wide.select(fitted, located), running)
        origin = _Origin(self, fitted, len(self._arrived))
        stream.plan(steps.task.rng.permutation(batch)[:wanted], origin)

    def _enrol(self, taken: list[Ticket]) -> None:
        for ticket in sorted([*taken, *self.stream.pending], key=lambda ticket: ticket.number):
            if ticket.chosen_by and ticket.chosen_by.loop is self and ticket not in self._members:
                self._members.append(ticket)

    def _cohorts(self) -> dict[int, list[Ticket]]:
        """Those that have not yet counted."""
        starts = range(0, len(self._members), LEAST_BATCH)
        return {i: self._members[i : i + LEAST_BATCH] for i in starts if i not in self._validated}

    def _validate(self, cohort: list[Ticket], located: Estimate, before: Validation) -> Validation:
        origin = cohort[0].chosen_by
        fitted = origin.fitted
        if others := [ticket for ticket in self._arrived[origin.seen :] if ticket not in cohort]:
            fitted = self.steps.refit(fitted, located, _points(others))
        return self.steps.validate(fitted, located, _points(cohort), before)


def _points(tickets: list[Ticket]) -> Points:
    return Points.join([ticket.points for ticket in tickets if ticket.points is not None])
