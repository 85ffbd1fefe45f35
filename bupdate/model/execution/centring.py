"""Standard normal coordinates to the priors' own values and back, for some of the sites.

A hierarchy with precise data is a thin funnel in u, and nearly Gaussian in the sites' own values:
the centred parametrisation. So samplers may propose there. No simulator runs in here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
import torch.distributions as td
from scipy import special
from torch import Tensor

from bupdate.core.points import Array
from bupdate.core.tensors import array, in_chunks, over_rows, tensor
from bupdate.model.execution.handler import Execution, Stop
from bupdate.model.execution.isolation import isolated
from bupdate.model.execution.replay import Plan
from bupdate.model.priors.densities import unwrap
from bupdate.model.priors.maps import orientation, prior_map
from bupdate.model.priors.quantiles import elementwise

_FARTHEST = 8.0  # standard deviations, as far as the priors' maps are exact

Visit = Callable[[str, Any, Tensor], tuple[Tensor, list[Tensor]]]
"""From a site's name, its prior and its part of a row to its value and any other answers."""


@dataclass(frozen=True)
class Centring:
    """Rows may be wider than the model's coordinates. What is not a site's passes through."""

    plan: Plan
    outputs: Array
    """What the simulators are taken to return. Any fixed values keep the maps one to one."""
    names: tuple[str, ...]
    positive: tuple[bool, ...] = ()

    @classmethod
    def of(cls, plan: Plan, outputs: Array, dependent: bool) -> Centring | None:
        """For the sites whose maps are seen to invert; `dependent` ones too, if allowed."""
        u = np.random.default_rng(0).standard_normal((8, plan.coordinates.size))
        names = [
            name
            for name, site in plan.sites.items()
            if not site.doubtful
            and (dependent or not site.dependent)
            and plan.coordinates.shapes[name] == plan.physical.shapes[name]
            and _inverts(site.distribution, site.prior.apply, plan.coordinates.split(u)[name])
        ]
        centring = cls(plan, outputs, tuple(names))
        try:
            x = centring.forward(np.vstack([u, 0 * u[0] - _FARTHEST]))[0]
            back = centring.inverse(x[:-1], [True] * len(names))
        except Exception:  # no site is left, or torch.vmap refuses the code between the priors
            return None
        positive = tuple(bool((x[:, columns] >= 0).all()) for columns in centring.columns)
        return replace(centring, positive=positive) if np.allclose(back, u, atol=1e-6) else None

    @property
    def columns(self) -> list[slice]:
        return [self.plan.coordinates.columns[name] for name in self.names]

    def forward(self, u: Array) -> tuple[Array, Array]:
        """(n, d) with the sites' values in their columns, and (n, sites) log |dx / du|."""

        def visit(name: str, prior: Any, u: Tensor) -> tuple[Tensor, list[Tensor]]:
            x = self._value(name, prior, u)
            if name not in self.names:
                return x, []
            log_normal = -0.5 * (u**2 + math.log(2 * math.pi)).sum()
            return x, [x, log_normal - unwrap(prior)[0].log_prob(x).sum()]

        answers = self._walk(visit, u)
        return self._placed(u, answers[::2]), np.hstack(answers[1::2])

    def inverse(self, x: Array, centred: Sequence[bool]) -> Array:
        """To u, from rows that hold the values of the `centred` sites and u for the rest.

        A value outside its prior's support gives a coordinate that is not finite.
        """
        chosen = {name for name, yes in zip(self.names, centred) if yes}

        def visit(name: str, prior: Any, x: Tensor) -> tuple[Tensor, list[Tensor]]:
            if name in chosen:
                return x, [_normal_score(prior, x)]
            return self._value(name, prior, x), ([x] if name in self.names else [])

        return self._placed(x, self._walk(visit, x))

    def _value(self, name: str, prior: Any, u: Tensor) -> Tensor:
        site = self.plan.sites[name]
        return (prior_map(name, prior) if site.dependent else site.prior).apply(u)

    def _placed(self, rows: Array, parts: list[Array]) -> Array:
        rows = rows.copy()
        for columns, part in zip(self.columns, parts):
            rows[:, columns] = part
        return rows

    @isolated
    def _walk(self, visit: Visit, rows: Array) -> list[Array]:
        """Visit the sites in order. The model is executed only as far as priors depend on it."""
        plan = self.plan
        executed = [name for name in self.names if plan.sites[name].dependent][-1:]

        def walk(row: Tensor) -> tuple[Tensor, ...]:
            parts, answers = plan.coordinates.split(row), {}
            outputs = (plan.output(i, tensor(self.outputs)) for i in range(len(plan.calls)))

            def give(name: str, prior: Any) -> Tensor:
                value, answers[name] = visit(name, prior, parts[name])
                if name in executed:
                    raise Stop
                return value

            if executed:
                Execution(give, lambda call: next(outputs), plan.is_latent).run(plan.model)
            for name in self.names:
                if name not in answers:
                    give(name, plan.sites[name].distribution)
            return tuple(part.reshape(-1) for name in self.names for part in answers[name])

        return array(in_chunks(partial(over_rows, walk), rows.shape[1], tensor(rows)))


@isolated
def _inverts(prior: Any, apply: Callable[[Tensor], Tensor], u: Array) -> bool:
    try:
        return np.allclose(array(_normal_score(prior, apply(tensor(u)))), u, atol=1e-7)
    except (NotImplementedError, RuntimeError):
        return False


def _normal_score(prior: Any, x: Tensor) -> Tensor:
    """The inverse of the prior's map."""
    prior = unwrap(prior)[0]
    if hasattr(prior, "to_normal"):
        return prior.to_normal(x)
    if isinstance(prior, td.Normal):
        return (x - prior.loc) / prior.scale
    if isinstance(prior, td.MultivariateNormal):
        offset = (x - prior.loc)[..., None]
        return torch.linalg.solve_triangular(prior.scale_tril, offset, upper=False)[..., 0]
    if isinstance(prior, td.HalfNormal | td.HalfCauchy):  # their transform folds
        return torch.special.ndtri(prior.cdf(x))
    if isinstance(prior, td.TransformedDistribution):
        for transform in reversed(prior.transforms):
            x = transform.inv(x)
        return _normal_score(prior.base_dist, x) * orientation(prior)
    if isinstance(prior, td.StudentT):
        below = elementwise(special.stdtr, prior.df, (x - prior.loc) / prior.scale)
    elif isinstance(prior, td.Beta):
        below = elementwise(special.betainc, prior.concentration1, prior.concentration0, x)
    else:
        below = prior.cdf(x)
    return torch.special.ndtri(below)
