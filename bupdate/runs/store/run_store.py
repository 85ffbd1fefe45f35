"""The run store: every run of a marked simulator, committed as it finishes."""

import functools
import hashlib
import json
import math
import os
import sqlite3
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import astuple
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bupdate.core.errors import SettingError, StoreError
from bupdate.core.outputs import Output
from bupdate.runs.store.database import connect, explained, transaction
from bupdate.runs.store.fingerprint import Fingerprint, earlier_fingerprints, fingerprint
from bupdate.runs.store.serialising import (
    decode_input,
    decode_output,
    encode_inputs,
    encode_output,
    key_of,
)
from bupdate.simulators.derivatives import Derivatives
from bupdate.simulators.mark import Call, Simulator
from bupdate.simulators.outcome import Outcome


class StoredRun(NamedTuple):
    id: int
    simulator: str
    inputs: dict[str, Any]
    output: Output | None
    imported: bool
    """It was made elsewhere, so its inputs may be rounded, and lack the fixed ones."""


class Store:
    """Any thread may use it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = as_path(path)
        self._db = connect(self.path, writing=True)
        self._db.patience = math.inf  # from now on, to give up could lose a run
        self._lock, self._closed = threading.RLock(), False
        self._admitted: dict[Simulator, Fingerprint] = {}
        self.met: set[int] = set()
        """The ids of the runs that this analysis has made or asked for."""
        self.stands_for: dict[tuple, int] = {}
        """By a call's key, the id of a run that differs from it only by rounding."""

    @property
    def last_run(self) -> int:
        return self.rows("SELECT coalesce(max(id), 0) FROM runs")[0][0]

    def stop_waiting(self) -> None:
        """For locks, once the analysis has been interrupted."""
        self._db.patience = 0

    def close(self) -> None:
        self.stop_waiting()
        with self._lock:
            self._closed = True
            self._db.close()

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """One transaction. A run that ends after the analysis has its own connection."""
        with self._lock, explained(self.path), ExitStack() as stack:
            late = self._closed and stack.enter_context(closing(connect(self.path, writing=True)))
            with transaction(late or self._db):
                yield late or self._db

    def rows(self, query: str, *parameters: Any) -> list[Any]:
        with self._lock, explained(self.path):
            return self._db.execute(query, parameters).fetchall()

    def find(self, call: Call) -> Outcome | None:
        """The outcome of this very call, if it has run and is not to be tried again."""
        self.admit(call.simulator)
        query = "SELECT id, shape, output, failure FROM runs WHERE final AND "
        if self.stands_for and (run := self.stands_for.get(call.key)):
            rows = self.rows(query + "id = ?", run)
        else:
            key = key_of(call.simulator.name, encode_inputs(call.arguments, {}))
            rows = self.rows(query + "key = ?", key)
        self.met.update(row[0] for row in rows)
        given = ((decode_output(*row[1:3]), row[3]) for row in rows)
        each = (Outcome(None, cause, partial=y) if cause else Outcome(y) for y, cause in given)
        outcomes = [outcome.judged(call) for outcome in each]
        return min(outcomes, key=lambda outcome: outcome.output is None, default=None)

    def add(self, runs: Sequence[tuple[Call, Outcome]]) -> None:
        """Commit runs that finished together. A failure is not final until it is `settled`."""
        with self.writing() as db:
            self.met.update(
                insert(db, c.simulator.name, c.arguments, outcome) for c, outcome in runs
            )

    def settle(self, failed: Sequence[Call]) -> None:
        """Mark calls as failing for good, so that no later analysis pays for them again."""
        keys = [
            (key_of(call.simulator.name, encode_inputs(call.arguments, {})),) for call in failed
        ]
        update = "UPDATE runs SET final = 1 WHERE id = (SELECT max(id) FROM runs WHERE key = ?)"
        with self.writing() as db:
            db.executemany(update, keys)

    def begin(self, analysis: str, seed: int, opening: str | None = None) -> tuple[int, int]:
        """The seed of an analysis, and the id of the last run that it may start from.

        Both are fixed when it first begins, which may have been under the name of its `opening`.
        """
        key, earlier = (
            hashlib.sha256(str(text).encode()).hexdigest() for text in (analysis, opening)
        )
        with self.writing() as db:
            db.execute("UPDATE OR IGNORE analyses SET key = ? WHERE key = ?", (key, earlier))
            db.execute("DELETE FROM analyses WHERE key = ?", (earlier,))
            insert = "INSERT OR IGNORE INTO analyses SELECT ?, ?, coalesce(max(id), 0) FROM runs"
            db.execute(insert, (key, str(seed)))
            query = "SELECT seed, horizon FROM analyses WHERE key = ?"
            seed, horizon = db.execute(query, (key,)).fetchone()
        return int(seed), horizon

    def runs(
        self, after: int = 0, up_to: float = math.inf, imported: bool = False
    ) -> list[StoredRun]:
        """Those that are final, with ids in that range; if asked, the `imported` ones alone."""
        query = "SELECT id, simulator, inputs, shape, output, id IN imported FROM runs"
        query += " WHERE id > ? AND id <= ? AND final" + (" AND id IN imported" if imported else "")
        with self._lock, explained(self.path):
            arrays = functools.cache(lambda text: decode_input(json.loads(text), self._db))
            return [
                StoredRun(
                    run,
                    simulator,
                    {
                        name: arrays(json.dumps(value))
                        if isinstance(value, dict)
                        else decode_input(value, self._db)
                        for name, value in json.loads(inputs).items()
                    },
                    decode_output(shape, output),
                    bool(elsewhere),
                )
                for run, simulator, inputs, shape, output, elsewhere in self.rows(
                    query, after, up_to
                )
            ]

    def derivatives(self, after: int) -> list[tuple[StoredRun, Derivatives]]:
        """Of the runs that have them, with later ids."""
        query = "SELECT run, shape, data FROM derivatives WHERE run > ?"
        found = {run: decode_output(*entries) for run, *entries in self.rows(query, after)}
        runs = self.runs(min(found) - 1) if found else []
        return [(run, entries) for run in runs if (entries := found.get(run.id))]

    def note(self, key: str, value: Any) -> None:
        """Keep a small fact, as JSON."""
        with self.writing() as db:
            db.execute("REPLACE INTO notes VALUES (?, ?)", (key, json.dumps(value)))

    def noted(self, key: str) -> Any:
        found = self.rows("SELECT value FROM notes WHERE key = ?", key)
        return json.loads(found[0][0]) if found else None

    def admit(self, simulator: Simulator) -> None:
        """Refuse a simulator that is not the one whose runs are kept under its name."""
        if simulator in self._admitted:
            return
        name, ours = simulator.name, fingerprint(simulator)
        if any(s.name == name and theirs != ours for s, theirs in self._admitted.items()):
            raise StoreError(
                f"Two different simulators are named {name!r}, and a store knows them by name. "
                "Give each a name= of its own."
            )
        with self.writing() as db:
            query = "SELECT version, source, switches FROM simulators WHERE name = ?"
            row = db.execute(query, (name,)).fetchone()
            kept = "SELECT 1 FROM runs WHERE simulator = ? AND final LIMIT 1"
            changed = row is not None and row != astuple(ours)
            unchanged = changed and row in map(astuple, earlier_fingerprints(simulator))
            if row is None or unchanged or (changed and not db.execute(kept, (name,)).fetchone()):
                row = astuple(ours)
                db.execute("REPLACE INTO simulators VALUES (?, ?, ?, ?)", (name, *row))
        _compare(name, Fingerprint(*row), ours, self.path)
        self._admitted[simulator] = ours


def insert(
    db: sqlite3.Connection, simulator: str, arguments: dict[str, Any], outcome: Outcome
) -> int:
    """Within a transaction. Returns the run's id."""
    arrays: dict[str, bytes] = {}
    inputs = encode_inputs(arguments, arrays)
    db.executemany("INSERT OR IGNORE INTO arrays VALUES (?, ?)", arrays.items())
    row = db.execute(
        "INSERT INTO runs (simulator, key, inputs, shape, output, failure, final, seconds) "
        "VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        (
            simulator,
            key_of(simulator, inputs),
            json.dumps(inputs),
            *encode_output(outcome.given),
            outcome.failure,
            outcome.output is not None,
            outcome.seconds,
        ),
    )
    keep_derivatives(db, row.lastrowid or 0, outcome.derivatives)
    return row.lastrowid or 0


def keep_derivatives(db: sqlite3.Connection, run: int, entries: Derivatives | None) -> None:
    if entries:
        db.execute(
            "INSERT OR IGNORE INTO derivatives VALUES (?, ?, ?)", (run, *encode_output(entries))
        )


def _compare(name: str, stored: Fingerprint, ours: Fingerprint, path: Path) -> None:
    if (stored.version, stored.source) != (ours.version, ours.source):
        what = "source, templates or constants have"
        if stored.version != ours.version:
            what = f"version, {stored.version} then and {ours.version} now, has"
        raise StoreError(
            f"{path} holds runs of simulator {name!r}, whose {what} changed since. If this is "
            "another simulator or deck, give it a name= of its own. Otherwise use a new store "
            "file, or undo the change. If the results are the same as before, keep "
            f"the runs with this SQL: DELETE FROM simulators WHERE name = '{name}'"
        )
    if stored.switches != ours.switches:
        warnings.warn(
            f"An integer, string or path that simulator {name!r} reads has changed since its runs "
            f"were stored in {path}. They are reused. If it affects the results, use a new store.",
            stacklevel=1,
        )


def read_runs(store: str | os.PathLike[str]) -> pd.DataFrame:
    """Every run in a store, failed attempts included, a row each.

    The columns are `simulator`, one for each argument, `output`, `failure`, `seconds` and
    `finished` (UTC). An output is as the simulator gave it: an array, a dict or a tuple. An
    argument with one of those names becomes `input.NAME`.
    """
    path, ours = as_path(store), ["output", "failure", "seconds", "finished"]
    query = "SELECT id, simulator, inputs, shape, output, failure, seconds, finished FROM runs"
    with closing(connect(path, writing=False)) as db, explained(path):
        rows = {
            row[0]: {
                "simulator": row[1],
                **{
                    f"input.{name}" if name in ("simulator", *ours) else name: decode_input(
                        value, db
                    )
                    for name, value in json.loads(row[2]).items()
                },
                **dict(zip(ours, (decode_output(*row[3:5]), *row[5:]))),
            }
            for row in db.execute(query).fetchall()
        }
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="run"))
    table = table.reindex(
        columns=["simulator", *table.columns.drop(["simulator", *ours], "ignore"), *ours]
    )
    return table.assign(finished=pd.to_datetime(table["finished"], utc=True))


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise SettingError(f"store must be the path of a file, not {path!r}.")
    return Path(path).expanduser()
