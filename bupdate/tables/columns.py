"""Arrays that a table spreads over several columns, such as k[0] and k[1]."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bupdate.core.errors import SettingError
from bupdate.core.points import Array

_BRACKETS = re.compile(r"(.+?)\s*[\[(]\s*(\d+(?:\s*[, ]\s*\d+)*)\s*[\])]")
_UNIT = re.compile(r"(.+?)\s*(\([^()]*\)|\[[^][]*\])")
_NUMBERED = re.compile(r"(.+?)[ _.]?(\d+)")


def spread(name: str, value: Any) -> dict[str, Any]:
    if not np.ndim(value):
        return {name: value}
    return {f"{name}[{','.join(map(str, i))}]": item for i, item in np.ndenumerate(value)}


def owner(column: str, names: Collection[str] | None) -> tuple[str, tuple[int, ...] | None]:
    """The name, among those known, that a column belongs to; and its index, if it is one entry."""
    column, folded = column.strip(), {name.casefold(): name for name in names or ()}
    if column in (names or ()) or column.casefold() in folded:
        return column if column in (names or ()) else folded[column.casefold()], None
    if found := _BRACKETS.fullmatch(column):
        return owner(found[1], names)[0], tuple(map(int, re.findall(r"\d+", found[2])))
    if (found := _UNIT.fullmatch(column)) and (bare := owner(found[1], names))[0] in (names or ()):
        return bare
    if (found := _NUMBERED.fullmatch(column)) and found[1].casefold() in folded:
        return owner(found[1], names)[0], (int(found[2]),)
    return column, None


def gathered(columns: Mapping[str, Any], names: Collection[str] | None) -> dict[str, Any]:
    """A column for each name. Entries are counted from 0 or from 1."""
    groups: dict[str, dict[Any, Sequence[Any]]] = {}
    for column, values in columns.items():
        name, index = owner(column, names)
        own = groups.setdefault(name, {})
        if index in own or len({len(i or ()) for i in (*own, index)}) > 1:
            raise SettingError(f"Column {column!r} clashes with another for {name!r}.")
        own[index] = values
    return {name: own[None] if None in own else _stacked(name, own) for name, own in groups.items()}


def numbers(value: Any, what: str) -> Array:
    """In float64, with NaN for what is missing."""
    try:
        values = np.asarray(value)
        return np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError):
        raise SettingError(f"{what} is {value!r:.80}, and must be numbers.") from None


def out_of_order(columns: Sequence[str]) -> tuple[str, str] | None:
    """Two that differ only in a number, such as f2 and f1, of which the larger stands first."""
    last: dict[tuple[str, str], tuple[int, str]] = {}
    for column in columns:
        if not _BRACKETS.fullmatch(column) and (found := re.fullmatch(r"(\D+)(\d+)(\D*)", column)):
            stem, number = (found[1].casefold(), found[3].casefold()), int(found[2])
            if number < last.get(stem, (0, ""))[0]:
                return last[stem][1], column
            last[stem] = number, column
    return None


def _stacked(name: str, entries: dict[tuple[int, ...], Sequence[Any]]) -> Array:
    places = np.array(list(entries))
    first = places.min(axis=0).clip(max=1)
    shape = places.max(axis=0) + 1 - first
    if len(places) != shape.prod():
        raise SettingError(f"Some entries of {name!r} have no column. It has {sorted(entries)}.")
    columns = [numbers(entries[index], f"Entry {index} of {name!r}") for index in sorted(entries)]
    return np.stack(columns, axis=-1).reshape(-1, *shape)
