"""`@bupdate.simulator`: the mark on the expensive step of a model.

torch is imported only when a tensor is met, so that a worker which runs a NumPy simulator
starts without it.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import inspect
import reprlib
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, overload

import numpy as np

from bupdate.core import checks
from bupdate.core.errors import ModelError, SettingError, SimulatorError
from bupdate.core.numerics import HUGE
from bupdate.core.outputs import (
    Output,
    Shape,
    arrays_in,
    as_output,
    flattened,
    mapped,
    shape_of,
    squeezed,
)
from bupdate.core.points import Array
from bupdate.simulators import timed
from bupdate.simulators.derivatives import Given, conformed, unpaired
from bupdate.simulators.values import (
    digest,
    in_numpy,
    is_numeric,
    is_rectangular,
    is_tensor,
    stacked_items,
)

interceptor: ContextVar[Callable[[Call], Any] | None] = ContextVar("interceptor", default=None)
"""While bupdate executes a model, this answers in place of every simulator."""


class Simulator:
    """A function from NumPy values to arrays, whose every run is costly."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str | None = None,
        version: object = None,
        vectorized: bool = False,
        timeout: float | None = None,
        derivatives: bool = False,
    ) -> None:
        if not callable(function):
            raise SettingError(
                f"@bupdate.simulator goes on a function, not on {function!r}. "
                "Give its options by keyword: @bupdate.simulator(name=...)."
            )
        if name is not None and not (isinstance(name, str) and name):
            raise SettingError(f"A simulator's name must be a string, not {name!r}.")
        checks.one_of("vectorized", vectorized, (True, False))
        checks.one_of("derivatives", derivatives, (True, False))
        checks.between("timeout", timeout, optional=True)
        functools.update_wrapper(self, function, updated=())
        self.function = function
        self.name: str = name or getattr(function, "__name__", type(function).__name__)
        self.version, self.vectorized, self._timeout = version, vectorized, timeout
        self._derivatives = derivatives
        self._given_name, self._stoppable = self.name, timeout is not None
        self._namesakes: dict[int, Simulator] = {}
        try:
            self._signature = inspect.signature(function)
        except ValueError:  # some compiled functions have none
            self._signature = inspect.signature(lambda *args, **kwargs: None)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            bound = self._signature.bind(*args, **kwargs)
        except TypeError as error:
            raise ModelError(f"Simulator {self.name!r} was called wrongly: {error}.") from None
        call = Call.of(self, bound.arguments)
        if (intercept := interceptor.get()) is not None:
            return intercept(call)
        output = self.run([call.to_numpy()])[0].output
        tensors = [value for value in call.arguments.values() if is_tensor(value)]
        if not tensors:
            return output
        import torch

        floats = [t.dtype for t in tensors if t.is_floating_point()] or [torch.float64]
        dtype = functools.reduce(torch.promote_types, floats)
        return mapped(functools.partial(torch.tensor, dtype=dtype), output)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        """Bind like a method."""
        return self if instance is None else functools.partial(self, instance)

    def __repr__(self) -> str:
        return f"<simulator {self.name}>"

    def _numbered(self, number: int) -> Simulator:
        """Itself, as one of several different simulators that a model calls by one name."""
        if number > 1 and number not in self._namesakes:
            self._namesakes[number] = other = copy.copy(self)
            other.name, other._namesakes = f"{self.name}#{number}", {}
        return self._namesakes.get(number, self)

    def run(self, calls: Sequence[Call]) -> list[Given]:
        """Really run the function, once for all the calls if it is vectorized."""
        if not self.vectorized:
            return [self._invoke(call, call.arguments) for call in calls]
        stacked = {
            name: np.stack([call.arguments[name] for call in calls]) if is_numeric(value) else value
            for name, value in calls[0].arguments.items()
        }
        given = self._invoke(calls[0], stacked)
        shape = shape_of(given.output)
        if any(own[:1] != (len(calls),) for _, own in arrays_in(shape)):
            raise ModelError(
                f"Simulator {self.name!r} is vectorized, but returned shape {shape} "
                f"for a batch of {len(calls)}. Its result must have the batch as its first axis."
            )
        return [given.row(row) for row in range(len(calls))]

    def _invoke(self, call: Call, arguments: dict[str, Any]) -> Given:
        bound = inspect.BoundArguments(self._signature, call.nested(arguments))
        if self._timeout is None:
            result = self.function(*bound.args, **bound.kwargs)
        else:
            result = timed.call(self.function, bound.args, bound.kwargs, self._timeout)
        entries = None
        if self._derivatives:
            result, entries = unpaired(result, f"Simulator {self.name!r}", call.proven)
        try:
            output = as_output(result)
        except (TypeError, ValueError):
            kinds = (
                {k: type(v).__name__ for k, v in result.items()}
                if isinstance(result, dict)
                else None
            )
            # Once it has given numbers, this is one failed run and no mistake in the model.
            raise (SimulatorError if call.proven else ModelError)(
                f"Simulator {self.name!r} returned {kinds or reprlib.repr(result)}. It must "
                "return an array of real numbers, or a dict or tuple of them. Split complex ones "
                "into two parts. If it returns derivatives too, give it derivatives=True."
            ) from None
        if entries is None or np.isnan(flattened(output)).all():
            return Given(output)
        return Given(output, conformed(entries, output, arguments, self.vectorized))


@dataclasses.dataclass(frozen=True)
class Call:
    """A simulator and its arguments, flattened to one name a value."""

    simulator: Simulator
    arguments: dict[str, Any]
    nesting: dict[str, Any]
    """The arguments as they were passed, with each value's name in its place."""
    shape: Shape | None = None
    """That which the output must have."""
    proven: bool = False
    """The simulator has given numbers before."""
    strict: bool = True
    """An output of another shape is a failure."""
    spare: Array | bool = False
    """Which of the outputs the answer does not read, so that a run may lack them."""

    @classmethod
    def of(cls, simulator: Simulator, bound: dict[str, Any]) -> Call:
        arguments: dict[str, Any] = {}
        parameters = simulator._signature.parameters

        def flatten(name: str, value: Any) -> Any:
            kind = parameters[name].kind if name in parameters and name in bound else None
            if type(value) is dict:
                bare = kind is inspect.Parameter.VAR_KEYWORD and value is bound[name]
                prefix = "" if bare else f"{name}."
                return {key: flatten(f"{prefix}{key}", item) for key, item in value.items()}
            if type(value) in (list, tuple):
                if kind is inspect.Parameter.VAR_POSITIONAL or not is_rectangular(value):
                    return type(value)(flatten(f"{name}.{i}", v) for i, v in enumerate(value))
                value = stacked_items(value)
            arguments[name] = value
            return name

        return cls(simulator, arguments, {name: flatten(name, v) for name, v in bound.items()})

    def replace(self, arguments: dict[str, Any]) -> Call:
        given = self.arguments | arguments  # by hand, for a sampler makes millions
        return Call(self.simulator, given, self.nesting, *self.terms)

    @property
    def terms(self) -> tuple[Any, ...]:
        """The fields by which an output is judged."""
        return self.shape, self.proven, self.strict, self.spare

    def to_numpy(self) -> Call:
        return self.replace({name: in_numpy(v) for name, v in self.arguments.items()})

    def nested(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """`arguments` as the function expects them. Arrays are copied: it may write to them."""

        def fill(part: Any) -> Any:
            if isinstance(part, dict):
                return {key: fill(item) for key, item in part.items()}
            if not isinstance(part, str):
                return type(part)(map(fill, part))
            value = arguments[part]
            return value.copy() if isinstance(value, np.ndarray) else value

        return fill(self.nesting)

    def flaw(self, output: Output) -> str | None:
        if self.shape is None or not (self.strict or _fits(output, self.shape)):
            return flaw(output, None)
        return flaw(output, self.shape, self.spare)

    def flat(self, output: Output) -> Array:
        """With NaN for whatever is no number."""
        values = flattened(output, self.shape)
        return values if self.spare is False else np.where(np.abs(values) < HUGE, values, np.nan)

    @property
    def key(self) -> tuple[Any, ...]:
        """Equal for calls that are the same, within one analysis."""
        values = (
            np.asarray(v).tobytes() if is_numeric(v) else digest(v) for v in self.arguments.values()
        )
        return self.simulator.name, *self.arguments, *values

    def __str__(self) -> str:
        with np.printoptions(precision=6, threshold=8, legacy="1.25"):
            listed = ", ".join(f"{name}={value!r:.80}" for name, value in self.arguments.items())
        return f"{self.simulator.name}({listed})"


def flaw(output: Output, shape: Shape | None, spare: Array | bool = False) -> str | None:
    """Why an output makes its run a failed one, if it does."""
    if shape is not None and not _fits(output, shape):
        return (
            f"The output has shape {shape_of(output)}, and before had {shape}. If the solver "
            "chooses its own steps, interpolate to fixed ones, with numpy.interp."
        )
    if not (sizes := np.abs(flattened(output, shape))).size:
        return "The simulator returned nothing."
    if (largest := (sizes if spare is False else np.where(spare, 0, sizes)).max()) < HUGE:
        return None
    if np.isfinite(largest):
        return (
            f"The output's size, {largest:g}, is taken as a sign of failure. Return NaN for that."
        )
    return "The simulator returned NaN or infinity."


def _fits(output: Output, shape: Shape) -> bool:
    return shape == (found := shape_of(output)) or squeezed(shape) == squeezed(found)


@overload
def simulator(function: Callable[..., Any], /) -> Simulator: ...
@overload
def simulator(
    *,
    name: str | None = None,
    version: object = None,
    vectorized: bool = False,
    timeout: float | None = None,
    derivatives: bool = False,
) -> Callable[[Callable[..., Any]], Simulator]: ...
def simulator(
    function: Callable[..., Any] | None = None,
    /,
    *,
    name: str | None = None,
    version: object = None,
    vectorized: bool = False,
    timeout: float | None = None,
    derivatives: bool = False,
) -> Any:
    """Mark the expensive step of a model. Use it bare, or with options.

    The function takes NumPy float64 values and returns an array, or a dict or tuple of
    arrays. In a model it takes and returns tensors, so the model still runs under plain Pyro.

    Args:
        name: What results and run stores call it. By default, the function's name.
        version: Change this when something outside the function changes its results.
        vectorized: Each numeric argument and the result have a leading batch axis.
        timeout: Seconds after which a run is ended, and has failed. The function then runs in a
            process of its own, so it cannot change your variables.
        derivatives: It returns `outputs, {"k": d outputs / d k, ...}`, with an entry for each
            argument that varies. An entry has the structure of the outputs, and each array has the
            output's shape followed by the argument's. The model gets the outputs alone.
    """

    def mark(function: Callable[..., Any]) -> Simulator:
        return Simulator(function, name, version, vectorized, timeout, derivatives)

    return mark if function is None else mark(function)
