"""A model together with its arguments."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from types import CellType, FunctionType
from typing import Any

import pandas as pd

from bupdate.core.errors import ModelError
from bupdate.model.execution.adoption import Adopting, Adoption
from bupdate.model.execution.factors import Factors
from bupdate.model.execution.interop import mixable, on_mixing, with_every_tensor
from bupdate.model.execution.isolation import scope
from bupdate.model.execution.precision import widen
from bupdate.model.priors.conversion import as_tensor, is_data
from bupdate.simulators.mark import Simulator

_REFUSED = re.compile(
    "unsupported operand|not supported between|Concatenation operation|Cannot interpret 'torch"
    "|only integer tensors|multiply sequence|can only concatenate|Unable to coerce"
)
"""How torch, NumPy, pandas and Python refuse arithmetic between data and a plain tensor."""


@dataclass
class Bound:
    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    mixes: bool = True
    """Arrays and pandas objects may mix with its tensors."""
    everywhere: bool = False
    """Even with those that it has not made itself."""
    has_mixed: bool = False
    was_refused: bool = False
    adoption: Adoption | None = None
    """It is there in a forward analysis, even if that has no posterior."""
    most_parameters: float = float("inf")
    factors: Factors = field(default_factory=Factors, compare=False)

    def __call__(self) -> None:
        """From an isolated function."""
        own = scope.get()
        own.mixes, own.factors = self.mixes, self.factors
        on_mixing.set(self._note_mixing)
        args, kwargs = mixable((self.args, self.kwargs)) if self.mixes else (self.args, self.kwargs)
        call = functools.partial(self.function, *args, **kwargs)
        try:
            with Adopting(self.adoption) if self.adoption else nullcontext():
                with_every_tensor(call) if self.everywhere else call()
        except (TypeError, ValueError) as error:
            self.was_refused |= bool(_REFUSED.search(str(error)))
            raise
        finally:
            own.mixes = False

    def alternatives(self) -> Iterator[Bound]:
        """Other readings of a model that has raised.

        One has tensors for all its data. One is plain Python, for code that counts on a Series
        less a tensor being a Series. In the last, data mix with every tensor.
        """
        changes: list[Any] = []

        def convert(value: Any) -> Any:
            if type(value) is dict:
                known = len(changes)
                items = {key: convert(item) for key, item in value.items()}
                return items if len(changes) > known else value
            if is_data(value) and not isinstance(value, pd.DataFrame):
                with suppress(TypeError, ValueError, RuntimeError):
                    if (tensor := as_tensor(value)).numel():
                        changes.append(value := tensor)
            return value

        function = _with_variables(self.function, convert)
        args, kwargs = tuple(map(convert, self.args)), convert(self.kwargs)
        converted = replace(self, function=function, args=args, kwargs=kwargs, has_mixed=False)
        if changes:
            yield converted
        if self.has_mixed:
            yield replace(self, mixes=False)
        if self.was_refused:
            yield replace(self, everywhere=True, has_mixed=True)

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


def _with_variables(function: Any, convert: Callable[[Any], Any]) -> Any:
    """A copy of a plain function, in which the variables that it reads are converted."""
    if not isinstance(function, FunctionType):
        return function
    read = inspect.getclosurevars(function)
    copy = FunctionType(
        function.__code__,
        function.__globals__ | {name: convert(value) for name, value in read.globals.items()},
        argdefs=tuple(map(convert, function.__defaults__ or ())),
        closure=tuple(CellType(convert(value)) for value in read.nonlocals.values()),
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
