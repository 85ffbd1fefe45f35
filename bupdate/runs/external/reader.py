"""Reading numbers from a text file, as solvers and people write them. It never guesses."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bupdate.errors import SimulatorError
from bupdate.points import Array

MOST_BYTES = 64 * 2**20

_MANTISSA = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(
    rf"({_MANTISSA})(?:[edq]([+-]?\d+))?|([+-]?\d*\.\d+|[+-]?\d+\.)([+-]\d{{3}})", re.I | re.A
)
_RUN_TOGETHER = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")  # fixed columns leave no room for a minus
_MISSING = re.compile(
    r"[+-]?(nan\S*|inf|infinity|1\.#\w+)|n/?a|null|none|missing|error:?|-|\?|\*{3,25}|#(n/a|[a-z/0]+[!?]|##+)",
    re.I,
)
_COMMENT = re.compile(r"^\s*(?:[%$*;]|//).*|[#!].*|\s(?:%\s|//).*")
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d{4}|\d{4}[-/]\d\d?[-/]\d\d?(T\S+)?|\d+:\d\d(:\d\d)?")
_ONE_NUMBER = re.compile(  # when read with a decimal comma, or with commas between thousands
    r"[+-]?((\d*|\d{1,3}(\.\d{3})+),\d+([ed][+-]?\d+)?|[1-9]\d{0,2}(,\d{3})+(\.\d*)?)", re.I
)
_GROUPS = r"[+-]?\d{1,3}( \d{3})+[.,\d]*"
_SPACED_THOUSANDS = re.compile(
    rf"\d[\xa0\u202f\u2009']\d{{3}}\b|(^|[;\t]){_GROUPS}[;\t]|[;\t]{_GROUPS}$"
)


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    fields: list[str]


def read_numbers(path: Path, shape: tuple[int, ...] | None = None) -> Array:
    """A table as (rows, columns), or one row or column as a vector; of `shape`, if given."""
    if not path.is_file():
        raise SimulatorError(f"{path} was not written.")
    if (size := path.stat().st_size) > MOST_BYTES:
        raise SimulatorError(
            f"{path} has {size / 2**20:.0f} MiB, and the limit is {MOST_BYTES // 2**20} MiB. Write "
            "less, or give output= a function that reads what you need."
        )
    text = decode(path.read_bytes())
    try:
        return _table(text, shape)
    except _Unreadable as error:
        raise SimulatorError(f"{path}, line {error.args[0]}: {error.args[1]}") from None


def decode(data: bytes) -> str:
    """By the byte-order mark, if any. Bytes of a legacy code page pass through as they are."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    for encoding, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if data[start::2].count(0) > 0.4 * len(data) > 4 * data[1 - start :: 2].count(0):
            return data.decode(encoding, "replace")
    return data.decode("utf-8-sig", "surrogateescape")


class _Unreadable(Exception):
    """A line's number, and what is wrong with it."""


def _table(text: str, shape: tuple[int, ...] | None) -> Array:
    texts = re.split(r"\r*\n|\r", text.rstrip("\x1a").replace("\u2212", "-").replace("\ufeff", ""))
    lines = [line for i, raw in enumerate(texts, 1) if (line := _split(i, raw)).fields]
    rows = [line for line in lines if all(map(_NUMBER.fullmatch, line.fields))]
    numeric = {row.number for row in rows}
    for line in lines:
        if line.number not in numeric:
            _check_text(line, rows)
    if not rows:
        raise _Unreadable(
            lines[-1].number if lines else 1, "the file is empty: no line is only numbers."
        )
    _check_commas(rows)
    for row in rows:
        if len(row.fields) != len(rows[0].fields) or _leading_gaps(row) != _leading_gaps(rows[0]):
            raise _Unreadable(
                row.number,
                f"its {len(row.fields)} numbers do not line up with the {len(rows[0].fields)} of "
                f"line {rows[0].number}. The file may have been cut short.",
            )
    if rows[-1].number == len(texts) and texts[-1].endswith(rows[-1].fields[-1]):
        _check_last_number(rows)
    table = np.array([[_value(row, field) for field in row.fields] for row in rows])
    table = table.ravel() if 1 in table.shape else table
    if shape not in (None, table.shape):
        message = f"the numbers end here with shape {table.shape}, and earlier runs had {shape}."
        raise _Unreadable(rows[-1].number, message)
    return table


def _split(number: int, raw: str) -> _Line:
    if "\0" in raw:
        raise _Unreadable(number, "it holds zero bytes: the file is binary, or was cut short.")
    words = [word for word in re.split(r'[\s,;"]+', raw) if word]
    if len(words) > 1 and set(words) == {"-"}:  # a row of units
        return _Line(number, raw, [])
    if any(map(_MISSING.fullmatch, words)) and all(
        _MISSING.fullmatch(w) or _NUMBER.fullmatch(w) for w in words
    ):
        raise _Unreadable(
            number, f"{raw.strip()!r:.60} holds a missing, infinite or overflowed value."
        )
    text = re.sub(
        r"[\[\]]", " ", _COMMENT.sub("", raw) if not re.match(r"\s*;[\s;]*[-+.\d]", raw) else raw
    )
    return _Line(
        number, text, [f for f in re.split(r'[\s,;"]+', _RUN_TOGETHER.sub(" ", text)) if f]
    )


def _check_text(line: _Line, rows: list[_Line]) -> None:
    """Let a title or a header pass, and refuse what may be a damaged row of data."""
    fields = [field for field in line.fields if not _DATE.fullmatch(field)]
    worded = any(re.match(r"\W*[^\W\d]", field) for field in fields)
    digits = any(re.search(r"\d", field) for field in fields)
    reals = [field for field in fields if re.match(r"[+-]?\d*\.\d", field)]
    above = bool(rows) and line.number < rows[0].number
    width, numbers = (
        len(rows[0].fields) if rows else -1,
        sum(map(bool, map(_NUMBER.fullmatch, fields))),
    )
    wide = len(line.fields) == width or len(line.fields) - 1 == numbers == width  # one stray word
    counted = wide and not above and bool(_NUMBER.fullmatch(line.fields[0]))
    if (
        (digits and not worded)
        or counted
        or (reals and (wide or not above or reals[0] == fields[0]))
    ):
        odd = next(field for field in line.fields if not _NUMBER.fullmatch(field))
        raise _Unreadable(
            line.number,
            f"{odd!r:.40} is not a number, in {line.text.strip()!r:.60}. If the line is not data, "
            "start it with #; or give output= a function that reads the file.",
        )


def _check_commas(rows: list[_Line]) -> None:
    """Refuse commas that may be decimal, and gaps between them."""
    doubtful, separating = None, False
    for row in rows:
        if re.search(r'[,;][\s"]*[,;]', row.text.strip(',; \t"')):
            raise _Unreadable(row.number, f"{row.text.strip()!r:.60} has an empty field.")
        pieces = [piece.strip(",") for piece in re.split(r'[\s;"]+', row.text) if piece.strip(",")]
        suspect = [piece for piece in pieces if _ONE_NUMBER.fullmatch(piece)]
        if (suspect and len(pieces) > 1) or _SPACED_THOUSANDS.search(row.text):
            doubtful, separating = row, False
            break
        doubtful = doubtful or (row if suspect else None)
        separating |= "," in row.text and not suspect
    if doubtful and not separating:
        raise _Unreadable(
            doubtful.number,
            f"{doubtful.text.strip()!r:.60} is ambiguous: it may hold a decimal comma, or a mark "
            "between thousands. Write decimal points, and a space after each separating comma.",
        )


def _leading_gaps(row: _Line) -> int:
    start = row.text[: len(row.text) - len(row.text.lstrip(",; \t"))]
    return start.count(",") + start.count(";")


def _check_last_number(rows: list[_Line]) -> None:
    """With no newline after it, a number shorter than a fixed format allows has been cut."""
    *others, last = [row.fields[-1] for row in rows] if len(rows) > 1 else rows[0].fields
    forms = {_form(field) for field in others}
    if len(forms) != 1 or not (form := forms.pop()).startswith(_form(last)) or form == _form(last):
        return
    padded = len(others) > 1 and any(field.endswith("0") for field in others) and len(form) > 2
    if "e" in form or padded:
        raise _Unreadable(
            rows[-1].number, f"{last!r} is shorter than the rest. The file was cut short."
        )


def _form(field: str) -> str:
    """The layout from the decimal point on."""
    tail = field[field.find(".") :].lower() if "." in field else ""
    return re.sub(r"\d", "0", tail).replace("d", "e").replace("-", "+")


def _value(row: _Line, field: str) -> float:
    match = _NUMBER.fullmatch(field)
    assert match
    value = float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")
    if not np.isfinite(value):
        raise _Unreadable(row.number, f"{field} is too large for double precision.")
    return value
