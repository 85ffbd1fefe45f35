"""Where jobs run: in this process, in processes of our own, or on the user's executor."""

import math
import os
import queue
import threading
import time
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import loky
from loky.backend.context import LokyContext

from bupdate.core.errors import BupdateError, SettingError, SimulatorError
from bupdate.runs.workers.jobs import perform
from bupdate.simulators import guardian, timed
from bupdate.simulators.lease import Lease
from bupdate.simulators.outcome import Outcome

Job = tuple[Any, ...]
"""A function, a `Parcel`, and further arguments."""

Results = list[Outcome] | Outcome
"""A job's outcomes, or one for all of them if the job was lost."""

Keep = Callable[[int, Results], None]
"""Takes a job's index and results as soon as it ends, in whichever thread learns of that."""

_POLL_SECONDS = 1.0
_NEWS_SECONDS = 0.3  # for a run that has just ended to be heard of
_DESERTED_SECONDS = 3.0  # with no worker, before that is worth a warning


class Pool:
    """Runs jobs one after another, in this process."""

    size = 1

    def run(self, jobs: Sequence[Job], keep: Keep) -> Iterator[tuple[int, Results]]:
        """Each job's index and results, as it ends."""
        for index, (function, *arguments) in enumerate(jobs):
            keep(index, results := function(*arguments))
            yield index, results

    def close(self) -> None:
        """End whatever the pool started."""
        timed.dismiss()


class Parallel(Pool):
    """Several threads may use it at once. A run that ends after an interrupt is still kept."""

    closed = False

    def run(self, jobs: Sequence[Job], keep: Keep) -> Iterator[tuple[int, Results]]:
        pending = {self._submit(job, partial(keep, i)): i for i, job in enumerate(jobs)}
        ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        for future in pending:
            future.add_done_callback(ended.put)
        while pending:
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                self._check_workers()
            else:
                yield pending.pop(future), future.result()

    @abstractmethod
    def _submit(self, job: Job, keep: Callable[[Results], None]) -> Future: ...

    def _check_workers(self) -> None:
        if self.closed:
            raise CancelledError

    def _collect(self, future: Future, keep: Callable[[Results], None]) -> Results:
        results: Results
        try:
            results = future.result()
        except BupdateError:
            raise
        except (Exception, CancelledError) as error:  # a job catches its own, so it is the worker's
            cause = f"\n{error.__cause__}" if error.__cause__ else ""
            results = Outcome(None, f"The worker was lost: {error!r}{cause}", lost=True)
        if self.closed and (isinstance(results, Outcome) or any(o.failure for o in results)):
            raise CancelledError  # it was we who ended it
        keep(results)
        return results


class Processes(Parallel):
    """One loky executor a worker, because a worker that dies takes its whole executor down."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._workers: dict[str, loky.ProcessPoolExecutor] = {}  # by the mark that each bears
        self._idle: queue.SimpleQueue[str] = queue.SimpleQueue()
        self._lock, self._tenders = threading.Lock(), ThreadPoolExecutor(size)
        for _ in range(size):
            self._idle.put(self._start())

    def _start(self) -> str:
        share = str(max(1, loky.cpu_count() // self.size))
        mark, env = guardian.new_mark()
        env["OMP_NUM_THREADS"] = os.environ.get("OMP_NUM_THREADS", share)
        # Named, because scikit-learn's own copy of loky takes over the default context.
        self._workers[mark] = loky.ProcessPoolExecutor(
            1, context=LokyContext(), initializer=_prepare_worker, env=env
        )
        self._workers[mark].submit(int)  # start it now, while the model is being inspected
        return mark

    def _submit(self, job: Job, keep: Callable[[Results], None]) -> Future:
        _ = job[1].packed  # fail here, with a clear message, if it cannot be pickled
        return self._tenders.submit(self._tend, job, keep)

    def _tend(self, job: Job, keep: Callable[[Results], None]) -> Results:
        mark = self._idle.get()
        try:
            with self._lock:
                if self.closed:
                    raise CancelledError
                try:
                    future = self._workers[mark].submit(*job)
                except loky.BrokenProcessPool:
                    future = self._workers[mark := self._start()].submit(*job)
            if isinstance(results := self._collect(future, keep), Outcome):
                guardian.end([mark])
            return results
        finally:
            self._idle.put(mark)

    def close(self) -> None:
        with self._lock:
            self.closed = True
        self._tenders.shutdown(wait=False, cancel_futures=True)
        guardian.end(self._workers)
        for worker in self._workers.values():
            worker.shutdown(kill_workers=True)
        for mark in self._workers:
            guardian.release(mark)


class Borrowed(Parallel):
    """The user's executor or Dask client, which is left open."""

    def __init__(self, executor: Any, workers: int) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        if self._client is not None:
            size = self._threads()
        elif callable(getattr(executor, "submit", None)):
            size = getattr(executor, "_max_workers", 1)
        else:
            raise SettingError(
                f"executor must be a concurrent.futures.Executor or Dask client, not {executor!r}."
            )
        self.size = workers if workers > 1 else max(size, 1)
        self._executor, self._lease = executor, Lease()
        self._running: dict[Any, Job] = {}
        self._deserted_since = math.inf

    def _submit(self, job: Job, keep: Callable[[Results], None]) -> Future:
        if self.closed:
            raise CancelledError
        try:
            options = {} if self._client is None else {"pure": False}
            theirs = self._executor.submit(perform, self._lease, *job, **options)
        except BupdateError:
            raise
        except Exception as error:
            raise _unusable(str(error)) from error
        ours: Future = Future()

        def finish(theirs: Future) -> None:
            try:
                ours.set_result(self._collect(theirs, keep))
            except BaseException as error:
                ours.set_exception(error)
            self._running.pop(theirs, None)
            if self.closed and not self._running:
                self._lease.notice.unlink(missing_ok=True)

        self._running[theirs] = job
        theirs.add_done_callback(finish)
        return ours

    def _threads(self) -> int:
        assert self._client is not None
        if self._client.status not in ("running", "connecting", "newly-created"):
            raise _unusable(f"the Dask client is {self._client.status}")
        try:
            return sum(self._client.nthreads().values())
        except (OSError, AttributeError, CancelledError) as error:
            raise _unusable(f"the Dask client has lost its scheduler ({error})") from error

    def _check_workers(self) -> None:
        super()._check_workers()
        if self._client is None or self._threads():
            self._deserted_since = math.inf
        elif self._deserted_since == math.inf:
            self._deserted_since = time.monotonic()
        elif time.monotonic() - self._deserted_since > _DESERTED_SECONDS:
            self._deserted_since = math.nan  # it has been said
            warnings.warn(
                "The Dask cluster has no workers, so the analysis is waiting. Its jobs may still "
                "be queued, or have reached their wall time: cluster.adapt replaces those, and "
                "cluster.scale does not.",
                stacklevel=1,
            )

    def close(self) -> None:
        self.closed = True
        if self._running:
            with suppress(OSError):
                self._lease.notice.touch()
        busy = self._unstoppable()
        for future in list(self._running):
            with suppress(Exception):  # the client may have gone
                _ = future in busy or future.done() or future.cancel()
        deadline = time.monotonic() + _POLL_SECONDS  # external solvers end within that
        while self._running and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS / 100)
        if not self._running:
            self._lease.notice.unlink(missing_ok=True)
        super().close()

    def _unstoppable(self) -> list[Any]:
        """Dask would let these run on if they were cancelled, and throw their results away."""
        running, executing = self._running.copy(), set()
        if self._client is not None and running:
            with suppress(Exception):
                executing = {key for own in self._client.call_stack().values() for key in own}
            time.sleep(_NEWS_SECONDS)
        jobs = (
            (f, job[1].content) for f, job in running.items() if executing and f.key in executing
        )
        return [future for future, code in jobs if not getattr(code, "_stoppable", False)]


def open_pool(workers: int, executor: Any) -> Pool:
    if executor is not None:
        return Borrowed(executor, workers)
    return Processes(workers) if workers > 1 else Pool()


def _unusable(cause: str) -> SimulatorError:
    return SimulatorError(
        f"The executor takes no more work: {cause}. Make a new one; with store=, the same call "
        "then resumes. workers=N replaces dead workers by itself."
    )


def _prepare_worker() -> None:
    """loky would take the import of torch, or a large mesh, for a leak, and restart the worker."""
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
