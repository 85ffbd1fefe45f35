"""The labels and units that pandas, xarray and pint objects lose when they become arrays.

Arrays are matched by position. So what they lost is noted, to refuse a match that it contradicts.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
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
    found.orders |= {tuple(axis) for axis in axes if 1 < len(axis) <= _LONGEST}
    if hasattr(value, "to") and not hasattr(value, "iloc"):
        unit = getattr(value, "units", getattr(value, "unit", None))
        if unit is not None:  # a Quantity is made by its class, for a Celsius cannot be multiplied
            with suppress(Exception):
                found.units[str(unit)] = type(value)(1.0, unit)


def _factor(one: Any, unit: str) -> float:
    converted = one.to(unit)
    return round(float(getattr(converted, "magnitude", getattr(converted, "value", 0))), 12)


def is_numbering(order: Collection[Any]) -> bool:
    """It may be only what pandas or xarray gives by default, and then means nothing."""
    return set(order) in ({*range(len(order))}, {f"dim_{i}" for i in range(len(order))})


def _clash(one: tuple[Any, ...], other: tuple[Any, ...]) -> bool:
    """Numbers that only overlap may be times from another start, so their order alone counts."""
    first, second = ([str(label).strip().casefold() for label in own] for own in (one, other))
    shared = set(first) & set(second)
    if len(first) != len(second):
        return False
    if all(isinstance(label, str) for label in (*one, *other)):
        return any(a != b and (a in shared or b in shared) for a, b in zip(first, second))
    return [a for a in first if a in shared] != [b for b in second if b in shared]
