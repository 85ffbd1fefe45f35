"""From a table of inputs and results to runs of a model's simulators."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bupdate.cli.output_shapes import shape_for, shaped
from bupdate.core.errors import SettingError
from bupdate.core.outputs import Output, Parts, flattened, shape_of, size_of
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.first_execution import Inspection
from bupdate.runs.store.archive import ROUNDING
from bupdate.runs.store.importing import columns_key
from bupdate.runs.store.run_store import Store
from bupdate.simulators.mark import Call, Simulator
from bupdate.simulators.outcome import by_circumstance
from bupdate.simulators.values import is_numeric
from bupdate.tables.cells import Unreadable, is_failed, is_gap, is_number, is_spoilt
from bupdate.tables.columns import gathered, out_of_order, owner
from bupdate.tables.dialects import divided, hidden_in, readings
from bupdate.tables.reader import read_table
from bupdate.tables.selection import REMARKS, Source
from bupdate.tables.writing import unguarded

Record = dict[str, Source]

_OURS = ("simulator", "folder")
_COUNTERS = ("run", "id", "index", "no", "no.", "#")  # headings of a column that numbers the rows
_DIGITS = 1e-7  # relative, to which a spreadsheet keeps a number in a CSV file


class Returned(NamedTuple):
    simulator: Simulator
    inputs: pd.DataFrame
    outputs: list[Output | None]
    columns: list[str] | None = None
    """The outputs' headings."""
    derivatives: list[Any] | None = None

    @classmethod
    def joined(cls, parts: list[Returned]) -> Returned:
        named = [part.columns for part in parts if part.columns]
        if other := next((own for own in named if own != named[0] and {*own} == {*named[0]}), None):
            raise SettingError(
                f"One table has the results {_listed(named[0])}, and another {_listed(other)}. "
                "Give their order with --outputs."
            )
        outputs = [output for part in parts for output in part.outputs]
        inputs = pd.concat([part.inputs for part in parts])
        entries = [own for part in parts for own in part.derivatives or [None] * len(part.outputs)]
        return cls(parts[0].simulator, inputs, outputs, named[0] if named else None, entries)


@dataclass(frozen=True)
class Sheet:
    path: Path
    records: list[Record]
    model: Bound
    found: Inspection
    store: Path
    decimal: str | None

    @classmethod
    def read(
        cls, path: Path, model: Bound, found: Inspection, store: Path, decimal: str | None
    ) -> Sheet:
        if not path.is_file():
            raise SettingError(f"{path} does not exist.")
        return cls(path, read_table(path, _arguments(found), decimal), model, found, store, decimal)

    def runs(
        self, simulator: str | None, chosen: list[str] | None, say: Callable[[str], object]
    ) -> list[Returned]:
        """Rows with no results have not been run, and are left out."""
        parts = []
        for call, records in self._by_simulator(simulator):
            columns = self._results(records, chosen)
            ran = [r for r in records if not all(_is_unknown(r.get(c)) for c in columns)]
            left = len(records) - len(ran)
            skipped = f" {left} rows have none, and are left out." if left else ""
            say(f"{self.path}: the results are in the columns {_listed(columns)}.{skipped}")
            if ran:
                columns, outputs = self._outputs(ran, columns, call, bool(chosen))
                parts.append(Returned(call.simulator, self._inputs(ran, call), outputs, columns))
        return parts

    def unsaved(self) -> str:
        """A cell that is neither an input that was asked for, nor in the store."""
        with closing(Store(self.store)) as store:
            wanted = store.noted(table_key(self.path))
            stored, known = store.runs(), set[tuple[str, int]]()
            saved = {c for run in stored for c in store.noted(columns_key(run.simulator)) or ()}
        for call, records in self._by_simulator(None):
            others = set(self._others(records))
            for record, (_, row) in zip(records, self._inputs(records, call).iterrows()):
                runs = [run.output for run in stored if has_inputs(run.inputs, dict(row))]
                asked = not wanted or any(has_inputs(own, dict(row), ROUNDING) for own in wanted)
                values = np.concatenate([[], *(flattened(y) for y in runs if y is not None)])
                for name, source in record.items():
                    label = name.lower() in _COUNTERS and not is_number(source.cell)
                    ours = name not in others and not label and (runs or asked)
                    if ours or (runs and _is_among(source, values)):
                        known.add((source.row.place, source.place))
            saved |= {name for record in records for name in record} - others
        for row in readings(self.path, self.decimal, True)[0]:
            texts = [*map(str, row.cells)] if row.sheet else divided(row.raw, self._separator)
            for i, text in enumerate(texts):
                if text and (row.place, i) not in known and unguarded(text) not in saved:
                    return f"{text!r}, in {row.place}"
        return hidden_in(self.path)

    @property
    def _separator(self) -> str:
        return next(iter(self.records[0].values())).row.separator or ","

    def _by_simulator(self, given: str | None) -> Iterator[tuple[Call, list[Record]]]:
        calls = {call.simulator.name: call for call in self.found.calls}
        if len(calls) > 1 and not given and not all("simulator" in r for r in self.records):
            raise SettingError(
                f"The model calls {list(calls)}. Say whose runs these are with --simulator."
            )
        owners = [
            unguarded(record["simulator"].cell)
            if "simulator" in record
            else given or next(iter(calls))
            for record in self.records
        ]
        if unknown := set(owners) - set(calls):
            raise SettingError(f"The model calls {list(calls)}, and not {sorted(unknown)}.")
        for name in dict.fromkeys(owners):
            yield calls[name], [record for record, own in zip(self.records, owners) if own == name]

    def _others(self, records: list[Record]) -> list[str]:
        """The columns that are neither inputs nor there to keep track of the rows."""
        arguments = _arguments(self.found)
        first = [next(iter(record.values())) for record in self.records]
        counts = len(first) > 1 and all(str(s.cell).isdecimal() for s in first)
        counts = counts and {*np.diff([int(s.cell) for s in first])} == {1}
        return [
            column
            for column in dict.fromkeys(name for record in records for name in record)
            if owner(column, arguments)[0] not in arguments
            and column.lower() not in (*_OURS, *_COUNTERS)
            and not (counts and column == first[0].column)
        ]

    def _results(self, records: list[Record], chosen: list[str] | None) -> list[str]:
        if not chosen:
            others = (c for c in self._others(records) if c.lower() not in REMARKS)
            return [c for c in others if _holds_results([r[c] for r in records if c in r])]
        columns = list(dict.fromkeys(name for record in records for name in record))
        found = [[c for c in columns if n in (c, owner(c, chosen)[0])] for n in chosen]
        if not all(found):
            raise SettingError(
                f"{self.path} has the columns {_listed(columns)}, and not all of {chosen}."
            )
        return [column for own in found for column in own]

    def _inputs(self, records: list[Record], call: Call) -> pd.DataFrame:
        pairs = zip(self.found.calls, self.found.derived_arguments)
        varying = {
            name for own, names in pairs if own.simulator is call.simulator for name in names
        }
        rows = []
        for record in records:
            cells: dict[str, Any] = {}
            for column, source in record.items():
                if (name := owner(column, call.arguments)[0]) in call.arguments:
                    numeric = is_numeric(call.arguments[name])
                    cells[column] = [source.value if numeric else unguarded(source.cell)]
            rows.append({name: v[0] for name, v in gathered(cells, call.arguments).items()})
            for name in varying:
                if np.size(rows[-1].get(name, ())) != np.size(call.arguments[name]):
                    raise SettingError(
                        f"{self.path} must have {np.size(call.arguments[name])} column(s) for "
                        f"{name!r}, which varies. It has {_listed([*record])}."
                    )
        places = (next(iter(record.values())).row.place.split()[-1] for record in records)
        return pd.DataFrame(rows, [f"{place} of {self.path.name}" for place in places])

    def _outputs(
        self, records: list[Record], columns: list[str], call: Call, chosen: bool
    ) -> tuple[list[str], list[Output | None]]:
        """In the order and the shape of the stored runs, or else in one that suits the model."""
        with closing(Store(self.store)) as store:
            earlier = store.noted(columns_key(call.simulator.name))
            known = (run.output for run in store.runs() if run.simulator == call.simulator.name)
            stored = next((shape_of(output) for output in known if output is not None), None)
        columns = earlier if earlier and sorted(earlier) == sorted(columns) else columns
        table = np.array([_values(record, columns) for record in records])
        groups = gathered(dict(zip(columns, table.T)), None)
        rows = [{part: values[i] for part, values in groups.items()} for i in range(len(table))]
        if not (counts := np.isfinite(table).sum(axis=1)).any():
            return columns, [None] * len(rows)
        shape = stored or shape_for(rows[counts.argmax()], self.model, self.found, chosen)
        if shape is None or size_of(shape) != len(columns):
            raise SettingError(
                f"{self.path} has {len(columns)} columns of results, {_listed(columns)}, which do "
                f"not suit {'the stored shape ' + str(stored) if stored else 'the model'}. Choose "
                "them with --outputs, and head those of a matrix y[0,0], y[0,1], ...."
            )
        keyed = isinstance(shape, Parts) and shape.kind == "dict"
        if not (chosen or keyed or columns == earlier) and (pair := out_of_order(columns)):
            raise SettingError(
                f"{self.path} has {pair[0]!r} before {pair[1]!r}, and results are matched by "
                "position. Give the simulator's order with --outputs."
            )
        return columns, [shaped(row, shape) if count else None for row, count in zip(rows, counts)]


def _arguments(found: Inspection) -> set[str]:
    return {name for call in found.calls for name in call.arguments}


def _holds_results(sources: list[Source]) -> bool:
    """Any other column holds remarks."""
    cells = [source.cell for source in sources if source.cell != ""]
    if any(map(is_number, cells)):
        return True
    meant = (is_gap(c) or is_spoilt(str(c).split()[0]) or str(c)[0] == "=" for c in cells)
    return bool(cells) and all(meant)


def _is_unknown(source: Source | None) -> bool:
    """Only a word such as NaN or `failed` says that the run was made, and gave nothing."""
    cell = source.cell if source else ""
    return is_gap(cell) and (not is_failed(cell) or by_circumstance(str(cell)))


def _values(record: Record, columns: list[str]) -> list[float]:
    sources = [record.get(column) for column in columns]
    values = [
        np.nan if not source or str(source.cell).lower() == "error" else source.value
        for source in sources
    ]
    for column, source in zip(columns, sources) if np.isfinite(values).any() else ():
        if _is_unknown(source):
            held = f"holds {source.cell!r}" if source and source.cell != "" else "is blank"
            cause = f"column {column!r} {held}. Fill it in, or write NaN if the run failed."
            raise Unreadable(next(iter(record.values())).row, cause)
    return values


def table_key(path: Path) -> str:
    """Of the note that holds the inputs which were last written to this file."""
    return f"inputs in {path.name}"


def has_inputs(known: dict[str, Any], inputs: dict[str, Any], rounding: float = _DIGITS) -> bool:
    """A number near zero may have been rounded to so many decimals."""

    def agree(one: Any, other: Any) -> bool:
        if isinstance(one, str | None) or isinstance(other, str) or np.size(one) != np.size(other):
            return str(one) == str(other)
        room = rounding * (rounding > _DIGITS)
        return np.allclose(np.ravel(one), np.ravel(other), rounding, room)

    return all(agree(known.get(k), v) for k, v in inputs.items() if not np.all(pd.isna(v)))


def _is_among(source: Source, values: Any) -> bool:
    if is_failed(source.cell):
        return not len(values) or np.isnan(values).any()
    return is_number(source.cell) and np.isclose(values, source.value, _DIGITS, 0).any()


def _listed(columns: list[str]) -> str:
    return str(columns) if len(columns) <= 12 else f"[{columns[0]!r}, ..., {columns[-1]!r}]"
