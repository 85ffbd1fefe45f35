"""Watching and adjusting the torch calls that a model makes."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from bupdate.model.advice import explain_escape, users_line
from bupdate.model.interop import as_tensor, is_data

_LEAVING = {
    *("item", "tolist", "numpy", "__array__", "__dlpack__", "equal", "allclose"),
    *("__bool__", "__complex__", "__float__", "__format__", "__index__", "__int__"),
}
_COMPARING = {"sub", "subtract", "__sub__", "__rsub__", "div", "divide", "__truediv__", "__rdiv__"}
_TOTALS = {"sum", "mean", "nansum", "norm", "linalg_vector_norm", "linalg_norm"}
_NARROW = {torch.float32: torch.float64, torch.complex64: torch.complex128}


class Accommodating(TorchFunctionMode):
    """Lets two common habits pass, for some microseconds a call.

    Float32 tensors that a model closes over are widened, so that they mix with ours; and
    `torch.tensor([a, b])` is read as a stack, which can be batched.
    """

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__getitem__" and isinstance(args[1], str):
            raise TypeError(f"This is one array, and has no part named {args[1]!r}.")
        if _takes_pandas(name, args):
            place = int(name == "__getitem__")
            args = (*args[:place], as_tensor(args[place]), *args[place + 1 :])
            func = torch.as_tensor if name == "tensor" else func
        if _gathers(name, args):
            return _stack(args[0]).to((kwargs or {}).get("dtype") or torch.float64)
        if name not in ("__get__", "__set__", "to", "type_as") and not _writes(name):
            args, kwargs = widen(args), widen(kwargs)
        return func(*args, **(kwargs or {}))


class Tracker(Accommodating):
    """Follows which tensors derive from latent sites, and notices when one leaves torch.

    This tells, from a single execution, whether priors depend on each other and whether the
    model can be batched. Trying either would cost further runs.
    """

    def __init__(self) -> None:
        super().__init__()
        self._derived = WeakIdKeyDictionary()
        self.escape: str | None = None
        """How a latent value was first taken where it cannot be followed."""
        self._pairs = WeakIdKeyDictionary()
        self.summed_pairs: str | None = None
        """Where a column met a row, if the misfits of all those pairs were then added up."""
        self.needs_accommodating = False

    def mark(self, value: Any) -> None:
        for tensor in _tensors(value):
            self._derived[tensor] = True

    def derived(self, value: Any) -> bool:
        return any(tensor in self._derived for tensor in _tensors(value))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        narrow = any(t.dtype in _NARROW for t in _tensors((args, kwargs)))
        self.needs_accommodating |= narrow or _gathers(name, args) or _takes_pandas(name, args)
        result = super().__torch_function__(func, types, args, kwargs)
        if not self.derived((args, kwargs)):
            return result
        from_list = name in ("asarray", "new_tensor") and not self._has_tensor(args)
        if name in _LEAVING or from_list or (_writes(name) and not self.derived(args[0])):
            self.escape = self.escape or explain_escape(name)
        if isinstance(result, Tensor):
            self._follow_pairs(name, [*_tensors(args)], result)
        # Broadcasting returns its arguments in order, and constants stay constants.
        self.mark(
            [new for old, new in zip(_tensors(args), result) if self.derived(old)]
            if name == "broadcast_tensors"
            else result
        )
        if name == "broadcast_tensors":
            for old, new in zip(_tensors(args), result):
                self._follow_pairs(name, [old], new)
        return result

    def _follow_pairs(self, name: str, given: list[Tensor], result: Tensor) -> None:
        """A minimum over the pairs, as in matching modes, is no slip. Their total is."""
        if name in _COMPARING and len(given) == 2 and sum(map(self.derived, given)) == 1:
            size = given[0].numel()
            if 1 < size == given[1].numel() and result.shape == (size, size):
                shapes = " and ".join(str(tuple(t.shape)) for t in given)
                self._pairs[result] = f"shapes {shapes} meet at {users_line()}"
        for source in (t for t in given if t in self._pairs):
            if result.shape == source.shape:
                self._pairs[result] = self._pairs[source]
            elif name in _TOTALS and not result.ndim:
                self.summed_pairs = self.summed_pairs or self._pairs[source]

    def _has_tensor(self, args: Any) -> bool:
        return any(isinstance(arg, Tensor) and arg in self._derived for arg in args)


class BatchedDraws(TorchFunctionMode):
    """Lets `torch.vmap` through distributions that draw by filling an empty tensor in place."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if getattr(func, "__name__", "") in ("normal_", "uniform_", "exponential_", "cauchy_"):
            args = (torch.rand(args[0].shape), *args[1:])
        return func(*args, **(kwargs or {}))


def widen(value: Any) -> Any:
    """`value` with its single-precision tensors in double precision."""
    if isinstance(value, Tensor):
        return value.to(_NARROW[value.dtype]) if value.dtype in _NARROW else value
    if type(value) in (list, tuple):
        return type(value)(map(widen, value))
    if type(value) is dict:
        return {key: widen(item) for key, item in value.items()}
    return value


def _takes_pandas(name: str, args: Any) -> bool:
    """torch would read a Series by its labels, and a DataFrame not at all."""
    given = args[1:2] if name == "__getitem__" else args[:1] * (name in ("tensor", "as_tensor"))
    return any(is_data(value) and hasattr(value, "iloc") for value in given)


def _gathers(name: str, args: Any) -> bool:
    """Whether this call builds a tensor out of floating-point tensors."""
    if name not in ("tensor", "as_tensor") or not args:
        return False
    if name == "as_tensor" and isinstance(args[0], Tensor):
        return False
    return any(tensor.is_floating_point() for tensor in _tensors(args[0]))


def _stack(value: Any) -> Tensor:
    if not isinstance(value, list | tuple):
        return torch.as_tensor(value).to(torch.float64, copy=True)
    # Like torch, take a tensor of one element in a list as a number.
    parts = [_stack(item) for item in value]
    single = [isinstance(item, Tensor) and item.numel() == 1 for item in value]
    return torch.stack([part.reshape(()) if one else part for part, one in zip(parts, single)])


def _writes(name: str) -> bool:
    in_place = ("__setitem__", "__iadd__", "__isub__", "__imul__", "__itruediv__")
    return name in in_place or (name.endswith("_") and not name.endswith("__"))


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Distribution | Transform):
        yield from _tensors({k: v for k, v in vars(value).items() if k != "_inv"})
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _tensors(item)
