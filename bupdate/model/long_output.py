"""A long output that is the mean of one Normal site, scored at the cost of its rank.

The data then enter only through a weighted sum of squares, which is the same in any orthonormal
basis. The rest of the model is still executed, for the noise level and any other sites.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.stats import ortho_group
from torch import Tensor

from bupdate.core.numerics import TINY, ratio, svd
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.model.execution.isolation import isolated
from bupdate.model.execution.replay import Plan, Query, Replay, replay
from bupdate.model.inspection.tracker import Tracker
from bupdate.model.priors.densities import unwrap
from bupdate.model.problem import finite_or_impossible
from bupdate.simulators.mark import Call

LONG = 1000  # outputs, from which it pays
_RESOLVED = 1e-8  # a singular value, over the largest


class _Unscored(Replay):
    """Takes one fixed output for every point, and leaves the site that reads it unscored."""

    def __init__(self, site: str, output: Tensor, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._site, self._output = site, output

    def _give_output(self, call: Call) -> Tensor:
        self.calls.append(call)
        self.given = self._output.clone()
        return self.given

    def _observe(self, site: dict[str, Any]) -> None:
        if site["name"] != self._site:
            return super()._observe(site)
        self.normal, self.mask = unwrap(site["fn"], site["mask"])
        self.power, self.pointwise[self._site] = site["scale"], torch.zeros(())

    def rest_and_noise(self) -> list[Tensor]:
        scale = self.normal.scale
        return [self.log_likelihood, scale[(0,) * scale.ndim]]


class _Watcher(Tracker):
    """Also notes the most numbers that any tensor with a gradient really holds."""

    size = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = super().__torch_function__(func, types, args, kwargs)
        if isinstance(result, Tensor) and result.requires_grad:
            self.size = max(self.size, result.untyped_storage().nbytes() // 8)
        return result


@dataclass(frozen=True)
class LongOutput:
    plan: Plan
    """Its size is that of an execution without the output."""
    query: Query
    data: Array
    weights: Array
    """(m,) the sum of squares is of these times the misfits, over the first reading's noise."""
    count: float
    constant: float

    @classmethod
    def find(
        cls,
        plan: Plan,
        data: dict[str, Array],
        first: Array,
        exact: Callable[[Array, Array], Array],
    ) -> LongOutput | None:
        """If the `exact` log-likelihood is seen to be of this kind, near the `first` output."""
        sites = [name for name, values in data.items() if values.size == first.size]
        if len(plan.calls) != 1 or first.size < LONG or len(sites) != 1:
            return None
        rng = np.random.default_rng(0)
        u = rng.standard_normal((4, plan.coordinates.size))
        try:
            found = cls._read(plan, sites[0], data[sites[0]], first, u[:1])
        except Exception:  # the site is of another kind, or the model has no gradient
            return None
        outputs = np.vstack([found.data, first * rng.uniform(0.5, 1.5, (3, first.size))])
        outputs[1:] += rng.standard_normal(first.size) / np.where(found.weights, found.weights, 1)
        squares = (((outputs - found.data) * found.weights) ** 2).sum(axis=1)
        agrees = np.allclose(found.log_likelihood(u, squares), exact(u, outputs), 1e-10, 1e-6)
        return found if agrees else None

    @classmethod
    @isolated
    def _read(cls, plan: Plan, site: str, data: Array, first: Array, u: Array) -> LongOutput:
        output = plan.output(0, tensor(first))
        player: Any = partial(_Unscored, site, output)
        with torch.inference_mode(False), torch.enable_grad(), _Watcher() as watcher:
            watcher.mark(output)
            point = torch.tensor(u, requires_grad=True)
            played = player(
                plan, [own[0] for own in plan.matrices(point, point[:, :0])], None, None
            )
            normal, mask, power = played.play().normal, played.mask, played.power
            read_elsewhere = watcher.derived((played.rest_and_noise(), mask, power))
        storages = {t.untyped_storage().data_ptr() for t in (normal.loc, played.given)}
        untouched = len(storages) == 1 and not played.given._version
        if type(normal) is not dist.Normal or read_elsewhere or not untouched:
            raise TypeError("The site's mean is not the output as it came, or not that alone.")
        noise, shares = (
            np.broadcast_to(array(v), data.shape).ravel()
            for v in (normal.scale, power * (1 if mask is None else mask))
        )
        relative = np.where(shares > 0, noise / noise[0], 1)
        return cls(
            replace(plan, size=max(watcher.size, 4 * plan.coordinates.size)),
            Query(_Unscored.rest_and_noise, 2, player=player, name="rest and noise"),
            np.where(shares > 0, data.ravel(), 0),
            np.sqrt(shares) / relative,
            float(shares.sum()),
            float(-shares @ np.log(relative * np.sqrt(2 * np.pi))),
        )

    @differentiable
    def log_likelihood(self, u: Tensor, squares: Tensor) -> Tensor:
        rest, noise = replay(self.plan, self.query, u, squares[:, None][:, :0], True)[0].T
        own = self.constant - self.count * noise.log() - squares / (2 * noise**2)
        return finite_or_impossible(rest + own)

    def basis(self, outputs: Array) -> Basis:
        """Of the space that these (n, m) outputs span.

        It is centred on the best fit, and every run counts alike however far from that it lies. So
        one that has blown up does not hide the small differences among the good ones.
        """
        centre = outputs[np.linalg.norm((outputs - self.data) * self.weights, axis=1).argmin()]
        lengths = np.linalg.norm((outputs - centre) * self.weights, axis=1, keepdims=True)
        offsets = ratio(outputs - centre, lengths)
        mixing, sizes, axes = svd(offsets * self.weights)
        rank = max(int((sizes > _RESOLVED * sizes[0]).sum()), 1)
        # Turned, so that each coordinate is as smooth as an output. A last component is not.
        turn = ortho_group.rvs(rank, random_state=0) if rank > 1 else np.eye(1)
        axes, misfit = turn @ axes[:rank], (self.data - centre) * self.weights
        shapes = turn @ (mixing[:, :rank] / (sizes[:rank] + TINY)).T @ offsets
        outside = float(((misfit - axes @ misfit @ axes) ** 2).sum())
        return Basis(self, centre, axes, shapes, axes @ misfit, outside)


@dataclass(frozen=True)
class Basis:
    """A few coordinates that stand for the whole output."""

    output: LongOutput
    centre: Array
    axes: Array
    """(r, m), orthonormal among the weighted outputs."""
    shapes: Array
    """(r, m) what each coordinate adds to the outputs."""
    data: Array
    outside: float
    """The part of the data's sum of squares that no coordinate can reach."""

    def encode(self, outputs: Array) -> Array:
        return (outputs - self.centre) * self.output.weights @ self.axes.T

    @differentiable
    def decode(self, coordinates: Tensor) -> Tensor:
        return tensor(self.centre) + coordinates @ tensor(self.shapes)

    @differentiable
    def log_likelihood(self, u: Tensor, coordinates: Tensor) -> Tensor:
        squares = (coordinates - tensor(self.data)).square().sum(dim=1) + self.outside
        return self.output.log_likelihood(u, squares)
