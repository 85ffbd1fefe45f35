"""Making runs: sending them to the pool, trying failures again, and counting."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bupdate.core.errors import SimulatorError, StoreError
from bupdate.core.outputs import Output
from bupdate.core.points import Array, Points
from bupdate.model.unmarked import Unmarked
from bupdate.runs.derivative_book import DerivativeBook
from bupdate.runs.store.run_store import Store
from bupdate.runs.workers import jobs
from bupdate.runs.workers.controls import Control, Controls, compared, outage
from bupdate.runs.workers.jobs import Parcel
from bupdate.runs.workers.label_check import LabelCheck
from bupdate.runs.workers.pools import Job, Pool, Results
from bupdate.simulators.mark import Call
from bupdate.simulators.outcome import Outcome, by_circumstance, printable

_BATCHED_POINTS = 512  # a job's share is fixed, so that results do not depend on the workers
_REPEATABLE = 3  # inputs that are tried again, with none recovering, before retries cease
_STREAK = 4  # failures in a row, after which the solver may be down
_TRIES, _FLAKY_TRIES = 3, 10  # of runs that have worked, before it is said to be


class BudgetSpent(Exception):
    """Another thread has taken the last of it."""


@dataclass(frozen=True)
class Failure:
    """One run that failed."""

    inputs: str
    cause: str
    source: str = ""
    """The name of its simulator."""
    outcome: Outcome = field(default_factory=lambda: Outcome(None))

    def __str__(self) -> str:
        return f"{self.inputs}\n{self.cause}"


@dataclass(frozen=True)
class _Batch:
    """Runs to be made, known by their index."""

    groups: Callable[[list[int], bool], list[list[int]]]
    """Splits runs, or retries, into those that make one job."""
    job: Callable[[list[int]], Job]
    label: Callable[[int], str]
    source: Callable[[int], str] = lambda row: ""
    """The name of its simulator."""
    keep: Callable[[dict[int, Outcome]], None] = lambda finished: None

    def failure(self, row: int, outcome: Outcome) -> Failure:
        return Failure(printable(self.label(row)), str(outcome.failure), self.source(row), outcome)


class Runner:
    """Every expensive run of an analysis passes through here, from any thread."""

    def __init__(
        self,
        pool: Pool,
        store: Store | None,
        max_calls: int | None,
        retries: int,
        on_failure: str,
        advance: Callable[[int], object],
    ) -> None:
        self.pool, self._retries, self._advance = pool, retries, advance
        self._raises = on_failure == "raise"
        self._parcels: dict[int, Parcel] = {}
        self._controls: dict[str, Controls] = defaultdict(Controls)
        self._retried = self._recovered = self._streak = 0
        self._vouched_for = False
        self._unsettled: list[Call] = []
        self._ahead: dict[tuple, Outcome] = {}
        self._lock, self._thread = threading.Lock(), threading.get_ident()
        self.budget = math.inf if max_calls is None else max_calls
        self.store = store
        self.calls = 0
        self.started = 0
        """The calls, and those that are under way."""
        self.reused = 0
        """Runs that the store supplied."""
        self.seconds = 0.0
        """Spent waiting for runs."""
        self.busy_seconds = 0.0
        """Spent in them, by all the workers together."""
        self.failures: list[Failure] = []
        self.unfinished: list[Failure] = []
        """Those that lasted, and that the parameters are not to blame for."""
        self.labels, self.derivatives = LabelCheck(), DerivativeBook(store)
        self.mismatch: str | None = None
        """How a run failed to repeat, or to agree with an imported one. No more are made."""

    @property
    def first_failure(self) -> str | None:
        return str(self.failures[0]) if self.failures else None

    @property
    def left(self) -> float:
        return 0 if self.mismatch else max(self.budget - self.started, 0)

    def try_once(self, calls: Sequence[Call]) -> list[Output | None]:
        """For the inspection, which moves to another point when a run fails."""
        if sum(call.key not in self._ahead for call in calls) > self.left:
            raise SimulatorError(
                f"max_calls={self.budget} ran out before the model had run once."
                + (f" The first failure:\n{self.first_failure}" if self.failures else "")
            )
        return [outcome.given for outcome in self._simulate(calls, retries=0)]

    def executed(self, seconds: float, failure: str | None) -> None:
        """Count a run that was made in this process."""
        self.seconds += seconds
        self.started += 1
        self._count([Outcome(None, seconds=seconds)])
        if self.store and not failure:
            raise StoreError(
                "store= keeps the runs of a marked simulator, and this model calls none. "
                "Write @bupdate.simulator on the line above the expensive function."
            )
        if failure:
            self.failures.append(Failure("the model, as it was inspected", printable(failure)))
            if self._raises or not self.left:
                raise SimulatorError(f"The model failed:\n{failure}")

    def simulate(self, calls: Sequence[Call]) -> list[Output | None]:
        outputs = [outcome.output for outcome in self._simulate(calls, self._retries)]
        for call in calls if self._ahead else ():
            self._ahead.pop(call.key, None)
        return outputs

    def excuse(self, calls: Sequence[Call]) -> None:
        """Forget failures that lack only what these calls have since turned out to spare."""
        self.failures = [
            failure
            for failure in self.failures
            if all(
                failure.outcome.judged(c).output is None
                for c in calls
                if c.simulator.name == failure.source
            )
        ]

    def once_more(self, call: Call) -> Output | None:
        """Whatever the store holds, and without adding to it."""
        batch = replace(self._batch([call]), keep=lambda finished: None)
        return self._attempt(batch, [[0]])[0].output

    def run_ahead(self, calls: Sequence[Call]) -> list[Output | None]:
        """Make runs that will be asked for soon, and accept outputs of any shape for now."""
        calls, store = [replace(call, strict=False) for call in calls], self.store
        found = {call.key: known for call in calls if store and (known := store.find(call))}
        found |= self._ahead.copy()
        rows = {call.key: i for i, call in enumerate(calls) if call.key not in found}
        batch = self._batch(calls)
        made = self._attempt(batch, batch.groups(list(rows.values()), False))
        self._ahead.update(fresh := {calls[i].key: outcome for i, outcome in made.items()})
        found |= fresh
        return [found[call.key].output for call in calls]

    def execute(self, problem: Unmarked, u: Array, batched: bool) -> Points:
        parcel, step = self._parcel(problem), _BATCHED_POINTS if batched else 1
        batch = _Batch(
            lambda rows, retrying: [rows[i : i + step] for i in range(0, len(rows), step)],
            lambda rows: (jobs.execute, parcel, u[rows], batched),
            lambda row: f"u = {u[row]}",
        )
        outcomes = self._settle(batch, [*range(len(u))], self._retries, {})
        outputs = [o.output for o in outcomes.values()]
        blank = np.full(problem.width, np.nan)
        rows = np.array([blank if row is None else row for row in outputs]).reshape(-1, len(blank))
        return problem.points(u, rows, np.array([row is None for row in outputs], bool))

    def check_repeats(self, count: int) -> None:
        """Make so many runs of each simulator again, one at a time."""
        for source, controls in list(self._controls.items()):
            for control in controls.kept[-count:]:
                if self.left:
                    self._again(source, control)

    def settle_failures(self) -> None:
        """Tell the store which inputs fail, now that the solver is known not to be down."""
        failed, self._unsettled = self._unsettled, []
        if self.store and failed:
            self.store.settle(failed)

    def _batch(self, calls: Sequence[Call]) -> _Batch:
        def job(rows: list[int]) -> Job:
            own = (calls[row] for row in rows)
            parts = [(c.arguments, c.nesting, *c.terms) for c in own]
            return jobs.simulate, self._parcel(calls[rows[0]].simulator), parts

        def keep(finished: dict[int, Outcome]) -> None:
            runs = [(calls[row], outcome) for row, outcome in finished.items()]
            (self.store or self.derivatives).add(runs)

        def groups(rows: list[int], retrying: bool) -> list[list[int]]:
            # One bad input spoils a whole vectorized call, so a retry takes each by itself.
            return list(_vectorized_groups(calls, rows, len(rows) if retrying else self.pool.size))

        return _Batch(groups, job, lambda i: str(calls[i]), lambda i: calls[i].simulator.name, keep)

    def _simulate(self, calls: Sequence[Call], retries: int) -> list[Outcome]:
        batch, made, found = self._batch(calls), {}, {}
        for i, call in enumerate(calls):
            if self._ahead and (early := self._ahead.get(call.key)):
                made[i] = early.judged(call)
                if made[i].failure and not early.failure:
                    self.failures.append(batch.failure(i, made[i]))
            elif self.store and (known := self.store.find(call)):
                found[i] = known
        self.reused += len(found)
        self._note_successes(batch, found)
        rows = [i for i in range(len(calls)) if i not in found and i not in made]
        made = self._settle(batch, rows, retries, made)
        if self._is_waiting() and any(outcome.failure is None for outcome in made.values()):
            self.settle_failures()  # those of earlier batches: an outage may have begun in this one
        if self.left:  # else their retries may have been cut short
            failed = ((calls[i], o.failure) for i, o in made.items() if o.failure)
            self._unsettled += [call for call, cause in failed if not by_circumstance(cause)]
        return [outcome for _, outcome in sorted((found | made).items())]

    def _settle(
        self, batch: _Batch, rows: list[int], retries: int, made: dict[int, Outcome]
    ) -> dict[int, Outcome]:
        """Make the runs, then try the failures again while that seems to help."""
        outcomes = dict(sorted((made | self._attempt(batch, batch.groups(rows, False))).items()))
        self._note_successes(batch, outcomes)
        for outcome in outcomes.values():
            self._streak = self._streak + 1 if outcome.failure else 0
        if self._streak >= _STREAK and not self._raises:
            self._rule_out_outage(batch, outcomes)
        for attempt in range(retries):
            hopeless = self._retried >= _REPEATABLE and not self._recovered
            rows = [i for i, o in outcomes.items() if o.failure and (o.lost or not hopeless)]
            self._retried += sum(not outcomes[i].lost for i in rows) * (attempt == 0)
            again = self._attempt(batch, batch.groups(rows[: int(min(len(rows), self.left))], True))
            judged = [o for i, o in again.items() if not (outcomes[i].lost or o.lost)]
            self._recovered += sum(o.failure is None for o in judged)
            outcomes |= again
        for row, outcome in outcomes.items():
            if outcome.failure and self._raises:
                raise SimulatorError(f"A run failed: {batch.label(row)}\n{outcome.failure}")
            if outcome.failure and by_circumstance(outcome.failure):
                self.unfinished.append(batch.failure(row, outcome))
        if not self._vouched_for:
            self._rule_out_outage(batch, outcomes)
        return outcomes

    def _note_successes(self, batch: _Batch, outcomes: dict[int, Outcome]) -> None:
        for row, outcome in outcomes.items():
            if not (outcome.failure or (known := self._controls[batch.source(row)]).is_full):
                values = compared(batch.source(row), outcome.output)
                known.kept.append(Control(batch.label(row), batch.job([row]), values))

    def _rule_out_outage(self, batch: _Batch, outcomes: dict[int, Outcome]) -> None:
        """Raises if runs that have worked now fail as these did."""
        failed = [(row, outcome) for row, outcome in outcomes.items() if outcome.failure]
        if not failed or not (kept := self._controls[source := batch.source(failed[-1][0])].kept):
            return
        first = batch.failure(*failed[0])
        self._streak, self._vouched_for = 0, True  # now, so that no other thread does the same
        for attempt in range(_FLAKY_TRIES if self._recovered else _TRIES):
            if not self.left:
                return
            if (cause := self._again(source, control := kept[attempt % len(kept)])) is None:
                self._recovered += bool(attempt)
                return
        raise outage(control, str(first), cause or "", self.store is not None)

    def _again(self, source: str, control: Control) -> str | None:
        """The cause, if it now fails."""
        batch = _Batch(lambda rows, _: [rows], lambda _: control.job, lambda _: control.label)
        outcome = self._attempt(batch, [[0]])[0]
        if not outcome.failure:
            values, known = compared(source, outcome.output), self._controls[source]
            self.mismatch = self.mismatch or known.mismatch(control, values, self.pool.size > 1)
        return outcome.failure

    def _attempt(self, batch: _Batch, groups: list[list[int]]) -> dict[int, Outcome]:
        """In the order of the rows, whatever the order in which they finished."""

        def by_row(index: int, results: Results) -> dict[int, Outcome]:
            rows = groups[index]
            return dict(
                zip(rows, [results] * len(rows) if isinstance(results, Outcome) else results)
            )

        outcomes: dict[int, Outcome] = {}
        started, queued = time.perf_counter(), [batch.job(group) for group in groups]
        with self._lock:
            if not self._is_waiting() and sum(map(len, groups)) > self.left:
                raise BudgetSpent
            self.started += sum(map(len, groups))
        for ended in self.pool.run(queued, lambda *job: batch.keep(by_row(*job))):
            outcomes |= (finished := by_row(*ended))
            self._count(list(finished.values()))
        self.seconds += (time.perf_counter() - started) * self._is_waiting()
        outcomes = dict(sorted(outcomes.items()))
        self.failures += [batch.failure(i, o) for i, o in outcomes.items() if o.failure]
        for row, outcome in outcomes.items():
            if outcome.labelling:
                self.labels.meet(batch.source(row), outcome.labelling)
        return outcomes

    def _is_waiting(self) -> bool:
        """Whether this is the analysis's own thread, and not one of a stream."""
        return threading.get_ident() == self._thread

    def _count(self, outcomes: list[Outcome]) -> None:
        with self._lock:
            self.calls += len(outcomes)
            self.busy_seconds += sum(outcome.seconds for outcome in outcomes)
            self._advance(len(outcomes))

    def _parcel(self, content: object) -> Parcel:
        return self._parcels.setdefault(id(content), Parcel(content))


def _vectorized_groups(calls: Sequence[Call], rows: list[int], workers: int) -> Iterator[list[int]]:
    """One job a call, except that a vectorized simulator takes each worker's share at once."""
    alike: dict[int, list[int]] = {}
    for row in rows:
        if calls[row].simulator.vectorized:
            alike.setdefault(id(calls[row].nesting), []).append(row)
        else:
            yield [row]
    for group in alike.values():
        yield from (part.tolist() for part in np.array_split(group, min(workers, len(group))))
