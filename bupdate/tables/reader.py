"""The one reader: of data, of runs that come back by hand, and of a solver's output.

It never guesses. If a file can be read in two ways, and neither it nor the shape of earlier runs
says which, the analysis stops: to count that run as failed would rule out parameters for the
digits of their results.
"""

import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bupdate.core import checks
from bupdate.core.errors import SettingError, SimulatorError
from bupdate.core.outputs import squeezed
from bupdate.core.points import Array
from bupdate.tables import slips
from bupdate.tables.blocks import Block, blocks_in, check_edges
from bupdate.tables.cells import Doubtful, Row, Unreadable, is_gap, is_spoilt, not_a_number
from bupdate.tables.columns import owner
from bupdate.tables.dialects import readings

MOST_BYTES = 64 * 2**20
_REMARKS = ("note", "notes", "remark", "remarks", "comment", "comments")  # which may be all blank
_REMEDIES = {  # for a solver's output, and for a file that a person gives to a command
    "decimal": ('Give decimal="," or decimal=".".', "Give --decimal , or --decimal ."),
    "header": ("Give header=True or header=False.", "Delete it, or put headings above it."),
    "skip": (
        "Leave out its unit, or start a line that is not data with # and a space; or give output= "
        "a function that reads the file.",
        "Keep units in the headings. If the row is not data, delete it.",
    ),
}


class FormatError(SimulatorError, SettingError):
    """The file cannot be read as it is written, whatever the parameters."""


@dataclass(frozen=True)
class Selection:
    """What the user has said of a file."""

    columns: tuple[str | int, ...] = ()
    block: str | tuple[str, ...] | None = None
    decimal: str | None = None
    header: bool | None = None
    typed: bool = False
    """A person made it, and gave it to a command. Its gaps are NaN."""

    def __post_init__(self) -> None:
        checks.one_of("decimal", self.decimal, (None, ".", ","))
        checks.one_of("header", self.header, (None, True, False))
        if not all(isinstance(column, str | int) for column in self.columns):
            raise SettingError(f"columns must be names or places, not {self.columns!r}.")
        if not all(isinstance(title, str) for title in self.titles):
            raise SettingError(f"block must be words from a table's title, not {self.block!r}.")

    @property
    def titles(self) -> tuple[str, ...]:
        return self.block if isinstance(self.block, tuple) else (self.block or "",)

    @property
    def names(self) -> list[str]:
        return [column for column in self.columns if isinstance(column, str)]


class Source(NamedTuple):
    """Where a value stands."""

    row: Row
    place: int
    column: str = ""

    @property
    def cell(self) -> str | float:
        return self.row.cells[self.place] if self.place < len(self.row.cells) else ""

    @property
    def value(self) -> float:
        """NaN for a gap."""
        value = self.row.values[self.place] if self.cell != "" else None
        if value is None and self.column and str(self.cell).lower() in ("true", "false"):
            return float(str(self.cell).lower() == "true")
        if value is None and not is_gap(self.cell):
            raise not_a_number(self.row, self.cell, self.column)
        if value is not None and np.isinf(value):
            raise Unreadable(self.row, f"{self.cell} is too large for double precision.")
        return np.nan if value is None else value


def read_numbers(
    path: Path,
    shape: tuple[int, ...] | None = None,
    selection: Selection = Selection(),
    strict: bool = True,
    spare: Array | bool = False,
) -> Array:
    """A table as (rows, columns); one row or column, or tables of unlike widths, as a vector.

    `shape` is that of earlier runs. It settles doubts, and is required if `strict`. In a solver's
    output, only the values that are `spare` may be gaps.
    """
    if not path.is_file():
        raise SimulatorError(f"{path} was not written.")
    if (size := path.stat().st_size) > MOST_BYTES and not selection.typed:
        raise SimulatorError(
            f"{path} has {size / 2**20:.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB. Write "
            "less, or give output= a function that reads what you need."
        )
    with explained(path, selection.typed):
        values, sources = _settled(readings(path, selection.decimal), shape, selection)
        fits = shape is not None and squeezed(shape) == squeezed(values.shape)
        needed = np.isnan(values.ravel()) & ~np.asarray((fits or shape is None) and spare)
        needed = (needed | np.isnan(values).all()) & (not selection.typed)
        for gap in np.flatnonzero(needed)[:1]:
            raise not_a_number(sources[gap].row, sources[gap].cell)
        if strict and shape is not None and not fits:
            cause = f"the numbers end here with shape {values.shape}, and earlier runs had {shape}."
            raise Unreadable(sources[-1].row, cause)
    return values


def read_table(path: Path, wanted: Collection[str], decimal: str | None) -> list[dict[str, Source]]:
    """Each row by its headings, of every table that names some of the `wanted` columns."""
    blocks, rows = blocks_in(readings(path, decimal)[0], wanted), []
    for block in _named(blocks, wanted, lenient=True):
        names = block.names(wanted)
        slips.check_headings(block, names, wanted, strict=True)
        slips.check_table(block, range(len(names)), True, bool(decimal))
        used = {name: i for i, name in enumerate(names) if name and not name.startswith("Unnamed:")}
        rows += [{name: Source(row, i, name) for name, i in used.items()} for row in block.rows]
    return rows


@contextmanager
def explained(path: Path, typed: bool = True) -> Iterator[None]:
    try:
        yield
    except Unreadable as error:
        row, cause, option = error.args[0], error.args[1], "".join(error.args[2:])
        kind = FormatError if typed or isinstance(error, Doubtful) else SimulatorError
        remedy = _REMEDIES[option][typed] if option else ""
        raise kind(f"{path}, {row.place if row else 'line 1'}: {cause} {remedy}".strip()) from None


def _settled(
    each: list[list[Row]], shape: tuple[int, ...] | None, selection: Selection
) -> tuple[Array, list[Source]]:
    found, errors = [], []
    for rows in each:
        try:
            found.append(_read(rows, shape, selection))
        except Unreadable as error:
            errors.append(error)
    found = [own for own in found if own[0].shape == (shape or (1,)) and shape is not None] or found
    if not found:
        raise errors[0]
    if shape is None and selection.decimal == ".":  # then a comma between numbers parts them
        return found[0]
    if not np.array_equal(found[0][0], found[-1][0], equal_nan=True):
        row = max((s.row for s in found[0][1]), key=lambda row: len(row.cells))
        cause = "it may hold a separator, a decimal comma, or a mark between thousands"
        raise Doubtful(row, f"{row} is ambiguous: {cause}.", "decimal")
    return found[0]


def _read(
    rows: list[Row], shape: tuple[int, ...] | None, selection: Selection
) -> tuple[Array, list[Source]]:
    if selection.header is None and not selection.block:
        selection = replace(selection, header=slips.is_numbered(rows, shape, selection.columns))
    if selection.header:
        first = next((row for row in rows if row.cells), None)
        rows = [replace(row, cells=[]) if row is first else row for row in rows]
    blocks, tables = blocks_in(rows, selection.names), []
    if not any(block.rows for block in blocks):
        last = next((row for row in reversed(rows) if row.raw), None)
        raise Unreadable(last, "the file is empty: it holds no values.")
    if not (tables := _by_label(blocks, selection)):
        for block in _chosen(blocks, selection):
            tables += _sources(block, selection, shape is not None)
    sources = [source for table in tables for row in table for source in row]
    if not selection.typed:
        slips.check_last_number([row[-1].row for row in tables[-1]], rows[-1])
    values, widths = np.array([source.value for source in sources]), {len(t[0]) for t in tables}
    table = values.reshape(-1, widths.pop() if len(widths) == 1 else 1)
    return table.ravel() if 1 in table.shape else table, sources


def _by_label(blocks: list[Block], selection: Selection) -> list[list[list[Source]]]:
    """Rows whose labels are the names that were asked for, unless those are headings."""
    tables, names = [block for block in _titled(blocks, selection) if block.rows], selection.names
    if not names or any(_places(block, names) for block in tables):
        return []
    rows, found = [row for block in tables for row in block.rows], []
    labels = [str(row.cells[max(row.kinds.find("w"), 0)]) for row in rows]
    for name in names:
        own = [row for row, label in zip(rows, labels) if label.casefold() == name.casefold()]
        if not own:
            known = [n for block in tables for n in block.names(names) if n]
            known += [label for row, label in zip(rows, labels) if "w" in row.kinds]
            raise Doubtful(rows[0], f"no column or label {name!r} is among {known[:20]}.")
        found += [[[Source(row, i) for i in _numeric([row])]] for row in own]
    return found


def _titled(blocks: list[Block], selection: Selection) -> list[Block]:
    def plain(text: str) -> str:
        return "".join(text.casefold().split())  # CalculiX spaces out the letters of its titles

    tables, found = [block for block in blocks if block.rows], list[Block]()
    for title in selection.titles:
        if not (own := [b for b in tables if plain(title) in plain(b.rows[0].sheet + b.title)]):
            titles = list(dict.fromkeys(table.title[:60] for table in tables))[:12]
            raise Unreadable(tables[-1].rows[-1], f"no block {title!r} is among {titles}.")
        found += [block for block in own if not any(block is other for other in found)]
    return found


def _chosen(blocks: list[Block], selection: Selection) -> list[Block]:
    if selection.names and not selection.block:
        chosen = _named(blocks, selection.names, selection.typed)
    else:
        chosen = _checked(blocks, _titled(blocks, selection), selection.typed)
    for name in selection.names:
        if not any(_places(block, [name]) for block in chosen):
            known = [block.names(selection.names) for block in chosen]
            raise Doubtful(chosen[0].rows[0], f"no column {name!r} is among {known}.")
    sheets = list(dict.fromkeys(block.rows[0].sheet for block in chosen))
    if len(sheets) > 1 and not selection.block:
        warnings.warn(f"Of the sheets {sheets}, only the first is read.", stacklevel=1)
        return [block for block in chosen if block.rows[0].sheet == sheets[0]]
    return chosen


def _named(blocks: list[Block], wanted: Collection[str], lenient: bool) -> list[Block]:
    """Those with such headings. One that follows without any of its own may be more of them."""
    chosen: list[Block] = []
    for above, block in zip([Block(), *blocks], blocks):
        if block.rows and any(owner(name, wanted)[0] in wanted for name in block.names(wanted)):
            chosen.append(block)
        elif block.rows and chosen and above is chosen[-1] and not block.is_headed:
            raise not_a_number((block.texts or block.rows)[0])
    if not chosen:
        raise Doubtful(
            None, f"there is no header that names {sorted(wanted)}, with values beneath."
        )
    return _checked(blocks, chosen, lenient, named=True)


def _checked(
    blocks: list[Block], chosen: list[Block], lenient: bool, named: bool = False
) -> list[Block]:
    """Where columns are `named`, the headings show where their table begins."""
    own = {id(block) for block in chosen}
    for above, block in zip([None, *blocks], blocks):
        if id(block) in own and named:
            check_edges(None, Block(block.texts[-1:] * (not block.is_headed), block.rows), lenient)
        elif id(block) in own or id(above) in own:
            check_edges(above, block, lenient)
    return chosen


def _sources(block: Block, selection: Selection, proven: bool) -> list[list[list[Source]]]:
    """As one table. Labelled values need not line up, and then each row is a table."""
    rows, names = block.rows, block.names(selection.names)
    lengths = {len(row.cells) for row in rows}
    ragged = len(lengths) > 1 and all("w" in row.kinds for row in rows) and not block.is_headed
    if ragged and not selection.columns:
        return [_sources(Block([], [row]), selection, proven)[0] for row in rows]
    remarks = _places(block, _REMARKS)
    places = numeric = [i for i in _numeric(rows, names * block.is_headed) if i not in remarks]
    if selection.columns:
        places = [i for column in selection.columns for i in _place(block, column, numeric)]
    if not places:
        raise Doubtful(rows[0], f"{rows[0]} has no number in the columns that are wanted.")
    if not (selection.typed and selection.names):
        slips.check_lengths(rows, max(numeric, default=0))
    slips.check_headings(block, names if selection.names else [], selection.names)
    slips.check_table(block, places, selection.typed, proven or bool(selection.decimal))
    headings = dict(enumerate(names if selection.names and selection.typed else ()))
    return [[[Source(row, i, headings.get(i, "")) for i in places] for row in rows]]


def _numeric(rows: list[Row], names: Sequence[str] = ()) -> list[int]:
    """The places of the columns that are not labels, remarks or padding."""
    found, width = [], max(row.width for row in rows)
    for i in range(max(len(row.cells) for row in rows)):
        own = [(row.cells[i], row.kinds[i]) for row in rows if i < len(row.cells)]
        if rows[0].separator == "=" or any(kind == "n" for _, kind in own):
            found += [i] * (i > 0 or rows[0].separator != "=")
        elif filled := [cell for cell, _ in own if cell != ""]:
            unit = set(filled) == {"-"} and "w" in rows[0].kinds
            found += [i] * (not unit and (all(map(is_gap, filled)) or any(map(is_spoilt, filled))))
        else:
            between = found and i < width and rows[0].separator != "\t"
            found += [i] * bool(between or any(names[i : i + 1]))
    return found


def _places(block: Block, wanted: Collection[str]) -> list[int]:
    names = block.names(wanted)
    exact = [i for i, name in enumerate(names) if name in wanted]
    owners = (owner(name, wanted) for name in names)
    return exact or [i for i, (name, index) in enumerate(owners) if name in wanted and not index]


def _place(block: Block, column: str | int, numeric: list[int]) -> list[int]:
    """A table may lack a name, which another of the blocks has."""
    found = _places(block, [column]) if isinstance(column, str) else numeric[column:][:1]
    if len(found) > 1 or (isinstance(column, int) and not -len(numeric) <= column < len(numeric)):
        raise Doubtful(
            block.rows[0],
            f"no one column is {column!r}. The table has {len(numeric)} of numbers, with the "
            f"headings {block.names([str(column)])}.",
        )
    return found
