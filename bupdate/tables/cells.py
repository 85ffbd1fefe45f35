"""What a cell holds: a number, a gap where one should be, or words."""

import re
from dataclasses import dataclass, replace
from functools import cached_property

Cell = str | float
"""Text as it was written, or a number of a workbook."""

_PLAIN = re.compile(r"[+-]?\d+(\.\d*)?(e[+-]?\d+)?", re.I | re.A)
_FORTRAN = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+))?|([+-]?\d*\.\d+|[+-]?\d+\.)([+-]\d{3})",
    re.I | re.A,
)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([, \xa0\u202f\u2009'\u2019]\d{3})+(\.\d*)?")
_SWAPPED = str.maketrans(".,", ",.")
_ABSENT = re.compile(
    r"n/?a|null|none|missing|[-\u2013\u2014?]|--|n\.a\.|-?#(n/a|[a-z/0]+[!?]|##+)|", re.I
)
_FAILED = re.compile(
    r"[+-]*(nan(\(\w*\)|[qs])?|inf|infinity|1\.#\w+)|-?\*{3,}[-+.\deE]*|\W*(\w+ )?(fail(ed|ure)?"
    r"|diverge(d|nce)|abort(ed)?|crashed|undefined|singular|timed? ?out|(did )?not converged?"
    r"|unconverged|no convergence)\W*",
    re.I,
)
DATE = re.compile(
    r"\d+[-/.]\d+[-/.]\d{4}|\d+/\d+/\d\d|\d{4}[-/]\d\d?[-/]\d\d?(T\S+)?|\d+:\d\d(:[\d.]+)?"
)
_SPOILT = re.compile(
    r"^[-+<>~=]?\d[\d_]*(e?$|[-+*/%\s.,])|(?<![\w.])\d*[.,]\d"
    r"|^%$|^\W*\d*(nan|inf|failed)(,\d|$)",
    re.I,
)
_UNIT = re.compile(r"1/[^\W\d]\S*")


class Unreadable(Exception):
    """A row, what is wrong with it, and the option that would help, if one would."""


class Doubtful(Unreadable):
    """The fault lies with the file's format, and not with this run of the solver."""


@dataclass(frozen=True)
class Row:
    place: str
    """Such as "line 3"."""
    raw: str
    cells: list[Cell]
    separator: str = ""
    """What stands between them. With none they are words, and cannot be blank."""
    decimal: str = "."
    sheet: str = ""

    @cached_property
    def values(self) -> list[float | None]:
        return [number(cell, self.decimal) for cell in self.cells]

    @cached_property
    def kinds(self) -> str:
        """A letter for each cell: n for a number, g for a gap, and w for words."""
        pairs = zip(self.cells, self.values)
        return "".join("n" if v is not None else "g" if is_gap(c) else "w" for c, v in pairs)

    @property
    def width(self) -> int:
        return max((i + 1 for i, cell in enumerate(self.cells) if cell != ""), default=0)

    def __str__(self) -> str:
        return f"{self.raw.strip()!r:.60}"


def number(cell: Cell, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return float(cell)
    text = cell.translate(_SWAPPED) if decimal == "," else cell
    if _PLAIN.fullmatch(text):
        return float(text)
    text = text[1:-1] if is_bracketed(text) else text
    text = re.sub(r"[^-+.\d]", "", text) if _THOUSANDS.fullmatch(text) else text
    if found := _FORTRAN.fullmatch(text):
        return float(f"{found[1] or found[3]}e{found[2] or found[4] or 0}")
    return None


def is_number(cell: Cell, decimals: str = ".,") -> bool:
    return any(number(cell, decimal) is not None for decimal in decimals)


def is_bracketed(cell: Cell) -> bool:
    return isinstance(cell, str) and cell[:1] + cell[-1:] == "()"


def is_failed(cell: Cell) -> bool:
    """It says that the solver gave no number. Any other gap only says that nobody wrote one."""
    return bool(_FAILED.fullmatch(str(cell)))


def is_gap(cell: Cell) -> bool:
    return bool(_ABSENT.fullmatch(str(cell))) or is_failed(cell)


def is_spoilt(cell: Cell) -> bool:
    """Words that are more likely a number, damaged or with its unit, than a label."""
    return bool(_SPOILT.search(_UNIT.sub("", DATE.sub("", str(cell))).strip()))


def not_a_number(row: Row, cell: Cell | None = None, column: str = "") -> Unreadable:
    if cell is None:
        cell = next((c for c, kind in zip(row.cells, row.kinds) if kind != "n"), row.raw.strip())
    if column:
        row = replace(row, place=f"{row.place.replace('line ', 'row ')}, column {column!r}")
    if cell == "":
        return Unreadable(row, f"an empty field is a missing value, and not a number, in {row}.")
    if is_number(cell):
        return Unreadable(
            row,
            f"{cell!r} is not a number with {row.decimal!r} as the decimal mark, in {row}. A "
            "file cannot have both a decimal comma and a decimal point.",
        )
    united = re.match(r"[-+.\d]+ ?[^-+.,\d]|%", str(cell))
    option = "" if is_gap(cell) else "unit" if united else "skip"
    what = "is missing or overflowed, and not a number" if is_gap(cell) else "is not a number"
    return Unreadable(row, f"{cell!r:.40} {what}, in {row}.", option)
