"""The one reader: of data, of runs that come back by hand, and of a solver's output.

It never guesses. If a file can be read in two ways, and neither it nor the shape of earlier runs
says which, the analysis stops: to count that run as failed would rule out parameters for the
digits of their results.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from bupdate.core.errors import SettingError, SimulatorError
from bupdate.core.outputs import squeezed
from bupdate.core.points import Array
from bupdate.tables import slips, totals
from bupdate.tables.blocks import blocks_in
from bupdate.tables.cells import Doubtful, Row, Unreadable, not_a_number
from bupdate.tables.dialects import readings
from bupdate.tables.selection import (
    Selection,
    Source,
    by_label,
    chosen_blocks,
    named_blocks,
    sources_of,
)

MOST_BYTES = 64 * 2**20
_WHOLE = Selection()
_REMEDIES = {  # for a solver's output, and for a file that a person gives to a command
    "decimal": ('Give decimal="," or decimal=".".', "Give --decimal , or --decimal ."),
    "header": ("Give header=True or header=False.", "Delete it, or put headings above it."),
    "total": ("", "Delete it, or give it another label."),
    "unit": ("Leave out its unit, or give output= a function.", "Keep units in the headings."),
    "skip": (
        "If the line is not data, start it with # and a space; or give output= a function.",
        "If the row is not data, delete it.",
    ),
}


class FormatError(SimulatorError, SettingError):
    """The file cannot be read as it is written, whatever the parameters."""


def read_numbers(
    path: Path,
    shape: tuple[int, ...] | None = None,
    selection: Selection = _WHOLE,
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
        each = readings(path, selection.decimal, bool(selection.names))
        values, sources = _settled(each, shape, selection)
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
    blocks, rows = blocks_in(readings(path, decimal, True)[0], wanted, totals.is_borne_out), []
    for block in named_blocks(blocks, wanted, lenient=True):
        names = block.names(wanted)
        slips.check_headings(block, names, strict=True)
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
            rule = totals.is_borne_out if selection.typed else totals.is_footer
            found.append(_read(rows, shape, selection, rule))
            # Whether a solver's last row is a total must not depend on this run's values.
            for rule in (totals.is_named, totals.stands_out) if shape is not None else ():
                if squeezed(found[-1][0].shape) != squeezed(shape or ()):
                    found[-1] = _read(rows, shape, selection, rule)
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
    rows: list[Row], shape: tuple[int, ...] | None, selection: Selection, is_total: totals.Rule
) -> tuple[Array, list[Source]]:
    if selection.header is None and not selection.block:
        selection = replace(selection, header=slips.is_numbered(rows, shape, selection.columns))
    if selection.header:
        first = next((row for row in rows if row.cells), None)
        rows = [replace(row, cells=[]) if row is first else row for row in rows]
    asked = any(totals.FOOTER.match(name) for name in selection.names)
    blocks, tables = blocks_in(rows, selection.names, totals.stands_out if asked else is_total), []
    if not any(block.rows for block in blocks):
        last = next((row for row in reversed(rows) if row.raw), None)
        raise Unreadable(last, "the file is empty: it holds no values.")
    if not (tables := by_label(blocks, selection)):
        for block in chosen_blocks(blocks, selection):
            tables += sources_of(block, selection, shape is not None)
    sources = [source for table in tables for row in table for source in row]
    if not selection.typed:
        slips.check_last_number([row[-1].row for row in tables[-1]], rows[-1])
    values, widths = np.array([source.value for source in sources]), {len(t[0]) for t in tables}
    table = values.reshape(-1, widths.pop() if len(widths) == 1 else 1)
    return table.ravel() if 1 in table.shape else table, sources
