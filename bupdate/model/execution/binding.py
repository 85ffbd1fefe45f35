"""A model together with its arguments."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from types import CellType, FunctionType
from typing import Any

import pandas as pd

from bupdate.core.errors import ModelError
from bupdate.model.execution.interop import mixable, on_mixing
from bupdate.model.execution.isolation import scope
from bupdate.model.execution.precision import widen
from bupdate.model.priors.conversion import as_tensor, is_data
from bupdate.simulators.mark import Simulator


@dataclass
class Bound:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    mixes: bool = True
    """Arrays and pandas objects may mix with its tensors."""
    has_mixed: bool = False

    def __call__(self) -> None:
        """From an isolated function."""
        own = scope.get()
        own.mixes = self.mixes
        on_mixing.set(self._note_mixing)
        args, kwargs = mixable((self.args, self.kwargs)) if self.mixes else (self.args, self.kwargs)
        try:
            self.function(*args, **kwargs)
        finally:
            own.mixes = False

    def alternatives(self) -> Iterator[Bound]:
        """Other readings of a model that has raised.

        One has tensors for all its data. One is plain Python, for code that counts on a Series
        less a tensor being a Series.
        """
        changes: list[Any] = []
        met: dict[FunctionType, FunctionType] = {}

        def convert(value: Any) -> Any:
            home = getattr(self.function, "__globals__", None)
            if isinstance(value, FunctionType) and value.__globals__ is home and value not in met:
                met[value] = value  # the model, or a helper beside it, which may call itself
                met[value] = _with_variables(value, convert)
            if isinstance(value, FunctionType):
                return met.get(value, value)
            if type(value) is dict:
                known = len(changes)
                items = {key: convert(item) for key, item in value.items()}
                return items if len(changes) > known else value
            if is_data(value) and not isinstance(value, pd.DataFrame):
                with suppress(TypeError, ValueError, RuntimeError):
                    if (tensor := as_tensor(value)).numel():
                        changes.append(value := tensor)
            return value

        converted = Bound(convert(self.function), (*map(convert, self.args),), convert(self.kwargs))
        if changes:
            yield converted
        if self.has_mixed:
            yield replace(self, mixes=False)

    def _note_mixing(self) -> None:
        self.has_mixed = True


def bind(model: Any, args: Sequence[Any], kwargs: dict[str, Any] | None) -> Bound:
    """The arguments are checked, and widened to float64."""
    if not callable(model) or isinstance(model, Simulator):
        raise ModelError(
            f"The model must be a Pyro function with priors and data, not {model!r:.80}. Pass the "
            "function itself, and then its arguments: update(model, measured)."
        )
    try:
        inspect.signature(model).bind(*args, **(kwargs or {}))
    except TypeError as error:
        raise ModelError(
            f"The model cannot take these arguments: {error}. Pass them after the model, "
            "or by name in model_kwargs={...}."
        ) from None
    return Bound(model, widen(tuple(args)), widen(dict(kwargs or {})))


def _with_variables(function: FunctionType, convert: Callable[[Any], Any]) -> FunctionType:
    """A copy, in which the variables that it reads are converted."""
    read = inspect.getclosurevars(function)
    copy = FunctionType(
        function.__code__,
        function.__globals__ | {name: convert(value) for name, value in read.globals.items()},
        argdefs=tuple(map(convert, function.__defaults__ or ())),
        closure=tuple(CellType(convert(value)) for value in read.nonlocals.values()),
    )
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
    return copy
