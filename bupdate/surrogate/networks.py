"""A few small networks, for hundreds of runs of a response that defeats a Gaussian process.

They learn the outputs on a scale that draws in those that blow up, and each run counts by its
closeness to the response that matters. So one that is wildly off says "not here", and no more.
They start from different weights, and their disagreement stands for their error.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import TINY, bounded, ratio, svd
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, tensor
from bupdate.sampling.weights import even, moments
from bupdate.surrogate.protocol import Examples, Members
from bupdate.surrogate.scaling import Inputs
from bupdate.surrogate.training import Layers, train

NETWORKS = 6
_DEPTH, _WIDTH, _COMPONENTS = 4, 24, 8  # the last two grow by one for each input
_FIRST_STEPS, _STEPS = 600, 400
_MOST_RUNS = 1000
_NOISES = 3.0  # so many of the data's errors, within which a run is as near as any
_FLOOR = 0.01  # of the centre, below which an output that keeps its sign is no longer logged
_USUAL = 0.85  # the share of the runs whose outputs are hardly drawn in
_FOCUS = 0.6  # the power of a run's distance, with which its weight falls
_KNEE, _MOST_EXPONENT = 3.0, 80.0
_REACH = 2.0  # in spreads of the nearest runs, beyond which a local input is compressed
_FARTHEST = 10.0  # in spreads of the prior
_BEYOND = 0.2  # of an output's range
_RIDGE = 1e-6  # of the regression on the last layer


@dataclass(frozen=True)
class Compression:
    """About a centre. An output with a `floor` is first taken in logarithms, down to that."""

    floor: Array
    centre: Array
    scale: Array

    def __call__(self, y: Array) -> Array:
        offsets = _logged(y, self.floor) - _logged(self.centre, self.floor)
        return _KNEE * np.arcsinh(np.arcsinh(ratio(offsets, self.scale)) / _KNEE)

    def inverse(self, t: Tensor) -> Tensor:
        centre, floor = tensor(_logged(self.centre, self.floor)), tensor(self.floor)
        y = torch.addcmul(
            centre, _sinh(_KNEE * _sinh(t.float() / _KNEE)).double(), tensor(self.scale)
        )
        return torch.where(floor != 0, floor * _sinh(y), y) if floor.any() else y


def _logged(y: Array, floor: Array) -> Array:
    return np.where(floor, np.arcsinh(y / np.where(floor, floor, 1)), y)


def _sinh(x: Tensor) -> Tensor:
    """Three times as fast as torch's, and it stays finite."""
    grown = x.clamp(-_MOST_EXPONENT, _MOST_EXPONENT).exp()
    return (grown - grown.reciprocal()) / 2


@dataclass(frozen=True)
class Views:
    """The inputs on each of their scales, and perhaps also as they vary among the nearest runs."""

    frames: list[Inputs]
    distinct: Array
    zoom: tuple[Array, Array] | None
    """A centre, and a matrix that whitens."""

    @classmethod
    def of(cls, examples: Examples, nearest: Array | None) -> Views:
        seen = [frame(examples.x) for frame in examples.frames]
        distinct = np.sort(np.unique(np.hstack(seen), axis=1, return_index=True)[1])
        if nearest is None:
            return cls(examples.frames, distinct, None)
        centre, scatter = moments(seen[0][nearest], even(len(nearest)))
        sizes, axes = np.linalg.eigh(scatter)
        # The symmetric root changes little from fit to fit, so the last weights still serve.
        root = axes / np.sqrt(sizes.clip(1e-10 * sizes[-1] + TINY)) @ axes.T
        return cls(examples.frames, distinct, (centre, root / _REACH))

    @differentiable
    def __call__(self, x: Tensor) -> Tensor:
        seen = [frame(x) for frame in self.frames]
        whole = torch.cat(seen, dim=1)[:, self.distinct].clamp(-_FARTHEST, _FARTHEST)
        if not self.zoom:
            return whole
        local = (seen[0] - tensor(self.zoom[0])) @ tensor(self.zoom[1])
        radius = (local.square().mean(dim=1, keepdim=True) + 1e-12).sqrt()
        return torch.cat([whole, local * radius.asinh() / radius], dim=1)


class Networks:
    def __init__(
        self, views: Views, hidden: Layers, last: Array, compression: Compression, limits: Array
    ) -> None:
        self.views, self.hidden, self.compression = views, hidden, compression
        self._last = tensor(last)
        self.limits = tensor(limits)
        """(2, m) of the compressed outputs, a little beyond all that the runs gave."""
        self.width = NETWORKS * max(last.shape[1:])

    def mean(self, x: Tensor) -> Tensor:
        return self.compression.inverse(self._compressed(x).mean(dim=0))

    def members(self, scales: Array, rng: np.random.Generator) -> Members:
        """A member is the networks' mean, plus a random mixture of their differences from it."""
        mixing = rng.standard_normal((len(scales), NETWORKS))
        mixing -= mixing.mean(axis=1, keepdims=True)
        mixing *= (scales / np.linalg.norm(mixing, axis=1))[:, None]
        shares = tensor(mixing + 1 / NETWORKS)

        def outputs(x: Tensor) -> Tensor:
            each = self._compressed(x.flatten(0, 1)).unflatten(1, x.shape[:2])
            mixed = torch.einsum("kj,jknm->knm", shares, each)
            return self.compression.inverse(mixed.clamp(*self.limits))

        return outputs

    def _compressed(self, x: Tensor) -> Tensor:
        """Return each network's (n, m) outputs, on the scale on which it learnt them."""
        return (_features(self.hidden, self.views(x)) @ self._last).clamp(*self.limits)


def fit_networks(examples: Examples, previous: object, zoom: bool = False) -> Networks:
    """`zoom` suits what is as narrow as the posterior, as a likelihood is and an output is not."""
    examples = examples.thinned(_MOST_RUNS)
    size, dim, rng = len(examples.y), examples.frames[0].dim, np.random.default_rng(len(examples.y))
    nearest = np.argsort(examples.distance)[: max(2 * dim + 4, size // 10)]
    views = Views.of(examples, nearest if zoom else None)
    compression, matters, weights = _aims(examples, nearest)
    x, t = views(examples.x), compression(examples.y)
    scaled = t * ratio(matters, matters.max())
    axes = svd(scaled * weights[:, None])[2][: _COMPONENTS + dim]
    targets = scaled @ axes.T
    hidden = previous.hidden if isinstance(previous, Networks) else []
    if not (warm := bool(hidden) and hidden[0].shape[1] == x.shape[1] + 1):
        hidden = _random_layers(x.shape[1], _WIDTH + dim, rng)
    last = _regressed(hidden, x, targets, weights, 1e-2) * warm
    steps, shares = _STEPS if warm else _FIRST_STEPS, np.tile(weights, (NETWORKS, 1))
    *hidden, last = train([*hidden, last], x, targets, shares, steps)
    # What the leading components leave, and outputs that do not matter, follow by regression.
    back = np.linalg.lstsq(targets * weights[:, None], t * weights[:, None])[0]
    last = last @ back + _regressed(hidden, x, t - targets @ back, weights, _RIDGE)
    low, high = t.min(axis=0).clip(max=0), t.max(axis=0).clip(0)
    limits = np.array([low, high]) + _BEYOND * np.outer([-1, 1], (high - low).clip(max=2))
    return Networks(views, hidden, last, compression, limits)


def _aims(examples: Examples, nearest: Array) -> tuple[Compression, Array, Array]:
    """With how much each compressed output matters, and each run.

    No more is asked than the `nearest` runs show, so that they lead on when all are far off.
    """
    y, centre, noise = examples.y, examples.focus[0], ratio(1, examples.sensitivity)
    logs = examples.logs & (y * np.sign(centre) > -noise).all(axis=0) & (noise < np.abs(centre))
    floor = np.where(
        logs, np.maximum(_FLOOR * np.abs(centre), np.minimum(noise, np.abs(centre))), 0
    )
    sizes = np.abs(_logged(y, floor) - _logged(centre, floor))
    noticed = examples.sensitivity * np.where(logs, np.hypot(centre, floor), 1) / _NOISES
    noticed = ratio(noticed, np.hypot(1, noticed * np.median(sizes[nearest], axis=0)))
    scale = np.maximum(
        np.quantile(sizes, _USUAL, axis=0), np.minimum(ratio(1, noticed), sizes.max(axis=0))
    )
    matters = noticed * scale
    distance = np.sqrt(np.mean(bounded(sizes * noticed) ** 2, axis=1))
    nearness = (1 + matters.max() / np.hypot(1, distance)) ** _FOCUS
    weights = nearness / np.hypot(1, 2 * np.arcsinh(distance))
    return Compression(floor, centre, scale), matters, weights


def _random_layers(inputs: int, width: int, rng: np.random.Generator) -> Layers:
    sizes = pairwise([inputs, *[width] * _DEPTH])
    return [rng.standard_normal((NETWORKS, a + 1, b)) / np.sqrt(a + 1) for a, b in sizes]


@differentiable
def _features(hidden: Layers, x: Tensor) -> Tensor:
    """(members, n, width + 1) what the last layer is given."""
    x = x.float().expand(NETWORKS, -1, -1)
    for layer in (torch.from_numpy(layer).float() for layer in hidden):
        x = torch.nn.functional.silu(torch.baddbmm(layer[:, -1:], x, layer[:, :-1]))
    return torch.nn.functional.pad(x, (0, 1), value=1.0).double()


def _regressed(hidden: Layers, x: Array, y: Array, weights: Array, ridge: float) -> Array:
    """(members, width + 1, m) the last layer that fits best."""
    features = _features(hidden, x) * weights[:, None]
    normal = features.mT @ features + ridge * (weights @ weights) * np.eye(features.shape[2])
    return np.linalg.solve(normal, features.mT @ (y * weights[:, None]))
