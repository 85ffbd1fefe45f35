"""Choosing blocks, columns and labelled values from a file."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.tables import slips
from bupdate.tables.blocks import Block, check_edges
from bupdate.tables.cells import Doubtful, Row, Unreadable, is_gap, is_spoilt, not_a_number
from bupdate.tables.columns import owner

REMARKS = ("note", "notes", "remark", "remarks", "comment", "comments", "status")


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


def by_label(blocks: list[Block], selection: Selection) -> list[list[list[Source]]]:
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


def chosen_blocks(blocks: list[Block], selection: Selection) -> list[Block]:
    if selection.names and not selection.block:
        chosen = named_blocks(blocks, selection.names, selection.typed)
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


def named_blocks(blocks: list[Block], wanted: Collection[str], lenient: bool) -> list[Block]:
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


def sources_of(block: Block, selection: Selection, proven: bool) -> list[list[list[Source]]]:
    """As one table. Labelled values need not line up, and then each row is a table."""
    rows, names = block.rows, block.names(selection.names)
    lengths = {len(row.cells) for row in rows}
    ragged = len(lengths) > 1 and all("w" in row.kinds for row in rows) and not block.is_headed
    if ragged and not selection.columns:
        return [sources_of(Block([], [row]), selection, proven)[0] for row in rows]
    remarks = _places(block, REMARKS)
    places = numeric = [i for i in _numeric(rows, names * block.is_headed) if i not in remarks]
    if selection.columns:
        places = [i for column in selection.columns for i in _place(block, column, numeric)]
    if not places:
        raise Doubtful(rows[0], f"{rows[0]} has no number in the columns that are wanted.")
    if not (selection.typed and selection.names):
        slips.check_lengths(rows, max(numeric, default=0))
    slips.check_headings(block, names if selection.names else [])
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
