"""What a worker executes. Nothing here imports torch unless the job itself does."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np

from bupdate.core.errors import SettingError
from bupdate.core.points import Array
from bupdate.simulators import lease
from bupdate.simulators.mark import Call
from bupdate.simulators.outcome import Outcome, outcomes, printable


class Parcel:
    """Carries the user's code to a worker: pickled at most once, by value if need be."""

    def __init__(self, content: Any) -> None:
        self.content = content

    @functools.cached_property
    def packed(self) -> bytes:
        try:
            return cloudpickle.dumps(self.content)
        except Exception as error:
            raise SettingError(
                f"The expensive code cannot be sent to a worker: {error}. Open files, locks and "
                "connections inside the function, or use workers=1."
            ) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (self.packed,)


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Parcel:
    return Parcel(cloudpickle.loads(packed))


def perform(
    held: lease.Lease, function: Callable[..., list[Outcome]], *arguments: Any
) -> list[Outcome]:
    """A job, on a worker that is not ours to end."""
    token = lease.current.set(held)
    try:
        lease.check_wanted()
        return function(*arguments)
    finally:
        lease.current.reset(token)


def simulate(simulator: Parcel, parts: Sequence[tuple[Any, ...]]) -> list[Outcome]:
    """Run a simulator on the other fields of each `Call`."""
    return outcomes([Call(simulator.content, *part) for part in parts])


def execute(problem: Parcel, u: Array, batched: bool) -> list[Outcome]:
    """Run a model that has no marked simulator."""
    started = time.perf_counter()
    rows, failures = problem.content.execute(u, True, batched)
    seconds = (time.perf_counter() - started) / len(u)
    for row in np.flatnonzero(np.isnan(rows[:, 0]) | (rows[:, 0] == np.inf)):
        site = problem.content.undefined_site(rows[row])
        failures.setdefault(row, f"The log-likelihood of site {site!r} is {rows[row, 0]}.")
    return [
        Outcome(None if i in failures else row, printable(failures.get(i, "")) or None, seconds)
        for i, row in enumerate(rows)
    ]
