"""The file behind a run store: SQLite, format 2, with no pickles. docs/formats.md describes it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bupdate.errors import StoreError

FORMAT = 2
_APPLICATION = int.from_bytes(b"bupd")
_PATIENCE = 600  # seconds to wait for another analysis that is writing

_SCHEMA = (
    "CREATE TABLE simulators (name TEXT PRIMARY KEY, version TEXT, source TEXT, switches TEXT)",
    "CREATE TABLE arrays (digest TEXT PRIMARY KEY, data BLOB NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY AUTOINCREMENT, simulator TEXT NOT NULL, key TEXT NOT NULL,
        inputs TEXT NOT NULL, shape TEXT, output BLOB, failure TEXT, final INTEGER NOT NULL,
        seconds REAL, finished TEXT DEFAULT CURRENT_TIMESTAMP)""",
    "CREATE INDEX runs_by_key ON runs (key)",
    "CREATE TABLE analyses (key TEXT PRIMARY KEY, seed TEXT NOT NULL, horizon INTEGER NOT NULL)",
    f"PRAGMA application_id = {_APPLICATION}",
    "PRAGMA user_version = 1",
)
_MIGRATIONS = {1: ("PRAGMA user_version = 2",)}
"""From each format to the next. They only add, so an old store can be read as it stands."""


def connect(path: Path, writing: bool) -> sqlite3.Connection:
    """Open a store, or create it if `writing`. Any other file is refused, and left as it was."""
    _check_access(path, writing)
    address = path.resolve().as_uri()
    if path.exists() and path.stat().st_size:
        # A first look that cannot write, not even to recover another program's journal.
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(f"{address}?immutable=1", uri=True)) as db,
        ):
            _check_format(db, path)
    with explained(path):
        mode = "rwc" if writing else "rw"
        db = sqlite3.connect(f"{address}?mode={mode}", _PATIENCE, isolation_level=None, uri=True)
        try:
            if writing:
                with transaction(db):
                    if not path.stat().st_size:
                        for statement in _SCHEMA:
                            db.execute(statement)
                    _check_format(db, path)
                    for found in range(db.execute("PRAGMA user_version").fetchone()[0], FORMAT):
                        for statement in _MIGRATIONS[found]:
                            db.execute(statement)
            _check_format(db, path)
            if (problem := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(problem)
        except BaseException:
            db.close()
            raise
    return db


@contextmanager
def transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns SQLite's errors into ours."""
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StoreError(
            f"The store {path} cannot be used: {error}. Check its permissions, and the free space."
        ) from error
    except sqlite3.DatabaseError as error:
        raise StoreError(
            f"{path} is damaged, or is not a run store: {error}. Give store= another file. "
            "SQLite's .recover command can often save the runs of a damaged one."
        ) from error


def _check_access(path: Path, writing: bool) -> None:
    if path.is_dir() or not (path.parent.is_dir() if writing else path.exists()):
        wanted = "a file in a folder that exists" if writing else "a file that exists"
        raise StoreError(f"The store {path} must be {wanted}.")
    for place in (path, path.parent) if writing else ():
        # The mode is read as well, because the superuser is refused nothing.
        if place.exists() and not (os.access(place, os.W_OK) and place.stat().st_mode & 0o222):
            raise StoreError(
                f"{place} is read-only, so new runs would be lost. Use a writable copy."
            )


def _check_format(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION:
        raise StoreError(f"{path} is not a bupdate run store. Give store= another file.")
    if (found := db.execute("PRAGMA user_version").fetchone()[0]) > FORMAT:
        raise StoreError(
            f"The store {path} has the newer format {found}, and this bupdate reads up to "
            f"{FORMAT}. Upgrade bupdate."
        )
