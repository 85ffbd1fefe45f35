"""Running a program so that nothing it starts outlives it."""

import os
import signal
import subprocess
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from bupdate.errors import SettingError, SimulatorError
from bupdate.runs.external.reader import decode

LOGS = ("stdout.txt", "stderr.txt")
_MARK = "BUPDATE_RUN"


def run(
    command: Sequence[str], folder: Path, timeout: float | None, env: Mapping[str, str]
) -> None:
    mark = uuid.uuid4().hex
    with (folder / LOGS[0]).open("wb") as out, (folder / LOGS[1]).open("wb") as err:
        try:
            process = subprocess.Popen(
                command,
                cwd=folder,
                env={**os.environ, **env, _MARK: mark},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        except (FileNotFoundError, PermissionError) as error:
            raise SettingError(
                f"The solver {command[0]!r} cannot be started: {error.strerror}. Put it on the "
                "PATH of every worker, or give its full path."
            ) from None
    try:
        status = process.wait(timeout)
    except subprocess.TimeoutExpired:
        raise SimulatorError(f"The solver timed out after {timeout} s, and was ended.") from None
    finally:
        _end_tree(process, mark)
    if status:
        raise SimulatorError(f"The solver ended with exit status {status}.")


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


def _end_tree(process: subprocess.Popen[bytes], mark: str) -> None:
    doomed = []
    if process.poll() is None:
        with suppress(psutil.Error):
            doomed = psutil.Process(process.pid).children(recursive=True)
        # One that left both the tree and the group still carries our mark in its environment.
        marked = psutil.process_iter(["environ"])
        doomed += [p for p in marked if (p.info["environ"] or {}).get(_MARK) == mark]
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in doomed:
        with suppress(psutil.Error):
            member.kill()
    process.kill()
    process.wait()
