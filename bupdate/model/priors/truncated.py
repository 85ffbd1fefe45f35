"""`Truncated`: a scalar distribution, cut at bounds. It works through normal scores, which keep
their digits in both tails where a distribution function does not."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from scipy import special
from torch import Tensor
from torch.distributions import constraints

from bupdate.core.errors import ModelError
from bupdate.core.tensors import log_ndtr
from bupdate.model.priors.conversion import as_real
from bupdate.model.priors.densities import log_density
from bupdate.model.priors.maps import precise_score, prior_map
from bupdate.model.priors.quantiles import elementwise

_FAR = 1e3  # a normal score that stands for infinity


class ByNormalScore(dist.TorchDistribution):
    """A scalar distribution that is known by its maps from and to a standard normal."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def from_normal(self, u: Tensor) -> Tensor:
        raise NotImplementedError

    def to_normal(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def sample(self, sample_shape: Any = ()) -> Tensor:
        u = torch.empty(self._extended_shape(sample_shape), dtype=torch.float64).normal_()
        return self.from_normal(u).detach().to(torch.empty(0).dtype)  # double, inside a model

    def cdf(self, value: Tensor) -> Tensor:
        return log_ndtr(self.to_normal(value)).exp()

    def icdf(self, value: Tensor) -> Tensor:
        return self.from_normal(torch.special.ndtri(value.double())).to(value.dtype)


class Truncated(ByNormalScore):
    """A continuous scalar distribution, cut at one or two bounds and renormalised.

    It serves as a prior or a likelihood, in bupdate or in plain Pyro.
    """

    def __init__(self, base: Any, low: Any = None, high: Any = None) -> None:
        if not isinstance(base, torch.distributions.Distribution) or base.event_shape:
            raise ModelError(
                f"Truncated takes a scalar Pyro distribution, not {base!r:.80}. Put .to_event "
                "after it, and wrap one of SciPy's in bupdate.from_scipy."
            )
        if getattr(base.support, "is_discrete", False):
            raise ModelError(f"Truncated takes a continuous distribution, not {base!r:.80}.")
        self.base_dist: Any = base
        self.low, self.high = _bound(low, -math.inf), _bound(high, math.inf)
        self._cuts = [not _is_open(low), not _is_open(high)]
        fixed = not any(isinstance(bound, Tensor) for bound in (low, high))
        if fixed and not (self.low < self.high).all():
            raise ModelError(f"Truncated needs low < high, and has low={low}, high={high}.")
        shape = torch.broadcast_tensors(torch.empty(base.batch_shape), self.low, self.high)[0].shape
        super().__init__(shape, validate_args=False)

    def __repr__(self) -> str:
        return f"Truncated({self.base_dist}, low={self.low}, high={self.high})"

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        own = self.base_dist.support
        below, above = (hasattr(own, side) for side in ("lower_bound", "upper_bound"))
        low = self.low.clamp(min=own.lower_bound) if below else self.low
        high = self.high.clamp(max=own.upper_bound) if above else self.high
        return between(
            low if below or self._cuts[0] else None, high if above or self._cuts[1] else None
        )

    def log_prob(self, value: Tensor) -> Tensor:
        terms = log_density(self.base_dist, value) - _log_mass(*self._scores)
        return torch.where((value < self.low) | (value > self.high), -torch.inf, terms).to(
            value.dtype
        )

    def from_normal(self, u: Tensor) -> Tensor:
        low, high = self._scores
        # The base's share below the value is a mean of its shares below the two bounds.
        below = torch.logaddexp(log_ndtr(low) + log_ndtr(-u), log_ndtr(high) + log_ndtr(u))
        above = torch.logaddexp(log_ndtr(-low) + log_ndtr(-u), log_ndtr(-high) + log_ndtr(u))
        score = torch.where(low < high, _score_of(below, above), torch.nan)
        return prior_map("Truncated", self.base_dist).apply(score).clamp(self.low, self.high)

    def to_normal(self, value: Tensor) -> Tensor:
        low, high = self._scores
        score = precise_score(self.base_dist, value).clamp(low, high)
        total = _log_mass(low, high)
        return _score_of(_log_mass(low, score) - total, _log_mass(score, high) - total)

    @cached_property
    def _scores(self) -> list[Tensor]:
        """Of the bounds, under the base."""
        return [
            precise_score(self.base_dist, bound).clamp(-_FAR, _FAR) if cuts else bound.sign() * _FAR
            for bound, cuts in zip((self.low, self.high), self._cuts)
        ]


def between(low: Any, high: Any) -> Any:
    """The constraint with these bounds, of which either may be None."""
    if low is None:
        return constraints.real if high is None else constraints.less_than(high)
    return constraints.greater_than_eq(low) if high is None else constraints.interval(low, high)


def _bound(given: Any, default: float) -> Tensor:
    return torch.as_tensor(default if given is None else as_real(given), dtype=torch.float64)


def _is_open(bound: Any) -> bool:
    return bound is None or (isinstance(bound, float) and math.isinf(bound))


def _log_mass(low: Tensor, high: Tensor) -> Tensor:
    """Of a standard normal, taken on whichever side has the smaller numbers."""
    flipped = low + high > 0
    outer, inner = (log_ndtr(torch.where(flipped, -b, a)) for a, b in ((high, low), (low, high)))
    return outer + torch.log(-torch.expm1(inner - outer))


def _score_of(log_below: Tensor, log_above: Tensor) -> Tensor:
    nearer = elementwise(special.ndtri_exp, torch.minimum(log_below, log_above))
    return torch.where(log_below < log_above, nearer, -nearer)
