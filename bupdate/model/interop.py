"""NumPy arrays, pandas objects and lists, in the places where torch and Pyro want tensors."""

import functools
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from pyro.distributions.distribution import COERCIONS
from torch import Tensor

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


def is_data(value: Any) -> bool:
    """Whether it is an array of some other kind than a tensor."""
    if isinstance(value, Tensor | Real | np.generic | type):
        return False
    return isinstance(value, list) or hasattr(value, "__array__")


def as_tensor(value: Any) -> Tensor:
    """Real numbers in float64, and a missing one as NaN. Raises TypeError or ValueError."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack(torch.broadcast_tensors(*(as_tensor(item) * 1.0 for item in value)))
    if np.ma.isMA(value):
        value = (
            np.ma.filled(value, False)
            if value.dtype == bool
            else np.ma.filled(value.astype(float), np.nan)
        )
    values = np.asarray(value)
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    if values.dtype.kind not in "biuf" and not all(isinstance(v, Real) for v in values.flat):
        odd = next(v for v in values.ravel().tolist() if not isinstance(v, Real))
        raise TypeError(f"{odd!r} is not a real number")
    kind = {"b": bool, "i": np.int64, "u": np.int64}.get(values.dtype.kind, float)
    return torch.tensor(np.array(values, kind, order="C"))


def as_real(value: Any) -> Any:
    """Data as a tensor of floats, or of truth values. Anything else is left as it is."""
    if is_data(value):
        with suppress(TypeError, ValueError):
            found = as_tensor(value)
            return found if found.dtype == torch.bool else found.to(torch.float64)
    return value


@contextmanager
def mixing(used: Callable[[], object]) -> Iterator[None]:
    """Inside, arithmetic and distributions take such data, and NumPy's functions take tensors.

    torch refuses these before any hook of its own is called, so its operators are replaced for
    the while. `used` is called whenever that matters.
    """
    global _used
    before, outer = {name: vars(Tensor).get(name) for name in _PATCHES}, _used
    _used = used
    COERCIONS.append(_coerce)
    for name, patch in _PATCHES.items():
        setattr(Tensor, name, patch)
    try:
        yield
    finally:
        for name, original in before.items():
            delattr(Tensor, name) if original is None else setattr(Tensor, name, original)
        COERCIONS.remove(_coerce)
        _used = outer


def _coerce(kind: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Pyro's hook on making a distribution. A user's own class may well expect arrays."""
    if not any(is_data(v) or type(v) is tuple for v in (*args, *kwargs.values())):
        return None
    if not kind.__module__.startswith(("pyro.", "bupdate.")):
        return None

    def converted(name: str, value: Any) -> Any:
        if name.endswith(("shape", "dims", "transforms")):
            return value
        return as_real(list(value) if type(value) is tuple else value)

    _used()
    names = [*kind.__signature__.parameters, *[""] * len(args)]
    return type.__call__(
        kind, *map(converted, names, args), **{k: converted(k, v) for k, v in kwargs.items()}
    )


def _operator(name: str) -> Callable[[Tensor, Any], Any]:
    original = getattr(Tensor, name)

    @functools.wraps(original)
    def taking_data(self: Tensor, other: Any) -> Any:
        # An integer tensor times a list is Python's repetition.
        if is_data(other) and (self.is_floating_point() or not isinstance(other, list)):
            _used()
            other = as_real(other)
        return original(self, other)

    return taking_data


def _array_ufunc(self: Tensor, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    _used()
    if method == "__call__" and ufunc in _UFUNCS and not options:
        return _UFUNCS[ufunc](*(as_tensor(as_real(value)) for value in inputs))
    arrays = [np.asarray(value) if isinstance(value, Tensor) else value for value in inputs]
    result = getattr(ufunc, method)(*arrays, **options)
    return result if "out" in options or isinstance(result, tuple) else torch.as_tensor(result)


def _array_function(self: Tensor, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    if function in _REDUCTIONS and len(args) == 1 and kwargs.keys() <= {"axis"}:
        _used()
        axis = kwargs.get("axis")
        return _REDUCTIONS[function](self, () if axis is None else axis)
    return getattr(function, "_implementation", function)(*args, **kwargs)


_used: Callable[[], object] = int
_PATCHES: dict[str, Any] = {
    **{name: _operator(name) for name in _OPERATORS},
    "__array_ufunc__": _array_ufunc,
    "__array_function__": _array_function,
    "__pandas_priority__": 5000,  # above a DataFrame's, so that pandas leaves the operation to us
}
