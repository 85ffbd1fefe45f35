"""Running a program so that nothing it starts outlives it."""

import errno
import os
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from bupdate.core.errors import SimulatorError
from bupdate.simulators import guardian, lease
from bupdate.simulators.external import launching
from bupdate.tables.encodings import decode

LOGS = ("stdout.txt", "stderr.txt")
_LASTING = (errno.ENOENT, errno.EACCES, errno.ENOEXEC, errno.ENOTDIR, errno.EINVAL)


def run(
    command: Sequence[str], folder: Path, timeout: float | None, env: Mapping[str, str]
) -> None:
    mark, marking = guardian.new_mark()
    process, older = None, set(psutil.pids())
    try:
        process = _start(command, folder, {**os.environ, **env, **marking})
        guardian.watch(mark, process.pid)
        _wait(process, timeout)
    finally:
        guardian.end([mark], [process.pid] if process else [], older)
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
    lease.check_wanted()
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
    ended = threading.Event()

    def wait() -> None:
        process.wait()
        ended.set()

    threading.Thread(target=wait, daemon=True).start()
    lease.wait(ended, timeout)
