"""Running a program so that nothing it starts outlives it."""

import errno
import math
import os
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from bupdate.core.errors import SimulatorError
from bupdate.simulators import guardian, lease
from bupdate.simulators.external import launching
from bupdate.tables.encodings import decode

LOGS = ("stdout.txt", "stderr.txt")
_POLL_SECONDS = 0.2
_LASTING = (errno.ENOENT, errno.EACCES, errno.ENOEXEC, errno.ENOTDIR, errno.EINVAL)


class CalledOff(SimulatorError):
    """The analysis has ended, and its solver with it."""


def run(
    command: Sequence[str], folder: Path, timeout: float | None, env: Mapping[str, str]
) -> None:
    mark, marking = guardian.new_mark()
    process = None
    try:
        process = _start(command, folder, {**os.environ, **env, **marking})
        guardian.watch(mark, process.pid)
        _wait(process, timeout)
    finally:
        if process and process.returncode is not None and os.name != "nt":
            guardian.end_groups([process.pid])  # far quicker than a search for the mark
        else:
            guardian.end([mark], [process.pid] if process and process.returncode is None else [])
        guardian.release(mark)
    if process.returncode:
        raise SimulatorError(f"The solver ended with exit status {process.returncode}.")


def last_words(folder: Path, lines: int = 15) -> str:
    """The end of what the program printed."""
    parts = []
    for name in LOGS:
        with suppress(OSError), (folder / name).open("rb") as log:
            log.seek(max(0, log.seek(0, os.SEEK_END) - 4000))
            text = decode(log.read()).encode(errors="replace").decode().replace("\0", "")
            if tail := text.strip().splitlines()[-lines:]:
                parts += [f"The end of {name}:", *(f"  {line}" for line in tail)]
    return "\n".join(parts)


def _start(command: Sequence[str], folder: Path, env: dict[str, str]) -> subprocess.Popen[bytes]:
    _check_wanted()
    with (folder / LOGS[0]).open("wb") as out, (folder / LOGS[1]).open("wb") as err:
        try:
            return subprocess.Popen(
                launching.for_windows(command, folder, env) if os.name == "nt" else command,
                cwd=folder,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                **guardian.detached(),
            )
        except OSError as error:
            if error.errno in _LASTING:
                raise launching.refusal(command[0], folder, env, error) from None
            raise


def _wait(process: subprocess.Popen[bytes], timeout: float | None) -> None:
    """In a thread, which learns of the end at once: a result is at risk until it is stored."""
    deadline, ended = time.monotonic() + (timeout or math.inf), threading.Event()

    def wait() -> None:
        process.wait()
        ended.set()

    threading.Thread(target=wait, daemon=True).start()
    while not ended.wait(min(_POLL_SECONDS, max(deadline - time.monotonic(), 0))):
        if time.monotonic() >= deadline:
            raise SimulatorError(f"The solver timed out after {timeout} s, and was ended.")
        _check_wanted()


def _check_wanted() -> None:
    if (held := lease.current.get()) and held.has_ended:
        raise CalledOff("The analysis has ended.")
