"""The labels and units that pandas, xarray and pint objects lose when they become arrays.

Arrays are matched by position. So what they lost is noted, to refuse a match that it contradicts.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

_LONGEST = 10_000  # an axis; a longer one is a record in time

_noting: ContextVar[Labelling | None] = ContextVar("noting", default=None)


@dataclass
class Labelling:
    orders: set[tuple[Any, ...]] = field(default_factory=set)
    """The labels along each axis, and the names of an array's axes."""
    units: dict[str, Any] = field(default_factory=dict)
    """Each by its name, with a quantity of one such unit if it can be converted."""

    def __bool__(self) -> bool:
        return bool(self.orders or self.units)

    def __reduce__(self) -> tuple[Any, ...]:
        return Labelling, (self.orders, dict.fromkeys(self.units))

    def other_order(self, other: Labelling) -> tuple[list[Any], list[Any]] | None:
        """One of its own and one of the other's, that have some label in different places."""
        pairs = ((a, b) for a in self.orders for b in other.orders - self.orders if _clash(a, b))
        return next((([*a][:12], [*b][:12]) for a, b in pairs), None)

    def other_unit(self, other: Labelling) -> tuple[str, str] | None:
        """One of its own and one of the other's, that measure the same thing differently."""
        for theirs in other.units.keys() - self.units.keys():
            for name, one in self.units.items():
                with suppress(Exception):  # they measure other things
                    if name not in other.units and (one is None or _factor(one, theirs) != 1):
                        return name, theirs
        return None


@contextmanager
def noting() -> Iterator[Labelling]:
    token = _noting.set(found := Labelling())
    try:
        yield found
    finally:
        _noting.reset(token)


def note(value: Any) -> None:
    """Of something that is about to become an array."""
    if (found := _noting.get()) is None or not hasattr(value, "__array__"):
        return
    axes = [*value.axes] if hasattr(value, "iloc") else []
    if hasattr(value, "coords") and hasattr(value, "dims"):
        axes = [value.dims, *(value.indexes[dim] for dim in value.dims if dim in value.indexes)]
        found.units |= {str(value.attrs["units"]): None} if "units" in value.attrs else {}
        value = value.data
    for axis in (tuple(axis) for axis in axes if 1 < len(axis) <= _LONGEST):
        if set(axis) not in ({*range(len(axis))}, {f"dim_{i}" for i in range(len(axis))}):
            found.orders.add(axis)  # a default numbering says nothing
    if hasattr(value, "to") and not hasattr(value, "iloc"):
        unit = getattr(value, "units", getattr(value, "unit", None))
        found.units |= {} if unit is None else {str(unit): 1.0 * unit**1 if _scales(unit) else None}


def _scales(unit: Any) -> bool:
    """A unit with an offset, such as pint's Celsius, does not."""
    with suppress(Exception):
        return (1.0 * unit**1) is not None
    return False


def _factor(one: Any, unit: str) -> float:
    converted = one.to(unit)
    return round(float(getattr(converted, "magnitude", getattr(converted, "value", 0))), 12)


def _clash(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    """Numbers that only overlap may be times, counted from another start."""
    shared = {label for label in set(one) & set(other) if isinstance(label, str)}
    if len(one) != len(other) or not (shared or set(one) == set(other)):
        return False
    return any(a != b and (not shared or a in shared or b in shared) for a, b in zip(one, other))
