"""Double precision for a model's tensors, in its own thread: torch's default dtype is global."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

_NARROW = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_OF_FLOATS = {"zeros", "ones", "empty", "eye", "rand", "randn", "linspace", "logspace"}
_AS_ASKED = {"__get__", "__set__", "to", "float", "cfloat", "type", "type_as", "detach"}


def in_double(func: Callable[..., Any], name: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """A call of torch, made again in double precision if it turns out to be in single."""
    if name in _OF_FLOATS or "dtype" in kwargs:
        dtype: Any = kwargs.get("dtype") or (torch.float64 if name in _OF_FLOATS else None)
        kwargs = kwargs if name in _AS_ASKED else kwargs | {"dtype": _NARROW.get(dtype, dtype)}
    try:
        result = func(*args, **kwargs)
    except RuntimeError as error:
        if not (_has_narrow((args, kwargs)) or "overflow" in str(error)):
            raise
        if writes(name):  # the target stays as it is, and the values take its precision
            target, *rest = args
            cast = each_tensor(lambda t: t.to(target.dtype) if t.is_floating_point() else t, rest)
            return func(target, *cast, **kwargs)
        return _widened(func, name, args, kwargs, torch.float64)
    first = result[0] if isinstance(result, tuple) and result else result
    if not isinstance(first, Tensor) or first.dtype not in _NARROW:
        return result
    # A copy of a view would lose what is written to it.
    if name in _AS_ASKED or writes(name) or first._base is not None:
        return result
    return _widened(func, name, args, kwargs, _NARROW[first.dtype])


def _widened(func: Callable[..., Any], name: str, args: Any, kwargs: Any, dtype: Any) -> Any:
    if name in ("tensor", "as_tensor", "asarray") or not [*tensors_in((args, kwargs))]:
        return func(*args, **kwargs | {"dtype": dtype})
    if _has_narrow((args, kwargs)):
        return func(*widen(args), **widen(kwargs))
    # Integers, or plain numbers, gave a result in the default dtype.
    if name == "where":
        return func(args[0], *(torch.as_tensor(x, dtype=dtype) for x in args[1:]), **kwargs)
    return widen(func(*(x.to(dtype) if isinstance(x, Tensor) else x for x in args), **kwargs))


def widen(value: Any) -> Any:
    """`value` with its single-precision tensors in double precision."""
    return each_tensor(lambda t: t.to(_NARROW[t.dtype]) if t.dtype in _NARROW else t, value)


def each_tensor(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value`, with the function applied to the tensors in it."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple) or type(value).__module__ == "torch.return_types":
        return type(value)([each_tensor(function, item) for item in value])
    if type(value) is dict:
        return {key: each_tensor(function, item) for key, item in value.items()}
    return value


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Distribution | Transform):
        yield from tensors_in({k: v for k, v in vars(value).items() if k != "_inv"})
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


def writes(name: str) -> bool:
    """Whether the torch function of this name changes its first argument."""
    in_place = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    return name in in_place or (name.endswith("_") and not name.endswith("__"))


def _has_narrow(value: Any) -> bool:
    return any(tensor.dtype in _NARROW for tensor in tensors_in(value))
