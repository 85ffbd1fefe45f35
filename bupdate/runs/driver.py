"""The one loop between a method and the expensive code."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bupdate.core.errors import ModelError, SimulatorError, ZeroLikelihood
from bupdate.core.points import Array, Asking, Points
from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.model.unmarked import Unmarked
from bupdate.runs.import_check import ImportCheck
from bupdate.runs.record import Record
from bupdate.runs.store.archive import Archive
from bupdate.runs.store.ledger import Ledger, places
from bupdate.runs.workers.runner import Runner
from bupdate.runs.workers.stream import Stream, Ticket, with_spares

Result = TypeVar("Result")

_MOST_IDLE = 60  # rounds that need no run, and so would never reach a budget
_SHAPE_WITNESSES = 16  # runs of a sampler's first batch, from which to learn the output's shape
_REPEATS, _BULK_REPEATS = 3, 8  # runs that are made again, to see if they repeat
_STALLED, _LEAST_STALLED = 0.3, 12  # an error in the logarithm, after at least so many runs
_LEAST_BULK = 100


class StoppedEarly(Exception):
    """The inspection's run gave too few values. The model should be inspected at `u`."""

    def __init__(self, u: Array) -> None:
        self.u = u


@dataclass(frozen=True)
class Progress:
    """What a method believed after `calls` runs: a log evidence or log probability."""

    calls: int
    log: float
    log_se: float


class Driver:
    """Answers a method's requests within the budget, and keeps the record of them."""

    def __init__(
        self,
        problem: Marked | Unmarked,
        runner: Runner,
        show: Callable[[int, Progress | None], object] = lambda rounds, estimate: None,
        stored: bool = True,
    ) -> None:
        self.problem, self.runner, self._show = problem, runner, show
        self.record = Record(problem)
        self.record.enter(problem.first, 0)
        self.cost = max(1, sum(bool(s.inputs.size) for s in getattr(problem, "call_sites", ())))
        """Runs a point."""
        self.rounds = min(1, runner.calls)
        """Batches that needed a run."""
        self.shares_first_round = False
        """The inspection's run could go out with the first design, and is no round of its own."""
        self.estimates: list[Progress] = []
        self.horizon: float = 0
        """The id of the last stored run that the analysis starts from."""
        self.may_restart = True
        self.stream: Stream | None = None
        self.ledger: Ledger | None = None
        self.held_back: list[Points] = []
        """Batches from an earlier start, which the method is to be given as if they were fresh."""
        self.archive = self.imports = None
        if stored and runner.store and isinstance(problem, Marked):
            self.archive = Archive(runner.store, problem)
            self.imports = ImportCheck(self.archive, set())
        self._bulk = self._has_repeated = False
        self._inspection_calls, self._idle = runner.calls, 0
        self._outstanding = problem.first.u[:0]
        self.best = problem.first
        """The run of highest likelihood, with its payload."""
        self.given: list[list[SimulatorRuns]] = []
        """The stored runs that the method has had."""

    @property
    def affordable(self) -> float:
        """How many more points the budget allows."""
        left = self.runner.left if self._idle < _MOST_IDLE else 0
        return left if left == np.inf else left // self.cost

    def follow(self, ledger: Ledger, held_back: list[Points]) -> None:
        """Resume from all the stored runs, and put further requests on record."""
        self.ledger, self.held_back, self.horizon = ledger, held_back, np.inf
        self._outstanding = ledger.outstanding
        if self.imports:
            self.imports.requested = ledger.requested_ids

    def stream_by(self, stream: Stream) -> None:
        self.stream, self.may_restart = stream, False
        stream.open(self._evaluate)

    def take_outstanding(self) -> Array:
        """Once: the points that an earlier start asked for, and never got."""
        found, self._outstanding = self._outstanding, self._outstanding[:0]
        return found

    def stored(self) -> list[SimulatorRuns]:
        """Each call site's runs in the store that the method has not been given before.

        While an earlier start of this analysis is being retraced, those are the runs that were
        there when it began. Once it needs runs of its own, it is given all that there are.
        """
        if not self.archive:
            return []
        retracing = self.runner.calls <= self._inspection_calls
        runs = self.archive.unseen(self.horizon if retracing else np.inf)
        self.runner.reused += sum(len(own.inputs) for own in runs)
        self.given.append(runs)
        return runs

    def successes(self) -> Array:
        """The `places` of the runs that are known to work."""
        runs, scale = self.record.points, getattr(self.problem, "input_scales", [1])[0]
        stored = [own for own, *others in self.given if not others]
        worked = (own.inputs[np.isfinite(own.outputs[:, 0])] / scale for own in stored)
        return np.vstack([places(self.problem, runs.u[~runs.failed]), *worked])

    def note_prediction(self, fresh: Points, log_likelihood: Array, sd: Array) -> None:
        """Put on record what a surrogate, before it saw them, predicted of some points."""
        self.record.predict(fresh.u, log_likelihood, sd)
        if self.imports and self.imports.archive.has_imports:
            self.imports.consider(log_likelihood - fresh.log_likelihood, sd)
            if not self.held_back and self.runner.calls > self._inspection_calls:
                self.imports.settle(self.runner, self.best.u[0], self.best.payload[0])
                self.runner.mismatch = self.runner.mismatch or self.imports.doubt

    def note(self, log: float, log_se: float) -> None:
        """Put on record, and show, the current estimate."""
        self.estimates.append(Progress(self.runner.calls, log, log_se))
        self._show(self.rounds, self.estimates[-1])

    def drive(self, asking: Asking[Result], bulk: bool) -> Result:
        """Run a method to its end. A `bulk` method asks for thousands of points."""
        self._bulk = bulk
        problem = self.problem
        if bulk and isinstance(problem, Unmarked) and not problem.unbatchable and self.affordable:
            started = time.perf_counter()
            problem.check_batching()
            self.runner.executed(time.perf_counter() - started, None)
        threads, answer = ThreadpoolController(), None
        while True:
            # Our matrices are small: one thread is faster, and gives the same bits everywhere.
            with threads.limit(limits=1):
                try:
                    request = next(asking) if answer is None else asking.send(answer)
                except StopIteration as stop:
                    self.runner.settle_failures()
                    return stop.value
                except ZeroLikelihood as error:
                    raise ModelError(f"{error}{self.record.commonest_cause()}") from None
            first = self.record.batches == 1 and not self.runner.reused
            answer = self._design(self.stream, request) if self.stream else self._answer(request)
            if first and len(answer) >= 4 and answer.failed.all() and not self.runner.reused:
                raise SimulatorError(
                    "Every run of the first design failed. The first failure:\n"
                    f"{self.runner.first_failure}"
                )

    def consider(self, points: Points) -> None:
        """Any of them may be the best."""
        if len(points) and points.log_likelihood.max() > self.best.log_likelihood[0]:
            self.best = points[[points.log_likelihood.argmax()]]

    def replay(self) -> Points:
        """The next of the batches that were held back."""
        self._enter(points := self.held_back.pop(0), 0)
        self.runner.reused += len(points)
        return points

    def receive(self, tickets: list[Ticket]) -> Points:
        """From the stream."""
        points = Points.join([self.problem.first[:0], *(t.points for t in tickets if t.points)])
        rounds = np.array([ticket.round for ticket in tickets], int)
        before = self._inspection_calls > 0 and not self.shares_first_round
        self.rounds = max([self.rounds, *(rounds + before).tolist()])
        self._enter(points, rounds)
        return points

    def _design(self, stream: Stream, u: Array) -> Points:
        """As many points as were asked for, but whichever of those or their like end first."""
        if self.record.batches > 1 or not stream.pending:
            stream.plan(with_spares(u, stream))
        return self.receive(stream.take(len(u)))

    def _answer(self, u: Array) -> Points:
        u = u[: int(min(len(u), self.affordable))]
        problem, calls, reused = self.problem, self.runner.calls, self.runner.reused
        first = self.record.batches == 1
        if self.ledger is not None:
            self.ledger.add(u, chosen=bool(self.estimates))
        if first and self.may_restart and isinstance(problem, Marked) and len(problem.stages) == 1:
            self._check_shapes(problem, u)
        points = self._evaluate(u)
        self.rounds += self.runner.calls > calls and not (first and self.shares_first_round)
        idle = (self.runner.calls, self.runner.reused) == (calls, reused)
        self._idle += idle and not self._bulk
        self._enter(points, self.record.batches)
        if self._bulk:
            self._show(self.rounds, None)
        return points

    def _evaluate(self, u: Array) -> Points:
        if isinstance(self.problem, Marked):
            return self.problem.evaluate(u, self.runner.simulate)
        return self.runner.execute(self.problem, u, self._bulk and not self.problem.unbatchable)

    def _enter(self, points: Points, rounds: Array | int) -> None:
        self.record.enter(points, rounds)
        self.consider(points)
        if self._should_repeat():
            self._has_repeated = True
            self.runner.check_repeats(_BULK_REPEATS if self._bulk else _REPEATS)

    def _should_repeat(self) -> bool:
        """Whether workers disturb each other is checked once: when learning has stalled at half
        the budget, or at the start where runs are cheap."""
        runner = self.runner
        if self._has_repeated or runner.pool.size == 1:
            return False
        if self._bulk:
            return runner.calls > _LEAST_BULK
        stalled = bool(self.estimates) and self.estimates[-1].log_se > _STALLED
        return stalled and runner.calls >= max(runner.budget / 2, _LEAST_STALLED)

    def _check_shapes(self, problem: Marked, u: Array) -> None:
        u = u[:_SHAPE_WITNESSES] if self._bulk else u
        results = self.runner.run_ahead([call for _, _, call in problem.first_calls(u)])
        if (better := problem.longer_point(u, results)) is not None:
            raise StoppedEarly(better)
