"""What a model needs of torch and Pyro, given to it alone: no other thread sees a change.

That is double precision; distributions that do not validate, which is slow and would refuse a
whole batch for one point; and some habits that torch would not let pass.
"""

import functools
import threading
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any, ParamSpec, TypeVar

import torch
from pyro.distributions.distribution import COERCIONS
from pyro.poutine.messenger import Messenger
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK
from torch import Tensor
from torch.overrides import TorchFunctionMode

from bupdate.core.host import restoring
from bupdate.model.execution.factors import Factors
from bupdate.model.execution.interop import as_parameters, mixable
from bupdate.model.execution.precision import in_double, tensors_in
from bupdate.model.priors.conversion import as_tensor, is_data

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_QUERIES = {"size", "dim", "numel", "__len__"}  # which are many, and give no tensor
_PYRO_LOCK = threading.RLock()  # Pyro has one stack of handlers for all threads


class Scope(TorchFunctionMode):
    """Every torch call of an isolated function passes through here, for some microseconds."""

    mixes = False
    """Arrays and pandas objects may mix with the tensors."""
    instead: Callable[[Any], Any] | None = None
    """Given a distribution's arguments, it may return something to take its place."""
    factors: Factors | None = None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name in _QUERIES:
            return func(*args, **kwargs or {})
        if name == "_is_all_true":  # how a distribution that is not Pyro's validates
            return True
        if name == "linalg_cholesky" and self.factors and len(args) == 1 and not kwargs:
            found = self.factors.of(args[0], lambda: in_double(func, name, args, {}))
            return mixable(found) if self.mixes else found
        if name == "__getitem__":
            args = args[0], _index(args[1])
        elif name in ("tensor", "as_tensor") and args:
            func, args = _building(func, args)
        result = in_double(func, name, args, kwargs or {})
        return mixable(result) if self.mixes else result


scope: ContextVar[Scope] = ContextVar("scope")


def isolated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Marks a function that executes a model, or computes with its distributions."""

    def inside(*args: Any, **kwargs: Any) -> Result:
        scope.set(own := Scope())
        COERCIONS.append(_distribution)
        with own:
            return function(*args, **kwargs)

    @functools.wraps(function)
    def alone(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if scope.get(None):
            return function(*args, **kwargs)
        with _PYRO_LOCK:
            return restoring(lambda: copy_context().run(inside, *args, **kwargs), _undoing())

    return alone


class OwnMessenger(Messenger):
    """A handler that lets the sites of other threads pass."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.get_ident()

    def _process_message(self, site: dict[str, Any]) -> None:
        if threading.get_ident() == self._thread:
            super()._process_message(site)


def _undoing() -> Callable[[], None]:
    """Takes away our hook, and whatever an interrupt has left open from now on."""
    modes, handlers = torch._C._len_torch_function_stack(), len(_PYRO_STACK)
    plates = list(_DIM_ALLOCATOR._stack)

    def undo() -> None:
        if _distribution in COERCIONS:
            COERCIONS.remove(_distribution)
        while torch._C._len_torch_function_stack() > modes:
            torch._C._pop_torch_function_stack()
        if any(isinstance(handler, OwnMessenger) for handler in _PYRO_STACK[handlers:]):
            del _PYRO_STACK[handlers:]
        if len(_PYRO_STACK) == handlers:
            _DIM_ALLOCATOR._stack[:] = plates

    return undo


def _distribution(kind: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Pyro's hook on making a distribution. It does nothing outside an isolated function."""
    if (own := scope.get(None)) is None:
        return None
    if own.instead and (other := own.instead((args, kwargs))) is not None:
        return other
    if own.mixes:
        args, kwargs = as_parameters(kind, args, kwargs)
    if isinstance(made := kind.__new__(kind, *args, **kwargs), kind):
        # Falsy, yet not the False of a distribution that was made with validate_args=False.
        vars(made)["_validate_args"] = 0
        made.__init__(*args, **kwargs)
    return made


def _index(index: Any) -> Any:
    if isinstance(index, str):
        raise TypeError(f"This is one array, and has no part named {index!r}.")
    return as_tensor(index) if _is_pandas(index) else index


def _building(func: Callable[..., Any], args: Any) -> tuple[Callable[..., Any], Any]:
    """`torch.tensor([a, b])` is read as a stack, which can be batched."""
    given, *rest = args
    if _is_pandas(given):  # torch would read a Series by its labels, and a DataFrame not at all
        return torch.as_tensor, (as_tensor(given), *rest)
    shared = func is torch.as_tensor and isinstance(given, Tensor)
    if not shared and any(tensor.is_floating_point() for tensor in tensors_in(given)):
        return lambda **options: _stack(given).to(options.get("dtype") or torch.float64), ()
    return func, args


def _stack(value: Any) -> Tensor:
    if not isinstance(value, list | tuple):
        return torch.as_tensor(value, dtype=torch.float64).clone()
    # Like torch, take a tensor of one element in a list as a number.
    parts = [_stack(item) for item in value]
    single = [isinstance(item, Tensor) and item.numel() == 1 for item in value]
    return torch.stack([part.reshape(()) if one else part for part, one in zip(parts, single)])


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and is_data(value)
