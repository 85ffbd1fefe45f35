"""Making runs: sending them to the pool, trying failures again, and counting."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bupdate.errors import SimulatorError, StoreError
from bupdate.model.outputs import Output
from bupdate.model.simulator import Call
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Points
from bupdate.runs import jobs
from bupdate.runs.jobs import Outcome, Parcel
from bupdate.runs.pools import Job, Pool
from bupdate.runs.store.records import Store

_BATCHED_POINTS = 512  # a job's share is fixed, so that results do not depend on the workers
_REPEATABLE = 3  # inputs that must fail twice, with none recovering, before retries cease


@dataclass(frozen=True)
class Failure:
    """One run that failed."""

    inputs: str
    cause: str


@dataclass(frozen=True)
class _Batch:
    """Runs to be made, known by their index."""

    groups: Callable[[list[int], bool], list[list[int]]]
    """Splits runs, or retries, into those that make one job."""
    job: Callable[[list[int]], Job]
    label: Callable[[int], str]
    keep: Callable[[dict[int, Outcome]], None] = lambda finished: None


class Runner:
    """Every expensive run of an analysis passes through here."""

    def __init__(
        self,
        pool: Pool,
        store: Store | None,
        max_calls: int | None,
        retries: int,
        on_failure: str,
        advance: Callable[[int], object],
    ) -> None:
        self._pool, self._retries, self._advance = pool, retries, advance
        self._raises = on_failure == "raise"
        self._parcels: dict[int, Parcel] = {}
        self._failed_again = self._recovered = 0
        self.budget = math.inf if max_calls is None else max_calls
        self.store = store
        self._unsettled: list[Call] = []
        self._ahead: dict[tuple, Outcome] = {}
        self.calls = 0
        self.reused = 0
        """Runs that the store supplied."""
        self.seconds = 0.0
        """Spent waiting for runs."""
        self.failures: list[Failure] = []

    @property
    def first_failure(self) -> str | None:
        return f"{self.failures[0].inputs}\n{self.failures[0].cause}" if self.failures else None

    def try_once(self, calls: Sequence[Call]) -> list[Output | None]:
        """For the inspection, which moves to another point when a run fails."""
        if self.calls + sum(call.key not in self._ahead for call in calls) > self.budget:
            raise SimulatorError(
                f"max_calls={self.budget} ran out before the model had run once."
                + (f" The first failure:\n{self.first_failure}" if self.failures else "")
            )
        return self._simulate(calls, retries=0)

    def executed(self, seconds: float, failure: str | None) -> None:
        """Count a run that was made in this process."""
        self.seconds += seconds
        self._count(1)
        if self.store and not failure:
            raise StoreError(
                "store= keeps the runs of a marked simulator, and this model calls none. "
                "Write @bupdate.simulator on the line above the expensive function."
            )
        if failure:
            self.failures.append(Failure("the model, as it was inspected", failure))
            if self._raises or self.calls >= self.budget:
                raise SimulatorError(f"The model failed:\n{failure}")

    def simulate(self, calls: Sequence[Call]) -> list[Output | None]:
        outputs = self._simulate(calls, self._retries)
        self._ahead.clear()
        return outputs

    def run_ahead(self, calls: Sequence[Call]) -> list[Output | None]:
        """Make runs that will be asked for soon, and accept outputs of any shape for now."""
        calls, store = [replace(call, shape=None) for call in calls], self.store
        found = {c.key: known for c in calls if store and (known := store.find(c))}
        rows = {
            c.key: i for i, c in enumerate(calls) if not (c.key in found or c.key in self._ahead)
        }
        batch = self._batch(calls)
        made = self._attempt(batch, batch.groups(list(rows.values()), False))
        self._ahead |= {calls[i].key: outcome for i, outcome in made.items()}
        found |= self._ahead
        return [found[call.key].output for call in calls]

    def execute(self, problem: Unmarked, u: Array, batched: bool) -> Points:
        parcel, step = self._parcel(problem), _BATCHED_POINTS if batched else 1
        batch = _Batch(
            lambda rows, retrying: [rows[i : i + step] for i in range(0, len(rows), step)],
            lambda rows: (jobs.execute, parcel, u[rows], batched),
            lambda row: f"u = {u[row]}",
        )
        outputs = [
            o.output for o in self._settle(batch, [*range(len(u))], self._retries, {}).values()
        ]
        blank = np.full(problem.width, np.nan)
        rows = np.array([blank if row is None else row for row in outputs]).reshape(-1, len(blank))
        return problem.points(u, rows, np.array([row is None for row in outputs], bool))

    def _batch(self, calls: Sequence[Call]) -> _Batch:
        store = self.store

        def job(rows: list[int]) -> Job:
            parts = [
                (c.arguments, c.nesting, c.shape, c.proven) for c in (calls[row] for row in rows)
            ]
            return jobs.simulate, self._parcel(calls[rows[0]].simulator), parts

        def keep(finished: dict[int, Outcome]) -> None:
            if store:
                store.add([(calls[row], outcome) for row, outcome in finished.items()])

        def groups(rows: list[int], retrying: bool) -> list[list[int]]:
            # One bad input spoils a whole vectorized call, so a retry takes each by itself.
            return list(_vectorized_groups(calls, rows, len(rows) if retrying else self._pool.size))

        return _Batch(groups, job, lambda i: str(calls[i]), keep)

    def _simulate(self, calls: Sequence[Call], retries: int) -> list[Output | None]:
        store, made, found = self.store, {}, {}
        for i, call in enumerate(calls):
            if self._ahead and (early := self._ahead.get(call.key)):
                made[i] = early.judged(call)
                self.failures += [Failure(str(call), made[i].failure or "")] * (
                    made[i] is not early
                )
            elif store and (known := store.find(call)):
                found[i] = known
        self.reused += len(found)
        rows = [i for i in range(len(calls)) if i not in found and i not in made]
        made = self._settle(self._batch(calls), rows, retries, made)
        if store and self.calls < self.budget:  # else its retries may have been cut short
            self._remember_failures(calls, made)
        return [outcome.output for _, outcome in sorted((found | made).items())]

    def _remember_failures(self, calls: Sequence[Call], made: dict[int, Outcome]) -> None:
        """Tell the store which inputs fail, once a success shows that the solver is not down."""
        failed = [calls[i] for i, outcome in made.items() if outcome.failure and not outcome.lost]
        self._unsettled += failed
        if self.store and self._unsettled and any(o.failure is None for o in made.values()):
            self.store.settle(self._unsettled)
            self._unsettled = []

    def _settle(
        self, batch: _Batch, rows: list[int], retries: int, made: dict[int, Outcome]
    ) -> dict[int, Outcome]:
        """Make the runs, then try the failures again while that seems to help."""
        outcomes = dict(sorted((made | self._attempt(batch, batch.groups(rows, False))).items()))
        for attempt in range(retries):
            hopeless = self._failed_again >= _REPEATABLE and not self._recovered
            rows = [i for i, o in outcomes.items() if o.failure and (o.lost or not hopeless)]
            rows = rows[: int(min(len(rows), self.budget - self.calls))]
            again = self._attempt(batch, batch.groups(rows, True))
            judged = [o for i, o in again.items() if not (outcomes[i].lost or o.lost)]
            self._recovered += sum(o.failure is None for o in judged)
            self._failed_again += sum(o.failure is not None for o in judged) * (attempt == 0)
            outcomes |= again
        for row, outcome in outcomes.items():
            if outcome.failure and self._raises:
                raise SimulatorError(f"A run failed: {batch.label(row)}\n{outcome.failure}")
        return outcomes

    def _attempt(self, batch: _Batch, groups: list[list[int]]) -> dict[int, Outcome]:
        """In the order of the rows, whatever the order in which they finished."""
        outcomes: dict[int, Outcome] = {}
        started = time.perf_counter()
        for index, results in self._pool.run([batch.job(group) for group in groups]):
            if isinstance(results, Outcome):
                results = [results] * len(groups[index])
            batch.keep(finished := dict(zip(groups[index], results)))
            outcomes |= finished
            self._count(len(results))
        self.seconds += time.perf_counter() - started
        outcomes = dict(sorted(outcomes.items()))
        self.failures += [
            Failure(batch.label(i), o.failure) for i, o in outcomes.items() if o.failure
        ]
        return outcomes

    def _count(self, calls: int) -> None:
        self.calls += calls
        self._advance(calls)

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
