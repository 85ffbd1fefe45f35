"""Workers that are never left waiting: one that finishes takes the next point of a plan."""

import math
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from bupdate.core.points import Array
from bupdate.runs.workers.runner import BudgetSpent, Runner

_POLL_SECONDS = 0.5


@dataclass(eq=False)
class Ticket:
    """One point, from its start until it is taken."""

    u: Array
    round: int
    """One more than that of any run that was known when it was chosen."""
    chosen: bool
    """By a surrogate, and not for a design."""
    result: Any = None


class Stream:
    """Each point has a thread, which waits for its runs. Lists are replaced and never changed,
    under one condition, so any thread may read them."""

    def __init__(self, runner: Runner, cost: int) -> None:
        self._runner, self._cost = runner, cost
        self.slots = math.ceil(runner.pool.size / cost) + (cost > 1)
        self.started: list[Ticket] = []
        """Every one, in order."""
        self.running: list[Ticket] = []
        self._ended: list[Ticket] = []
        self._work: Callable[[Ticket], Any] = lambda ticket: None
        self._changed = threading.Condition()
        self._plan: Iterator[Ticket] = iter(())
        self._error: BaseException | None = None
        self._round, self._allowance, self._closed = 1, runner.started, False

    @property
    def pending(self) -> list[Ticket]:
        """Started, and not yet taken."""
        with self._changed:
            return self._ended + self.running

    def set_work(self, work: Callable[[Ticket], Any]) -> None:
        """What gives a ticket its result. Those that are pending go through it too."""
        with self._changed:
            self._work, ended, self._ended = work, self._ended, []
            for ticket in ended:
                self._start(ticket)

    def plan(self, points: Iterable[Array], chosen: bool = False) -> None:
        """In place of what is left of the last plan."""
        with self._changed:
            self._plan = iter([Ticket(u, self._round, chosen) for u in points])
            self._fill()

    def wait(self, count: int) -> list[Ticket]:
        """All that have ended, once there are so many, or no others are to come."""
        started = time.perf_counter()
        with self._changed:
            while len(self._ended) < count and self.running and not self._error:
                self._changed.wait(_POLL_SECONDS)  # in turns, for Windows cannot interrupt a wait
            self._runner.seconds += time.perf_counter() - started
            if self._error:
                raise self._error
            return self._ended

    def take(self, count: int) -> list[Ticket]:
        self.withdraw(taken := self.wait(count))
        self._round = max([self._round, *(ticket.round + 1 for ticket in taken)])
        return taken

    def withdraw(self, tickets: list[Ticket]) -> None:
        with self._changed:
            self._ended = [ticket for ticket in self._ended if ticket not in tickets]

    def close(self) -> None:
        with self._changed:
            self._closed = True

    def _fill(self) -> None:
        while len(self.running) < self.slots and not (self._closed or self._error):
            promised = max(self._allowance, self._runner.started) + self._cost
            if promised > self._runner.started + self._runner.left:
                return
            if (ticket := next(self._plan, None)) is None:
                return
            self._allowance, self.started = promised, [*self.started, ticket]
            self._start(ticket)

    def _start(self, ticket: Ticket) -> None:
        self.running, ticket.result = [*self.running, ticket], None
        threading.Thread(target=self._serve, args=(ticket, self._work), daemon=True).start()

    def _serve(self, ticket: Ticket, work: Callable[[Ticket], Any]) -> None:
        try:
            with suppress(BudgetSpent):
                ticket.result = work(ticket)
        except BaseException as error:
            self._error = self._error or error
        with self._changed:
            self.running = [other for other in self.running if other is not ticket]
            if work is not self._work and not self._closed:
                self._start(ticket)
            elif ticket.result is not None:
                self._ended = [*self._ended, ticket]
            if not self.running:  # points that needed no run have promised too much
                self._allowance = self._runner.started
            self._fill()
            self._changed.notify_all()
