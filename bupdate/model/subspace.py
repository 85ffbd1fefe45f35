"""A model whose simulators are taken to depend on a few directions of its coordinates alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, tensor
from bupdate.model.marked import Marked


class Projected(Marked):
    """Every simulator's inputs are the coordinates along the first `reaching` of some (r, d) axes.

    The axes also span the (q, d) directions that the model reads `direct`ly.
    """

    def __init__(self, whole: Marked, axes: Array, reaching: int, direct: Array) -> None:
        vars(self).update(vars(whole), long_output=None)
        self.groups = [[i] for group in whole.groups for i in group]
        self.whole_model, self.axes, self.direct, self.input_count = whole, axes, direct, reaching

    @differentiable
    def inputs(self, u: Tensor, outputs: Any = None, last: Any = None) -> list[Tensor]:
        return [self.project(u)[:, : self.input_count]] * len(self.call_sites)

    @differentiable
    def project(self, u: Tensor) -> Tensor:
        return u @ tensor(self.axes).T

    def complete(self, x: Array, rng: np.random.Generator) -> Array:
        u = rng.standard_normal((len(x), self.dim))
        return u + (x - self.project(u)) @ self.axes

    @property
    def reduced(self) -> Reduced:
        return Reduced(self)


class Reduced(Marked):
    """The same in the coordinates along those axes, for a sampler. The field is never computed."""

    def __init__(self, projected: Projected) -> None:
        vars(self).update(vars(projected), dim=len(projected.axes), centring=None, fed_sites=())
        self._projected = projected
        self._to_direct = tensor(projected.axes @ projected.direct.T)

    @property
    def size(self) -> int:
        return self.plan.outputs.size + self.dim

    @differentiable
    def inputs(self, u: Tensor, outputs: Any = None, last: Any = None) -> list[Tensor]:
        return [u[:, : self._projected.input_count]] * len(self.call_sites)

    @differentiable
    def log_likelihood(self, u: Tensor, outputs: Tensor) -> Tensor:
        return self._projected.log_likelihood(self._lifted(u), outputs)

    @differentiable
    def assess(self, site: str, u: Tensor, outputs: Tensor) -> Tensor:
        return self._projected.assess(site, self._lifted(u), outputs)

    def to_physical(self, u: Array, outputs: Array | None = None) -> Array:
        return u

    def _lifted(self, x: Tensor) -> Tensor:
        """Return points that are right along the directions that are read, and zero elsewhere."""
        if not len(direct := self._projected.direct):
            return x.new_zeros(1, self._projected.dim).expand(len(x), -1)
        return x @ self._to_direct @ tensor(direct)
