"""Where jobs run: in this process, in processes of our own, or on the user's executor."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, as_completed, wait
from contextlib import suppress
from typing import Any

import loky
import psutil
from loky.backend.context import LokyContext

from bupdate.errors import BupdateError, SettingError, SimulatorError
from bupdate.runs.jobs import Outcome

Job = tuple[Any, ...]
"""A function, a `Parcel`, and further arguments."""

Finished = Iterator[tuple[int, list[Outcome] | Outcome]]
"""Each job's index as it ends, with its outcomes, or with one for all if the job was lost."""


class Pool:
    """Runs jobs one after another, in this process."""

    size = 1

    def run(self, jobs: Sequence[Job]) -> Finished:
        for index, (function, *arguments) in enumerate(jobs):
            yield index, function(*arguments)

    def close(self) -> None:
        """End whatever the pool started."""


class Processes(Pool):
    """One loky executor a worker, because a worker that dies takes its whole executor down."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._workers = [self._start() for _ in range(size)]

    def _start(self) -> loky.ProcessPoolExecutor:
        share = str(max(1, loky.cpu_count() // self.size))
        threads = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", share)}
        # Named, because scikit-learn's own copy of loky takes over the default context.
        worker = loky.ProcessPoolExecutor(
            1, context=LokyContext(), initializer=_end_with, initargs=(os.getpid(),), env=threads
        )
        worker.submit(int)  # start it now, while the model is being inspected
        return worker

    def run(self, jobs: Sequence[Job]) -> Finished:
        for job in jobs:
            _ = job[1].packed  # fail here, with a clear message, if it cannot be pickled
        waiting, idle = deque(enumerate(jobs)), list(range(self.size))
        running: dict[Future, tuple[int, int]] = {}
        while waiting or running:
            while waiting and idle:
                (index, job), worker = waiting.popleft(), idle.pop()
                running[self._submit(worker, job)] = index, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, worker = running.pop(future)
                idle.append(worker)
                yield index, _result(future)

    def _submit(self, worker: int, job: Job) -> Future:
        try:
            return self._workers[worker].submit(*job)
        except loky.BrokenProcessPool:
            self._workers[worker] = self._start()
            return self._workers[worker].submit(*job)

    def close(self) -> None:
        for worker in self._workers:
            worker.shutdown(kill_workers=True)


class Borrowed(Pool):
    """The user's executor or Dask client, which is left open."""

    def __init__(self, executor: Any, workers: int) -> None:
        if hasattr(executor, "get_executor"):
            size, executor = sum(executor.nthreads().values()), executor.get_executor(pure=False)
        elif callable(getattr(executor, "submit", None)):
            size = getattr(executor, "_max_workers", 1)
        else:
            raise SettingError(
                f"executor must be a concurrent.futures.Executor or Dask client, not {executor!r}."
            )
        self.size = workers if workers > 1 else max(size, 1)
        self._executor = executor
        self._futures: dict[Future, int] = {}

    def run(self, jobs: Sequence[Job]) -> Finished:
        self._futures = {}
        try:
            for index, job in enumerate(jobs):
                self._futures[self._executor.submit(*job)] = index
        except RuntimeError as error:
            raise SimulatorError(
                f"The executor takes no more work: {error}. Make a new one; with store=, the same "
                "call then resumes. workers=N replaces dead workers by itself."
            ) from error
        for future in as_completed(self._futures):
            yield self._futures[future], _result(future)

    def close(self) -> None:
        for future in self._futures:
            future.cancel()


def open_pool(workers: int, executor: Any) -> Pool:
    if executor is not None:
        return Borrowed(executor, workers)
    return Processes(workers) if workers > 1 else Pool()


def _result(future: Future) -> list[Outcome] | Outcome:
    try:
        return future.result()
    except BupdateError:
        raise
    except (Exception, CancelledError) as error:  # a job catches its own, so this is the worker's
        cause = f"\n{error.__cause__}" if error.__cause__ else ""
        return Outcome(None, f"The worker was lost: {error!r}{cause}", lost=True)


def _end_with(parent: int) -> None:
    """In a worker: do not outlive a parent that was killed, and take any solver along."""
    # loky would take the import of torch, or a large mesh, for a leak, and restart the worker.
    loky.process_executor._MAX_MEMORY_LEAK_SIZE = math.inf

    def watch() -> None:
        with suppress(psutil.Error):
            owner = psutil.Process(parent)
            while owner.is_running() and owner.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.1)
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.Error):
                child.kill()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
