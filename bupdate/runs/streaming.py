"""Asynchronous runs: a method is answered as soon as any run ends, while the others go on.

Quick runs come back first, so they must not be the ones that validate. Chosen points form rounds
in the order in which they start, and a round is whole only when all of it has ended.
"""

import math
from typing import Any

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.runs import stragglers
from bupdate.runs.driver import Driver
from bupdate.runs.source import LEAST_BATCH
from bupdate.runs.store.ledger import unclaimed
from bupdate.runs.workers.stream import Stream, Ticket

_RESERVE = 0.5  # points that wait for a worker while the surrogate is refitted, for each slot
_SPARES = 2  # that follow a design, for each slot
_JITTER = 0.1  # of the design's spread


class StreamingDriver(Driver):
    def __init__(self, stream: Stream, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.stream, self._rows = stream, dict[Ticket, int]()
        self._stage_began, self._confirming, self._waiting = 0, False, False
        stream.set_work(self._work)

    @property
    def batch_size(self) -> int:
        """The points to choose at once: for every worker, busy or not, and a reserve."""
        return math.ceil((1 + _RESERVE) * self.stream.slots)

    @property
    def affordable(self) -> bool:
        return super().affordable or bool(self.stream.pending)

    def owes(self, posterior: Array | None) -> bool:
        """Also a straggler, on which the answer rests. One of an earlier start is started again."""
        self._waiting = super().owes(posterior) or self._needs_stragglers(posterior)
        return self._waiting

    def note(self, log: float, log_se: float, confirming: bool = False, outlook: str = "") -> None:
        """What is left of the last plan is now out of date, and the method may want no more."""
        super().note(log, log_se, outlook=outlook)
        self._confirming = confirming
        self.stream.plan([])

    def next_stage(self) -> None:
        super().next_stage()
        self._stage_began = len(self.stream.started)

    def _work(self, ticket: Ticket) -> Points:
        u = ticket.u[None]
        if self.ledger:
            self.ledger.add(u, ticket.chosen, purposes=self.record.intended(u))
        return self.problem.evaluate(u, self.runner)

    def _make(self, u: Array) -> Points:
        """For a design, as many points as were asked for: whichever of their like end first."""
        if chosen := bool(self.record.estimates):
            self.stream.plan(self._to_start(u), chosen)
        elif self.record.answers or not self.stream.pending:  # else it went out beforehand
            self.stream.plan(with_spares(u, self.stream))
        taken = self.stream.take(1 if chosen else len(u))
        self._idle += not taken
        self._rows |= {ticket: len(self.record) + i for i, ticket in enumerate(taken)}
        whole = [
            np.array([self._rows[ticket] for ticket in own])
            for own in self._rounds()
            if self._is_whole(own) and set(own) & set(taken)
        ]
        rounds = np.array([ticket.round for ticket in taken], int)
        before = self._inspection_calls > 0 and not self.shares_first_round
        self.rounds = max([self.rounds, *(rounds + before).tolist()])
        points = Points.join([self.problem.first[:0], *(ticket.result for ticket in taken)])
        return self._enter(points, rounds, whole)

    def _to_start(self, batch: Array) -> Array:
        """To validate, no more than make one round whole."""
        waiting, self._waiting = self._waiting, False
        fullest = max([0, *(len(own) for own in self._rounds() if not self._is_whole(own))])
        wanted = 0 if waiting else LEAST_BATCH - fullest if self._confirming else len(batch)
        batch = unclaimed(self.problem, batch, [ticket.u for ticket in self.stream.running])
        return np.random.default_rng(len(self.record)).permutation(batch)[:wanted]

    def _rounds(self) -> list[list[Ticket]]:
        chosen = [ticket for ticket in self.stream.started[self._stage_began :] if ticket.chosen]
        return [chosen[i : i + LEAST_BATCH] for i in range(0, len(chosen), LEAST_BATCH)]

    def _is_whole(self, tickets: list[Ticket]) -> bool:
        return sum(ticket in self._rows for ticket in tickets) == LEAST_BATCH

    def _needs_stragglers(self, posterior: Array | None) -> bool:
        problem, pending = self.problem, [ticket.u for ticket in self.stream.pending]
        started = {ticket.u.tobytes() for ticket in self.stream.started}
        lost = [
            u
            for u in (self.ledger.outstanding if self.ledger else ())
            if u.tobytes() not in started
        ]
        if posterior is None or not (pending or lost):
            return bool(pending)
        known = [self.record.runs, *([self._stored.points] if self._stored else [])]
        finished = np.vstack([points.u[~points.failed] for points in known])
        places = map(problem.places, (np.array([*pending, *lost]), finished, posterior))
        needed = stragglers.needed(*places)
        self.stream.plan([u for u, again in zip(lost, needed[len(pending) :]) if again])
        return bool(needed.any())


def with_spares(design: Array, stream: Stream) -> Array:
    """Followed by points of the same spread, for workers that would otherwise wait for it."""
    rng, count = np.random.default_rng(len(stream.started) + len(design)), _SPARES * stream.slots
    copies = [rng.permuted(design, axis=0) for _ in range(-(-count // len(design)))]
    spread = _JITTER * (design.std(axis=0) if len(design) > 1 else 1)
    spares = 2 * design.mean(axis=0) - np.vstack(copies)[:count]
    return np.vstack([design, spares + spread * rng.standard_normal(spares.shape)])
