"""One line of a text file as numbers and words, under each thing that a comma may mean."""

import re
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

_MANTISSA = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_NUMBER = re.compile(
    rf"({_MANTISSA})(?:[edq]([+-]?\d+))?|([+-]?\d*\.\d+|[+-]?\d+\.)([+-]\d{{3}})", re.I | re.A
)
_RUN_TOGETHER = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")  # fixed columns leave no room for a minus
MISSING = re.compile(
    r"[+-]*(nan\S*|inf|infinity|1\.#\w+|\*{3,}|#(n/a|[a-z/0]+[!?]|##+))"
    r"|n/?a|null|none|missing|error:?|-|\?",
    re.I,
)
FAILED = re.compile(
    r"\W*(\w+ )?(fail(ed|ure)?|diverge(d|nce)|abort(ed)?|crashed|undefined|singular|timed? ?out"
    r"|(did )?not converged?|unconverged|no convergence)\W*",
    re.I,
)
_COMMENT = re.compile(r"^\s*(?:[%$*;]|//).*|[#!].*|\s(?:%\s|%$|//).*")
DATE = re.compile(r"\d+[-/.]\d+[-/.]\d{4}|\d{4}[-/]\d\d?[-/]\d\d?(T\S+)?|\d+:\d\d(:\d\d)?")
GROUPING = re.compile(r"(?<=\d)[\xa0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
SPACED = re.compile(r"(?:^|(?<=[;\t]))[+-]?\d{1,3}(?: \d{3})+(?:[.,]\d*)?(?=[;\t]|$)")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([ed][+-]?\d+)?", re.I)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


class Comma(Enum):
    SEPARATOR = "a separator"
    DECIMAL = "a decimal comma"
    THOUSANDS = "a mark between thousands"


class Unreadable(Exception):
    """A line's number, and what is wrong with it."""


class Doubtful(Unreadable):
    """The fault lies with the file's format, and not with this run of the solver."""


@dataclass(frozen=True)
class Line:
    number: int
    raw: str
    text: str
    """Without its comment."""
    fields: list[str]
    """Numbers among them have decimal points."""

    @cached_property
    def numbers(self) -> list[str]:
        return [field for field in self.fields if is_number(field)]

    @property
    def words(self) -> list[str]:
        return [field for field in self.fields if not is_number(field)]

    @property
    def is_row(self) -> bool:
        return 0 < len(self.fields) == len(self.numbers)

    @property
    def is_rule(self) -> bool:
        """Of stars, too long for most fields that overflow."""
        return bool(re.fullmatch(r"\*{26,}", self.raw.strip()))

    def __str__(self) -> str:
        return f"{self.raw.strip()!r:.60}"

    def values(self, fields: list[str] | None = None) -> list[float]:
        found = []
        for field in self.numbers if fields is None else fields:
            match = _NUMBER.fullmatch(field)
            assert match
            found.append(float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}"))
            if abs(found[-1]) == float("inf"):
                raise Unreadable(self.number, f"{field} is too large for double precision.")
        return found


def is_number(field: str) -> bool:
    return bool(_NUMBER.fullmatch(field))


def split(number: int, raw: str, comma: Comma) -> Line:
    if "\0" in raw:
        raise Unreadable(number, "it holds zero bytes: the file is binary, or was cut short.")
    words = [word for word in re.split(r'[\s,;"()\[\]]+', raw) if word]
    if len(words) > 1 and set(words) == {"-"}:  # a row of units
        return Line(number, raw, "", [])
    line = Line(number, raw, "", [])
    if _lacks_a_value(line, words):
        raise Unreadable(number, f"{line} holds a missing, infinite or overflowed value.")
    if re.search(r"\d\s+%\s+[-+.\d][-+.\d\seE%]*$|^\s*\$\d[\d.,]*\s*$", raw):
        raise Doubtful(number, f"in {line}, a sign may be a unit or begin a comment. Leave it out.")
    text = raw if re.match(r"\s*;[\s;]*[-+.\d]", raw) else _COMMENT.sub("", raw)
    return Line(number, raw, text, fields_of(text, comma))


def fields_of(text: str, comma: Comma) -> list[str]:
    text = _RUN_TOGETHER.sub(" ", re.sub(r"[\[\]]|(?<![^\W\d])\(|(?<=[\d.\s)])\)", " ", text))
    if comma is Comma.SEPARATOR:
        fields = [field for field in re.split(r'[\s,;"]+', text) if field]
        return fields if re.search(r"[^\W\d]", text) else [p for f in fields for p in _parted(f)]
    text = GROUPING.sub("", text)
    if ";" in text or "\t" in text:
        text = SPACED.sub(lambda found: found[0].replace(" ", ""), text)
    fields = [field.strip(",") for field in re.split(r'[\s;"]+', text)]
    return [_with_point(field, comma) for field in fields if field]


def _lacks_a_value(line: Line, words: list[str]) -> bool:
    if re.fullmatch(r'\s*""\s*|\s*\*{3,}[-+.\d][-+.\deE\s*]*', line.raw):
        return True
    if re.search(r"(\d\.|[eE][+-])#[A-Z]|\d#[A-Z/0]+[!?]", line.raw):
        return True
    gaps = [bool(MISSING.fullmatch(word)) for word in words]
    if any(gap and re.search(r"#[A-Z]", word) for gap, word in zip(gaps, words)):
        return True  # such as #DIV/0!, which would pass for a comment
    return any(gaps) and not line.is_rule and all(g or is_number(w) for g, w in zip(gaps, words))


def _with_point(field: str, comma: Comma) -> str:
    if comma is Comma.THOUSANDS:
        return field.replace(",", "") if _THOUSANDS.fullmatch(field) else field
    if _DECIMAL_COMMA.fullmatch(field) and re.match(r"[+-]?\d", field):
        return field.replace(".", "").replace(",", ".")
    return field.replace(".", "\u2024")  # so that it is no number: a file has one decimal mark


def _parted(field: str) -> list[str]:
    """Fields of one format that have filled their columns, such as 123.456789.012."""
    if field.count(".") < 2:
        return [field]
    parts = re.findall(rf"-?\d+\.\d{{{len(field.rpartition('.')[2])}}}", field)
    return parts if "".join(parts) == field else [field]
