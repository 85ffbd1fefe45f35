"""Files in which every value has a label: `f1 = 3.13`, `f1,3.13`, or Dakota's `3.13 f1`."""

import re
from collections import Counter
from typing import NamedTuple

from bupdate.tables.blocks import not_a_number
from bupdate.tables.lines import (
    FAILED,
    MISSING,
    Comma,
    Line,
    Unreadable,
    fields_of,
    is_number,
)

_ASSIGNS = re.compile(r"=|(?<=[^\W\d])\s*:|:\s")
_DAMAGED = re.compile(r"^[+-]?(\d*[.,\u2024]\d|\d+[-+*]|\d[\d_]*[eE]?$)|,\d+\b(?!\))")
"""A word that is more likely a spoilt number than a label."""


class Entry(NamedTuple):
    label: str
    line: Line
    fields: list[str]


def entries_of(lines: list[Line], comma: Comma, wanted: list[str]) -> list[Entry]:
    """Those with the `wanted` labels. With none wanted, all, and nothing else may look like one."""
    texts = [line for line in lines if re.search(r"\w", line.text)]
    assigning = any(_ASSIGNS.search(line.text) and re.search(r"\d", line.text) for line in texts)
    found = {x.number: _assignments(x, comma) if assigning else [_row(x)] for x in texts}
    entries = [entry for own in found.values() for entry in own]
    if wanted:
        return [_checked(entry) for label in wanted for entry in _labelled(label, entries)]
    data = [entry for entry in entries if entry.fields]
    if not data:
        raise Unreadable(texts[-1].number if texts else 1, "the file is empty: it holds no values.")
    if not assigning:
        commonest = Counter(_pattern(entry.line) for entry in data).most_common(1)[0][0]
        for line in lines if commonest.startswith("n") else ():
            if re.fullmatch(r"\s*\*{3,}[-+.,\deE\s*]*\s[^\s*]+\s*", line.raw):  # no comment, here
                raise Unreadable(line.number, f"{line} holds an overflowed value.")
        data = [entry for entry in data if _pattern(entry.line) == commonest]
    used = {entry.line.number for entry in data}
    for line in texts:
        if line.number not in used and (min(used) < line.number < max(used) or _is_suspect(line)):
            raise not_a_number(line)
    return [_checked(entry) for entry in entries if entry.line.number in used]


def _assignments(line: Line, comma: Comma) -> list[Entry]:
    label, *rests = _ASSIGNS.split(line.text)
    entries = []
    for rest in rests:
        fields = fields_of(rest, comma)
        count = [*map(is_number, fields), False].index(False)
        if any(map(is_number, fields[count:])) and rest is rests[-1]:
            count = 0  # numbers after a word: a gap, a second unit, or an error bar
        if any(_is_lost(word) for word in fields[count : count + 1]):
            count = 0
        entries.append(Entry(label.strip(' \t",;{'), line, fields[:count]))
        label = "".join(fields[count:][-1:])
    return entries


def _is_lost(word: str) -> bool:
    """A dash may be a unit, and `error` a heading."""
    found = MISSING.fullmatch(word) or FAILED.fullmatch(word)
    return bool(found) and word.lower() not in ("-", "error")


def _row(line: Line) -> Entry:
    return Entry(" ".join(line.words), line, line.numbers)


def _pattern(line: Line) -> str:
    return re.sub("w+", "w", "".join("n" if is_number(field) else "w" for field in line.fields))


def _is_suspect(line: Line) -> bool:
    """Whether a line before or after the data may be more of it, damaged."""
    lost = any(map(_is_lost, line.words))
    open_ended = re.search(r"(=|\S[,;]|\d\s*:)\s*$|=\s*[^=\s]", line.text)
    return bool(lost or open_ended or re.search(r"(?<!\w)\d*[.\u2024]\d|\*{3}", line.text))


def _labelled(label: str, entries: list[Entry]) -> list[Entry]:
    if found := [entry for entry in entries if entry.label.casefold() == label.casefold()]:
        return found
    known = [entry.label for entry in entries if entry.fields][:20]
    raise Unreadable(entries[-1].line.number if entries else 1, f"{label!r} is not among {known}.")


def _checked(entry: Entry) -> Entry:
    words = entry.line.words
    lost = any(MISSING.fullmatch(w) or w.isupper() for w in filter(_is_lost, words))
    lost |= bool(FAILED.fullmatch(" ".join(words)))
    damaged = any(map(_DAMAGED.search, words))
    if not entry.fields or (not _ASSIGNS.search(entry.line.text) and (lost or damaged)):
        raise not_a_number(entry.line)
    if re.search(r'[,;][\s"]*[,;][\s",;]*[-+.\d]', entry.line.text):
        raise Unreadable(entry.line.number, f"{entry.line} has an empty field.")
    return entry
