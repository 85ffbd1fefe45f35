"""Tables that can be read, but may not mean what they seem to."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from bupdate.tables import totals
from bupdate.tables.blocks import Block
from bupdate.tables.cells import Doubtful, Row, Unreadable, is_bracketed, not_a_number


def is_numbered(rows: list[Row], shape: tuple[int, ...] | None, columns: Sequence[object]) -> bool:
    """pandas heads its columns 0, 1, ... by default, and a record may well begin so too."""
    if len(rest := [row for row in rows if row.cells]) < 2:
        return False
    if len((first := rest.pop(0)).cells) > 1 and not first.separator:
        return False
    indexed = first.cells[0] == ""
    if [*map(str, first.cells[indexed:])] != [*map(str, range(len(first.cells) - indexed))]:
        return False
    if indexed or shape is not None:
        return indexed or np.prod(shape or ()) == len(rest) * len(columns or first.cells)
    if all(re.search(r"[.eE]", str(cell)) for row in rest for cell in row.cells):
        raise Doubtful(first, f"{first} may be data, or the header that pandas writes.", "header")
    return False


def check_lengths(rows: list[Row], last: int) -> None:
    """Every row must reach the `last` column of numbers."""
    for row in rows:
        if len(row.cells) <= last and "g" in row.kinds:
            raise not_a_number(row)
        if len(row.cells) <= last:
            longest = max(rows, key=lambda row: len(row.cells))
            raise Unreadable(
                row if row is not rows[0] else longest,
                f"{row} and {longest} do not line up. The file may have been cut short.",
            )


def check_headings(block: Block, names: list[str], strict: bool = False) -> None:
    """Each value has one, and its own if `strict`."""
    seen: set[str] = set()
    for row in block.rows if names else ():
        if row.width > len(names):
            raise Doubtful(
                row,
                f"{row} has more cells than the header. A number with a comma in it needs quotes, "
                "or semicolons between the cells.",
            )
    for i, name in enumerate(names):
        unnamed = not name and i and any("n" in row.kinds[i : i + 1] for row in block.rows)
        if name in seen or (unnamed and any(names[:i]) and strict):
            raise Doubtful(block.rows[0], f"column {i + 1} needs a heading of its own.")
        seen |= {name} if name and strict else set()


def check_table(block: Block, places: Collection[int], typed: bool, settled: bool) -> None:
    """The decimal mark is `settled` by the user, or by earlier runs."""
    rows = block.rows
    if typed and totals.may_be_total(rows[-1], rows[:-1]):
        raise Doubtful(rows[-1], f"{rows[-1]} may be data, or sum up the rows above.", "total")
    if not rows[0].separator and rows[0].cells[0] == "-" and len(rows[0].cells) > 1:
        raise not_a_number(rows[0])  # a bullet, or a minus that stands apart
    for place in places:
        own = [row for row in rows if row.kinds[place : place + 1] == "n"]
        bracketed = [row for row in own if is_bracketed(row.cells[place])]
        if bracketed and (typed or not all("(" in row.raw for row in own)):
            cause = f"in {bracketed[0]}, brackets may mean a minus. Write the number without them."
            raise Doubtful(bracketed[0], cause)
    if not settled and rows[0].separator == ";":
        _check_points(rows, typed)


def _check_points(rows: list[Row], typed: bool) -> None:
    """Beside semicolons and whole numbers, 1.250 may be a thousand and more."""
    cells = [(row, str(c)) for row in rows for c, kind in zip(row.cells, row.kinds) if kind == "n"]
    pointed = [(row, cell) for row, cell in cells if "." in cell and row.decimal == "."]
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", cell) for _, cell in pointed)
    if grouped and pointed and (typed or len(pointed) < len(cells)):
        cause = f"{pointed[0][1]!r} is ambiguous: its point may be decimal, or mark thousands."
        raise Doubtful(pointed[0][0], cause, "decimal")


def check_last_number(rows: list[Row], end: Row) -> None:
    """With no line break after it, it has been cut if it is short of its column's fixed format.

    Only a trailing zero shows a format to be fixed.
    """
    *others, last = [str(row.cells[-1]) for row in rows]
    forms = {_form(cell) for cell in others}
    if rows[-1] is not end or end.sheet or not end.raw.endswith(last) or len(forms) != 1:
        return
    short = (form := forms.pop()).startswith(_form(last)) and form != _form(last)
    fixed = any(re.search(r"\.\d+0($|[edED])", cell) for cell in others)
    if short and fixed and ("e" in form or len(others) > 1):
        raise Doubtful(
            end,
            f"{last!r} is shorter than the rest. If the file was not cut short, end it with a "
            "line break.",
        )


def _form(cell: str) -> str:
    """The layout from the decimal point on."""
    tail = cell[cell.find(".") :].lower() if "." in cell else ""
    return re.sub(r"\d", "0", tail).replace("d", "e").replace("-", "+")
