"""Log densities that hold with torch's validation off: zero wherever they should be."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
import torch.distributions as td
from torch import Tensor
from torch.distributions import constraints


class Violation(NamedTuple):
    parameter: str
    constraint: Any
    value: Tensor
    where: Tensor


def unwrap(fn: Any, mask: Any = None) -> tuple[Any, Any]:
    """The distribution inside `to_event`, `mask` and `expand`, and the mask of its entries."""
    while True:
        if isinstance(fn, td.Independent):
            if mask is not None:
                mask = torch.as_tensor(mask)[(..., *[None] * fn.reinterpreted_batch_ndims)]
        elif isinstance(fn, dist.MaskedDistribution):
            mask = fn._mask if mask is None else torch.as_tensor(mask) & fn._mask
        elif not isinstance(fn, dist.torch_distribution.ExpandedDistribution):
            return fn, None if mask is None else torch.as_tensor(mask)
        fn = fn.base_dist


def masking_gaps(fn: Any, value: Tensor) -> Any:
    """Pyro's `NanMaskedNormal`, which cannot be batched, as a Normal with a mask."""
    if type(unwrap(fn)[0]) is not dist.NanMaskedNormal:
        return fn
    if isinstance(fn, td.Independent):
        return masking_gaps(fn.base_dist, value).to_event(fn.reinterpreted_batch_ndims)
    if isinstance(fn, dist.MaskedDistribution):
        return masking_gaps(fn.base_dist, value).mask(fn._mask)
    return dist.Normal(fn.loc, fn.scale).mask(value.isfinite())


def whitened(fn: Any, value: Tensor) -> tuple[Tensor, Tensor]:
    """Of a multivariate normal: each reading given those before it, and the sd of that.

    One that is NaN is left out, and gets 0 and 1.
    """
    known, factor = ~value.isnan(), fn.scale_tril
    if isinstance(fn, dist.NanMaskedMultivariateNormal):
        pairs, alone = known[..., None] & known[..., None, :], torch.eye(value.shape[-1])
        factor = torch.linalg.cholesky(torch.where(pairs, fn.covariance_matrix, alone))
    offsets = torch.where(known, value.nan_to_num() - fn.loc, 0.0)[..., None]
    scores = torch.linalg.solve_triangular(factor, offsets, upper=False)[..., 0]
    return scores, factor.diagonal(dim1=-2, dim2=-1)


def score(fn: Any, value: Tensor, scale: Any, mask: Any, exact: bool = False) -> Tensor:
    """The log density of each independent entry of a site.

    A Normal with a scale of zero or less gives NaN, which is quicker, unless it must be `exact`.
    """
    base, mask = unwrap(fn, mask)
    inner = len(fn.event_shape) - len(base.event_shape)
    quick = type(base) is dist.Normal and not exact
    terms = _normal_log_prob(base, value) if quick else log_density(base, value)
    if isinstance(scale, Tensor):
        terms = terms * scale[(..., *[None] * inner)]
    elif scale != 1:
        terms = terms * scale
    if mask is not None:
        terms = torch.where(mask, terms, 0.0)
    outer = (*fn.batch_shape, *fn.event_shape[:inner])
    return terms.expand(np.broadcast_shapes(terms.shape, outer))


def log_density(fn: Any, value: Tensor) -> Tensor:
    """-inf outside the true support, or with a parameter out of its range. NaN stays NaN."""
    if isinstance(fn, td.Independent):
        terms = log_density(fn.base_dist, value)
        return terms.reshape(*terms.shape[: terms.ndim - fn.reinterpreted_batch_ndims], -1).sum(-1)
    if _inherits_density(fn, td.MixtureSameFamily):
        parts = log_density(fn.component_distribution, value.unsqueeze(-1 - len(fn.event_shape)))
        return (parts + fn.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)
    if _inherits_density(fn, dist.MaskedMixture):
        one, zero = (log_density(part, value) for part in (fn.component1, fn.component0))
        return torch.where(fn.mask, one, zero)
    if type(fn) is dist.NanMaskedMultivariateNormal:  # whose own density cannot be batched
        scores, sds = whitened(fn, value)
        return -(scores**2 / 2 + sds.log() + ~value.isnan() * math.log(2 * math.pi) / 2).sum(-1)
    if isinstance(fn, td.Categorical):  # it would raise on a value that is no category
        terms = fn.log_prob(value.nan_to_num().clamp(0, fn._num_events - 1))
    else:
        terms = fn.log_prob(value)
    impossible = _any([outside(fn, value), *(violation.where for violation in violations(fn))])
    if impossible is None:
        return terms
    unknown = _any(_by_entry(given.isnan(), rule.event_dim) for _, rule, given in _parameters(fn))
    return torch.where(impossible if unknown is None else impossible & ~unknown, -torch.inf, terms)


def outside(fn: Any, value: Tensor) -> Tensor | None:
    """Which entries are numbers that `fn` cannot give. None stands for none."""
    if isinstance(fn, td.Independent):
        return _by_entry(outside(fn.base_dist, value), fn.reinterpreted_batch_ndims)
    if isinstance(fn, td.MixtureSameFamily | dist.MaskedMixture):
        return None  # their stated supports are those of all the parts at once
    if not _inherits_density(fn, td.TransformedDistribution):
        try:
            support = fn.support
        except NotImplementedError:
            return None
        # `validate_args=False` is how one asks for, say, a Poisson at a fractional count.
        waived = vars(fn).get("_validate_args") is False and getattr(support, "is_discrete", False)
        return None if waived or support is None else _breaks(support, value)
    found, events = [], len(fn.event_shape)
    for transform in reversed(fn.transforms):
        rule = transform.codomain
        found.append(_by_entry(_breaks(rule, value), events - rule.event_dim))
        value, events = transform.inv(value), events + transform.domain.event_dim - rule.event_dim
    base = fn.base_dist
    return _any([*found, _by_entry(outside(base, value), events - len(base.event_shape))])


def violations(fn: Any) -> Iterator[Violation]:
    """Of its parameters' ranges. A matrix's is left to the factorisation, which raises."""
    for name, rule, given in _parameters(fn):
        if rule is constraints.simplex:  # which is normalised, but may have negative parts
            yield Violation(name, rule, given, (given < 0).any(-1))
        elif not getattr(rule, "base_constraint", rule).event_dim:
            broken = _breaks(rule, given)
            yield from () if broken is None else [Violation(name, rule, given, broken)]


def _parameters(fn: Any) -> Iterator[tuple[str, Any, Tensor]]:
    """Those that were given, to it or to a base with the same entries."""
    batch = fn.batch_shape
    while getattr(fn, "batch_shape", None) == batch:
        try:
            rules = fn.arg_constraints
        except NotImplementedError:
            rules = {}
        for name, rule in rules.items():
            given = vars(fn).get(name)
            if isinstance(given, Tensor) and not constraints.is_dependent(rule):
                yield name, rule, given
        fn = getattr(fn, "base_dist", None)


def _breaks(rule: Any, value: Tensor) -> Tensor | None:
    if constraints.is_dependent(rule) or getattr(rule, "base_constraint", rule) is constraints.real:
        return None
    return ~rule.check(value) & ~_by_entry(value.isnan(), rule.event_dim)


def _by_entry(flags: Any, events: int) -> Any:
    """Whether any flag is set within the last so many axes."""
    if flags is None or not (events := min(events, flags.ndim)):
        return flags
    return flags.flatten(-events).any(-1)


def _any(flags: Iterable[Tensor | None]) -> Tensor | None:
    given = [each for each in flags if each is not None]
    return functools.reduce(operator.or_, given) if given else None


def _inherits_density(fn: Any, kind: Any) -> bool:
    return isinstance(fn, kind) and type(fn).log_prob is kind.log_prob


def _normal_log_prob(normal: Any, value: Tensor) -> Tensor:
    """Faster than torch's, which takes the logarithm of one noise level once for each reading."""
    scale = normal.scale[tuple(slice(None if step else 1) for step in normal.scale.stride())]
    residual = (value - normal.loc) * (math.sqrt(0.5) / scale)
    return torch.addcmul(-torch.log(scale * math.sqrt(2 * math.pi)), residual, residual, value=-1)
