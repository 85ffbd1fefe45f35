"""Checks of settings, made when they are set."""

import math
from collections.abc import Collection
from numbers import Integral, Real

from bupdate.core.errors import SettingError


def whole(name: str, value: object, least: int = 1, *, optional: bool = False) -> None:
    """Refuse anything but a whole number of at least `least`, or None if `optional`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SettingError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def between(
    name: str, value: object, low: float = 0, high: float = math.inf, *, optional: bool = False
) -> None:
    """Refuse anything but a number strictly between the bounds, or None if `optional`."""
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise SettingError(f"{name} must be a number between {low} and {high}, not {value!r}.")


def names(name: str, value: object) -> tuple[str, ...]:
    """One name, or several, or None."""
    given = () if value is None else (value,) if isinstance(value, str) else value
    if not isinstance(given, Collection) or not all(isinstance(item, str) for item in given):
        raise SettingError(f"{name} must be a list of sites' names, not {value!r}.")
    return tuple(dict.fromkeys(given))


def one_of(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse anything but one of `choices`."""
    if value not in list(choices):
        listed = ", ".join(map(repr, choices))
        raise SettingError(f"{name} must be one of {listed}, not {value!r}.")
