"""Reading numbers from a text file, as solvers and people write them. It never guesses.

A file is read under each thing that its commas may mean. If more than one reading is left by the
file itself and by the shape of earlier runs, the analysis stops: to count that run as failed would
rule out parameters for the digits of their results.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bupdate.core import checks
from bupdate.core.errors import SettingError, SimulatorError
from bupdate.core.outputs import squeezed
from bupdate.core.points import Array
from bupdate.tables import blocks, labelled
from bupdate.tables.blocks import Block
from bupdate.tables.encodings import decode
from bupdate.tables.lines import GROUPING, SPACED, Comma, Doubtful, Line, Unreadable, split

MOST_BYTES = 64 * 2**20


class FormatError(SimulatorError, SettingError):
    """The output cannot be read as it is written, whatever the parameters."""


@dataclass(frozen=True)
class Selection:
    """What `ExternalSolver` was told about its output file."""

    columns: tuple[str | int, ...] = ()
    block: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def __post_init__(self) -> None:
        checks.one_of("decimal", self.decimal, (None, ".", ","))
        checks.one_of("header", self.header, (None, True, False))
        if not all(isinstance(column, str | int) for column in self.columns):
            raise SettingError(f"columns must be names or places, not {self.columns!r}.")
        if not isinstance(self.block, str | None):
            raise SettingError(f"block must be words from a table's title, not {self.block!r}.")


class _Reading(NamedTuple):
    values: Array
    rows: list[Line]
    headings: str = ""


def read_numbers(
    path: Path,
    shape: tuple[int, ...] | None = None,
    selection: Selection = Selection(),
    strict: bool = True,
) -> Array:
    """A table as (rows, columns); one row or column, or tables of unlike widths, as a vector.

    `shape` is that of earlier runs. It settles doubts, and is required if `strict`.
    """
    if not path.is_file():
        raise SimulatorError(f"{path} was not written.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise SimulatorError(
            f"{path} has {size / 2**20:.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB. Write "
            "less, or give output= a function that reads what you need."
        )
    text = decode(path.read_bytes()).rstrip("\x1a").replace("\u2212", "-").replace("\ufeff", "")
    try:
        values, rows, _ = _settled(text, shape, selection)
        if strict and shape is not None and squeezed(shape) != squeezed(values.shape):
            message = (
                f"the numbers end here with shape {values.shape}, and earlier runs had {shape}."
            )
            raise Unreadable(rows[-1].number, message)
    except Unreadable as error:
        kind = FormatError if isinstance(error, Doubtful) else SimulatorError
        raise kind(f"{path}, line {error.args[0]}: {error.args[1]}") from None
    return values


def _settled(text: str, shape: tuple[int, ...] | None, selection: Selection) -> _Reading:
    texts, readings, errors = re.split(r"\r*\n|\r", text), {}, []
    for comma in _meanings(text, selection.decimal):
        try:
            lines = [split(number, raw, comma) for number, raw in enumerate(texts, 1)]
            readings[comma] = _read(lines, comma, shape, selection)
        except Unreadable as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    fitting = {
        comma: found
        for comma, found in readings.items()
        if found.values.shape == (shape if shape != () else (1,))
    }
    readings = _likely(fitting or readings, bool(fitting), selection.decimal)
    first, *others = readings.values()
    if any(not np.array_equal(first.values, other.values) for other in others):
        row = next((row for row in first.rows if re.search(r"\d[^\d.]\d", row.text)), first.rows[0])
        meanings = " or ".join(comma.value for comma in readings)
        raise Doubtful(
            row.number,
            f'{row} is ambiguous: it may hold {meanings}. Give decimal="," or decimal=".".',
        )
    if shape is None and selection.decimal is None and Comma.DECIMAL not in readings:
        _check_points(first.rows)
    return first


def _meanings(text: str, decimal: str | None) -> list[Comma]:
    if decimal == ",":
        return [Comma.DECIMAL]
    grouped = GROUPING.search(text) or any(
        SPACED.search(line) for line in text.splitlines() if ";" in line or "\t" in line
    )
    if not (grouped or re.search(r"\d,\d", text)) or re.search(r"\d\.\d+,-?\d+\.\d+\n", text):
        return [Comma.SEPARATOR]
    return [comma for comma in Comma if not (decimal and comma is Comma.DECIMAL)]


def _likely(
    readings: dict[Comma, _Reading], proven: bool, decimal: str | None
) -> dict[Comma, _Reading]:
    """Those that the headings, the other separators and the user's word leave."""
    rows = next(iter(readings.values())).rows
    if plain := readings.get(Comma.SEPARATOR):
        pieces = [
            re.findall(r'[^\s;"=:]*\d[^\s;"]*', re.sub(r",\s", ",,", row.text)) for row in rows
        ]
        inside = [
            row
            for row, own in zip(rows, pieces)
            if (len(own) > 1 or re.search(r'[="]|:\s', row.text))
            and any(
                re.fullmatch(r"[+-]?\d+(,\d+|(,\d{3})+\.?\d*)([eE]\S+)?", piece) for piece in own
            )
        ]
        spaced = any(";" in row.text and re.search(r"\d\s\d", row.text) for row in rows)
        named = len(plain.headings.split(",")) == len(rows[0].fields) > 1
        if (named or decimal) and not (inside or spaced):
            return {Comma.SEPARATOR: plain}
        if (inside or spaced) and len(readings) > 1:
            readings = {comma: found for comma, found in readings.items() if found is not plain}
        elif inside and not (proven or decimal):
            raise Doubtful(inside[0].number, f"{inside[0]} may hold a decimal comma, among points.")
    if Comma.DECIMAL in readings and any(";" in row.text for row in rows):
        return {Comma.DECIMAL: readings[Comma.DECIMAL]}
    return readings


def _read(
    lines: list[Line], comma: Comma, shape: tuple[int, ...] | None, selection: Selection
) -> _Reading:
    if selection.header:
        lines = _with_header(lines)
    names = [column for column in selection.columns if isinstance(column, str)]
    assigned = names and all(
        any(re.search(rf"(?<!\w){re.escape(name)}\s*=", line.text) for line in lines)
        for name in names
    )
    if assigned or not any(line.is_row for line in lines):
        return _of_labels(lines, comma, selection)
    found = blocks.blocks_of(lines)
    chosen = _chosen(found[:-1], selection.block)
    if selection.header is None and _has_numbered_header(found[0], shape, selection):
        return _read(_with_header(lines), comma, None, Selection(selection.columns, header=False))
    blocks.check(found, chosen)
    rows = [row for i in chosen for row in found[i].rows]
    if rows[-1].number == len(lines) and rows[-1].raw.endswith(rows[-1].fields[-1]):
        _check_last_number(found[chosen[-1]].rows)
    headings = found[chosen[0]].texts[-1].text if found[chosen[0]].texts else ""
    return _Reading(_joined([_table(found[i], selection.columns) for i in chosen]), rows, headings)


def _of_labels(lines: list[Line], comma: Comma, selection: Selection) -> _Reading:
    """Names choose rows by their labels, or else columns by their headings."""
    if selection.block:
        raise Unreadable(len(lines), f"there is no table, and so no block {selection.block!r}.")
    names = [column for column in selection.columns if isinstance(column, str)]
    first = next((line for line in lines if line.fields), None)
    headed = bool(first and not first.numbers and set(names) <= set(first.words))
    entries = labelled.entries_of(lines, comma, [] if headed else names)
    rows = [entry.line for entry in entries]
    if selection.columns and (headed or not names):
        numbers = [Line(e.line.number, e.line.raw, e.line.text, e.fields) for e in entries]
        block = Block(lines[: rows[0].number - 1], numbers)
        if odd := [row for row in numbers if len(row.fields) != block.width]:
            raise Unreadable(odd[0].number, f"{odd[0]} does not line up with {numbers[0]}.")
        return _Reading(_joined([_table(block, selection.columns)]), rows)
    return _Reading(_joined([np.array([e.line.values(e.fields)]) for e in entries]), rows)


def _joined(tables: list[Array]) -> Array:
    if len({table.shape[1] for table in tables}) > 1:
        return np.concatenate([table.ravel() for table in tables])
    table = np.concatenate(tables)
    return table.ravel() if 1 in table.shape else table


def _chosen(tables: list[Block], wanted: str | None) -> list[int]:
    def plain(text: str) -> str:
        return "".join(text.casefold().split())  # CalculiX spaces out the letters of its titles

    if chosen := [i for i, table in enumerate(tables) if plain(wanted or "") in plain(table.title)]:
        return chosen
    titles = list(dict.fromkeys(table.title[:60] for table in tables))[:12]
    raise Unreadable(tables[-1].rows[-1].number, f"no block {wanted!r} is among {titles}.")


def _table(block: Block, columns: tuple[str | int, ...]) -> Array:
    table = np.array([row.values() for row in block.rows])
    if not columns:
        return table
    names = _names(block)
    folded = [name.casefold() for name in names]
    places = []
    for column in columns:
        if isinstance(column, int) and -block.width <= column < block.width:
            places.append(column)
        elif isinstance(column, str) and folded.count(column.casefold()) == 1:
            places.append(folded.index(column.casefold()))
        else:
            raise Doubtful(
                block.rows[0].number,
                f"no one column is {column!r}. The table has {block.width}, with the headings "
                f"{names}. Columns can also be given by place, from 0.",
            )
    return table[:, places]


def _names(block: Block) -> list[str]:
    """The nearest line with a name for each column, or with a list such as (vx,vy,vz)."""
    has_labels = bool(re.match(r'\s*"?[^\W\d]', block.rows[0].text))
    for line in reversed(block.heading):
        text = line.raw.strip(" #%!*$")
        for separator in (";", "\t", ",", r"\s{2,}", r"\s+"):
            names = [name.strip(' "') for name in re.split(separator, text.rstrip(",; \t"))]
            fits = len(names) == block.width or (has_labels and len(names) > block.width)
            units = all(name[:1] in "([-" for name in names)
            if fits and not units and not re.search(r"\(\w+(,\w+)+\)", text):
                return names[-block.width :]
        if listed := re.search(r"\(([^()]+,[^()]+)\)", text):
            return ([""] * block.width + [n.strip() for n in listed[1].split(",")])[-block.width :]
    return []


def _with_header(lines: list[Line]) -> list[Line]:
    """With the first line that holds anything taken as headings, even if they are numbers."""
    first = next((line for line in lines if line.fields), None)
    return [Line(x.number, x.raw, "", []) if x is first else x for x in lines]


def _has_numbered_header(block: Block, shape: tuple[int, ...] | None, selection: Selection) -> bool:
    """pandas heads its columns 0, 1, ... by default, and a record may well begin so too."""
    first, *rest = block.rows
    numbered = re.split(r"[,;\t]", first.raw.strip().lstrip(",;")) == [
        *map(str, range(len(first.fields)))
    ]
    if block.texts or not rest or not numbered:
        return False
    if first.raw[0] in ",;\t" and len(rest[0].fields) == len(first.fields) + 1:
        return True  # the index's heading is blank
    if shape is not None:
        return int(np.prod(shape)) == len(rest) * (len(selection.columns) or block.width)
    if all(re.search(r"[.eE]", field) for row in rest for field in row.fields):
        raise Doubtful(
            first.number,
            f"{first} may be data, or the header that pandas writes. Give header=True or "
            "header=False.",
        )
    return False


def _check_points(rows: list[Line]) -> None:
    """Beside semicolons and whole numbers, 1.250 may be a thousand and more."""
    fields = [field for row in rows for field in row.numbers]
    pointed = [field for field in fields if "." in field]
    grouped = all(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", field) for field in pointed)
    if grouped and 0 < len(pointed) < len(fields) and ";" in rows[0].text.strip("; "):
        row = next(row for row in rows if pointed[0] in row.numbers)
        raise Doubtful(
            row.number,
            f"{row} is ambiguous: its point may be decimal, or a mark between thousands. Give "
            'decimal="." or decimal=",".',
        )


def _check_last_number(rows: list[Line]) -> None:
    """With no line break after it, it has been cut if it is short of its column's fixed format.

    Only a trailing zero shows a format to be fixed.
    """
    *others, last = [row.fields[-1] for row in rows]
    forms = {_form(field) for field in others}
    if len(forms) != 1 or not (form := forms.pop()).startswith(_form(last)) or form == _form(last):
        return
    if any(re.search(r"\.\d+0($|[edED])", f) for f in others) and ("e" in form or len(others) > 1):
        raise Doubtful(
            rows[-1].number,
            f"{last!r} is shorter than the rest. If the file was not cut short, end it with a "
            "line break.",
        )


def _form(field: str) -> str:
    """The layout from the decimal point on."""
    tail = field[field.find(".") :].lower() if "." in field else ""
    return re.sub(r"\d", "0", tail).replace("d", "e").replace("-", "+")
