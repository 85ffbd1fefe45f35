"""How a run on somebody else's executor learns that its analysis no longer wants it."""

import os
import platform
import sys
import tempfile
import uuid
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from bupdate.simulators.guardian import is_alive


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


def _dask_has_cancelled() -> bool:
    """Dask cannot stop a thread, but marks its task, also when the client has gone."""
    with suppress(KeyError, AttributeError, ValueError):
        module = sys.modules["distributed.worker"]
        return bool(module.get_worker().state.tasks[module.thread_state.key].state == "cancelled")
    return False
