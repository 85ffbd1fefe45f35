"""Which rows of a file hold data: in columns, beside labels, or as in `f1 = 3.13`."""

import re
from bisect import bisect
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from itertools import groupby, takewhile

from bupdate.tables.cells import Cell, Row, Unreadable, is_spoilt
from bupdate.tables.columns import owner
from bupdate.tables.dialects import divided

Records = dict[int, list[Row]]
"""By the index of a row: itself, with a cell for each column; or each of its assignments."""


def records_in(rows: list[Row], wanted: Collection[str]) -> Records:
    found = {i: [row] for i, row in enumerate(rows) if _is_plain(row, rows[i - 1] if i else None)}
    labels = {name.casefold() for name in wanted}
    if labels or not found:
        assigned = {i: own for i, row in enumerate(rows) if (own := _assignments(row))}
        met = {str(row.cells[0]).casefold() for own in assigned.values() for row in own}
        valued = any("n" in row.kinds for own in assigned.values() for row in own)
        if valued and (labels <= met if found else True):
            return assigned
    found = _headed(rows, found, wanted) if wanted else found
    worded = {i: _merged(row) for i, row in enumerate(rows) if i not in found and row.cells}
    if found:
        found |= {i: [row] for i, row in worded.items() if _is_tagged(row)}
        return found | _hollow(rows, found)
    counts = Counter(_pattern(row) for row in worded.values() for _ in range(row.kinds.count("n")))
    layout = max(counts, key=counts.__getitem__, default="")
    for row in rows if layout.startswith("n") else ():
        if re.fullmatch(r"\s*\*{3,}[-+.,\deE\s*]*\s[^\s*]+\s*", row.raw):  # no comment, here
            raise Unreadable(row, f"{row} holds an overflowed value.")
    return {i: [row] for i, row in worded.items() if _pattern(row) == layout}


def _is_plain(row: Row, above: Row | None) -> bool:
    """Numbers between separators, or else numbers and gaps alone. A row of dashes gives units."""
    if "n" in row.kinds:
        return bool(row.separator) or "w" not in row.kinds
    lost = any(re.fullmatch(r"(?i)[+-]?(nan|inf)\w*|n/?a|[#*].*", str(c)) for c in row.cells)
    dash = row.cells == ["-"] and not (above and "w" in above.kinds)
    return "w" not in row.kinds and (lost or dash or row.cells == [""])


def _headed(rows: list[Row], found: Records, wanted: Collection[str]) -> Records:
    """A row that names a column is its heading, and all that lines up beneath it is data."""
    found, places = dict(found), sorted(found)
    for i, row in enumerate(rows):
        if not row.cells or ("w" not in row.kinds and places[:1] != [i]):
            continue
        after = bisect(places, i)
        if after == len(places) or not (mark := (first := rows[places[after]]).separator):
            continue
        cells = _in_cells(row, mark).cells
        named = (str(c) in wanted or owner(str(c), wanted)[0] in wanted for c in cells)
        if not any(
            own and (kind != "w" or i not in found) for own, kind in zip(named, first.kinds)
        ):
            continue
        found.pop(i, None)
        for j, below in enumerate(takewhile(lambda r: r.cells, rows[i + 1 :]), i + 1):
            if j not in found and len((own := _in_cells(below, mark)).cells) == len(cells):
                units = j < places[after] and _are_units(own, first)
                found |= {} if units or own.cells == cells else {j: [own]}
    return found


def _in_cells(row: Row, separator: str) -> Row:
    cells = row.cells if row.separator else divided(row.raw, separator)
    return replace(row, cells=[*cells], separator=separator)


def _are_units(row: Row, first: Row) -> bool:
    """A row whose values are all words has a label, where this has none."""
    label = str(row.cells[0]) if first.kinds[0] == "w" else ""
    return bool(re.fullmatch(r"(?i)\W*(units?)?\W*", label)) and not any(map(is_spoilt, row.cells))


def _is_tagged(row: Row) -> bool:
    """As CalculiX ends a shell's stresses with the name of their axes."""
    return bool(re.fullmatch("n{3,}w", row.kinds)) and not is_spoilt(row.cells[-1])


def _hollow(rows: list[Row], found: Records) -> Records:
    """Rows beside data, with gaps for all their numbers."""
    added, filled = {}, [(i, row) for i, row in enumerate(rows) if row.cells]
    for order in (filled, [*enumerate(rows)][::-1]):  # above a blank line, it is a title
        kinds = ""
        for i, row in order:
            under = {own for own, kind in zip(row.kinds, kinds) if kind == "n"}
            units = order is not filled and "-" in row.cells and "w" not in row.kinds
            if i in found:
                kinds = found[i][0].kinds
            elif under == {"g"} and not units and (row.separator or "w" not in row.kinds):
                added[i] = [row]
            else:
                kinds = ""
    return added


def _assignments(row: Row) -> list[Row]:
    """Each as a label and its values. Words after those are a unit, or the next label."""
    signs = [i for i, cell in enumerate(row.cells) if cell in ("=", ":")]
    if row.separator or not signs or not signs[0]:
        return []
    label, found = " ".join(map(str, row.cells[: signs[0]])), []
    for start, end in zip(signs, [*signs[1:], len(row.cells)]):
        cells, kinds = row.cells[start + 1 : end] or [""], row.kinds[start + 1 : end] or "g"
        count = len(re.split("w|(?<=n)g$" if cells[-1] == "-" else "w", kinds)[0])
        if "n" in kinds[count:] and end == len(row.cells):  # a second unit, or an error bar
            count = len(cells)
        if row.cells[start] == "=" or "n" in kinds or (count and cells != [""]):
            found.append(replace(row, cells=[label, *cells[: count or 1]], separator="="))
        label = str(cells[-1])
    return found


def _merged(row: Row) -> Row:
    """With the words of a label in one cell."""
    cells: list[Cell] = []
    for is_word, group in groupby(zip(row.cells, row.kinds), lambda pair: pair[1] == "w"):
        own = [cell for cell, _ in group]
        cells += [" ".join(map(str, own))] if is_word else own
    return replace(row, cells=cells)


def _pattern(row: Row) -> str:
    return re.sub("n+", "n", row.kinds.replace("g", "n"))
