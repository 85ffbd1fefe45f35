"""Maps from standard normal coordinates to a prior distribution.

`icdf(cdf(u))` is infinite from u = 8.3 and loses digits well before, so each family has a
direct map, or one that works from whichever tail is nearer.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
import torch.distributions as td
from scipy import special
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.core.numerics import TINY
from bupdate.core.tensors import log_ndtr
from bupdate.model.priors.densities import log_density, unwrap
from bupdate.model.priors.quantiles import by_quadrature, from_nearer_tail

_FARTHEST = 37.0  # the normal score whose tail is about the least of doubles
_HALVINGS = 40  # of that range; one step of Newton's then gives the other digits


@dataclass(frozen=True)
class PriorMap:
    """Takes standard normals of shape (..., *shape) to values that follow a prior."""

    shape: tuple[int, ...]
    apply: Callable[[Tensor], Tensor]
    uniform: bool = False


def prior_map(name: str, prior: Any) -> PriorMap:
    """The map for the site `name`, or an error that says why there is none."""
    try:
        return _resolve(prior)
    except NotImplementedError as error:
        raise ModelError(f"The prior of site {name!r} {error}") from None


def precise_score(prior: Any, value: Tensor) -> Tensor:
    """The inverse of a scalar prior's map, exact in both tails. Off its support it is far out."""
    prior = unwrap(prior)[0]
    if hasattr(prior, "to_normal"):
        return prior.to_normal(value)
    if type(prior) is dist.Normal:
        return (value - prior.loc) / prior.scale
    if type(prior) is dist.LogNormal:
        return (value.clamp_min(TINY).log() - prior.loc) / prior.scale
    apply = prior_map(type(prior).__name__, prior).apply
    score = torch.zeros(np.broadcast_shapes(value.shape, prior.batch_shape), dtype=torch.float64)
    for halving in range(1, _HALVINGS):
        score = score + torch.where(apply(score) < value, _FARTHEST, -_FARTHEST) / 2**halving
    reached = apply(score)
    slope = (log_density(prior, reached) + score**2 / 2).exp() * math.sqrt(2 * math.pi)
    step = (value - reached) * slope.detach().nan_to_num(0, 0, 0)  # which carries the gradient too
    return score + torch.where(step.abs() < 2 * _FARTHEST / 2 ** (_HALVINGS - 2), step, 0)


def _resolve(prior: Any) -> PriorMap:
    kind = type(prior).__name__
    if isinstance(prior, dist.ImproperUniform) or getattr(prior, "_mask", True) is False:
        raise NotImplementedError(
            "is improper, so there is no evidence. Use a proper prior, such as a wide Uniform."
        )
    if not isinstance(prior, td.Distribution):
        raise NotImplementedError(f"is a {kind}. Use a distribution from pyro.distributions.")
    if _is_discrete(prior):
        raise NotImplementedError(
            f"is discrete ({kind}). Sum it out of the likelihood, or solve one model for each "
            "of its values and compare their evidence."
        )
    if hasattr(prior, "from_normal"):
        return PriorMap(tuple(prior.batch_shape), prior.from_normal)
    # A user's subclass with a density of its own no longer follows its parent's quantiles.
    author = next(c for c in type(prior).__mro__ if "log_prob" in vars(c)).__module__
    ours = author.partition(".")[0] in ("torch", "pyro")
    return _map(prior) if ours else _map.dispatch(object)(prior)


def _is_discrete(prior: Any) -> bool:
    while hasattr(prior, "base_dist"):
        prior = prior.base_dist
    try:
        return prior.support.is_discrete
    except (NotImplementedError, AttributeError):
        return False


@singledispatch
def _map(prior: Any) -> PriorMap:
    if prior.event_shape:
        raise NotImplementedError(
            f"is a {type(prior).__name__}, whose quantiles are not known. Build it from scalar "
            "or MultivariateNormal sites, and record it with pyro.deterministic."
        )
    return PriorMap(tuple(prior.batch_shape), by_quadrature(prior))


def _ndtr(u: Tensor) -> Tensor:
    return 0.5 * torch.erfc(-u / math.sqrt(2))  # torch's own ndtr loses the lower tail


def _gamma(u: Tensor, shape: Tensor) -> Tensor:
    return from_nearer_tail(special.gammaincinv, special.gammainccinv, u, shape)


def _beta(u: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return from_nearer_tail(special.betaincinv, special.betainccinv, u, a, b)


def _student(u: Tensor, df: Tensor) -> Tensor:
    return from_nearer_tail(special.stdtrit, lambda df, p: -special.stdtrit(df, p), u, df)


def _folded(u: Tensor, lower: Callable[[Tensor], Tensor], upper: Tensor) -> Tensor:
    return torch.where(u < 0, lower(_ndtr(u)), upper)


def _side(u: Tensor) -> Tensor:
    """A sign that is never zero. `abs` has no slope at the median, where a model is inspected."""
    return 1 - 2 * (u < 0).to(u.dtype)


def _cauchy(p: Any, u: Tensor) -> Tensor:
    """The tangent would round the median, which a store must find again to the digit."""
    offset = p.scale * _side(u) / torch.tan(math.pi * _ndtr(-_side(u) * u))
    return p.loc + torch.where(u == 0, p.scale * math.sqrt(math.pi / 2) * u, offset)


def _uniform(p: Any, u: Tensor) -> Tensor:
    is_low = u < 0
    margin = (p.high - p.low) * _ndtr(torch.where(is_low, u, -u))
    return torch.where(is_low, p.low + margin, p.high - margin)


def _half_normal(p: Any, u: Tensor) -> Tensor:
    upper = -torch.special.ndtri(_ndtr(-u) / 2)
    return p.scale * _folded(u, lambda q: math.sqrt(2) * torch.erfinv(q), upper)


def _half_cauchy(p: Any, u: Tensor) -> Tensor:
    upper = 1 / torch.tan(math.pi / 2 * _ndtr(-u))
    return p.scale * _folded(u, lambda q: torch.tan(math.pi / 2 * q), upper)


def _kumaraswamy(p: Any, u: Tensor) -> Tensor:
    return (-torch.expm1(log_ndtr(-u) / p.concentration0)) ** (1 / p.concentration1)


def _fisher(p: Any, u: Tensor) -> Tensor:
    return p.df2 / p.df1 * _beta(u, p.df1 / 2, p.df2 / 2) / _beta(-u, p.df2 / 2, p.df1 / 2)


def _correlated(p: Any, u: Tensor) -> Tensor:
    if p.scale_tril.ndim == 2:
        return p.loc + u @ p.scale_tril.T
    return p.loc + (p.scale_tril @ u[..., None])[..., 0]


def _multivariate_student(p: Any, u: Tensor) -> Tensor:
    """Each coordinate, given those before it, is a Student's t with one more degree."""
    columns, squares = [], p.df
    for i in range(u.shape[-1]):
        columns.append(_student(u[..., i], p.df + i) * (squares / (p.df + i)).sqrt())
        squares = squares + columns[-1] ** 2
    return _correlated(p, torch.stack(columns, -1))


_QUANTILES: dict[type, Callable[[Any, Tensor], Tensor]] = {
    td.Normal: lambda p, u: p.loc + p.scale * u,
    td.Uniform: _uniform,
    td.HalfNormal: _half_normal,
    td.HalfCauchy: _half_cauchy,
    td.Exponential: lambda p, u: -log_ndtr(-u) / p.rate,
    td.Gamma: lambda p, u: _gamma(u, p.concentration) / p.rate,
    td.Beta: lambda p, u: _beta(u, p.concentration1, p.concentration0),
    td.StudentT: lambda p, u: p.loc + p.scale * _student(u, p.df),
    td.Cauchy: _cauchy,
    td.Laplace: lambda p, u: p.loc - p.scale * _side(u) * (math.log(2) + log_ndtr(-_side(u) * u)),
    td.Gumbel: lambda p, u: p.loc - p.scale * torch.log(-log_ndtr(u)),
    td.Kumaraswamy: _kumaraswamy,
    td.FisherSnedecor: _fisher,
    dist.Logistic: lambda p, u: p.loc + p.scale * (log_ndtr(u) - log_ndtr(-u)),
    td.MultivariateNormal: _correlated,
    td.LowRankMultivariateNormal: _correlated,
    dist.MultivariateStudentT: _multivariate_student,
}


def _by_formula(prior: Any) -> PriorMap:
    formula = next(_QUANTILES[kind] for kind in type(prior).__mro__ if kind in _QUANTILES)
    shape = (*prior.batch_shape, *prior.event_shape)
    return PriorMap(shape, lambda u: formula(prior, u), uniform=formula is _uniform)


for _kind in _QUANTILES:
    _map.register(_kind, _by_formula)

# Folding the base distribution's map would give every posterior a mirror image.
_map.register(dist.FoldedDistribution, _map.dispatch(object))


@_map.register(td.Independent)
@_map.register(dist.MaskedDistribution)
def _wrapped(prior: Any) -> PriorMap:
    return _resolve(prior.base_dist)


@_map.register(dist.torch_distribution.ExpandedDistribution)
def _expanded(prior: Any) -> PriorMap:
    base = _resolve(prior.base_dist)
    event = base.shape[len(prior.base_dist.batch_shape) :]
    return PriorMap((*prior.batch_shape, *event), base.apply, base.uniform)


@_map.register(dist.Delta)
def _constant(prior: Any) -> PriorMap:
    return PriorMap((0,), lambda u: prior.v.expand(u.shape[:-1] + prior.v.shape))


def orientation(prior: Any) -> Any:
    """-1 where a prior's transforms decrease. Scalar maps rise, so that u is a normal score."""
    try:
        sign = math.prod(transform.sign for transform in prior.transforms)
    except NotImplementedError:
        return 1
    return 1 if prior.base_dist.event_shape and isinstance(sign, Tensor) else sign


@_map.register(td.TransformedDistribution)
def _transformed(prior: Any) -> PriorMap:
    base, sign = _resolve(prior.base_dist), orientation(prior)

    def apply(u: Tensor) -> Tensor:
        value = base.apply(u * sign)
        for transform in prior.transforms:
            value = transform(value)
        return value

    return PriorMap(base.shape, apply, base.uniform)


@_map.register(td.Dirichlet)
def _stick_breaking(prior: Any) -> PriorMap:
    alpha = prior.concentration
    first, rest = alpha[..., :-1], alpha.flip(-1).cumsum(-1).flip(-1)[..., 1:]

    def apply(u: Tensor) -> Tensor:
        taken, left = _beta(u, first, rest), _beta(-u, rest, first).cumprod(-1)
        one = torch.ones_like(taken[..., :1])
        return torch.cat([taken, one], -1) * torch.cat([one, left], -1)

    return PriorMap(tuple(first.shape), apply)


@_map.register(td.LKJCholesky)
def _partial_correlations(prior: Any) -> PriorMap:
    """Independent Beta partial correlations (Lewandowski, Kurowicka and Joe 2009)."""
    column = torch.tril_indices(prior.dim, prior.dim, -1)[1]
    alpha = prior.concentration[..., None] + (prior.dim - 2 - column) / 2

    def apply(u: Tensor) -> Tensor:
        log_odds = _beta(u, alpha, alpha).log() - _beta(-u, alpha, alpha).log()
        return td.CorrCholeskyTransform()(log_odds / 2)

    return PriorMap(tuple(alpha.shape), apply)


@_map.register(td.Wishart)
def _bartlett(prior: Any) -> PriorMap:
    size = prior.event_shape[-1]
    row, column = torch.tril_indices(size, size)
    place = torch.eye(size * size)[row * size + column]
    half_df = (prior.df[..., None] - row) / 2

    def apply(u: Tensor) -> Tensor:
        entries = torch.where(row == column, (2 * _gamma(u, half_df)).sqrt(), u)
        factor = prior.scale_tril @ (entries @ place).unflatten(-1, (size, size))
        return factor @ factor.mT

    return PriorMap((*prior.batch_shape, len(row)), apply)
