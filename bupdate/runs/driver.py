"""The one loop between a method and the expensive code."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bupdate.errors import SimulatorError
from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Asking, Points
from bupdate.runs.runner import Runner

Result = TypeVar("Result")

_MOST_IDLE = 60  # rounds that need no run, and so would never reach a budget


@dataclass(frozen=True)
class Progress:
    """What a method believed after `calls` runs: a log evidence or log probability."""

    calls: int
    log: float
    log_se: float


class Driver:
    """Answers a method's requests within the budget, and keeps the record of them."""

    def __init__(
        self, problem: Marked | Unmarked, runner: Runner, show: Callable[[str], object]
    ) -> None:
        self.problem, self.runner, self._show = problem, runner, show
        self._batches = [_without_payload(problem.first)]
        self._expected = [np.full((1, 2), np.nan)]
        self._bulk = False
        self.cost = max(1, sum(bool(s.inputs.size) for s in getattr(problem, "call_sites", ())))
        """Runs a point."""
        self.rounds = min(1, runner.calls)
        """Batches that needed a run. The inspection is the first."""
        self.estimates: list[Progress] = []
        self.horizon = 0
        """The id of the last stored run that the analysis starts from."""
        self._inspection_calls, self._idle = runner.calls, 0

    @property
    def affordable(self) -> float:
        """How many more points the budget allows."""
        left = self.runner.budget - self.runner.calls if self._idle < _MOST_IDLE else 0
        return left if left == np.inf else left // self.cost

    def stored(self) -> list[SimulatorRuns]:
        """Each call site's runs in the store that the method has not been given before.

        While an earlier start of this analysis is being retraced, those are the runs that were
        there when it began. Once it needs runs of its own, it is given all that there are.
        """
        store, problem = self.runner.store, self.problem
        if not store or not isinstance(problem, Marked):
            return []
        runs = store.unseen(np.inf if self.runner.calls > self._inspection_calls else self.horizon)
        call_sites = []
        for call_site in problem.call_sites:
            blank = np.full(problem.plan.outputs.width(call_site.name), np.nan)
            found = store.matching(runs, call_site.first, list(call_site.inputs.shapes))
            rows = [np.r_[x, blank if y is None else y.ravel()] for x, y in found]
            table = np.reshape(rows, (-1, call_site.inputs.size + len(blank)))
            call_sites.append(SimulatorRuns(*np.split(table, [call_site.inputs.size], axis=1)))
            self.runner.reused += len(rows)
        return call_sites

    def note_prediction(self, log_likelihood: Array, sd: Array) -> None:
        """Put on record what a surrogate, before it saw them, predicted of the latest points."""
        self._expected[-1] = np.column_stack([log_likelihood, sd])

    def note(self, log: float, log_se: float) -> None:
        """Put on record, and show, the current estimate."""
        self.estimates.append(Progress(self.runner.calls, log, log_se))
        self._show(f"round {self.rounds}, log estimate {log:.2f} ± {log_se:.2g}")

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
                    return stop.value
            answer = self._answer(request[: int(min(len(request), self.affordable))])

    @property
    def met_failures(self) -> bool:
        return any(batch.failed.any() for batch in self._batches)

    def record(self) -> tuple[Points, Array, Array]:
        """Every point evaluated, its batch's number, and the (n, 2) predicted mean and sd."""
        number = np.repeat(np.arange(len(self._batches)), list(map(len, self._batches)))
        return Points.join(self._batches), number, np.concatenate(self._expected)

    def _answer(self, u: Array) -> Points:
        problem, calls, reused = self.problem, self.runner.calls, self.runner.reused
        if isinstance(problem, Marked):
            points = problem.evaluate(u, self.runner.simulate)
        else:
            batched = self._bulk and not problem.unbatchable
            points = self.runner.execute(problem, u, batched)
        self.rounds += self.runner.calls > calls
        self._idle += not self._bulk and (self.runner.calls, self.runner.reused) == (calls, reused)
        self._batches.append(_without_payload(points))
        self._expected.append(np.full((len(u), 2), np.nan))
        first_design = len(self._batches) == 2 and len(u) >= 4 and not self.runner.reused
        if first_design and points.failed.all():
            raise SimulatorError(
                "Every run of the first design failed. The first failure:\n"
                f"{self.runner.first_failure}"
            )
        return points


def _without_payload(points: Points) -> Points:
    return replace(points, payload=np.empty((len(points), 0)))
