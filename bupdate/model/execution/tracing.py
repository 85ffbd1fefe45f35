"""Tracing a batched execution of a model into a flat list of tensor operations.

A sampler executes the model thousands of times on batches of one size. Under `torch.vmap` the
operations cannot depend on the values, so they are recorded once and then repeated without Pyro.
What does not depend on the points is computed once, and what the answer does not read is left out.

`torch.fx` does the same, but it patches `torch.nn.Module` for every thread while it traces.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from bupdate.core.host import restoring
from bupdate.model.execution.precision import each_tensor, tensors_in

_UNTRACED_CALLS = 1  # of one size, for most sizes that come once never come again

Function = Callable[[Sequence[Tensor]], Tensor]
Arguments = Callable[[int], Tensor]
"""Gives an argument by its number, so that only those that are read are computed."""


class _Slot(NamedTuple):
    """Stands for a tensor that depends on the arguments."""

    number: int


class _Slots:
    """Finds a tensor by its identity, or else by its memory, which a subclass's copy shares."""

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        self._slots: dict[Hashable, _Slot] = {}
        self._count = 0
        for argument in arguments:
            self.add(argument)

    def add(self, tensor: Tensor) -> _Slot:
        slot, self._count = _Slot(self._count), self._count + 1
        self._slots |= dict.fromkeys([id(tensor), self._layout(tensor)], slot)
        return slot

    def find(self, tensor: Tensor) -> _Slot | None:
        return self._slots.get(id(tensor), self._slots.get(self._layout(tensor)))

    @staticmethod
    def _layout(tensor: Tensor) -> Hashable:
        return (
            *_memory(tensor),
            tensor.storage_offset(),
            tensor.shape,
            tensor.stride(),
            tensor.dtype,
        )


class _Operation(NamedTuple):
    function: Any
    args: Any
    kwargs: dict[str, Any]
    result: Any

    @property
    def written(self) -> list[Tensor]:
        """The tensors that it changes in place."""
        schema = self.function._schema
        given = dict(zip((argument.name for argument in schema.arguments), self.args)) | self.kwargs
        writes = (a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write)
        return [*tensors_in([given.get(name) for name in writes])]


class _Recorder:
    """A dispatch mode, which sees the operations that `torch.vmap` has batched."""

    def __init__(self) -> None:
        self.operations: list[_Operation] = []

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **kwargs or {})
        self.operations.append(_Operation(function, args, kwargs or {}, result))
        return result

    def record(self, function: Function, arguments: Sequence[Tensor]) -> Tensor:
        stack: Any = torch._C
        depth = stack._len_torch_dispatch_stack()

        def recording() -> Tensor:
            stack._push_on_torch_dispatch_stack(self)
            return function(arguments)

        def stop() -> None:
            while stack._len_torch_dispatch_stack() > depth:
                stack._pop_torch_dispatch_stack(None)

        return restoring(recording, stop)


@dataclass(frozen=True)
class Trace:
    read: tuple[int, ...]
    """The numbers of the arguments that the answer depends on. They are also their slots."""
    operations: tuple[_Operation, ...]
    """With slots in place of the tensors that vary."""
    answer: Any

    @classmethod
    def of(cls, function: Function, arguments: Sequence[Tensor]) -> Trace:
        answer = (recorder := _Recorder()).record(function, arguments)
        needed = _needed(_varying(recorder.operations, arguments), answer)
        slots, used, operations = _Slots(arguments), set[Any](), []

        def reading(tensor: Tensor) -> Any:
            if (slot := slots.find(tensor)) is None:
                return tensor
            used.add(slot)
            return slot

        for operation in needed:
            args, kwargs = each_tensor(reading, (operation.args, operation.kwargs))
            results = [slots.add(tensor).number for tensor in tensors_in(operation.result)]
            operations.append(_Operation(operation.function, args, kwargs, results))
        last = reading(answer)
        read = (number for number in range(len(arguments)) if _Slot(number) in used)
        return cls(tuple(read), tuple(operations), last)

    def __call__(self, argument: Arguments) -> Tensor:
        values = {number: argument(number) for number in self.read}

        def filled(given: Any) -> Any:
            if type(given) is _Slot:
                return values[given.number]
            return [*map(filled, given)] if type(given) in (list, tuple) else given

        for function, args, kwargs, slots in self.operations:
            result = function(*map(filled, args), **{k: filled(v) for k, v in kwargs.items()})
            values.update(zip(slots, tensors_in(result)))
        return filled(self.answer)


def _memory(value: Any) -> set[int]:
    """Name the memory behind some tensors, which a view shares with its base."""
    return {tensor.untyped_storage()._cdata for tensor in tensors_in(value)}


def _varying(operations: list[_Operation], arguments: Sequence[Tensor]) -> list[_Operation]:
    """Keep the operations that touch the arguments, or memory that is later written to."""
    varying = _memory([*arguments, *(operation.written for operation in operations)])
    kept = []
    for operation in operations:
        if varying & _memory((operation.args, operation.kwargs, operation.result)):
            if not _memory(operation.result):
                raise ValueError(f"{operation.function} takes a value out of torch.")
            varying |= _memory(operation.result)
            kept.append(operation)
    return kept


def _needed(operations: list[_Operation], answer: Tensor) -> list[_Operation]:
    """Keep the operations on which the answer depends."""
    needed, kept = _memory(answer), []
    for operation in reversed(operations):
        if needed & _memory((operation.result, operation.written)):
            needed |= _memory((operation.args, operation.kwargs))
            kept.append(operation)
    return kept[::-1]


def traced_size(rows: int) -> int:
    """Round a batch up to one of four sizes in each doubling, so that the sizes come again."""
    unit = 2 ** max(rows.bit_length() - 3, 0)
    return -(-rows // unit) * unit


class Traces:
    """The traces of one model. Each is used only after it has given the right answer at points
    other than those at which it was recorded."""

    def __init__(self) -> None:
        self._calls: dict[Hashable, int] = {}
        self._unchecked: dict[Hashable, tuple[Trace, Tensor]] = {}
        self._checked: dict[Hashable, Trace] = {}

    def call(self, key: Hashable, function: Function, argument: Arguments, count: int) -> Tensor:
        """Call a function of `count` arguments. The `key` names it, and the arguments' shapes."""
        if trace := self._checked.get(key):
            return trace(argument)
        arguments = [argument(number) for number in range(count)]
        answer = function(arguments)
        self._calls[key] = calls = self._calls.get(key, 0) + 1
        try:
            if calls == _UNTRACED_CALLS + 1:
                copies = [own.clone() for own in arguments]
                self._unchecked[key] = Trace.of(function, copies), answer.detach()
            elif key in self._unchecked and not _same(answer, self._unchecked[key][1]):
                trace = self._unchecked.pop(key)[0]
                if _agree(trace(arguments.__getitem__), answer, arguments):
                    self._checked[key] = trace
        except Exception:  # the model is then executed as it stands
            self._unchecked.pop(key, None)
        return answer


def _agree(traced: Tensor, executed: Tensor, arguments: Sequence[Tensor]) -> bool:
    """Compare two answers, and their gradients if they have any."""
    found = []
    for answer in (traced, executed):
        gradients: Sequence[Any] = ()
        if executed.requires_grad:
            varied = [own for own in arguments if own.requires_grad]
            gradients = torch.autograd.grad(
                answer.sum(), varied, None, True, materialize_grads=True
            )
        found.append([answer, *gradients])
    return all(map(_same, *found))


def _same(one: Tensor, other: Tensor) -> bool:
    return one.shape == other.shape and torch.allclose(one, other, 1e-12, 0, equal_nan=True)
