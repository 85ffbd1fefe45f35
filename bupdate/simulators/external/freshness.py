"""Telling what a program wrote from what was put in its folder beforehand."""

import functools
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from bupdate.core.errors import SimulatorError

Stamps = dict[Path, tuple[int, int]]

_EARLIER = 4_000_000_000  # nanoseconds; some file systems keep times to two seconds

_opened: ContextVar[tuple[Path, list[Path]] | None] = ContextVar("opened", default=None)


def backdate(folder: Path) -> Stamps:
    """So that a file which is written again, however soon, has another time."""
    files = [path for path in folder.rglob("*") if path.is_file()]
    for path in files:
        os.utime(path, ns=(path.stat().st_atime_ns, path.stat().st_mtime_ns - _EARLIER))
    return {path: _stamp(path) for path in files}


def require_new(read: Iterable[Path], before: Stamps) -> None:
    files = [path for path in read if path.is_file()]
    if files and all(before.get(path) == _stamp(path) for path in files):
        raise SimulatorError(f"{files[0]} was there before the run, and was not written again.")


@contextmanager
def files_opened(folder: Path, watching: bool) -> Iterator[list[Path]]:
    """Those in the folder that Python code opens meanwhile, in this thread."""
    found: list[Path] = []
    if watching:
        _listen()
    token = _opened.set((folder, found) if watching else None)
    try:
        yield found
    finally:
        _opened.reset(token)


@functools.cache
def _listen() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (watched := _opened.get()) and not isinstance(arguments[0], int):
            path = Path(os.path.abspath(os.fsdecode(arguments[0])))
            watched[1].extend([path] * path.is_relative_to(watched[0]))

    sys.addaudithook(hook)


def _stamp(path: Path) -> tuple[int, int]:
    return path.stat().st_mtime_ns, path.stat().st_size
