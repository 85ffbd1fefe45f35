"""A simulator's output: one array, or a dict or tuple of outputs. Inside bupdate it is flat."""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from bupdate.core import labelling
from bupdate.core.points import Array

Output: TypeAlias = Any

_MOST_PARTS = 20  # of a list, that are looked at for labels
_CONTAINERS: tuple[type, ...] = (dict, tuple, list)


@dataclass(frozen=True)
class Parts:
    """The shape of an output that is not one array."""

    kind: str
    """One of "dict", "tuple", "list" and "namedtuple"."""
    shapes: dict[Any, Shape]

    def __repr__(self) -> str:
        return repr(self.of(list(self.shapes.values())))

    def of(self, parts: list[Any]) -> Output:
        if self.kind == "namedtuple":
            return _named_tuple(tuple(self.shapes))(*parts)
        if self.kind == "dict":
            return dict(zip(self.shapes, parts))
        return tuple(parts) if self.kind == "tuple" else parts


Shape: TypeAlias = tuple[int, ...] | Parts


def as_output(result: Any) -> Output:
    """In float64. Parts of one shape are stacked, unless they are in a dict.

    Raises TypeError or ValueError for anything but real numbers.
    """
    if isinstance(result, Mapping):
        keys = [key.item() if isinstance(key, np.generic) else key for key in result]
        if not all(isinstance(key, str | int) for key in keys):
            raise TypeError
        return dict(zip(keys, map(as_output, result.values())))
    for part in result[:_MOST_PARTS] if isinstance(result, tuple | list) else [result]:
        labelling.note(part)
    try:
        values = np.asarray(result)
    except ValueError:  # parts of unlike shapes
        values = np.empty(0, object)
    if values.dtype == object and isinstance(result, tuple | list):
        return _parts_of(result).of([as_output(part) for part in result])
    if result is None or values.dtype.kind == "c":
        raise TypeError
    return (
        np.ma.filled(result.astype(float), np.nan) if np.ma.isMA(result) else values.astype(float)
    )


def shape_of(output: Output) -> Shape:
    if not isinstance(output, _CONTAINERS):
        return tuple(output.shape)
    parts = _parts_of(output)
    return Parts(parts.kind, {key: shape_of(_part(output, key)) for key in parts.shapes})


def arrays_in(shape: Shape, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple, tuple[int, ...]]]:
    """The keys that lead to each array, and its shape."""
    if isinstance(shape, Parts):
        for key, part in shape.shapes.items():
            yield from arrays_in(part, (*path, key))
    else:
        yield path, shape


def squeezed(shape: Shape) -> Shape:
    """Without axes of length 1, which change no value's place."""
    if isinstance(shape, Parts):
        return Parts(shape.kind, {key: squeezed(part) for key, part in shape.shapes.items()})
    return tuple(length for length in shape if length != 1)


def size_of(shape: Shape) -> int:
    return sum(math.prod(part) for _, part in arrays_in(shape))


def flattened(output: Output, shape: Shape | None = None) -> Array:
    """In the order of `shape`, for a dict's own order may differ from run to run."""
    if not isinstance(output, _CONTAINERS):
        return output.ravel()
    paths = (path for path, _ in arrays_in(shape_of(output) if shape is None else shape))
    parts: list[Output] = [functools.reduce(_part, path, output) for path in paths]
    return np.concatenate([np.empty(0), *(part.ravel() for part in parts)])


def structured(flat: Any, shape: Shape) -> Output:
    """From a (..., size) array or tensor, with those leading axes on each part."""
    if not isinstance(shape, Parts):
        return flat.reshape((*flat.shape[:-1], *shape))
    ends = np.cumsum([0, *map(size_of, shape.shapes.values())]).tolist()
    spans = zip(ends, ends[1:], shape.shapes.values())
    return shape.of([structured(flat[..., start:end], part) for start, end, part in spans])


def mapped(function: Callable[[Any], Any], output: Output) -> Output:
    """The same structure, with the function applied to each array."""
    if not isinstance(output, _CONTAINERS):
        return function(output)
    parts = _parts_of(output)
    return parts.of([mapped(function, _part(output, key)) for key in parts.shapes])


def named(label: str, flat: Array, shape: Shape, bare: bool) -> dict[str, Array]:
    """Each array as "label.key", or as "key" if that may stand `bare`."""
    output = structured(flat, shape)
    return {
        ".".join(
            map(str, path if bare and path and isinstance(path[0], str) else (label, *path))
        ): (functools.reduce(_part, path, output))
        for path, _ in arrays_in(shape)
    }


def _parts_of(output: Any) -> Parts:
    """Its kind and keys alone."""
    if isinstance(output, dict):
        return Parts("dict", dict.fromkeys(output, ()))
    if hasattr(output, "_fields"):
        return Parts("namedtuple", dict.fromkeys(output._fields, ()))
    kind = "tuple" if isinstance(output, tuple) else "list"
    return Parts(kind, dict.fromkeys(range(len(output)), ()))


def _part(output: Any, key: Any) -> Any:
    return getattr(output, key) if hasattr(output, "_fields") else output[key]


@functools.cache
def _named_tuple(fields: tuple[str, ...]) -> Any:
    """It is pickled by its fields, for it has no name that a worker could import."""
    members = {"__reduce__": lambda self: (_rebuilt, (fields, tuple(self)))}
    return type("Outputs", (collections.namedtuple("Outputs", fields),), members)


def _rebuilt(fields: tuple[str, ...], parts: tuple[Any, ...]) -> Any:
    return _named_tuple(fields)(*parts)
