"""The one loop between a method and the expensive code."""

import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bupdate.errors import ModelError, SimulatorError, ZeroLikelihood
from bupdate.model.causes import Cause, Causes
from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Asking, Points
from bupdate.runs.runner import Runner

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
        self, problem: Marked | Unmarked, runner: Runner, show: Callable[[str], object]
    ) -> None:
        self.problem, self.runner, self._show = problem, runner, show
        self._batches: list[Points] = []
        self._expected: list[Array] = []
        self._causes: list[Causes] = []
        self._enter(problem.first)
        self.may_restart = True
        self._bulk = self._has_repeated = False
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
        left = self.runner.left if self._idle < _MOST_IDLE else 0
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
            rows = [
                np.r_[x, blank if y is None else y]
                for x, y in sorted(found, key=lambda run: run[1] is None)
            ]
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
                    self.runner.settle_failures()
                    return stop.value
                except ZeroLikelihood as error:
                    raise ModelError(f"{error}{self._commonest_cause()}") from None
            answer = self._answer(request[: int(min(len(request), self.affordable))])

    @property
    def met_failures(self) -> bool:
        return any(batch.failed.any() for batch in self._batches)

    def record(self) -> tuple[Points, Array, Array]:
        """Every point that was run, its batch's number, and the (n, 2) predicted mean and sd."""
        number = np.repeat(np.arange(len(self._batches)), list(map(len, self._batches)))
        ran = self._ran()
        return Points.join(self._batches)[ran], number[ran], np.concatenate(self._expected)[ran]

    def causes(self) -> Causes:
        """Why the likelihood is zero, where it is, at each point of the `record`."""
        ran = self._ran()
        return Causes(*(np.concatenate(part)[ran] for part in zip(*map(astuple, self._causes))))

    def _ran(self) -> Array:
        return np.concatenate([causes.cause for causes in self._causes]) != Cause.RULED_OUT

    def _commonest_cause(self) -> str:
        causes = self.causes()
        if not causes.cause.any():
            return ""
        commonest = np.bincount(causes.cause)[1:].argmax() + 1
        return f" At most of the runs, {causes.describe(causes.cause.tolist().index(commonest))}."

    def _enter(self, points: Points) -> None:
        self._batches.append(replace(points, payload=np.empty((len(points), 0))))
        self._expected.append(np.full((len(points), 2), np.nan))
        self._causes.append(self.problem.causes(points))

    def _should_repeat(self) -> bool:
        """Once: when learning has stalled at half the budget, or at once where runs are cheap."""
        runner = self.runner
        if self._has_repeated or self._bulk:
            return not self._has_repeated and runner.pool.size > 1 and runner.calls > _LEAST_BULK
        stalled = bool(self.estimates) and self.estimates[-1].log_se > _STALLED
        return stalled and runner.calls >= max(runner.budget / 2, _LEAST_STALLED)

    def _check_shapes(self, problem: Marked, u: Array) -> None:
        u = u[:_SHAPE_WITNESSES] if self._bulk else u
        results = self.runner.run_ahead([call for _, _, call in problem.first_calls(u)])
        if (better := problem.longer_point(u, results)) is not None:
            raise StoppedEarly(better)

    def _answer(self, u: Array) -> Points:
        problem, calls, reused = self.problem, self.runner.calls, self.runner.reused
        if isinstance(problem, Marked):
            if self.may_restart and len(self._batches) == len(problem.stages) == 1:
                self._check_shapes(problem, u)
            points = problem.evaluate(u, self.runner.simulate)
        else:
            batched = self._bulk and not problem.unbatchable
            points = self.runner.execute(problem, u, batched)
        self.rounds += self.runner.calls > calls
        self._idle += not self._bulk and (self.runner.calls, self.runner.reused) == (calls, reused)
        self._enter(points)
        if self._should_repeat():
            self._has_repeated = True
            self.runner.check_repeats(_BULK_REPEATS if self._bulk else _REPEATS)
        first_design = len(self._batches) == 2 and len(u) >= 4 and not self.runner.reused
        if first_design and points.failed.all():
            raise SimulatorError(
                "Every run of the first design failed. The first failure:\n"
                f"{self.runner.first_failure}"
            )
        return points
