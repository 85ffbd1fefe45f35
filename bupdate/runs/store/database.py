"""The file behind a run store: SQLite, format 5, with no pickles. docs/formats.md describes it."""

import itertools
import os
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path, PurePath
from typing import Any

from bupdate.core.errors import StoreError
from bupdate.simulators.outcome import by_circumstance

FORMAT = 5
PROGRESS = "progress "  # begins the key of a note on how an analysis stands
SUSPICION = "suspicion of imported runs"  # the key of another
_APPLICATION = int.from_bytes(b"bupd")
_BUSY_SECONDS = 1.0  # that SQLite waits for a lock at a time, deaf to Ctrl-C
_PATIENCE = 8  # such waits, while no paid-for run is at stake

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
_MIGRATIONS = {
    1: (
        "CREATE TABLE imported (run INTEGER PRIMARY KEY)",
        """CREATE TABLE requests (
            id INTEGER PRIMARY KEY AUTOINCREMENT, model TEXT NOT NULL, point TEXT NOT NULL,
            chosen INTEGER NOT NULL, horizon INTEGER NOT NULL)""",
        "CREATE TABLE notes (key TEXT PRIMARY KEY, value TEXT NOT NULL)",
        "PRAGMA user_version = 2",
    ),
    2: (
        "ALTER TABLE requests ADD COLUMN round INTEGER",
        "UPDATE runs SET final = 0 WHERE by_circumstance(coalesce(failure, ''))",
        "PRAGMA user_version = 3",
    ),
    3: (
        "CREATE TABLE derivatives (run INTEGER PRIMARY KEY, shape TEXT, data BLOB)",
        "PRAGMA user_version = 4",
    ),
    4: ("ALTER TABLE requests ADD COLUMN purpose TEXT", "PRAGMA user_version = 5"),
}
"""From each format to the next. They take nothing away, so an old store can be read as it is."""


class Connection(sqlite3.Connection):
    """Waits for a lock in short turns, and says that it is waiting."""

    path: Path
    patience: float = _PATIENCE

    def execute(self, *statement: Any) -> sqlite3.Cursor:
        for turn in itertools.count(1):
            try:
                return super().execute(*statement)
            except sqlite3.OperationalError as error:
                if not _is_locked(error) or turn >= self.patience:
                    raise
            if turn == 1:
                warnings.warn(f"{_locked(self.path)} Waiting for it.", stacklevel=1)
        raise AssertionError


def address_of(path: PurePath) -> str:
    """SQLite takes no host in a URI, so a network share goes in its path."""
    address = path.as_uri()
    return address if address.startswith("file:///") else address.replace("file://", "file:////", 1)


def connect(path: Path, writing: bool) -> Connection:
    """Open a store, or create it if `writing`. Any other file is refused, and left as it was."""
    _check_access(path, writing)
    address = address_of(path.resolve())
    if path.exists() and path.stat().st_size:
        # A first look that cannot write, not even to recover another program's journal.
        with (
            suppress(sqlite3.Error),
            closing(sqlite3.connect(f"{address}?immutable=1", uri=True)) as db,
        ):
            _check_format(db, path)
    with explained(path):
        mode = "rwc" if writing else "rw"
        db = Connection(
            f"{address}?mode={mode}",
            _BUSY_SECONDS,
            isolation_level=None,
            check_same_thread=False,
            uri=True,
        )
        db.path = path
        db.create_function("by_circumstance", 1, by_circumstance)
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
    try:
        yield
        db.execute("COMMIT")
    finally:
        db.rollback()


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turns SQLite's errors into ours."""
    try:
        yield
    except sqlite3.OperationalError as error:
        if _is_locked(error):
            raise StoreError(_locked(path)) from error
        raise StoreError(
            f"The store {path} cannot be used: {error}. Check its permissions, and the free space."
        ) from error
    except sqlite3.DatabaseError as error:
        raise StoreError(
            f"{path} is damaged, or is not a run store: {error}. Give store= another file. "
            "SQLite's .recover command can often save the runs of a damaged one."
        ) from error


def _is_locked(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (
        sqlite3.SQLITE_BUSY,
        sqlite3.SQLITE_LOCKED,
    )


def _locked(path: Path) -> str:
    return (
        f"The store {path} is locked by another program, such as a database browser with an open "
        "transaction. Commit or close that."
    )


def _check_access(path: Path, writing: bool, windows: bool = os.name == "nt") -> None:
    if path.is_dir() or not (path.parent.is_dir() if writing else path.exists()):
        wanted = "a file in a folder that exists" if writing else "a file that exists"
        raise StoreError(f"The store {path} must be {wanted}.")
    # On Windows, a folder's read-only attribute says only that it is special, as the Desktop is.
    for place in (path, path.parent)[: 2 - windows] if writing else ():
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
