"""Asynchronous runs: a worker that finishes takes the next point of a plan, at once."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.runs.workers.runner import BudgetSpent, Runner

_POLL_SECONDS = 0.5
_SPARES = 2  # for each slot
_JITTER = 0.1  # of the design's spread


@dataclass(eq=False)
class Ticket:
    """One point, from its start until the method is given it."""

    u: Array
    round: int
    """One more than that of any run that was known when it was chosen."""
    number: int = 0
    """Its place in the order of starting."""
    chosen_by: Any = None
    """The surrogate, or None for a point of a design."""
    early: Any = None
    """What `Stream.run_early` gave, if it ran before the model had been inspected."""
    points: Points | None = None


class Stream:
    """Each point has a thread, which waits for its runs. All state is guarded by one condition."""

    def __init__(self, runner: Runner, cost: int) -> None:
        self._runner, self._cost = runner, cost
        self.slots = math.ceil(runner.pool.size / cost) + (cost > 1)
        self.run_early: Callable[[Array], Any] | None = None
        self.on_start: Callable[[Ticket], object] = lambda ticket: None
        self.started: list[Ticket] = []
        self._evaluate: Callable[[Array], Points] | None = None
        self._changed = threading.Condition()
        self._plan: Iterator[Ticket] = iter(())
        self._running: list[Ticket] = []  # those that hold a worker
        self._ready: deque[Ticket] = deque()
        self._numbers = itertools.count()
        self._error: BaseException | None = None
        self._round, self._allowance, self._closed = 1, runner.started, False

    @property
    def pending(self) -> list[Ticket]:
        """Started, and not yet given to the method."""
        with self._changed:
            return list(self.started)

    @property
    def running(self) -> list[Ticket]:
        with self._changed:
            return list(self._running)

    def open(self, evaluate: Callable[[Array], Points]) -> None:
        """The model has been inspected."""
        with self._changed:
            self._evaluate = evaluate
            self._changed.notify_all()

    def plan(self, points: Iterable[Array], chosen_by: Any = None) -> None:
        """In place of what is left of the last plan."""
        with self._changed:
            self._plan = iter([Ticket(u, self._round, chosen_by=chosen_by) for u in points])
            self._fill()

    def early(self, count: int) -> list[Ticket]:
        """Wait for so many points to have run, before the model is inspected."""

        def ran() -> list[Ticket]:
            return [ticket for ticket in self.started if ticket.early is not None]

        self._wait(lambda: len(ran()) >= count or not self._running)
        return ran()

    def withdraw(self, ticket: Ticket) -> None:
        """Its run serves the inspection."""
        with self._changed:
            self.started.remove(ticket)

    def take(self, count: int = 1) -> list[Ticket]:
        """All that have finished, once there are so many, or no others are to come."""
        self._wait(lambda: len(self._ready) >= min(count, len(self.started)))
        with self._changed:
            taken, self._ready = list(self._ready), deque()
            self.started = [ticket for ticket in self.started if ticket not in taken]
            self._round = max([self._round, *(ticket.round + 1 for ticket in taken)])
        return taken

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _wait(self, condition: Callable[[], bool]) -> None:
        started = time.perf_counter()
        with self._changed:
            while not self._changed.wait_for(lambda: self._error or condition(), _POLL_SECONDS):
                pass  # in turns, for Windows cannot interrupt a wait
            self._runner.seconds += time.perf_counter() - started
            if self._error:
                raise self._error

    def _fill(self) -> None:
        while len(self._running) < self.slots and not (self._closed or self._error):
            promised = max(self._allowance, self._runner.started) + self._cost
            if promised > self._runner.started + self._runner.left:
                return
            if (ticket := next(self._plan, None)) is None:
                return
            self._allowance, ticket.number = promised, next(self._numbers)
            self._running.append(ticket)
            self.started.append(ticket)
            threading.Thread(target=self._serve, args=(ticket,), daemon=True).start()

    def _serve(self, ticket: Ticket) -> None:
        try:
            with suppress(BudgetSpent):
                self.on_start(ticket)
                if self._evaluate is None and self.run_early:
                    ticket.early = self.run_early(ticket.u[None])
                    with self._changed:
                        self._release(ticket)
                        self._changed.wait_for(lambda: self._evaluate or self._closed)
                if self._evaluate and ticket in self.pending and not self._closed:
                    ticket.points = self._evaluate(ticket.u[None])
        except BaseException as error:
            self._error = self._error or error
        with self._changed:
            if ticket.points is not None:
                self._ready.append(ticket)
            elif ticket in self.started:
                self.started.remove(ticket)
            self._release(ticket)

    def _release(self, ticket: Ticket) -> None:
        if ticket in self._running:
            self._running.remove(ticket)
            if not self._running:  # points that needed no run have promised too much
                self._allowance = self._runner.started
        self._fill()
        self._changed.notify_all()


def with_spares(design: Array, stream: Stream) -> Array:
    """Followed by points of the same spread, for workers that would otherwise wait for it."""
    rng, count = np.random.default_rng(len(stream.pending) + len(design)), _SPARES * stream.slots
    copies = [rng.permuted(design, axis=0) for _ in range(-(-count // len(design)))]
    spread = _JITTER * (design.std(axis=0) if len(design) > 1 else 1)
    spares = 2 * design.mean(axis=0) - np.vstack(copies)[:count]
    return np.vstack([design, spares + spread * rng.standard_normal(spares.shape)])
