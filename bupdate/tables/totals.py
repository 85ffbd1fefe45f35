"""Rows that sum up those above them, and are no data."""

import re
from collections.abc import Callable

import numpy as np

from bupdate.tables.cells import Row

Rule = Callable[[Row, list[Row]], bool]
"""Whether a table's last row is a total of the rest."""

_WORDS = (
    r"\W*(grand )?(min(imum)?|max(imum)?|mean|average|avg|median|totals?|sum|rms|s\.?d|std|stdev"
    r"|std\.? ?dev|standard deviation|absolute|elapsed|cpu)"
)
FOOTER = re.compile(rf"{_WORDS}\b", re.I)
_NAME = re.compile(rf"{_WORDS}\W*", re.I)
_STATISTICS = (np.sum, np.mean, np.min, np.max, np.median, np.std, lambda x: np.std(x, ddof=1))


def is_named(row: Row, rest: list[Row]) -> bool:
    return _has_the_name(row) and len(_data(rest)) > 1


def is_borne_out(row: Row, rest: list[Row]) -> bool:
    return is_named(row, rest) and _follows(row, _data(rest))


def stands_out(row: Row, rest: list[Row]) -> bool:
    """It begins as a footer does, under rows that have no labels."""
    return bool(FOOTER.match(_label(row))) and _are_counted(_data(rest))


def is_footer(row: Row, rest: list[Row]) -> bool:
    return stands_out(row, rest) or is_borne_out(row, rest)


def may_be_total(row: Row, rest: list[Row]) -> bool:
    """By its name alone, or by its numbers alone, as in another language."""
    odd = row.kinds[0] == "w" and len(rest) > 1 and _are_counted(rest)
    return (
        is_named(row, rest)
        or stands_out(row, rest)
        or (odd and _follows(row, rest, _STATISTICS[:2]))
    )


def _label(row: Row) -> str:
    return str(next((cell for cell in row.cells if cell != ""), ""))


def _has_the_name(row: Row) -> bool:
    return row.separator != "=" and bool(_NAME.fullmatch(_label(row)))


def _data(rows: list[Row]) -> list[Row]:
    return [row for row in rows if not FOOTER.match(_label(row))]


def _are_counted(rows: list[Row]) -> bool:
    return bool(rows) and all(row.kinds.lstrip("g")[:1] == "n" for row in rows)


def _follows(row: Row, rest: list[Row], statistics: tuple[Callable, ...] = _STATISTICS) -> bool:
    """Each number is the same statistic of its column, to the digits with which it is written."""
    columns = []
    for i, value in enumerate(row.values):
        above = [x for other in rest for x in other.values[i : i + 1] if x is not None]
        if value is not None and len(above) > 1:
            decimals = re.search(r"[.,](\d+)$", str(row.cells[i]))
            room = 0.51 / 10 ** len(decimals[1] if decimals else "")
            columns.append((value, above, min(room, 0.05 * abs(value)) + 1e-3 * abs(value)))
    return bool(columns) and any(
        all(abs(value - statistic(above)) <= room for value, above, room in columns)
        for statistic in statistics
    )
