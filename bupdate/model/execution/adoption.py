"""Latent sites that take a posterior's draws in the place of their priors.

Each gets a smooth map from standard normal coordinates, under which its draws are whitened. So the
model is executed and emulated as any other, and the draws are simply a set of points.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.core.numerics import leading, skew
from bupdate.core.points import Array
from bupdate.model.execution.isolation import OwnMessenger

_STRANGE = 50.0  # a fall in the log density, as at ten standard deviations
_AS_SKEWED = 0.2  # positive values are logged, unless that skews them by so much more


class Whitened(torch.distributions.Distribution):
    """Its centre is one of the draws, so that the model is inspected where it is known to work."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, draws: Array) -> None:
        super().__init__(torch.Size(draws.shape[1:]), validate_args=False)
        self.draws, values = draws, draws.reshape(len(draws), -1).astype(float)
        positive = (values > 0).min(axis=0)
        logs = np.log(np.where(positive, values, 1))
        self._logged = positive & (skew(logs) <= skew(values) + _AS_SKEWED)
        values = np.where(self._logged, logs, values)
        spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1)
        scores = (values - values.mean(axis=0)) / spread
        middle = (scores**2).sum(axis=1).argmin()
        sizes, axes = leading(scores / np.sqrt(len(scores)), scores.shape[1])
        self._centre, self._factor = values[middle], np.sqrt(sizes)[:, None] * axes * spread
        self.coordinates = np.zeros_like(values)
        """(n, size) of the draws."""
        self.coordinates[:, : len(axes)] = (scores - scores[middle]) @ axes.T / np.sqrt(sizes)

    def from_normal(self, u: Tensor) -> Tensor:
        flat = u.reshape(*u.shape[: u.ndim - len(self.batch_shape)], len(self._centre))
        centre, factor, logged = map(torch.from_numpy, (self._centre, self._factor, self._logged))
        values = centre + flat[..., : len(factor)] @ factor
        return torch.where(logged, (values * logged).exp(), values).reshape(u.shape)


@dataclass
class Adoption:
    draws: Callable[[str], Array | None] = lambda site: None
    """(n, ...) of a site, if the posterior has it."""
    offered: tuple[str, ...] = ()
    taken: dict[str, Whitened] = field(default_factory=dict)
    strange: list[str] = field(default_factory=list)
    """Sites whose draws the model's own prior all but rules out."""

    def prior_of(self, name: str, shape: tuple[int, ...], own: Any) -> Whitened | None:
        if name not in self.taken and (draws := self.draws(name)) is not None:
            if draws.shape[1:] != shape:
                raise ModelError(
                    f"Site {name!r} has shape {shape} in the model, and {draws.shape[1:]} in the "
                    "posterior. If it is another quantity, such as a new specimen, rename it."
                )
            if not np.isfinite(draws).all():
                raise ModelError(f"The posterior's draws of {name!r} are not all numbers.")
            with torch._C.DisableTorchFunction():
                self.taken[name] = Whitened(draws)
                self.strange += [name] * _is_strange(draws, own)
        return self.taken.get(name)

    def require_any(self, sites: Mapping[str, Any]) -> None:
        if self.offered and not self.taken:
            raise ModelError(
                f"The model has no site in common with the posterior. It samples {list(sites)}, "
                f"and the posterior has {list(self.offered)}. Give them the same names."
            )


def _is_strange(draws: Array, prior: Any) -> bool:
    with suppress(NotImplementedError, AttributeError):  # a prior need not know its mean
        usual = prior.log_prob(prior.mean)
        fall = usual - prior.log_prob(torch.tensor(draws[0], dtype=torch.float64))
        return bool((usual.isfinite() & ~(fall < _STRANGE * prior.event_shape.numel())).any())
    return False


class Adopting(OwnMessenger):
    def __init__(self, adoption: Adoption) -> None:
        super().__init__()
        self._adoption = adoption

    def _pyro_sample(self, site: dict[str, Any]) -> None:
        fn = site["fn"]
        if site["value"] is None and hasattr(fn, "batch_shape") and not site_is_subsample(site):
            repeats = tuple(next(iter([*site["args"], *site["kwargs"].values()]), ()))
            shape = (*repeats, *fn.batch_shape, *fn.event_shape)
            if prior := self._adoption.prior_of(site["name"], shape, fn):
                site.update(fn=prior, args=(), kwargs={}, scale=1.0)
