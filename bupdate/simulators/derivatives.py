"""A simulator's own derivatives: for each argument, an entry with the structure of the output."""

import functools
import operator
import reprlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bupdate.core.errors import ModelError, SettingError
from bupdate.core.outputs import (
    Output,
    Shape,
    arrays_in,
    as_output,
    flattened,
    mapped,
    shape_of,
    squeezed,
)
from bupdate.core.points import Array

Derivatives = dict[str, Output]


class Given(NamedTuple):
    """All that a run gave."""

    output: Output
    derivatives: Derivatives | None = None

    def row(self, index: int) -> "Given":
        """Of a batch."""
        pick = functools.partial(mapped, operator.itemgetter(index))
        return Given(pick(self.output), self.derivatives and pick(self.derivatives))


def unpaired(result: Any, source: str, proven: bool) -> tuple[Any, Any]:
    """The outputs, and the derivatives or None. A run that has failed need give no pair."""
    pair = isinstance(result, tuple | list) and len(result) == 2
    if pair and isinstance(result[1], Mapping | None):
        return result[0], result[1]
    is_nan = isinstance(result, float | np.ndarray) and np.isnan(result).all()
    if proven or is_nan:
        return result, None
    raise ModelError(
        f"{source} has derivatives=True, and returned {reprlib.repr(result)}. It must return "
        '`outputs, {"k": d outputs / d k}`, with an entry for each argument that varies.'
    )


def conformed(
    entries: Mapping[Any, Any] | None, output: Output, arguments: Mapping[str, Any], batch: int = 0
) -> Derivatives | None:
    """By the arguments' flat names. All the shapes begin with as many `batch` axes."""
    if entries is None:
        return None
    found = {}
    for name, entry in _by_argument(entries, arguments):
        if name not in arguments:
            raise ModelError(
                f"There is a derivative by {name!r}, and the arguments are {list(arguments)}."
            )
        try:
            found[name] = as_output(_dense(entry))
        except (TypeError, ValueError):
            raise ModelError(
                f"The derivative by {name!r} is {reprlib.repr(entry)}, and not real numbers."
            ) from None
        own, shape = np.shape(arguments[name])[batch:], shape_of(found[name])
        wanted = {path: (*part, *own) for path, part in arrays_in(shape_of(output))}
        if {p: squeezed(s) for p, s in arrays_in(shape)} != {
            p: squeezed(s) for p, s in wanted.items()
        }:
            each = wanted.get((), {".".join(map(str, path)): s for path, s in wanted.items()})
            raise ModelError(
                f"The derivative by {name!r} has shape {shape}, and must have {each}: the "
                f"output's {shape_of(output)}, followed by the argument's {own}. Is it transposed?"
            )
    return found


def by_run(
    given: Any, labels: list[Any], arguments: list[dict[str, Any]], outputs: list[Output | None]
) -> list[Derivatives | None]:
    """From a list with each run's derivatives, or from one dict whose arrays have a row a run."""

    def row_of(part: Any, row: int) -> Any:
        if isinstance(part, Mapping):
            return {key: row_of(own, row) for key, own in part.items()}
        if np.isscalar(part) or len(part) != len(labels):
            raise SettingError(f"derivatives must have a row for each of the {len(labels)} runs.")
        return np.asarray(part)[row] if hasattr(part, "iloc") else part[row]

    found: list[Derivatives | None] = []
    for row, (label, own, output) in enumerate(zip(labels, arguments, outputs)):
        entries = None if given is None or output is None else row_of(given, row)
        if not isinstance(entries, Mapping | None):
            raise SettingError('derivatives must be a dict by argument, such as {"k": array}.')
        try:
            found.append(conformed(entries, output, own))
        except ModelError as error:
            raise SettingError(f"In row {label}: {error}") from None
    return found


def as_matrix(entry: Output, shape: Shape | None, size: int) -> Array:
    """(outputs, size), with the outputs in the order of `shape`."""
    return flattened(entry, shape).reshape(-1, size)


def _by_argument(
    entries: Mapping[Any, Any], arguments: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """An argument that is a dict may have its entries in a dict too."""
    for key, entry in entries.items():
        name = f"{prefix}{key}"
        if isinstance(entry, Mapping) and any(own.startswith(f"{name}.") for own in arguments):
            yield from _by_argument(entry, arguments, f"{name}.")
        else:
            yield name, entry


def _dense(entry: Any) -> Any:
    if isinstance(entry, Mapping):
        return {key: _dense(part) for key, part in entry.items()}
    if hasattr(entry, "toarray"):
        return entry.toarray()
    return entry.detach() if hasattr(entry, "detach") else entry
