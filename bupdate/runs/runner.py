"""Making runs: sending them to the pool, trying failures again, and counting."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bupdate.errors import SimulatorError
from bupdate.model.simulator import Call
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Points
from bupdate.runs import jobs
from bupdate.runs.jobs import Outcome, Parcel
from bupdate.runs.pools import Job, Pool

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

    size: int
    groups: Callable[[list[int]], list[list[int]]]
    """Splits runs into those that make one job."""
    job: Callable[[list[int]], Job]
    label: Callable[[int], str]
    finish: Callable[[int, Outcome], Outcome] = lambda index, outcome: outcome


class Runner:
    """Every expensive run of an analysis passes through here."""

    def __init__(
        self,
        pool: Pool,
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
        self.calls = 0
        self.seconds = 0.0
        """Spent waiting for runs."""
        self.failures: list[Failure] = []

    @property
    def first_failure(self) -> str | None:
        return f"{self.failures[0].inputs}\n{self.failures[0].cause}" if self.failures else None

    def try_once(self, calls: Sequence[Call]) -> list[Array | None]:
        """For the inspection, which moves to another point when a run fails."""
        if self.calls + len(calls) > self.budget:
            raise SimulatorError(
                f"max_calls={self.budget} ran out before the model had run once."
                + (f" The first failure:\n{self.first_failure}" if self.failures else "")
            )
        return self._simulate(calls, [None] * len(calls), retries=0)

    def executed(self, seconds: float, failure: str | None) -> None:
        """Count a run that was made in this process."""
        self.seconds += seconds
        self._count(1)
        if failure:
            self.failures.append(Failure("the model, as it was inspected", failure))
            if self._raises or self.calls >= self.budget:
                raise SimulatorError(f"The model failed:\n{failure}")

    def simulate(
        self, calls: Sequence[Call], shapes: Sequence[tuple[int, ...]]
    ) -> list[Array | None]:
        return self._simulate(calls, shapes, self._retries)

    def execute(self, problem: Unmarked, u: Array, details: bool, batched: bool) -> Points:
        parcel, step = self._parcel(problem), _BATCHED_POINTS if batched else 1
        batch = _Batch(
            len(u),
            lambda rows: [rows[i : i + step] for i in range(0, len(rows), step)],
            lambda rows: (jobs.execute, parcel, u[rows], details, batched),
            lambda row: f"u = {u[row]}",
        )
        outputs = self._settle(batch, self._retries)
        blank = np.full(problem.width(details), np.nan)
        rows = np.array([blank if row is None else row for row in outputs]).reshape(-1, len(blank))
        return problem.points(u, rows, np.array([row is None for row in outputs], bool))

    def _simulate(
        self, calls: Sequence[Call], shapes: Sequence[tuple[int, ...] | None], retries: int
    ) -> list[Array | None]:
        def job(rows: list[int]) -> Job:
            parts = [(calls[row].arguments, calls[row].nesting) for row in rows]
            return jobs.simulate, self._parcel(calls[rows[0]].simulator), parts

        def finish(row: int, outcome: Outcome) -> Outcome:
            if outcome.output is not None and shapes[row] not in (None, outcome.output.shape):
                cause = (
                    f"The output has shape {outcome.output.shape}, and before had {shapes[row]}."
                )
                outcome = replace(outcome, output=None, failure=cause)
            return outcome

        def groups(rows: list[int]) -> list[list[int]]:
            return list(_vectorized_groups(calls, rows, self._pool.size))

        return self._settle(
            _Batch(len(calls), groups, job, lambda i: str(calls[i]), finish), retries
        )

    def _settle(self, batch: _Batch, retries: int) -> list[Array | None]:
        """Run the batch, then its failures again while that seems to help."""
        outcomes = self._attempt(batch, list(range(batch.size)))
        for attempt in range(retries):
            hopeless = self._failed_again >= _REPEATABLE and not self._recovered
            rows = [
                i for i, o in sorted(outcomes.items()) if o.failure and (o.lost or not hopeless)
            ]
            again = self._attempt(batch, rows[: int(min(len(rows), self.budget - self.calls))])
            judged = [o for i, o in again.items() if not (outcomes[i].lost or o.lost)]
            self._recovered += sum(o.failure is None for o in judged)
            self._failed_again += sum(o.failure is not None for o in judged) * (attempt == 0)
            outcomes |= again
        for row, outcome in sorted(outcomes.items()):
            if outcome.failure and self._raises:
                raise SimulatorError(f"A run failed: {batch.label(row)}\n{outcome.failure}")
        return [outcomes[row].output for row in range(batch.size)]

    def _attempt(self, batch: _Batch, rows: list[int]) -> dict[int, Outcome]:
        groups, outcomes = batch.groups(rows), {}
        started = time.perf_counter()
        for index, results in self._pool.run([batch.job(group) for group in groups]):
            if isinstance(results, Outcome):
                results = [results] * len(groups[index])
            for row, outcome in zip(groups[index], results):
                outcomes[row] = batch.finish(row, outcome)
            self._count(len(results))
        self.seconds += time.perf_counter() - started
        failed = [(row, o.failure) for row, o in sorted(outcomes.items()) if o.failure]
        self.failures += [Failure(batch.label(row), cause) for row, cause in failed]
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
