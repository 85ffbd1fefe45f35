"""How a run learns that its time is up, or that its analysis no longer wants it."""

import math
import os
import platform
import sys
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from bupdate.core.errors import SimulatorError
from bupdate.simulators.guardian import is_alive

_POLL_SECONDS = 0.2


class CalledOff(SimulatorError):
    """The analysis has ended, and its solver with it."""


def this_machine() -> str:
    """Equal for processes that know each other by the same ids."""
    with suppress(OSError):
        return f"{platform.node()} {os.readlink('/proc/self/ns/pid')}"
    return platform.node()


def _notice() -> Path:
    return Path(tempfile.gettempdir()) / f"bupdate-ended-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class Lease:
    """It goes out with every job."""

    owner: int = field(default_factory=os.getpid)
    machine: str = field(default_factory=this_machine)
    notice: Path = field(default_factory=_notice)
    """A file that exists while runs are being called off."""

    @property
    def has_ended(self) -> bool:
        orphaned = self.machine == this_machine() and not is_alive(self.owner)
        return orphaned or os.path.exists(self.notice) or _dask_has_cancelled()


current: ContextVar[Lease | None] = ContextVar("lease", default=None)


def check_wanted() -> None:
    if (held := current.get()) and held.has_ended:
        raise CalledOff("The analysis has ended.")


def wait(ended: threading.Event, timeout: float | None) -> None:
    deadline = time.monotonic() + (timeout or math.inf)
    while not ended.wait(min(_POLL_SECONDS, max(deadline - time.monotonic(), 0))):
        if time.monotonic() >= deadline:
            raise SimulatorError(f"The solver timed out after {timeout} s, and was ended.")
        check_wanted()


def _dask_has_cancelled() -> bool:
    """Dask cannot stop a thread, but marks its task, also when the client has gone."""
    with suppress(KeyError, AttributeError, ValueError):
        module = sys.modules["distributed.worker"]
        return bool(module.get_worker().state.tasks[module.thread_state.key].state == "cancelled")
    return False
