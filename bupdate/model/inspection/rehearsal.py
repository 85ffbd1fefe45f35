"""A model before any of its simulators has run: enough of it to choose the first design."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pyro
import torch

from bupdate.model.execution.binding import Bound
from bupdate.model.execution.isolation import OwnMessenger, scope
from bupdate.model.inspection.discovery import allowed_points, stand_in
from bupdate.model.inspection.first_execution import Inspection
from bupdate.simulators.mark import Call, interceptor

_PARTS = (2, 3, 4)  # into which a model may unpack an output
_OPERATORS = ("add", "sub", "mul", "truediv", "pow", "matmul", "and", "or")


def rehearsal(model: Bound) -> Inspection | None:
    """Of a marked model with all that follows from its outputs left out.

    None if it cannot go on without them: it branches on one, or a prior or a call needs one.
    """
    for reading in itertools.chain([model], model.alternatives()):
        for parts in _PARTS:
            with suppress(Exception):
                hollow = _Hollow(reading, parts)
                coordinates, first = next(allowed_points(hollow))
                outputs = [np.zeros(())] * len(first.calls)
                found = Inspection(coordinates, outputs, stand_in(1.0)).inspect(hollow)
                if found.calls and found.complete and not found.error:
                    return found
    return None


class _Unknown:
    """Stands for an output. Whatever is made from it is as unknown."""

    __pandas_priority__ = 6000
    __hash__ = object.__hash__

    def __init__(self, parts: int) -> None:
        self._parts = parts

    def _same(self, *args: Any, **kwargs: Any) -> "_Unknown":
        return self

    def __getattr__(self, name: str) -> "_Unknown":
        if name.startswith("_") or name == "batch_shape":  # by which a plate knows what to expand
            raise AttributeError(name)
        return self

    def __iter__(self) -> Iterator["_Unknown"]:
        return iter([self] * self._parts)

    def __bool__(self) -> NoReturn:
        raise TypeError("The model branches on an output.")

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return _unknown_in((args, kwargs))

    __call__ = __getitem__ = __neg__ = __abs__ = __invert__ = _same
    __lt__ = __le__ = __gt__ = __ge__ = __array_ufunc__ = __array_function__ = _same


for _name in _OPERATORS:
    setattr(_Unknown, f"__{_name}__", _Unknown._same)
    setattr(_Unknown, f"__r{_name}__", _Unknown._same)


def _unknown_in(value: Any) -> _Unknown | None:
    if not isinstance(value, list | tuple | dict):
        return value if isinstance(value, _Unknown) else None
    found = map(_unknown_in, value.values() if isinstance(value, dict) else value)
    return next((item for item in found if item is not None), None)


@dataclass
class _Hollow:
    model: Bound
    parts: int

    @property
    def adoption(self) -> Any:
        return self.model.adoption

    def __call__(self) -> None:
        simulate = interceptor.get()
        assert simulate

        def answer(call: Call) -> _Unknown:
            if _unknown_in(call.arguments) is not None:
                raise TypeError("One simulator feeds another.")
            simulate(call)
            return _Unknown(self.parts)

        token = interceptor.set(answer)
        scope.get().instead = _unknown_in
        try:
            with _Skipping() as skipping:
                self.model()
        finally:
            scope.get().instead = None
            interceptor.reset(token)
        for name, deterministic in skipping.skipped.items():
            (pyro.deterministic if deterministic else pyro.factor)(name, torch.zeros(()))


class _Skipping(OwnMessenger):
    """Hides the sites that follow from an output."""

    def __init__(self) -> None:
        super().__init__()
        self.skipped: dict[str, bool] = {}

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        if _unknown_in((site["fn"], site["value"])) is not None:
            if site["value"] is None:
                raise TypeError("A prior needs an output.")
            self.skipped[site["name"]] = bool(site["infer"].get("_deterministic"))
            site["stop"] = site["done"] = True
