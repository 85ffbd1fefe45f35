"""Ending programs, with all that they started, even if this process is killed outright.

A killed process can do nothing, so it keeps a guardian: this file, run as a script in a session of
its own. The guardian is told which programs are running, and ends them when its owner has gone.
Programs are known by a mark in their environment, which follows them out of any process tree.
"""

import atexit
import os
import signal
import subprocess
import sys
import threading
import time
import uuid
from collections.abc import Container, Iterable
from contextlib import suppress
from typing import Any

import psutil

MARK = "BUPDATE_RUN"
GRACE_SECONDS = 3.0  # between asking a program to end, and killing it
_POLL_SECONDS = 0.2
_NEW_GROUP, _NO_WINDOW = 0x200, 0x8000000  # creation flags of Windows
_MOST_SWEEPS = 5  # a launcher may start another process while it is being ended

_lock = threading.Lock()
_guardians: dict[int, subprocess.Popen[bytes]] = {}  # by owner, for a fork needs its own
_watched: dict[str, int] = {}


def detached(windows: bool = os.name == "nt") -> dict[str, Any]:
    """Options of `Popen`, so that a signal to our own group does not reach the new process."""
    return {"creationflags": _NEW_GROUP | _NO_WINDOW} if windows else {"start_new_session": True}


def new_mark() -> tuple[str, dict[str, str]]:
    """A mark that is watched from now on, and the environment variable that bears it."""
    watch(mark := uuid.uuid4().hex)
    return mark, {MARK: f"{os.environ.get(MARK, '')} {mark}".strip()}


def watch(mark: str, leader: int = 0) -> None:
    """The `leader` of a process group is named too, in case it clears its environment."""
    _tell(mark, leader)


def release(mark: str) -> None:
    _tell(mark, None)


def end(marks: Iterable[str], leaders: Iterable[int] = (), older: Container[int] = ()) -> None:
    """End what bears any of the marks, the leaders' groups, and everything below those.

    They are asked first, so that a solver can return its licence. No `older` process is searched.
    """
    marks, leaders = set(marks), {leader for leader in leaders if leader}
    if not (asked := _family(marks, leaders, older)):
        return
    try:
        # Parents first, or a script would see its child end, and finish before it is asked.
        for process in sorted(asked, key=_age):
            with suppress(psutil.Error):
                process.terminate()
        deadline = time.monotonic() + GRACE_SECONDS
        while time.monotonic() < deadline and any(is_alive(process.pid) for process in asked):
            time.sleep(_POLL_SECONDS / 20)
    finally:
        for _ in range(_MOST_SWEEPS):
            if not (doomed := _family(marks, leaders, older) | asked):
                break
            for process in doomed:
                with suppress(psutil.Error):
                    process.kill()
            asked = set()


def _age(process: psutil.Process) -> tuple[float, int]:
    with suppress(psutil.Error):
        return process.create_time(), process.pid
    return 0.0, process.pid


def _family(marks: set[str], leaders: set[int], older: Container[int]) -> set[psutil.Process]:
    found = set()
    for pid in (pid for pid in psutil.pids() if pid in leaders or pid not in older):
        with suppress(psutil.Error, OSError):
            process, group = psutil.Process(pid), os.getpgid(pid) if os.name != "nt" else pid
            if group in leaders or marks.intersection(process.environ().get(MARK, "").split()):
                found |= {process, *process.children(recursive=True)}
    return {process for process in found if is_alive(process.pid)}


def _tell(mark: str, leader: int | None) -> None:
    with _lock, suppress(OSError):
        guardian, lines = _guardians.get(os.getpid()), [(mark, leader)]
        if guardian is None:
            _watched.clear()
        if guardian is None or guardian.poll() is not None:
            guardian, lines = _start(), [*_watched.items(), *lines]
        _watched.pop(mark, None) if leader is None else _watched.update({mark: leader})
        assert guardian.stdin
        guardian.stdin.write("".join(f"{mark} {leader}\n" for mark, leader in lines).encode())


def _start() -> subprocess.Popen[bytes]:
    guardian = _guardians[os.getpid()] = subprocess.Popen(
        [sys.executable, "-P", __file__, str(os.getpid())],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        cwd=os.path.dirname(__file__),
        **detached(),
    )
    atexit.register(_dismiss, os.getpid())
    return guardian


def _dismiss(owner: int) -> None:
    if owner == os.getpid() and (guardian := _guardians.pop(owner, None)):
        with suppress(subprocess.TimeoutExpired):
            guardian.communicate(timeout=_POLL_SECONDS)


def _guard(owner: int) -> None:
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)

    def listen() -> None:
        for mark, leader in map(str.split, sys.stdin):
            _watched.pop(mark, None) if leader == "None" else _watched.update({mark: int(leader)})

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    # The pipe's end is not enough, for a fork of the owner would hold it open.
    while listener.is_alive() and is_alive(owner):
        listener.join(_POLL_SECONDS)
    time.sleep(_POLL_SECONDS * listener.is_alive())
    if _watched:
        end(list(_watched), list(_watched.values()))
    os._exit(0)


def is_alive(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error as error:
        return not isinstance(error, psutil.NoSuchProcess)


if __name__ == "__main__":
    _guard(int(sys.argv[1]))
