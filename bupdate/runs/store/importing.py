"""Putting runs that were made elsewhere into a store, and taking wrong ones out."""

import functools
import inspect
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bupdate.core import checks
from bupdate.core.errors import SettingError, StoreError
from bupdate.core.outputs import (
    Output,
    as_output,
    flattened,
    shape_of,
    size_of,
    squeezed,
    structured,
)
from bupdate.runs.store.database import SUSPICION, connect
from bupdate.runs.store.run_store import Store, StoredRun, as_path, insert, keep_derivatives
from bupdate.simulators.derivatives import by_run
from bupdate.simulators.mark import Simulator, flaw
from bupdate.simulators.outcome import Outcome, has_gaps
from bupdate.simulators.values import is_numeric
from bupdate.tables.columns import gathered, numbers

_SAME = 1e-4  # relative, of two outputs that differ only by rounding
_FAILED = "It was handed back as a failed run."


def add_runs(
    store: str | os.PathLike[str],
    simulator: Any,
    inputs: Any,
    outputs: Any,
    derivatives: Any = None,
) -> int:
    """Put runs that were made elsewhere into a store. A table that is refused adds nothing.

    Args:
        store: The store's file, which is made if need be.
        simulator: The marked function or `ExternalSolver` whose runs these are.
        inputs: A DataFrame or a dict, with a column for each argument, by its name. An array may
            be in one column, or in several named `k[0]`, `k[1]`, .... Values are taken as they are,
            rounded or not. Arguments that are not given are taken to be the model's fixed ones.
        outputs: A row for each run, in the simulator's shape: an array, a DataFrame, a list, or
            a dict of those if the simulator returns a dict. A row of NaN is a failed run.
        derivatives: A dict by argument, as a simulator gives it, with a leading axis of runs; or a
            list with each run's dict. A run that has none gets NaN, or None in the list. A run that
            is stored already, without any, gains them.

    Returns:
        How many runs were new. Those that the store already holds are named in a warning.
    """
    while isinstance(simulator, functools.partial):  # a method
        simulator = simulator.func
    if not isinstance(simulator, Simulator):
        raise SettingError(
            "simulator must be the function that is marked with @bupdate.simulator, or an "
            f"ExternalSolver, not {simulator!r:.80}."
        )
    labels, arguments = _arguments(simulator, inputs)
    _check_order(inputs, outputs)
    with closing(Store(store)) as opened:
        opened.admit(simulator)
        known = [run for run in opened.runs() if run.simulator == simulator.name]
        key = columns_key(simulator.name)
        outputs, columns = _in_order(outputs, opened.noted(key))
        results = _conformed(_outputs(outputs, len(labels), labels), known, labels, columns)
        entries = by_run(derivatives, labels, arguments, results)
        fresh, twins = _fresh(list(zip(labels, arguments, results)), known)
        with opened.writing() as db:
            for row, run in twins.items():
                keep_derivatives(db, run, entries[row])
            for row in fresh:
                outcome = Outcome(results[row], None, np.nan, derivatives=entries[row])
                if _is_lacking(results[row]):
                    outcome = replace(outcome, output=None, failure=_FAILED, partial=results[row])
                run = insert(db, simulator.name, arguments[row], outcome)
                db.execute("UPDATE runs SET final = 1 WHERE id = ?", (run,))
                db.execute("INSERT INTO imported VALUES (?)", (run,))
        if columns:
            opened.note(key, columns)
    return len(fresh)


def remove_runs(store: str | os.PathLike[str], ids: int | Iterable[int]) -> int:
    """Take runs out of a store for good, such as those that were added by mistake.

    Args:
        store: The store's file.
        ids: The runs' ids, which are the index of `read_runs`. If one is unknown, none is removed.

    Returns:
        How many runs were removed. One that `next_runs` had asked for is asked for again.
    """
    given = [*ids] if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
    for run in given:
        checks.whole("Each id", run)
    connect(as_path(store), writing=False).close()  # or a new store would be made
    wanted = [(run,) for run in sorted(set(map(int, given)))]
    with closing(Store(store)) as opened, opened.writing() as db:
        if unknown := sorted(set(wanted) - set(db.execute("SELECT id FROM runs"))):
            raise SettingError(
                f"{opened.path} has no run {[run for (run,) in unknown]}, so nothing was removed. "
                "The ids are the index of read_runs."
            )
        db.executemany("DELETE FROM runs WHERE id = ?", wanted)
        db.executemany("DELETE FROM derivatives WHERE run = ?", wanted)
        if db.executemany("DELETE FROM imported WHERE run = ?", wanted).rowcount > 0:
            db.execute("DELETE FROM notes WHERE key = ?", (SUSPICION,))
        emptied = db.execute("SELECT name FROM simulators EXCEPT SELECT simulator FROM runs")
        db.executemany("DELETE FROM notes WHERE key = ?", [(columns_key(n),) for (n,) in emptied])
    return len(wanted)


def columns_key(simulator: str) -> str:
    """Of the note that holds the headings of its imported outputs, in order."""
    return f"output columns of {simulator}"


def argument_names(simulator: Simulator) -> set[str] | None:
    """None if it takes any."""
    if (names := getattr(simulator, "_placeholders", None)) is not None:
        return names
    parameters = simulator._signature.parameters.values()
    if any(parameter.kind is inspect.Parameter.VAR_KEYWORD for parameter in parameters):
        return None
    return {parameter.name for parameter in parameters}


def _arguments(simulator: Simulator, inputs: Any) -> tuple[list[Any], list[dict[str, Any]]]:
    """Each row's label, and its arguments."""
    if not isinstance(inputs, pd.DataFrame | Mapping) or not len(inputs.keys()):
        raise SettingError("inputs must be a DataFrame or a dict, with a column for each argument.")
    names = argument_names(simulator)
    if len(set(inputs.keys())) < len(inputs.keys()):
        raise SettingError(f"inputs has two columns of one name: {list(inputs.keys())}.")
    columns = {
        str(name): list(np.atleast_1d(v) if np.isscalar(v) else v) for name, v in inputs.items()
    }
    if "simulator" not in (names or ()) and "simulator" in columns:
        if others := set(columns.pop("simulator")) - {simulator.name}:
            raise SettingError(
                f"inputs has rows of {sorted(others)} too. Add each simulator's apart."
            )
        columns = {name: v for name, v in columns.items() if not all(np.all(pd.isna(x)) for x in v)}
    if len({len(column) for column in columns.values()}) > 1:
        raise SettingError(
            f"The inputs differ in length: { {k: len(v) for k, v in columns.items()} }."
        )
    labels = list(getattr(inputs, "index", range(len(next(iter(columns.values()))))))
    found = gathered(columns, names)
    if unknown := [
        name for name in found if names is not None and re.split(r"\.", name)[0] not in names
    ]:
        raise SettingError(
            f"Simulator {simulator.name!r} has no argument {unknown}. It takes "
            f"{sorted(names or ())}. Rename those columns, or leave them out."
        )
    rows = [
        {name: _value(name, label, v[i]) for name, v in found.items()}
        for i, label in enumerate(labels)
    ]
    for name in found:
        if len(shapes := {np.shape(row[name]) for row in rows}) > 1:
            raise SettingError(
                f"Input {name!r} has the shapes {sorted(shapes)}, and must have one."
            )
        if len({isinstance(row[name], str) for row in rows}) > 1:
            odd = next(i for i, row in enumerate(rows) if isinstance(row[name], str))
            raise SettingError(
                f"In row {labels[odd]}, {name!r} is {rows[odd][name]!r}, not a number."
            )
    return labels, rows


def _value(name: str, label: Any, value: Any) -> Any:
    if isinstance(value, str):
        return value
    values = numbers(value, f"In row {label}, {name!r}")
    if not np.isfinite(values).all():
        raise SettingError(f"In row {label}, {name!r} is missing or infinite.")
    return values[()]


def _check_order(inputs: Any, outputs: Any) -> None:
    if isinstance(inputs, pd.DataFrame) and isinstance(outputs, pd.DataFrame | pd.Series):
        one, two = inputs.index, outputs.index
        if not (one.equals(two) or isinstance(two, pd.RangeIndex)) and set(one) == set(two):
            raise SettingError(
                "inputs and outputs have the same row labels in different orders, and rows are "
                "paired by place. Pass outputs.loc[inputs.index]."
            )


def _in_order(outputs: Any, earlier: list[str] | None) -> tuple[Any, list[str] | None]:
    """A table's columns in the order that they first had, and their names."""
    if not isinstance(outputs, pd.DataFrame) or not all(isinstance(c, str) for c in outputs):
        return outputs, None
    if earlier and sorted(earlier) == sorted(outputs.columns):
        outputs = outputs[earlier]
    return outputs, list(outputs.columns)


def _outputs(outputs: Any, count: int, labels: list[Any]) -> list[Output | None]:
    if isinstance(outputs, Mapping):
        parts = {key: _rows(part, count) for key, part in outputs.items()}
        rows = [{key: part[i] for key, part in parts.items()} for i in range(count)]
    else:
        rows = _rows(outputs, count)
    found, partial = [], []
    for label, row in zip(labels, rows):
        try:
            output = np.array(np.nan) if row is None else as_output(row)
        except (TypeError, ValueError):
            output = numbers(row, f"In row {label}, the output")
        found.append(None if flaw(output, None) and not has_gaps(output) else output)
        partial += [label] * has_gaps(output)
    if partial:
        warnings.warn(
            f"Rows {partial} lack some values, and count as failed runs if a model reads those.",
            stacklevel=3,
        )
    return found


def _rows(table: Any, count: int) -> list[Any]:
    if isinstance(table, pd.DataFrame):
        table = [row[0] if len(row) == 1 and np.ndim(row[0]) else row for row in table.to_numpy()]
    if not hasattr(table, "__len__") or len(table) != count:
        size = len(table) if hasattr(table, "__len__") else "no"
        raise SettingError(
            f"inputs has {count} rows, and outputs has {size}. Give a row for each run."
        )
    return list(table)


def _conformed(
    outputs: list[Output | None], known: list[StoredRun], labels: list[Any], columns: Any
) -> list[Output | None]:
    """In the shape of the stored runs, or else of the first. A table's row can only be flat."""
    earlier = (
        output for output in [*(run.output for run in known), *outputs] if output is not None
    )
    if (first := next(earlier, None)) is None:
        return outputs
    shape, found = shape_of(first), []
    for label, output in zip(labels, outputs):
        if output is not None and columns and isinstance(first, dict):
            parts = gathered({name: [v] for name, v in zip(columns, output.ravel())}, set(first))
            output = {name: np.array(values[0]) for name, values in parts.items()}
        elif output is not None and columns and np.size(output) == size_of(shape):
            output = structured(np.ravel(output), shape)
        if output is not None and squeezed(shape_of(output)) != squeezed(shape):
            raise SettingError(
                f"The output in row {label} has shape {shape_of(output)}, and the other runs have "
                f"{shape}."
            )
        found.append(output)
    return found


def _fresh(
    rows: list[tuple[Any, dict[str, Any], Output | None]], known: list[StoredRun]
) -> tuple[list[int], dict[int, int]]:
    """The rows that are no duplicates, and for the others the ids of their stored twins.

    A success may follow a failure; any other contradiction is refused.
    """
    names = list(rows[0][1]) if rows else []

    def key(inputs: dict[str, Any]) -> tuple[Any, ...]:
        values = (inputs.get(name) for name in names)
        return tuple(np.asarray(v, float).tobytes() if is_numeric(v) else str(v) for v in values)

    ordered = sorted(known, key=lambda run: not _is_lacking(run.output))
    seen = {key(run.inputs): (f"stored run {run.id}", run.output) for run in ordered}
    fresh, repeated = [], []
    for row, (label, inputs, output) in enumerate(rows):
        where, other = seen.get(key(inputs), (None, None))
        if where is None or (_is_lacking(other) and not _is_lacking(output)):
            seen[key(inputs)] = f"row {label}", output
            fresh.append(row)
        elif _is_lacking(other) or (output is not None and _agree(output, other)):
            repeated.append(f"row {label} of {where}")
        else:
            raise StoreError(
                f"Row {label} contradicts {where}: the same inputs have another output. Nothing "
                "was added. Correct one of them, or add the column in which they differ."
            )
    if repeated:
        listed = ", ".join(repeated[:5]) + (", ..." if len(repeated) > 5 else "")
        warnings.warn(f"{len(repeated)} duplicate runs were left out: {listed}.", stacklevel=3)
    ids = {key(run.inputs): run.id for run in ordered}
    twins = ((row, ids.get(key(own[1]))) for row, own in enumerate(rows) if row not in fresh)
    return fresh, {row: run for row, run in twins if run}


def _is_lacking(output: Output | None) -> bool:
    return output is None or has_gaps(output)


def _agree(one: Output, other: Output) -> bool:
    values, others = flattened(one, shape_of(other)), flattened(other)
    return np.allclose(values, others, _SAME, _SAME**2 * np.abs(others).max())
