"""Following the latent values through the torch calls that a model makes."""

from collections.abc import Callable
from typing import Any

from torch import Size, Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from bupdate.core.advice import explain_escape, users_line
from bupdate.model.execution.precision import tensors_in, writes

_LEAVING = {
    *("item", "tolist", "numpy", "__array__", "__dlpack__", "equal", "allclose"),
    *("__bool__", "__complex__", "__float__", "__format__", "__index__", "__int__"),
}
_COMPARING = {"sub", "subtract", "__sub__", "__rsub__", "div", "divide", "__truediv__", "__rdiv__"}
_TOTALS = {"sum", "mean", "nansum", "norm", "linalg_vector_norm", "linalg_norm"}


class Tracker(TorchFunctionMode):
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
        self.uses: set[str] = set()
        """The functions that were given a simulator's output, as it came."""
        self.used = WeakIdKeyDictionary()
        """The tensors that any function was given."""

    def mark(self, value: Any, is_output: bool = False) -> None:
        for tensor in tensors_in(value):
            self._derived[tensor] = is_output or self._derived.get(tensor, False)

    def derived(self, value: Any) -> bool:
        return any(tensor in self._derived for tensor in tensors_in(value))

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = getattr(func, "__name__", "")
        result = func(*args, **(kwargs or {}))
        if not self.derived((args, kwargs)):
            return result
        self.used.update((tensor, True) for tensor in tensors_in((args, kwargs)))
        if isinstance(result, Tensor | tuple) and not isinstance(result, Size):
            self.uses |= {name for tensor in tensors_in(args) if self._derived.get(tensor)}
        from_list = name in ("asarray", "new_tensor") and not self._has_tensor(args)
        if name in _LEAVING or from_list or (writes(name) and not self.derived(args[0])):
            self.escape = self.escape or explain_escape(name)
        if isinstance(result, Tensor):
            self._follow_pairs(name, [*tensors_in(args)], result)
        # Broadcasting returns its arguments in order, and constants stay constants.
        self.mark(
            [new for old, new in zip(tensors_in(args), result) if self.derived(old)]
            if name == "broadcast_tensors"
            else result
        )
        if name == "broadcast_tensors":
            for old, new in zip(tensors_in(args), result):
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
