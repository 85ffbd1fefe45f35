"""Each reading's misfit as a normal score: standard normal, whatever the likelihood, if the model
is right. For Gaussian noise it is the misfit in standard deviations."""

from contextlib import suppress
from typing import Any

import numpy as np
import torch
import torch.distributions as td
from scipy import special, stats
from torch import Tensor

from bupdate.model.priors.densities import unwrap, whitened
from bupdate.model.priors.quantiles import elementwise

_FAMILIES: dict[type, tuple[Any, Any]] = {
    td.StudentT: (stats.t, lambda d: (d.df, d.loc, d.scale)),
    td.Cauchy: (stats.cauchy, lambda d: (d.loc, d.scale)),
    td.Laplace: (stats.laplace, lambda d: (d.loc, d.scale)),
    td.Gumbel: (stats.gumbel_r, lambda d: (d.loc, d.scale)),
    td.Gamma: (stats.gamma, lambda d: (d.concentration, 0 * d.rate, 1 / d.rate)),
    td.Beta: (stats.beta, lambda d: (d.concentration1, d.concentration0)),
    td.Poisson: (stats.poisson, lambda d: (d.rate,)),
    td.Bernoulli: (stats.bernoulli, lambda d: (d.probs,)),
    td.Binomial: (stats.binom, lambda d: (d.total_count, d.probs)),
    td.NegativeBinomial: (stats.nbinom, lambda d: (d.total_count, 1 - d.probs)),
}
_FARTHEST = 38.0  # the score of a tail too small for a double
_FARTHEST_BY_CDF = 8.0  # and of one too small to take from 1


def normal_scores(fn: Any, mask: Any, value: Tensor) -> Tensor:
    """In the shape of the readings. NaN for one that is masked, or of a family that gives none."""
    base, mask = unwrap(fn, mask)
    shape = np.broadcast_shapes((*fn.batch_shape, *fn.event_shape), value.shape)
    scores = torch.full((), torch.nan)
    with suppress(Exception):  # a user's own distribution may have only its density
        scores = _scores(base, value)
    if mask is not None:
        scores = torch.where(mask[(..., *[None] * len(base.event_shape))], scores, torch.nan)
    return scores.expand(np.broadcast_shapes(scores.shape, shape))


def _scores(fn: Any, value: Tensor) -> Tensor:
    if isinstance(fn, td.Normal):
        return (value - fn.loc) / fn.scale
    if isinstance(fn, td.MultivariateNormal | td.LowRankMultivariateNormal):
        return torch.where(value.isnan(), torch.nan, whitened(fn, value)[0])
    if hasattr(fn, "to_normal"):
        return fn.to_normal(value).clamp(-_FARTHEST, _FARTHEST)
    for kind, (family, parameters) in _FAMILIES.items():
        if isinstance(fn, kind):
            return elementwise(
                lambda *a, family=family: _of_family(family, *a), value, *parameters(fn)
            )
    if isinstance(fn, td.LogNormal):
        return _scores(fn.base_dist, value.log())
    return torch.special.ndtri(fn.cdf(value)).clamp(-_FARTHEST_BY_CDF, _FARTHEST_BY_CDF)


def _of_family(family: Any, value: Any, *parameters: Any) -> Any:
    """A count takes the middle of its step in the distribution function."""
    with np.errstate(all="ignore"):
        below, above = family.cdf(value, *parameters), family.sf(value, *parameters)
        half = family.pmf(value, *parameters) / 2 if hasattr(family, "pmf") else 0
        below, above = np.maximum(below - half, 0), above + half
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    return np.asarray(scores.clip(-_FARTHEST, _FARTHEST))
