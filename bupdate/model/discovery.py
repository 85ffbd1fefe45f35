"""Finding one point at which a model runs, at the least cost in expensive runs."""

import functools
import inspect
import time
import traceback
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch

from bupdate.errors import ModelError, SimulatorError
from bupdate.model.inspection import Inspection
from bupdate.model.modes import widen
from bupdate.model.sharing import same
from bupdate.model.simulator import Call, Simulator
from bupdate.points import Array

_ATTEMPTS = 8
_SLIPS = (NameError, AttributeError, ImportError, TypeError)  # no other point would cure these


class Host(Protocol):
    """Whoever runs, and counts, the expensive code during the inspection."""

    @property
    def first_failure(self) -> str | None: ...

    def try_once(self, calls: Sequence[Call]) -> list[Array | None]:
        """Run simulators. None stands for a failed run."""

    def executed(self, seconds: float, failure: str | None) -> None:
        """Be told that a model with no marked simulator was executed."""


def bind(model: Any, args: Sequence[Any], kwargs: dict[str, Any] | None) -> Callable[[], object]:
    """The model with its arguments, which are checked and widened to float64."""
    if not callable(model) or isinstance(model, Simulator):
        raise ModelError(f"The model must be a Pyro function with priors and data, not {model!r}.")
    try:
        inspect.signature(model).bind(*args, **(kwargs or {}))
    except TypeError as error:
        raise ModelError(
            f"The model cannot take these arguments: {error}. Pass them after the model, "
            "or by name in model_kwargs={...}."
        ) from None
    return functools.partial(model, *widen(tuple(args)), **widen(dict(kwargs or {})))


def discover(model: Any, host: Host, limit_state: str | None) -> Inspection:
    """Inspect the model at the prior's median, or at other points if it fails there.

    It must have data, or else record the `limit_state`.
    """
    for attempt in range(_ATTEMPTS):
        found = _inspect_at(model, functools.partial(_coordinates, attempt), host, limit_state)
        if found is not None:
            return found
    raise SimulatorError(
        f"The expensive code failed at all of the first {_ATTEMPTS} points tried. "
        f"The first failure:\n{host.first_failure}"
    )


def _coordinates(attempt: int, size: int) -> Array:
    return np.random.default_rng(attempt).standard_normal(size) if attempt else np.zeros(size)


def _inspect_at(
    model: Any, coordinates: Callable[[int], Array], host: Host, limit_state: str | None
) -> Inspection | None:
    outputs: list[Array] = []
    while True:
        started = time.perf_counter()
        found = Inspection(coordinates, outputs, torch.ones((), dtype=torch.float64))
        if found.inspect(model).complete:
            break
        ready = _rehearse(model, coordinates, found, limit_state)
        results = _run_once_each(host, ready, found.derived_arguments[len(outputs) :])
        if any(result is None for result in results):
            return None
        outputs = outputs + [result for result in results if result is not None]
    if found.error is None:
        _require_sites(found, limit_state)
    elif found.calls or isinstance(found.error, _SLIPS):
        raise ModelError(f"The model raised {found.error!r}.") from found.error
    if not found.calls:
        failure = found.error and "".join(traceback.format_exception(found.error))
        host.executed(time.perf_counter() - started, failure or None)
    return None if found.error else found


def _run_once_each(host: Host, calls: list[Call], derived: list[set[str]]) -> list[Array | None]:
    """At the prior's median, specimens are all alike, and one run serves for them."""
    twins = [
        next((j for j in range(i) if derived[j] == derived[i] and same(calls[j], call)), i)
        for i, call in enumerate(calls)
    ]
    distinct = sorted(set(twins))
    made = dict(zip(distinct, host.try_once([calls[i] for i in distinct])))
    return [made[i] for i in twins]


def _rehearse(
    model: Any, coordinates: Callable[[int], Array], first: Inspection, limit_state: str | None
) -> list[Call]:
    """The calls that can run now, after looking for mistakes beyond them.

    Mistakes show only if the model gets past its simulators, so it is given stand-ins shaped
    like its data. Calls that two different stand-ins leave unchanged can run together.
    """
    data = [v for v in (*model.args, *model.keywords.values()) if hasattr(v, "shape")]
    shapes = dict.fromkeys([(), *(tuple(v.shape[-1:]) for v in data)])
    done = len(first.outputs)
    for shape in shapes:
        one, two = (
            Inspection(coordinates, first.outputs, torch.full(shape, value, dtype=torch.float64))
            for value in (1.0, 2.0)
        )
        if one.inspect(model).error is None and two.inspect(model).error is None:
            _require_sites(one, limit_state)
            pairs = zip(one.calls[done:], two.calls[done:])
            steady = [all(map(equal, a.arguments.values(), b.arguments.values())) for a, b in pairs]
            return one.calls[done : done + max(1, [*steady, False].index(False))]
    return [first.calls[done]]


def equal(a: Any, b: Any) -> bool:
    """Whether two arguments are the same, as far as can be told."""
    if isinstance(a, np.ndarray | np.number | float):
        return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")
    return a == b if isinstance(a, str | int | None) else type(a) is type(b)


def _require_sites(found: Inspection, limit_state: str | None) -> None:
    if not len(found.u):
        raise ModelError(
            "The model has no latent site, so there is nothing to update. "
            "Declare each uncertain parameter with pyro.sample(name, prior)."
        )
    if limit_state is not None:
        g = found.deterministic.get(limit_state)
        if g is None or (found.complete and np.prod(np.shape(g)) != 1):
            flaw = "missing" if g is None else f"not a scalar: its shape is {tuple(np.shape(g))}"
            raise ModelError(
                f"The limit state {limit_state!r} is {flaw}. The model's deterministic sites are "
                f"{list(found.deterministic)}. Name one with limit_state=, or record "
                f'pyro.deterministic("{limit_state}", margins.min()).'
            )
    elif not found.pointwise:
        raise ModelError(
            "The model has no observed site, so there is no likelihood. Give the data with "
            "pyro.sample(..., obs=data), pyro.condition or pyro.factor."
        )
