"""The one loop between a method and the expensive code."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bupdate.core.errors import ModelError, SimulatorError, ZeroLikelihood
from bupdate.core.points import Array, Asking, Points
from bupdate.core.purposes import Purpose
from bupdate.model.call_sites import CallSite
from bupdate.model.problem import Problem
from bupdate.runs.import_check import ImportCheck
from bupdate.runs.record import Progress, Record
from bupdate.runs.source import LEAST_BATCH, Stored, Table
from bupdate.runs.store.ledger import Ledger
from bupdate.runs.threads import on_one_thread
from bupdate.runs.workers.runner import Runner

Result = TypeVar("Result")

_MOST_IDLE = 60  # rounds that need no run, and so would never reach a budget
_REPEATS, _BULK_REPEATS = 3, 8  # runs that are made again, to see if they repeat
_STALLED = 0.3  # an error in the logarithm
_PATIENCE = 12, 80  # the fewest and the most runs, after which that error is a stall
_LEAST_BULK = 100


class Driver:
    """A `Source` that answers from its ledger for as long as it can, and then a batch at a time.

    So an analysis resumes by going through its rounds again, whoever made their runs.
    """

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        ledger: Ledger | None = None,
        bulk: bool = False,
        show: Callable[[int, Progress | None], object] = lambda rounds, estimate: None,
    ) -> None:
        """A `bulk` method asks for thousands of points."""
        self.problem, self.runner, self.ledger = problem, runner, ledger
        self._bulk, self._show, self._pools = bulk, show, ThreadpoolController()
        self.record = Record(problem, keeps_outputs=not bulk)
        self.import_check = ImportCheck(ledger) if ledger else None
        self.rounds = min(1, runner.calls)
        """Batches that needed a run."""
        self.shares_first_round = False
        """The inspection's run could go out with the first design, and is no round of its own."""
        self.check_first_design: Callable[[Array], object] = lambda u: None
        self._inspection_calls, self._idle, self._has_repeated = runner.calls, 0, False
        self._stored: Stored | None = None
        self._fresh = 0
        self._whole: Sequence[Array] = ()
        self._raised: set[tuple[str, str]] = set()
        self._read_store()

    @property
    def table(self) -> Table:
        record = self.record
        return Table(record.points, self._stored, self._fresh, self._whole, tuple(record.purposes))

    def intend(self, u: Array, purposes: Sequence[Purpose]) -> None:
        self.record.intend(u, purposes)

    def derivatives(self, site: CallSite, x: Array, y: Array) -> Array | None:
        return self.runner.derivatives.find(site, x, y)

    @property
    def affordable(self) -> bool:
        return self.room > 0 or bool(self.ledger and self.ledger.rounds)

    @property
    def is_exact(self) -> bool:
        return not (self.ledger and self.ledger.has_runs_by_hand)

    @property
    def room(self) -> float:
        """How many more points the budget allows."""
        left = self.runner.left if self._idle < _MOST_IDLE else 0
        return left if left == np.inf else left // self.problem.cost

    @property
    def shortfall(self) -> str:
        if self.runner.mismatch:
            return "So no more runs were made."
        return (
            f"The budget of {self.runner.budget} runs ended before the method had converged. "
            "Raise max_calls; with store=, the runs made so far are not made again."
        )

    def owes(self, posterior: Array | None) -> bool:
        """The next round on record, unless it begins another stage."""
        return bool(self.ledger and self.ledger.rounds and self.ledger.rounds[0].chosen > 1)

    def note(self, log: float, log_se: float, confirming: bool = False, outlook: str = "") -> None:
        self.record.estimates.append(estimate := Progress(self.runner.calls, log, log_se, outlook))
        self._show(self.rounds, estimate)

    def note_prediction(self, fresh: Points, log_likelihood: Array, sd: Array) -> None:
        self.record.predict(fresh.u, log_likelihood, sd)
        if self.import_check and self._stored and self._stored.rounded:
            self.import_check.consider(log_likelihood - fresh.log_likelihood, sd)
            if self._has_run:
                self.import_check.settle(self.runner, self.record.points)

    def next_stage(self) -> None:
        self.record.estimates.clear()

    def drive(self, asking: Asking[Result]) -> Result:
        """Run a method to its end."""
        try:
            request = self.resume(asking)
            while True:
                request = self._step(asking, self._make(request))
        except StopIteration as stop:
            self.runner.settle_failures()
            return stop.value

    def resume(self, asking: Asking[Result]) -> Array:
        """Take a method through the rounds on record, and give the request that follows them.

        Raises StopIteration if it needs no more.
        """
        request = self._step(asking, None)
        while self.ledger and self.ledger.rounds:
            u, made, purposes = self.ledger.replay()
            self.intend(u, purposes)
            request = self._step(asking, self._in_one_batch(u, made))
        return request

    def _step(self, asking: Asking[Result], answer: Any) -> Array:
        try:
            return on_one_thread(lambda: asking.send(answer), self._pools)
        except ZeroLikelihood as error:
            raise ModelError(f"{error}{self.record.commonest_cause()}") from None

    def _make(self, u: Array) -> Points:
        if self.ledger:
            record = self.record
            self.ledger.add(u, len(record.estimates), record.answers, record.intended(u))
        return self._in_one_batch(u, np.zeros(len(u), bool))

    def _in_one_batch(self, u: Array, made: Array) -> Points:
        """Those points that were `made` before, and as many more as the budget allows."""
        u = u[made | (np.cumsum(~made) <= self.room)]
        runner, first, start = self.runner, not self.record.answers, len(self.record)
        calls, reused = runner.calls, runner.reused
        if first:
            self.check_first_design(u)
        points = self.problem.evaluate(u, runner, self._bulk)
        self.rounds += runner.calls > calls and not (first and self.shares_first_round)
        self._idle += (runner.calls, runner.reused) == (calls, reused) and not self._bulk
        rows = start + np.arange(len(points))
        return self._enter(points, self.record.answers + 1, [rows] if len(rows) else [])

    def _enter(self, points: Points, rounds: Array | int, whole: Sequence[Array]) -> Points:
        self.record.enter(points, rounds)
        self._fresh, self._whole = len(points), whole
        for failure in self.runner.failures[-len(points) :] if points.failed.any() else ():
            if (
                failure.outcome.raised
                and (how := (failure.source, failure.outcome.raised)) not in self._raised
            ):
                self._raised.add(how)
                self.problem.refuse_fallback(*how)
        all_failed = len(points) >= LEAST_BATCH and points.failed.all()
        if all_failed and self.record.answers == 1 and not self.runner.reused:
            raise SimulatorError(
                "Every run of the first design failed. The first failure:\n"
                f"{self.runner.first_failure}"
            )
        if self._should_repeat():
            self._has_repeated = True
            self.runner.check_repeats(_BULK_REPEATS if self._bulk else _REPEATS)
        if self._bulk:
            self._show(self.rounds, None)
        self._read_store()
        return points

    @property
    def _has_run(self) -> bool:
        return self.runner.calls > self._inspection_calls

    def _read_store(self) -> None:
        if not self.ledger:
            return
        runs, archive = self.ledger.unasked(self._has_run), self.ledger.archive
        if count := sum(len(own.inputs) for own in runs):
            self.runner.reused += count
            runs = [a + b for a, b in zip(self._stored.runs, runs)] if self._stored else runs
            self._stored = Stored(archive.problem, runs, archive.has_imports)

    def _should_repeat(self) -> bool:
        """Whether workers disturb each other is checked once: when learning has stalled,
        or at the start where runs are cheap."""
        runner, estimates = self.runner, self.record.estimates
        if self._has_repeated or runner.pool.size == 1:
            return False
        if self._bulk:
            return runner.calls > _LEAST_BULK
        stalled = bool(estimates) and estimates[-1].log_se > _STALLED
        return stalled and runner.calls >= np.clip(runner.budget / 2, *_PATIENCE)
