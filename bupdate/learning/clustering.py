"""Choosing a batch: one candidate from each cluster, weighted by an acquisition function."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.generation.sampling import SamplingStrategy
from botorch.models.model import Model
from sklearn.cluster import KMeans
from torch import Tensor

from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.core.numerics import TINY, ratio
from bupdate.core.points import Array
from bupdate.core.tensors import array
from bupdate.learning.acquisition import values_of
from bupdate.sampling.weights import resample
from bupdate.surrogate.posterior import covariance

_SHORTLIST = 400  # candidates, drawn by weight, between which a covariance is affordable
_LEAST_WEIGHT = 1e-6  # relative, so that every cluster has some
_LEAST_VARIANCE = 1e-3  # relative, which a run leaves at its own place


class WeightedClustering(SamplingStrategy):
    """Picks a batch by weighted k-means: algorithm 1 of Kitahara, Dang and Beer (2023).

    The candidates are clustered with their acquisition values as weights, and each cluster sends
    one member. So a batch spreads over all the promising regions, for one pass of the
    acquisition function and no optimisation.

    Args:
        acq_func: Any BoTorch acquisition function. A logarithmic one is exponentiated. One that
            takes negative values is measured from its least.
        seed: Fixes the choice. By default it follows `torch.manual_seed`.
    """

    def __init__(self, acq_func: AcquisitionFunction, seed: int | None = None) -> None:
        super().__init__()
        checks.whole("seed", seed, 0, optional=True)
        self.acq_func, self.seed = acq_func, seed

    def forward(self, X: Tensor, num_samples: int = 1, weights: Tensor | None = None) -> Tensor:
        """From `batch_shape x N x d` candidates to `batch_shape x num_samples x d` of them.

        `weights`, of shape `batch_shape x N`, multiply the acquisition values.
        """
        checks.whole("num_samples", num_samples)
        if X.ndim < 2 or X.shape[-2] < num_samples:
            raise SettingError(
                f"Cannot pick {num_samples} from candidates of shape {tuple(X.shape)}. "
                f"They must be batch_shape x N x d, with N at least {num_samples}."
            )
        worth = self._worth(X) * (1 if weights is None else weights)
        rng = np.random.default_rng(
            int(torch.randint(2**62, ())) if self.seed is None else self.seed
        )
        model, size = _usable_model(self.acq_func, X), X.shape[-2]
        batches = [
            x[_filled(choose(model, x, own, num_samples, rng), _numbers(x), own, num_samples)]
            for x, own in zip(X.reshape(-1, *X.shape[-2:]), _numbers(worth).reshape(-1, size))
        ]
        return torch.stack(batches).reshape(*X.shape[:-2], num_samples, X.shape[-1])

    def _worth(self, X: Tensor) -> Tensor:
        values = values_of(self.acq_func, X.movedim(-2, 0)).movedim(0, -1)
        if values.isnan().any() or (values == torch.inf).any():
            raise SettingError("The acquisition function is NaN or infinite at some candidates.")
        if _is_logarithmic(self.acq_func, values):
            return values.softmax(dim=-1).nan_to_num()
        least = values.nan_to_num(neginf=0).amin(dim=-1, keepdim=True).clamp_max(0)
        return (values - least).clamp_min(0)


def _wrapped(acq_func: Any) -> list[Any]:
    """It, and all the modules that it holds."""
    return [*acq_func.modules()] if isinstance(acq_func, torch.nn.Module) else [acq_func]


def _is_logarithmic(acq_func: AcquisitionFunction, values: Tensor) -> bool:
    """A wrapper of the user's own may have exponentiated them, and then none is negative."""
    logs = [own for own in _wrapped(acq_func) if getattr(own, "_log", False)]
    theirs = not type(acq_func).__module__.startswith("botorch") and acq_func not in logs
    return bool(logs) and not (theirs and (values >= 0).all())


def _usable_model(acq_func: AcquisitionFunction, X: Tensor) -> Model | None:
    """Only if it is one Gaussian process of the candidates themselves."""
    model = next((own for own in _wrapped(acq_func) if isinstance(own, Model)), None)
    probe = X.reshape(-1, X.shape[-1])[:2]
    with suppress(Exception), torch.no_grad():
        if model and isinstance(model.transform_inputs(probe), Tensor):
            return model if covariance(model, probe).shape == (len(probe),) * 2 else None
    return None


def choose(
    model: Model | None, x: Tensor, weights: Array, size: int, rng: np.random.Generator
) -> Array:
    """`representatives` of (n, d) candidates, in a BoTorch model's own inputs and covariance."""
    with torch.no_grad():
        seen = _numbers(model.transform_inputs(x) if model else x)
        seen = seen if seen.shape[:-1] == x.shape[:-1] else _numbers(x)
        return representatives(
            seen,
            weights,
            lambda rows: _numbers(covariance(model, x[rows])) if model else None,
            size,
            rng,
        )


def weighted_k_means(x: Array, weights: Array, size: int, rng: np.random.Generator) -> KMeans:
    """With no more clusters than there are points that its rounding can tell apart."""
    distinct = len(np.unique(ratio(x - x[0], np.ptp(x, axis=0).max()).round(6), axis=0))
    k_means = KMeans(min(size, distinct), n_init=1, max_iter=100, random_state=rng.integers(2**31))
    return k_means.fit(x, sample_weight=weights)


def representatives(
    x: Array,
    weights: Array,
    covariance: Callable[[Array], Array | None],
    size: int,
    rng: np.random.Generator,
) -> Array:
    """The indices of up to `size` candidates, one for each weighted cluster.

    A centroid can fall between two modes, or on an earlier run. So each cluster sends the member
    that would remove most of the weighted variance, given the members already chosen.
    `covariance(rows)` is the surrogate's; without one, it is the member nearest the centroid.
    """
    weights = ratio(weights, weights.max())
    padded = weights + _LEAST_WEIGHT * (weights.mean() or 1)
    rows, counts = np.unique(resample(padded, max(_SHORTLIST, 8 * size), rng), return_counts=True)
    if len(rows) < 2 * size:  # the weight sits on a handful; take the next best too
        rows = np.argsort(-weights)[: 4 * size]
        counts = weights[rows] + _LEAST_WEIGHT
    distinct = np.unique(x[rows], axis=0, return_index=True)[1]
    rows, counts = rows[distinct], counts[distinct].astype(float)
    clusters = weighted_k_means(x[rows], counts, size, rng)
    order = np.argsort(-np.bincount(clusters.labels_, counts))
    groups = [members for k in order if (members := np.flatnonzero(clusters.labels_ == k)).size]
    if (remaining := covariance(rows)) is None:
        offsets = np.linalg.norm(x[rows] - clusters.cluster_centers_[clusters.labels_], axis=1)
        return rows[[members[offsets[members].argmin()] for members in groups]]
    sd = np.sqrt(remaining.diagonal().clip(TINY))
    remaining, chosen = (remaining / sd / sd[:, None]).clip(-1, 1), []
    for members in groups:
        own = np.abs(remaining.diagonal()) + _LEAST_VARIANCE
        chosen.append(best := members[(remaining[members] ** 2 @ counts / own[members]).argmax()])
        remaining -= np.outer(remaining[best], remaining[best]) / own[best]
    return rows[chosen]


def _filled(chosen: Array, x: Array, weights: Array, size: int) -> Array:
    """Copies among the candidates can leave clusters short. The heaviest others make them up."""
    if len(chosen) == size:
        return chosen
    order = np.r_[chosen, [row for row in np.argsort(-weights) if row not in chosen]].astype(int)
    first = np.isin(np.arange(len(order)), np.unique(x[order], axis=0, return_index=True)[1])
    return np.r_[order[first], order[~first]][:size]


def _numbers(values: Tensor | None) -> Array:
    return array(values if values is None else values.cpu().double())
