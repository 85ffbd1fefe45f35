"""NumPy arrays, pandas objects and lists, in the places where torch and Pyro want tensors."""

import dis
import functools
import inspect
import operator
import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import CodeType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.host import restoring
from bupdate.model.execution.precision import each_tensor
from bupdate.model.priors.conversion import as_real, as_tensor, is_data

_ARITHMETIC = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")
_OPERATORS = [f"__{side}{name}__" for name in _ARITHMETIC for side in ("", "r")]
_OPERATORS += ["__iadd__", "__isub__", "__imul__", "__itruediv__"]
_OPERATORS += ["__lt__", "__le__", "__gt__", "__ge__"]
_PROTOCOLS = ("__array_ufunc__", "__array_function__", "__pandas_priority__")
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


on_mixing: ContextVar[Callable[[], object]] = ContextVar("on_mixing")
"""It is called whenever such data meet a tensor or a distribution."""


class MixingTensor(Tensor):
    """Its arithmetic takes such data, and NumPy's functions take it.

    torch refuses these before any mode is asked, so only a subclass can let them pass.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    __pandas_priority__ = 5000  # above a DataFrame's, so that pandas leaves the operation to us

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        on_mixing.get(int)()
        if method == "__call__" and ufunc in _UFUNCS and not options:
            return _UFUNCS[ufunc](*(as_tensor(as_real(value)) for value in inputs))
        arrays = [np.asarray(value) if isinstance(value, Tensor) else value for value in inputs]
        result = getattr(ufunc, method)(*arrays, **options)
        return result if "out" in options or isinstance(result, tuple) else torch.as_tensor(result)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if function in _REDUCTIONS and len(args) == 1 and kwargs.keys() <= {"axis"}:
            on_mixing.get(int)()
            axis = kwargs.get("axis")
            return _REDUCTIONS[function](self, () if axis is None else axis)
        if function is np.interp and len(args) == 3 and not kwargs:
            on_mixing.get(int)()
            return _interpolated(*(as_tensor(as_real(value)) * 1.0 for value in args))
        return getattr(function, "_implementation", function)(*args, **kwargs)

    # In all else it passes for a plain tensor.

    def __format__(self, style: str) -> str:
        return format(self.item() if self.ndim == 0 else self.as_subclass(Tensor), style)

    def __repr__(self) -> str:  # type: ignore[override]
        return repr(self.as_subclass(Tensor))

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.clone()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)


def _interpolated(x: Tensor, known: Tensor, values: Tensor) -> Tensor:
    """`numpy.interp`, in operations that can be batched."""
    flat = torch.minimum(torch.maximum(x.reshape(-1), known[0]), known[-1])
    after = (flat[:, None] >= known[1:-1]).sum(dim=1) + 1
    low, high, start, end = (
        own.gather(0, i) for own in (known, values) for i in (after - 1, after)
    )
    share = (flat - low) / torch.where(high > low, high - low, 1.0)
    return (start + share * (end - start)).reshape(x.shape)


def _is_extending() -> bool:
    """Python offers `list += tensor` to the tensor first, as if it were `list + tensor`."""
    frame = sys._getframe(2)
    return _operators_of(frame.f_code).get(frame.f_lasti) == "+="


@functools.lru_cache(maxsize=64)
def _operators_of(code: CodeType) -> dict[int, str]:
    return {step.offset: step.argrepr for step in dis.get_instructions(code)}


def _taking_data(name: str) -> Callable[[Tensor, Any], Any]:
    original = getattr(Tensor, name)

    @functools.wraps(original)
    def operate(self: Tensor, other: Any) -> Any:
        if isinstance(other, list) and name == "__radd__" and _is_extending():
            return NotImplemented
        # An integer tensor times a list is Python's repetition.
        if is_data(other) and (self.is_floating_point() or not isinstance(other, list)):
            on_mixing.get(int)()
            other = as_real(other)
        return original(self, other)

    return operate


for _name in _OPERATORS:
    setattr(MixingTensor, _name, _taking_data(_name))


def mixable(value: Any) -> Any:
    """`value`, with each plain tensor in it seen as a `MixingTensor`."""

    def seen(tensor: Tensor) -> Tensor:
        plain = type(tensor) is Tensor and tensor.layout is torch.strided
        return tensor.as_subclass(MixingTensor) if plain else tensor

    return each_tensor(seen, value)


class _Lent:
    """An attribute of `MixingTensor`, on `Tensor` itself. Other threads get the one it had."""

    def __init__(self, name: str) -> None:
        self._name, self.replaced = name, vars(Tensor).get(name)
        self._theirs = inspect.getattr_static(Tensor, name, None)

    def __get__(self, tensor: Any, kind: Any) -> Any:
        found = vars(MixingTensor)[self._name] if on_mixing.get(None) else self._theirs
        if found is None:
            raise AttributeError(self._name)
        return found.__get__(tensor, kind) if callable(found) else found


_LENT = {name: _Lent(name) for name in (*_OPERATORS, *_PROTOCOLS)}


def with_every_tensor(function: Callable[[], object]) -> None:
    """The last resort, for a model in which data meet a tensor that no mode has seen: one that is
    kept in an object, say. It is the only case in which `Tensor` is touched."""

    def lend() -> None:
        for name, attribute in _LENT.items():
            setattr(Tensor, name, attribute)
        function()

    def take_back() -> None:
        for name, attribute in _LENT.items():
            if attribute.replaced is not None:
                setattr(Tensor, name, attribute.replaced)
            elif name in vars(Tensor):
                delattr(Tensor, name)

    restoring(lend, take_back)


def as_parameters(kind: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """A distribution's arguments, as tensors. A user's own class may well expect arrays."""
    has_data = any(is_data(v) or type(v) is tuple for v in (*args, *kwargs.values()))
    if not (has_data and kind.__module__.startswith(("pyro.", "bupdate."))):
        return args, kwargs

    def converted(name: str, value: Any) -> Any:
        if name.endswith(("shape", "dims", "transforms")):
            return value
        return as_real(list(value) if type(value) is tuple else value)

    on_mixing.get(int)()
    names = [*kind.__signature__.parameters, *[""] * len(args)]
    return [*map(converted, names, args)], {k: converted(k, v) for k, v in kwargs.items()}
