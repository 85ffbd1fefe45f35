"""Tables with named columns, in CSV or Excel files as people save them."""

import csv
import io
import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bupdate.core.errors import SettingError
from bupdate.core.points import Array
from bupdate.tables.columns import owner
from bupdate.tables.encodings import decode
from bupdate.tables.lines import FAILED, MISSING, Comma, Line, fields_of, is_number

_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would compute text that begins so
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_TITLE_ROWS = 30
_UNIT = re.compile(r"-|[\[(](-|1/.*|[^-+.\d\s].*)[\])]")  # as in a row beneath the header
_ONLY_COMMA = re.compile(
    r"[+-]?(\d*,\d{1,2}|\d*,\d{4,}|0,\d+|\d{4,},\d+|\d+(\.\d{3})+,\d+|\d+,\d+[eE].*)"
)
_ONLY_POINT = re.compile(
    r"[+-]?(\d*\.\d{1,2}|\d*\.\d{4,}|0?\.\d+|\d{4,}\.\d+|\d+(,\d{3})+\.\d+|\d+\.\d+[eE].*)"
)


@dataclass(frozen=True)
class Sheet:
    path: Path
    columns: dict[str, list[Any]]
    """Cells as they stand: text, numbers, or "" if they are blank."""
    rows: list[int]
    """The number of each in the file."""
    separator: str = ""
    decimal: str | None = None

    def numbers(self, column: str) -> Array:
        """NaN for a cell that is blank, or says that a run failed."""
        name = self._named(column)
        values = [self.number(cell, name, row) for cell, row in zip(self.columns[name], self.rows)]
        return np.array(values, float)

    def texts(self, column: str) -> list[str]:
        cells = map(str, self.columns[self._named(column)])
        return [cell[1:] if cell[:1] == "'" and cell[1:2] in _FORMULA else cell for cell in cells]

    def is_remark(self, column: str) -> bool:
        """Whether it holds words, and neither numbers nor news of a failed run."""
        cells = [str(cell) for cell in self.columns[column] if cell != ""]
        lost = all(map(_is_lost, cells))
        return not cells or not (
            lost
            or any(
                re.fullmatch(r"[-+.,\s\deEdD]+", c) and not re.search(r"\d-\d", c) for c in cells
            )
        )

    def number(self, cell: Any, column: str, row: int) -> float:
        if isinstance(cell, int | float):
            return float(cell)
        text = str(cell).replace("\u2212", "-")
        if not text or _is_lost(text):
            return np.nan
        if text.lower() in ("true", "false"):
            return float(text.lower() == "true")
        place = f"{self.path}, row {row}, column {column!r}"
        if not self._mark and re.search(r",\d" if self.separator != ";" else r"\.\d", text):
            raise SettingError(
                f"{place}: the mark in {text!r} may be decimal, or stand between thousands. "
                "Give --decimal . or --decimal ,"
            )
        mark = self._mark or ("," if self.separator == ";" else ".")
        fields = fields_of(f";{text};", Comma.DECIMAL if mark == "," else Comma.THOUSANDS)
        if len(fields) != 1 or not is_number(fields[0]) or re.search(r"[()\[\]]", text):
            raise SettingError(
                f"{place}: {text!r} is not a number, with {mark!r} as the decimal mark."
            )
        return float(Line(row, text, text, fields).values()[0])

    @cached_property
    def _mark(self) -> str | None:
        """The decimal one, if any cell settles it."""
        cells = [c for column in self.columns.values() for c in column if isinstance(c, str)]
        commas, points = (any(map(only.fullmatch, cells)) for only in (_ONLY_COMMA, _ONLY_POINT))
        return self.decimal or ("." if points else "," if commas else None)

    def _named(self, column: str) -> str:
        return owner(column, self.columns)[0]


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _WORKBOOKS


def read(path: Path, wanted: Collection[str], decimal: str | None = None) -> Sheet:
    """Its header is the first row that names the most of the `wanted` columns."""
    if not path.is_file():
        raise SettingError(f"{path} does not exist.")

    def named(row: list[Any]) -> int:
        names = [cell for cell in row if isinstance(cell, str) and cell]
        if not wanted:
            return len(names)
        return sum(cell in wanted or owner(cell, wanted)[0] in wanted for cell in names)

    grids = list(_grids(path))
    scores = [
        (named(row), -g, -i)
        for g, (_, grid) in enumerate(grids)
        for i, row in enumerate(grid[:_TITLE_ROWS])
    ]
    count, g, i = max(scores, default=(0, 0, 0))
    if not count:
        raise SettingError(f"{path} has no header that names {sorted(wanted) or 'its columns'}.")
    separator, grid = grids[-g]
    header = grid[-i]
    body = {n: row for n, row in enumerate(grid[1 - i :], 2 - i) if _holds_data(row, grid[-i])}
    for number, row in body.items():
        if any(cell != "" for cell in row[len(header) :]):
            raise SettingError(
                f"{path}, row {number} has more cells than the header. A number with a comma in "
                "it needs quotes, or semicolons between the cells."
            )
    columns: dict[str, list[Any]] = {}
    for place, name in enumerate(map(str, header)):
        cells = [row[place] if place < len(row) else "" for row in body.values()]
        if name in columns or (not name and place and any(cell != "" for cell in cells)):
            raise SettingError(f"{path}: column {place + 1} needs a heading of its own.")
        columns |= {name: cells} if name and not name.startswith("Unnamed: ") else {}
    return Sheet(path, columns, list(body), separator, decimal)


def write(table: pd.DataFrame, path: str) -> None:
    """Every digit is kept, and text stays text."""
    if not path.lower().endswith(".xlsx"):
        Path(path).write_text(as_csv(table), "utf-8" if as_csv(table).isascii() else "utf-8-sig")
        return
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        table.to_excel(book, sheet_name="runs", index=False)
        for cell in (cell for row in book.sheets["runs"] for cell in row):
            if isinstance(cell.value, str):
                cell.data_type, cell.number_format = "s", "@"


def as_csv(table: pd.DataFrame) -> str:
    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell

    return table.map(guarded).rename(columns=guarded).to_csv(index=False, lineterminator="\n")


def _grids(path: Path) -> Iterator[tuple[str, list[list[Any]]]]:
    """Each sheet of a workbook, or a text as each separator would divide it."""

    def tidy(cell: Any) -> Any:
        return cell.strip() if isinstance(cell, str) else "#N/A" if pd.isna(cell) else cell

    if is_workbook(path):
        try:
            book = pd.read_excel(
                io.BytesIO(path.read_bytes()), None, header=None, dtype=object, na_filter=False
            )
        except (ImportError, KeyError, OSError, ValueError, zipfile.BadZipFile) as error:
            raise SettingError(f"{path} cannot be read: {error} Save it as .xlsx or CSV.") from None
        yield from (
            ("", [[*map(tidy, row)] for row in s.to_numpy().tolist()]) for s in book.values()
        )
        return
    text = decode(path.read_bytes()).rstrip("\x1a")
    if re.search(r"[\udc80-\udcff]", text):
        text = path.read_bytes().decode("cp1252", "replace")
    lines = re.sub(r"\r*\n|\r", "\n", text)
    for separator in (",", ";", "\t", "|", " "):
        try:
            rows = csv.reader(io.StringIO(lines), delimiter=separator, skipinitialspace=True)
            yield separator, [[*map(tidy, row)] for row in rows]
        except csv.Error as error:
            raise SettingError(f"{path} is not a table: {error}.") from None


def _holds_data(row: list[Any], header: list[Any]) -> bool:
    cells = [str(cell) for cell in row if cell != ""]
    comment = bool(cells) and cells[0].startswith("#") and not _is_lost(cells[0])
    return not comment and not all(map(_UNIT.fullmatch, cells)) and row != header


def _is_lost(text: str) -> bool:
    return bool(MISSING.fullmatch(text) or FAILED.fullmatch(text))
