"""Where results go: checked before any run, and written so that nothing is lost."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import combinations
from pathlib import Path

from bupdate.core.errors import SettingError
from bupdate.results.saving import atomically

_TABLES = (".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".ods")
_SQLITE = b"SQLite format 3\0"


def check(
    written: dict[str, Path | None], store: Path | None, read: Iterable[Path], table: bool = False
) -> None:
    """`written` has each file by the option that names it. Only a `table` may replace one."""
    paths = {option: path for option, path in written.items() if path}
    others = [("an input", path) for path in read]
    if store:
        journal = store.with_name(f"{store.name}-journal")
        others += [("--store", store), ("the store's journal", journal)]
    for (one, a), (other, b) in combinations([*paths.items(), *others], 2):
        if one in paths and _same(a, b):
            raise SettingError(f"{one} and {other} are the same file, {a}. Give each its own.")
    for path in paths.values():
        if path.is_dir() or not path.parent.is_dir():
            raise SettingError(f"Cannot write {path}: it must be a file in a folder that exists.")
        if path.suffix.lower() in _TABLES and path.exists() and not table:
            raise SettingError(f"{path} is a table, which would be lost. Name another file.")
        if not all(os.access(place, os.W_OK) for place in (path, path.parent) if place.exists()):
            raise SettingError(f"Cannot write {path}: permission denied.")
        with (
            suppress(OSError),
            path.open("rb") if path.is_file() else open(os.devnull, "rb") as file,
        ):
            if file.read(len(_SQLITE)) == _SQLITE:
                raise SettingError(f"{path} is a database, such as a run store. Name another file.")


def save(path: Path, write: Callable[[str], object]) -> bool:
    """Whether it went where it should. If it cannot, it goes wherever it can."""
    try:
        atomically(path, write)
    except OSError as error:
        for folder in (path.parent, Path(), Path(tempfile.gettempdir())):
            with suppress(OSError):
                handle, spare = tempfile.mkstemp(path.suffix, f"{path.stem}-rescued-", folder)
                os.close(handle)
                atomically(spare, write)
                print(f"bupdate: {path} cannot be written: {error}. See {spare}.", file=sys.stderr)
                return False
        raise SettingError(f"{path} cannot be written, nor can any other file: {error}") from error
    return True


def _same(one: Path, other: Path) -> bool:
    with suppress(OSError):
        return one.samefile(other)
    return os.path.normcase(one.resolve()) == os.path.normcase(other.resolve())
