"""The first execution of a model: what it declares, and whether that can be used."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.errors import ModelError
from bupdate.model.handler import Execution, ScoreError, isolated
from bupdate.model.modes import Tracker
from bupdate.model.priors import PriorMap, prior_map
from bupdate.model.simulator import Call
from bupdate.points import Array


@dataclass(frozen=True)
class Site:
    """A latent site, as the inspection met it."""

    distribution: Any
    prior: PriorMap
    dependent: bool
    """Its prior derives from earlier sites or from a simulator."""
    doubtful: bool
    """It came after a value left torch, so it may be dependent without showing it."""
    seconds: float
    """How long the model ran before reaching it."""


class Inspection(Execution):
    """Executes a model at one point, with the outputs of its first simulator calls given.

    Further calls are noted and answered with `stand_in`, so no simulator runs in here.
    """

    def __init__(
        self, coordinates: Callable[[int], Array], outputs: Sequence[Array], stand_in: Tensor
    ) -> None:
        super().__init__(self._meet_site, self._meet_call, predict=True)
        self._coordinates, self._stand_in = coordinates, stand_in
        self.outputs = outputs
        self.tracker = Tracker()
        self.u = np.empty(0)
        self.sites: dict[str, Site] = {}
        self.calls: list[Call] = []
        self.derived_arguments: list[set[str]] = []
        self.error: Exception | None = None
        self._started = time.perf_counter()

    @property
    def complete(self) -> bool:
        """Whether every simulator call had its real output."""
        return len(self.calls) <= len(self.outputs)

    def inspect(self, model: Callable[[], object]) -> "Inspection":
        """Raises what is wrong with the declarations; keeps any other error in `error`."""
        try:
            with isolated(), self.tracker:
                self.run(model)
        except Exception as error:
            if isinstance(error, ModelError) and (self.complete or type(error) is not ScoreError):
                raise
            self.error = error
        return self

    def _meet_site(self, name: str, prior: Any) -> Tensor:
        seconds = time.perf_counter() - self._started
        doubtful = self.tracker.escape is not None
        mapping = prior_map(name, prior)
        size = int(np.prod(mapping.shape))
        u = self._coordinates(len(self.u) + size)[len(self.u) :]
        self.u = np.concatenate([self.u, u])
        value = mapping.apply(torch.tensor(u).reshape(mapping.shape))
        dependent = self.tracker.derived((prior, value))
        if not dependent and not doubtful:
            _check_parameters(name, prior, value)
        self.sites[name] = Site(prior, mapping, dependent, doubtful, seconds)
        self.tracker.mark(value := value.clone())
        self._started = time.perf_counter() - seconds  # our time is not the model's
        return value

    def _meet_call(self, call: Call) -> Tensor:
        arguments = call.arguments.items()
        self.derived_arguments.append({k for k, v in arguments if self.tracker.derived(v)})
        with torch._C.DisableTorchFunction():
            self.calls.append(call.to_numpy())
        known = self.outputs[len(self.calls) - 1] if self.complete else None
        output = self._stand_in.clone() if known is None else torch.tensor(known)
        self.tracker.mark(output)
        return output

    def _check_data(self, name: str, value: Tensor, used: Tensor | None) -> None:
        if self.tracker.derived((value, used)):
            return
        missing = ~value.isfinite() if used is None else ~value.isfinite() & used
        if missing.any():
            raise ModelError(
                f"The data of site {name!r} hold NaN or infinity, first at index "
                f"{missing.nonzero()[0].tolist()}. Drop those entries, or hide them with "
                "`.mask(data.isfinite())` on the distribution."
            )


def _check_parameters(name: str, prior: Any, value: Tensor) -> None:
    """Validation is off, so that bad values cannot end a run; a constant prior gets it here."""
    while True:
        for parameter, constraint in _constraints(prior).items():
            given = vars(prior).get(parameter)
            if given is not None and not constraint.check(given).all():
                raise ModelError(
                    f"The prior of site {name!r} has {parameter}={given.tolist()}, "
                    f"which must satisfy {constraint}."
                )
        if (prior := getattr(prior, "base_dist", None)) is None:
            break
    if not value.isfinite().all():
        raise ModelError(
            f"The prior of site {name!r} has no finite median, so it is improper. "
            "Give it finite parameters and bounds."
        )


def _constraints(prior: Any) -> dict[str, Any]:
    try:
        listed = prior.arg_constraints
    except NotImplementedError:
        return {}
    is_dependent = torch.distributions.constraints.is_dependent
    return {name: rule for name, rule in listed.items() if not is_dependent(rule)}
