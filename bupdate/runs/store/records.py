"""The run store: every run of a marked simulator, committed as it finishes."""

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
from pathlib import Path, PurePath
from typing import Any

import joblib
import numpy as np
import pandas as pd

from bupdate.errors import SettingError, StoreError
from bupdate.model.outputs import Output, Parts, Shape, flattened, shape_of, size_of, structured
from bupdate.model.simulator import Call, Simulator, is_numeric
from bupdate.points import Array
from bupdate.runs.jobs import Outcome
from bupdate.runs.store.database import connect, explained, transaction
from bupdate.runs.store.fingerprint import Fingerprint, fingerprint

_INLINE_VALUES = 64  # larger arrays, such as a time grid, are kept once and referred to


class Store:
    """Any thread may use it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = _as_path(path)
        self._db = connect(self.path, writing=True)
        self._db.patience = math.inf  # from now on, to give up could lose a run
        self._lock, self._closed = threading.RLock(), False
        self._admitted: dict[Simulator, Fingerprint] = {}
        self._met: set[int] = set()
        self._read_to = 0

    def close(self) -> None:
        self._db.patience = 0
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
        self._admit(call.simulator)
        query = "SELECT id, shape, output, failure FROM runs WHERE key = ? AND final"
        rows = self.rows(query, _key(call, _encode(call.arguments, {})))
        self._met.update(row[0] for row in rows)
        outcomes = [Outcome(_output(*row[1:3]), row[3]).judged(call) for row in rows]
        return min(outcomes, key=lambda outcome: outcome.output is None, default=None)

    def add(self, runs: Sequence[tuple[Call, Outcome]]) -> None:
        """Commit runs that finished together. A failure is not final until it is `settled`."""
        with self.writing() as db:
            for call, outcome in runs:
                arrays: dict[str, bytes] = {}
                inputs, output = _encode(call.arguments, arrays), outcome.output
                db.executemany("INSERT OR IGNORE INTO arrays VALUES (?, ?)", arrays.items())
                row = db.execute(
                    "INSERT INTO runs (simulator, key, inputs, shape, output, failure, final, "
                    "seconds) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                    (
                        call.simulator.name,
                        _key(call, inputs),
                        json.dumps(inputs),
                        None if output is None else json.dumps(_encode_shape(shape_of(output))),
                        None if output is None else flattened(output).astype("<f8").tobytes(),
                        outcome.failure,
                        output is not None,
                        outcome.seconds,
                    ),
                )
                self._met.add(row.lastrowid or 0)

    def settle(self, failed: Sequence[Call]) -> None:
        """Mark calls as failing for good, so that no later analysis pays for them again."""
        keys = [(_key(call, _encode(call.arguments, {})),) for call in failed]
        update = "UPDATE runs SET final = 1 WHERE id = (SELECT max(id) FROM runs WHERE key = ?)"
        with self.writing() as db:
            db.executemany(update, keys)

    def begin(self, analysis: str, seed: int) -> tuple[int, int]:
        """The seed of an analysis, and the id of the last run that it may start from.

        Both are fixed when it first begins. Made again, it therefore asks for the same points,
        and finds them here.
        """
        key = hashlib.sha256(analysis.encode()).hexdigest()
        with self.writing() as db:
            insert = "INSERT OR IGNORE INTO analyses SELECT ?, ?, coalesce(max(id), 0) FROM runs"
            db.execute(insert, (key, str(seed)))
            row = db.execute("SELECT seed, horizon FROM analyses WHERE key = ?", (key,)).fetchone()
        return int(row[0]), row[1]

    def unseen(self, up_to: float) -> list[tuple[str, dict[str, Any], Output | None]]:
        """The (simulator, encoded inputs, output) of runs that this analysis has not yet met."""
        query = "SELECT id, simulator, inputs, shape, output FROM runs"
        query += " WHERE id > ? AND id <= ? AND final"
        rows = self.rows(query, self._read_to, up_to)
        self._read_to = max([self._read_to, *(row[0] for row in rows)])
        return [(r[1], json.loads(r[2]), _output(*r[3:])) for r in rows if r[0] not in self._met]

    def matching(
        self,
        runs: Sequence[tuple[str, dict[str, Any], Output | None]],
        like: Call,
        varying: Sequence[str],
    ) -> Iterator[tuple[Array, Array | None]]:
        """The flat inputs and output of those that differ from a call only in `varying`."""
        fixed = {k: v for k, v in _encode(like.arguments, {}).items() if k not in varying}
        shapes = [np.shape(like.arguments[name]) for name in varying]
        for simulator, inputs, output in runs:
            alike = simulator == like.simulator.name and inputs.keys() == like.arguments.keys()
            if alike and all(inputs[name] == value for name, value in fixed.items()):
                values = [np.asarray(_decode(inputs[name], self._db)) for name in varying]
                if [v.shape for v in values] == shapes and all(map(is_numeric, values)):
                    x = np.concatenate([np.empty(0), *(v.ravel() for v in values)])
                    yield (
                        x,
                        None
                        if output is None or like.flaw(output)
                        else flattened(output, like.shape),
                    )

    def _admit(self, simulator: Simulator) -> None:
        """Refuse a simulator that is not the one whose runs are kept under its name."""
        if simulator in self._admitted:
            return
        name, ours = simulator.name, fingerprint(simulator)
        if any(s.name == name and theirs != ours for s, theirs in self._admitted.items()):
            raise StoreError(
                f"Two different simulators are named {name!r}, and a store knows them by name. "
                "Give each its own: @bupdate.simulator(name=...)."
            )
        with self.writing() as db:
            query = "SELECT version, source, switches FROM simulators WHERE name = ?"
            row = db.execute(query, (name,)).fetchone()
            kept = "SELECT 1 FROM runs WHERE simulator = ? AND final LIMIT 1"
            if row is None or (row != astuple(ours) and not db.execute(kept, (name,)).fetchone()):
                row = astuple(ours)
                db.execute("REPLACE INTO simulators VALUES (?, ?, ?, ?)", (name, *row))
        _compare(name, Fingerprint(*row), ours, self.path)
        self._admitted[simulator] = ours


def _compare(name: str, stored: Fingerprint, ours: Fingerprint, path: Path) -> None:
    if (stored.version, stored.source) != (ours.version, ours.source):
        what = "source, templates or constants have"
        if stored.version != ours.version:
            what = f"version, {stored.version} then and {ours.version} now, has"
        raise StoreError(
            f"{path} holds runs of simulator {name!r}, whose {what} changed since. Use a new store "
            "file or a new name=, or undo the change. If the results are the same as before, keep "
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
    path, ours = _as_path(store), ["output", "failure", "seconds", "finished"]
    query = "SELECT id, simulator, inputs, shape, output, failure, seconds, finished FROM runs"
    with closing(connect(path, writing=False)) as db, explained(path):
        rows = {
            row[0]: {
                "simulator": row[1],
                **{
                    f"input.{name}" if name in ("simulator", *ours) else name: _decode(value, db)
                    for name, value in json.loads(row[2]).items()
                },
                **dict(zip(ours, (_output(*row[3:5]), *row[5:]))),
            }
            for row in db.execute(query).fetchall()
        }
    table = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="run"))
    table = table.reindex(
        columns=["simulator", *table.columns.drop(["simulator", *ours], "ignore"), *ours]
    )
    return table.assign(finished=pd.to_datetime(table["finished"], utc=True))


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise SettingError(f"store must be the path of a file, not {path!r}.")
    return Path(path).expanduser()


def _encode(arguments: dict[str, Any], arrays: dict[str, bytes]) -> dict[str, Any]:
    """As JSON, which keeps every digit. Large arrays go to `arrays`, by their digest."""

    def encode(name: str, value: Any) -> Any:
        if value is None or isinstance(value, str | PurePath):
            return value and str(value)
        if is_numeric(value) and np.size(value) <= _INLINE_VALUES:
            return np.asarray(value).tolist()
        if is_numeric(value):
            data = value.astype("<f8").tobytes()
            arrays[digest := hashlib.sha256(data).hexdigest()] = data
            return {"array": digest, "shape": list(value.shape)}
        try:
            return {"object": type(value).__name__, "digest": joblib.hash(value)}
        except Exception as error:
            raise StoreError(
                f"A store cannot tell whether argument {name!r} is the same as before: {error}. "
                "Pass numbers, arrays and strings."
            ) from error

    return {name: encode(name, value) for name, value in arguments.items()}


def _decode(value: Any, db: sqlite3.Connection) -> Any:
    if isinstance(value, dict) and "array" in value:
        (data,) = db.execute(
            "SELECT data FROM arrays WHERE digest = ?", (value["array"],)
        ).fetchone()
        return np.frombuffer(data, "<f8").reshape(value["shape"])
    return np.array(value) if isinstance(value, list) else value


def _key(call: Call, inputs: dict[str, Any]) -> str:
    text = json.dumps([call.simulator.name, inputs], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _encode_shape(shape: Shape) -> Any:
    if isinstance(shape, Parts):
        return {shape.kind: [[key, _encode_shape(part)] for key, part in shape.shapes.items()]}
    return shape


def _decode_shape(shape: Any) -> Shape:
    if isinstance(shape, dict):
        ((kind, parts),) = shape.items()
        return Parts(kind, {key: _decode_shape(part) for key, part in parts})
    return tuple(shape)


def _output(shape: str | None, data: bytes | None) -> Output | None:
    if shape is None or data is None:
        return None
    if len(data) != 8 * size_of(sizes := _decode_shape(json.loads(shape))):
        raise StoreError(f"The store is damaged: an output of shape {shape} has {len(data)} bytes.")
    return structured(np.frombuffer(data, "<f8").copy(), sizes)
