"""A Gaussian process of its own for the neighbourhood of a narrow posterior.

One kernel cannot follow a response over decades and also resolve it to the data's noise. So the
runs around the posterior are fitted apart, on the scale on which they vary there. The fit to all
the runs serves elsewhere, so that the members can still find other modes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.surrogate.protocol import Examples, Members
from bupdate.surrogate.response import ResponseSurrogate, affordable, fit_response
from bupdate.surrogate.scaling import Inputs

_NEAR = 1.5  # times the depth of a posterior, in the log-likelihood
_FADING = (1.9, 2.7)  # the radii between which the local fit fades, over that of the near runs
_MOST_INSIDE = 0.9  # of the runs. With more, the local fit would be the other over again
_HARMLESS = 0.02  # a miss, in sds of the noise
_LEAST_GAIN = 1.3  # for a fit to fewer runs flatters itself


@dataclass(frozen=True)
class Neighbourhood:
    frame: Inputs
    """It standardises the near runs."""
    radius: float

    @differentiable
    def __call__(self, x: Tensor) -> Tensor:
        """Return the local fit's weight at each point, which falls smoothly from 1 to 0."""
        distance = (self.frame(x).square().sum(dim=-1) + TINY).sqrt() / self.radius
        inside = ((_FADING[1] - distance) / (_FADING[1] - _FADING[0])).clamp(0, 1)
        return inside**2 * (3 - 2 * inside)


@dataclass
class LocalSurrogate:
    inner: ResponseSurrogate
    outer: ResponseSurrogate
    neighbourhood: Neighbourhood
    width: int

    def mean(self, x: Tensor) -> Tensor:
        return self._blended(self.inner.mean, self.outer.mean, x)

    def members(self, scales: Array, rng: np.random.Generator) -> Members:
        inner, outer = self.inner.members(scales, rng), self.outer.members(scales, rng)
        return lambda x: self._blended(inner, outer, x)

    def _blended(
        self, inner: Callable[[Tensor], Tensor], outer: Callable[[Tensor], Tensor], x: Tensor
    ) -> Tensor:
        weight = self.neighbourhood(x)[..., None]
        if not weight.any():
            return outer(x)
        return inner(x) if (weight == 1).all() else torch.lerp(outer(x), inner(x), weight)


def fit_with_local(
    examples: Examples, previous: ResponseSurrogate | LocalSurrogate | None
) -> ResponseSurrogate | LocalSurrogate:
    """Fit all the runs. Add a local fit if that predicts the near ones better, when each is left
    out in turn."""
    examples, inner = affordable(examples), None
    if isinstance(previous, LocalSurrogate):
        inner = previous.inner
        previous = previous.outer
    whole = fit_response(examples, previous)
    dim = examples.frames[0].dim
    if examples.shortfall is None:
        return whole
    if (near := examples.shortfall < _NEAR * relevant_depth(dim)).sum() < 2 * (dim + 2):
        return whole
    whitened = examples.frames[0].around(examples.x[near], whitened=True)
    neighbourhood = Neighbourhood(
        whitened, np.linalg.norm(whitened(examples.x[near]), axis=1).max()
    )
    if (rows := neighbourhood(examples.x) > 0).mean() > _MOST_INSIDE:
        return whole
    frames = [frame.around(examples.x[near]) for frame in examples.frames]
    inside = examples.rows(rows)._replace(frames=[*frames, whitened])
    inner = fit_response(inside, inner)
    gains = np.log(
        (whole.left_out[near].mean() + _HARMLESS) / (inner.left_out[near[rows]].mean() + _HARMLESS)
    )
    if gains.mean() < np.log(_LEAST_GAIN):
        return whole
    return LocalSurrogate(inner, whole, neighbourhood, inner.width + whole.width)
