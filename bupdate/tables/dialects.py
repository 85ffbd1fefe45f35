"""From a text file or a workbook to rows of cells, under each meaning that its marks may have."""

import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from bupdate.core.errors import SettingError
from bupdate.tables.cells import Cell, Doubtful, Row, Unreadable, is_gap, is_number, number
from bupdate.tables.encodings import decode

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_LINE = re.compile(r'(?:(?<![^,;\t\n])"(?:[^"]|"")*"(?![^,;\t\n])|[^\n"]+|")*\n')
_COMMENT = re.compile(
    r"""^\s*(
        [%!] | // | \$(?![\d.,]+\s*$)           # but not a price
        | ;(?=\s+[^-+.\d\s;] | [^;\d]*$)        # nor a blank first cell
        | \*(?!\*\*[-+.\deE\s*]*([,;\t].*)?$)   # nor a field that has overflowed
        | \*{26,}\s*$                           # unless it is too long for one
    ).*
    | ^\s*\#\#.*
    | (?<![^\s\d,;])((?<!/0)! | \#(?!\d+([,;|\s"]|$) | N/A | [A-Z/0]+[!?] | \#{3,}\s*([,;\t]|$))).*
    | \s(%\s(?![-+.\d][-+.\d\seE%]*$) | %$ | //).*""",
    re.X,
)
"""After # there may instead stand a label such as #1, or a spreadsheet's error."""
_ASSIGNS = re.compile(r"(=+|(?<=[^\W\d])\s*:|:(?=\s))")
_DISABLED = re.compile(r"\s*(#|!|//|[%*$]+\s*[-+]?\d*\.\d|[%*$]+\s+\d)")  # a row made a comment
_STYLED = re.compile(r"\u2212|(?<!\w)\u2013(?=[\d.])|([\uff0d\uff0e\uff10-\uff19])")
_RUN_TOGETHER = re.compile(r"(?<=[\d.])(?=-\d*\.\d)")  # fixed columns leave no room for a minus
_BRACKETS = re.compile(r"([^\W\d]\w*\(\w*\)|\(\d*\.?\d+\))|[][{}()]")  # f(2) and (0.5) keep theirs
_GROUPING = re.compile(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))")


def readings(path: Path, decimal: str | None, named: bool = False) -> list[list[Row]]:
    """One; or two, if commas may part numbers or stand within them.

    If columns are to be found by name, a cell that holds several numbers stays one cell.
    """
    data = path.read_bytes()
    if data[:4] in _WORKBOOKS:
        return [_with_decimal(_workbook(path, data), decimal)]
    text = decode(data).rstrip("\x1a").replace("\ufeff", "")
    text = data.decode("cp1252", "replace") if re.search("[\udc80-\udcff]", text) else text
    lines, count, text = {}, 1, _plain(text)
    for line in _LINE.findall(re.sub(r"\r*\n|\r", "\n", text) + "\n"):
        lines[f"line {count}"], count = line[:-1], count + line.count("\n")
        if "\0" in line:
            cause = "it holds zero bytes: the file is binary, or was cut short."
            raise Unreadable(Row(next(reversed(lines)), line, []), cause)
    if stated := re.fullmatch(r'"?sep=(.)"?[,;]*', lines["line 1"], re.I):
        del lines["line 1"]
    separators = [stated[1].strip(" ")] if stated else _separators([*lines.values()], decimal)
    return [_with_decimal([*_rows(lines, mark, named)], decimal) for mark in separators]


def _plain(text: str) -> str:
    """With a hyphen for any minus, and ordinary digits for those of full width."""
    return _STYLED.sub(lambda found: unicodedata.normalize("NFKC", found[1] or "-"), text)


def _rows(lines: dict[str, str], separator: str, named: bool) -> Iterator[Row]:
    """Under headings, a line with as many cells is taken as it stands, whatever marks they hold."""
    count = 0
    for place, raw in lines.items():
        cells, used = _split(raw, separator)
        if separator and separator in raw and (not used or _COMMENT.search(raw) or named):
            own = divided(raw, separator)
            numeric = [is_number(cell) for cell in own]
            if (
                (len(own) == count or (named and used and len(own) < count))
                and any(numeric)
                and not _DISABLED.match(raw)
            ):
                last = _COMMENT.sub("", own[-1]).strip()
                own[-1] = last if is_number(last) or not last else own[-1]
                cells = [p for c in own for p in ([c] if named else _several(c, separator))]
                used = separator
            elif cells and not any(numeric) and not used:
                count = len(own)
        yield Row(place, raw, cells, used)


def divided(text: str, separator: str) -> list[str]:
    """As CSV does, whose own reader has a limit on a field that only the process can raise."""
    mark = re.escape(separator)
    cell = rf'(?:^|{mark})(?: *"((?:[^"]|"")*)" *(?={mark}|$)|([^{mark}]*))'
    found = re.findall(cell, f" {text}" if text.startswith(separator) else text)
    return [(quoted.replace('""', '"') or bare).strip() for quoted, bare in found]


def _split(raw: str, separator: str) -> tuple[list[Cell], str]:
    """A line is divided at the separator if that yields a value. Any other is split into words."""
    text = re.sub(r"^\s*(array|tensor)(?=\(\[)", "", _COMMENT.sub("", raw))
    if text.strip() == '""':
        return [""], separator
    if separator and separator in text:
        cells: list[Cell] = [
            part for cell in divided(text, separator) for part in _several(cell, separator)
        ]
        assigns = re.search(r"\w\W*(=\s*|:\s+)[-+.\d]", str(cells[0]))
        if not assigns and any(is_number(cell) or is_gap(cell) for cell in cells):
            return cells if any(cells) else [], separator
    return [*_words(text, separator)], ""


def _several(cell: str, separator: str) -> list[str]:
    """The numbers of a cell that holds nothing else, such as (1 0 0)."""
    if is_number(cell) and not (separator == "," and " " in cell):
        return [cell]
    words = _words(cell, "")
    return words if words and all(map(is_number, words)) else [cell]


def _words(text: str, separator: str) -> list[str]:
    text = _RUN_TOGETHER.sub(" ", text if separator == "," else _GROUPING.sub("", text))
    text = _ASSIGNS.sub(r" \1 ", _BRACKETS.sub(lambda found: found[1] or " ", text))
    words = re.split(r'[\s;",]+' if separator == "," else r',?[\s;"]+|,$', text)
    return [part for word in words if word for part in _parted(word)]


def _parted(word: str) -> list[str]:
    """Fields of one format that have filled their columns, such as 123.456789.012."""
    if word.count(".") < 2:
        return [word]
    parts = re.findall(rf"-?\d+\.\d{{{len(word.rpartition('.')[2])}}}", word)
    return parts if "".join(parts) == word else [word]


def _separators(lines: list[str], decimal: str | None) -> list[str]:
    def records(mark: str, lines: list[str]) -> list[list[Cell]]:
        found = (_split(line, mark) for line in lines if mark in line)
        return [cells for cells, used in found if used and any(map(is_number, cells))]

    for mark in ";\t|":
        rows = records(mark, lines)
        filled = {sum(cell != "" for cell in cells) for cells in rows}
        widest = max((sum(map(bool, divided(x, mark))) for x in lines if mark in x), default=0)
        aligns = mark == "\t" and filled == {widest} and len(set(map(len, rows))) > 1
        if (
            rows
            and not aligns
            and len(rows) >= len(records(",", [x for x in lines if mark not in x]))
        ):
            return [mark]
    return _commas([_COMMENT.sub("", line) for line in lines], decimal)


def _commas(lines: list[str], decimal: str | None) -> list[str]:
    """A comma that cannot stand within a number shows that commas separate. So do headings."""
    doubtful, within, heading = False, False, ""
    for line in lines:
        pieces = re.findall(r'(?:"[^"]*"|[^ \t=:"()[\]])+', re.sub(r",\s", " ", line))
        numbers = [piece for piece in pieces if is_number(piece.strip('"'), decimal or ".,")]
        numbers = [piece for piece in numbers if piece.strip(",") == piece]
        others = (divided(piece, ",") for piece in pieces if piece not in numbers)
        if any(len(cells) > 1 and any(map(is_number, cells)) for cells in others):
            return [","]
        if marked := [piece for piece in numbers if re.search(r'^[^"]*(,|\s)', piece)]:
            among = len(numbers) > 1 or bool(_ASSIGNS.search(line))
            if not among and heading.count(",") == marked[0].count(",") > 0:
                return [","]
            doubtful, within = True, within or among
        elif re.search(r"[^\W\d],[^\W\d]|[])\"\d],[^\W\d]|\",\"", line):
            heading = line
    if within or (doubtful and decimal == ","):
        return [""]
    return [",", ""] if doubtful else [","]


def _with_decimal(rows: list[Row], decimal: str | None) -> list[Row]:
    """The mark under which more cells are numbers. Among semicolons, 1,250 has a decimal comma."""
    marked = [(row, c) for row in rows for c in row.cells if isinstance(c, str) and "," in c]
    if not decimal and any(is_number(cell) for _, cell in marked):
        plain = [row for row in rows if row.separator or all(map(is_number, row.cells))]
        cells = [c for row in (plain if any(r.cells for r in plain) else rows) for c in row.cells]
        votes = Counter(mark for mark in ".," for cell in cells if number(cell, mark) is not None)
        row, cell = next(pair for pair in marked if is_number(pair[1]))
        if votes["."] == votes[","] and row.separator != ";" and all(map(_is_either, cells)):
            cause = f"{cell!r} is ambiguous: it may hold a decimal comma, or mark thousands."
            raise Doubtful(row, cause, "decimal")
        decimal = "," if votes[","] + (row.separator == ";") > votes["."] else "."
    return [replace(row, decimal=",") for row in rows] if decimal == "," else rows


def _is_either(cell: Cell) -> bool:
    return is_number(cell, ".") == is_number(cell, ",")


def _workbook(path: Path, data: bytes) -> list[Row]:
    import openpyxl
    import pandas as pd

    def tidy(cell: Any) -> Cell:
        if isinstance(cell, bool) or not isinstance(cell, int | float):
            return _plain(str(cell).strip())
        return "#N/A" if pd.isna(cell) else cell

    try:
        book = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
        grids = {name: dict(sheet.T.items()) for name, sheet in book.items()}
        cells = {(n, i): [*map(tidy, row)] for n, grid in grids.items() for i, row in grid.items()}
        # A formula that no spreadsheet has computed would pass for a blank.
        for sheet in openpyxl.load_workbook(io.BytesIO(data)) if data[:2] == b"PK" else ():
            for cell in (c for row in sheet.iter_rows() for c in row if c.data_type == "f"):
                own = cells.setdefault((sheet.title, cell.row - 1), [])
                own += [""] * (cell.column - len(own))
                if own[cell.column - 1] == "" and '""' not in str(cell.value):
                    own[cell.column - 1] = str(cell.value)
    except (ImportError, KeyError, OSError, ValueError, zipfile.BadZipFile) as error:
        raise SettingError(f"{path} cannot be read: {error} Save it as .xlsx or CSV.") from None
    rows = []
    for name, i in sorted(cells, key=lambda key: (list(book).index(key[0]), key[1])):
        own = cells[name, i] if any(cell != "" for cell in cells[name, i]) else []
        raw = "\t".join(re.sub(r"\s", " ", str(cell)) for cell in own)
        rows.append(Row(f"sheet {name!r}, row {i + 1}", raw, own, "\t", sheet=name))
    return rows


def hidden_in(path: Path) -> str:
    """A workbook's first formula or comment, which its rows do not show."""
    import openpyxl

    book = openpyxl.load_workbook(path) if zipfile.is_zipfile(path) else ()
    cells = (cell for sheet in book for row in sheet.iter_rows() for cell in row)
    found = (cell for cell in cells if cell.comment or cell.data_type == "f")
    return next((f"a formula or a comment, in {cell.coordinate}" for cell in found), "")
