"""From a table of inputs and results to runs of a model's simulators."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bupdate.core.errors import ModelError, SettingError
from bupdate.core.outputs import Output, Parts, Shape, flattened, shape_of, size_of, structured
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.discovery import fits
from bupdate.model.inspection.first_execution import Inspection
from bupdate.runs.store.run_store import Store
from bupdate.simulators.mark import Call, Simulator, is_numeric
from bupdate.tables.columns import gathered, owner
from bupdate.tables.sheets import Sheet

_OURS = ("simulator", "folder")
_COUNTERS = ("run", "id", "index", "no", "no.", "#")  # headings of a column that numbers the rows


class Returned(NamedTuple):
    simulator: Simulator
    inputs: pd.DataFrame
    outputs: list[Output | None]

    @classmethod
    def joined(cls, parts: list[Returned]) -> Returned:
        outputs = [output for part in parts for output in part.outputs]
        return cls(parts[0].simulator, pd.concat([part.inputs for part in parts]), outputs)


def from_sheet(
    sheet: Sheet,
    model: Bound,
    found: Inspection,
    simulator: str | None,
    chosen: list[str] | None,
    store: Path,
    quiet: bool = False,
) -> list[Returned]:
    """Rows whose results are blank have not been run, and are left out."""
    calls = {call.simulator.name: call for call in found.calls}
    owners = [simulator or next(iter(calls))] * len(sheet.rows)
    if "simulator" in sheet.columns:
        owners = sheet.texts("simulator")
    elif len(calls) > 1 and not simulator:
        raise SettingError(
            f"The model calls {list(calls)}. Say whose runs these are with --simulator."
        )
    if unknown := set(owners) - set(calls):
        raise SettingError(f"The model calls {list(calls)}, and not {sorted(unknown)}.")
    every = {name for call in found.calls for name in call.arguments}
    parts = []
    for name in dict.fromkeys(owners):
        own = _rows(sheet, np.equal(owners, name))
        columns = _output_columns(own, every, chosen)
        ran = np.array(
            [any(own.columns[c][i] != "" for c in columns) for i in range(len(own.rows))]
        )
        if not quiet:
            skipped = "" if ran.all() else f" {(~ran).sum()} rows have none, and are left out."
            print(
                f"{sheet.path}: the results are in the columns {columns}.{skipped}", file=sys.stderr
            )
        if ran.any():
            own, call = _rows(own, ran), calls[name]
            inputs = _inputs(own, call, _varying(found, call.simulator))
            outputs = _outputs(own, columns, call, model, found, store, quiet)
            parts.append(Returned(call.simulator, inputs, outputs))
    return parts


def _varying(found: Inspection, simulator: Simulator) -> set[str]:
    """Its arguments that follow the parameters."""
    pairs = zip(found.calls, found.derived_arguments)
    return {name for call, names in pairs if call.simulator is simulator for name in names}


def _rows(sheet: Sheet, kept: Any) -> Sheet:
    def some(cells: list[Any]) -> list[Any]:
        return [cell for cell, keep in zip(cells, kept) if keep]

    columns = {name: some(cells) for name, cells in sheet.columns.items()}
    return Sheet(sheet.path, columns, some(sheet.rows), sheet.separator, sheet._mark)


def _output_columns(sheet: Sheet, arguments: set[str], chosen: list[str] | None) -> list[str]:
    if chosen:
        found = [[c for c in sheet.columns if name in (c, owner(c, chosen)[0])] for name in chosen]
        if not all(found):
            raise SettingError(
                f"{sheet.path} has the columns {list(sheet.columns)}, and not all of {chosen}."
            )
        return [column for columns in found for column in columns]
    return [
        column
        for column in sheet.columns
        if owner(column, arguments)[0] not in arguments
        and column.lower() not in (*_OURS, *_COUNTERS)
        and not sheet.is_remark(column)
    ]


def _inputs(sheet: Sheet, call: Call, varying: set[str]) -> pd.DataFrame:
    columns: dict[str, Any] = {}
    for column in sheet.columns:
        if (name := owner(column, call.arguments)[0]) in call.arguments:
            numeric = is_numeric(call.arguments[name])
            columns[column] = sheet.numbers(column) if numeric else sheet.texts(column)
    found = gathered(columns, call.arguments)
    for name in varying:
        if name not in found or np.size(found[name][0]) != np.size(call.arguments[name]):
            raise SettingError(
                f"{sheet.path} must have {np.size(call.arguments[name])} column(s) for {name!r}, "
                f"which varies. It has {list(sheet.columns)}."
            )
    labels = [f"{row} of {sheet.path.name}" for row in sheet.rows]
    return pd.DataFrame({name: list(values) for name, values in found.items()}, labels)


def _outputs(
    sheet: Sheet,
    columns: list[str],
    call: Call,
    model: Bound,
    found: Inspection,
    store: Path,
    quiet: bool,
) -> list[Output | None]:
    """In the shape of the stored runs, or else in the first that suits the model."""
    key, name = f"output columns of {call.simulator.name}", call.simulator.name
    with closing(Store(store)) as opened:
        earlier = opened.noted(key)
        known = (run.output for run in opened.runs() if run.simulator == name)
        stored = next((shape_of(output) for output in known if output is not None), None)
        columns = earlier if earlier and sorted(earlier) == sorted(columns) else columns
        groups = gathered({column: sheet.numbers(column) for column in columns}, None)
        rows = [
            {part: values[i] for part, values in groups.items()} for i in range(len(sheet.rows))
        ]
        worked = [bool(np.isfinite(flattened(row)).all()) for row in rows]
        for i, row in enumerate(rows):
            cells = [sheet.columns[column][i] for column in columns]
            if not worked[i] and "" in cells and np.isfinite(flattened(row)).any():
                raise SettingError(
                    f"{sheet.path}, row {sheet.rows[i]}: column {columns[cells.index('')]!r} is "
                    "blank. Fill it in, or write NaN if the run failed."
                )
        if not any(worked):
            return [None] * len(rows)
        sample = rows[worked.index(True)]
        shape = stored or next(
            (s for s in _shapes(sample) if _suits(model, found, _shaped(sample, s))), None
        )
        if shape is None or size_of(shape) != len(columns):
            raise SettingError(
                f"{sheet.path} has {len(columns)} columns of results, {columns}, which do not suit "
                f"{'the stored shape ' + str(stored) if stored else 'the model'}. Choose them with "
                "--outputs, and head those of a matrix y[0,0], y[0,1], ...."
            )
        if not (earlier or quiet):
            opened.note(key, columns)
    return [_shaped(row, shape) if good else None for row, good in zip(rows, worked)]


def _shapes(row: dict[str, Any]) -> Iterator[Shape]:
    shapes = {name: np.shape(part) for name, part in row.items()}
    yield from shapes.values() if len(row) == 1 else ()
    yield (len(flattened(row)),)
    yield Parts("dict", dict(shapes))
    yield Parts("tuple", dict(enumerate(shapes.values())))
    if len(set(shapes.values())) == 1:
        yield len(row), *next(iter(shapes.values()))


def _shaped(row: dict[str, Any], shape: Shape) -> Output:
    if isinstance(shape, Parts) and shape.shapes.keys() == row.keys():
        return {name: np.asarray(part) for name, part in row.items()}
    return structured(flattened(row), shape)


def _suits(model: Bound, found: Inspection, output: Output) -> bool:
    """It can be tried only if all the model's calls are of one simulator."""
    if len({call.simulator for call in found.calls}) > 1:
        return True
    u = np.r_[found.u, np.zeros(10_000)]  # an inspection that ended early has not met every site
    for reading in (model, *model.alternatives()):
        with suppress(ModelError):
            if fits(reading, u, [output] * len(found.calls)):
                return True
    return False
