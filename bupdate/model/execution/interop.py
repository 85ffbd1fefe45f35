"""NumPy arrays, pandas objects and lists, in the places where torch and Pyro want tensors."""

import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.model.execution.precision import each_tensor
from bupdate.model.priors.conversion import as_real, as_tensor, is_data

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")
_OPERATORS = [f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")]
_OPERATORS += ["__iadd__", "__isub__", "__imul__", "__itruediv__"]
_OPERATORS += ["__lt__", "__le__", "__gt__", "__ge__"]
_UFUNCS: dict[Any, Callable[..., Tensor]] = {
    np.power: torch.pow,
    np.matmul: operator.matmul,
    **{
        getattr(np, name): getattr(torch, name)
        for names in (
            ("add", "subtract", "multiply", "divide", "negative", "absolute", "square", "sqrt"),
            ("exp", "expm1", "log", "log10", "log2", "log1p", "maximum", "minimum", "hypot"),
            ("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2", "sinh", "cosh", "tanh"),
            ("less", "less_equal", "greater", "greater_equal", "bitwise_and", "bitwise_or"),
        )
        for name in names
    },
}
_REDUCTIONS: dict[Any, Callable[..., Tensor]] = {
    np.sum: torch.sum,
    np.mean: torch.mean,
    np.max: torch.amax,
    np.min: torch.amin,
}


on_mixing: ContextVar[Callable[[], object]] = ContextVar("on_mixing", default=int)
"""It is called whenever such data meet a tensor or a distribution."""


class MixingTensor(Tensor):
    """Its arithmetic takes such data, and NumPy's functions take it.

    torch refuses these before any mode is asked, so only a subclass can let them pass.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves the operation to us

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        on_mixing.get()()
        if method == "__call__" and ufunc in _UFUNCS and not options:
            return _UFUNCS[ufunc](*(as_tensor(as_real(value)) for value in inputs))
        arrays = [np.asarray(value) if isinstance(value, Tensor) else value for value in inputs]
        result = getattr(ufunc, method)(*arrays, **options)
        return result if "out" in options or isinstance(result, tuple) else torch.as_tensor(result)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _REDUCTIONS and len(args) == 1 and kwargs.keys() <= {"axis"}:
            on_mixing.get()()
            axis = kwargs.get("axis")
            return _REDUCTIONS[function](self, () if axis is None else axis)
        return getattr(function, "_implementation", function)(*args, **kwargs)


def _taking_data(original: Callable[[Tensor, Any], Any]) -> Callable[[Tensor, Any], Any]:
    @functools.wraps(original)
    def operate(self: Tensor, other: Any) -> Any:
        # An integer tensor times a list is Python's repetition.
        if is_data(other) and (self.is_floating_point() or not isinstance(other, list)):
            on_mixing.get()()
            other = as_real(other)
        return original(self, other)

    return operate


for _name in _OPERATORS:
    setattr(MixingTensor, _name, _taking_data(getattr(Tensor, _name)))


def mixable(value: Any) -> Any:
    """`value`, with each plain tensor in it seen as a `MixingTensor`."""
    return each_tensor(lambda t: t.as_subclass(MixingTensor) if type(t) is Tensor else t, value)


def as_parameters(kind: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A distribution's arguments, as tensors. A user's own class may well expect arrays."""
    has_data = any(is_data(v) or type(v) is tuple for v in (*args, *kwargs.values()))
    if not (has_data and kind.__module__.startswith(("pyro.", "bupdate."))):
        return args, kwargs

    def converted(name: str, value: Any) -> Any:
        if name.endswith(("shape", "dims", "transforms")):
            return value
        return as_real(list(value) if type(value) is tuple else value)

    on_mixing.get()()
    names = [*kind.__signature__.parameters, *[""] * len(args)]
    return [*map(converted, names, args)], {k: converted(k, v) for k, v in kwargs.items()}
