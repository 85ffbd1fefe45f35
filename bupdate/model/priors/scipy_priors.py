"""`from_scipy`: a SciPy distribution as a Pyro one."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import interpolate, special, stats
from torch import Tensor
from torch.distributions import constraints

from bupdate.core.errors import ModelError
from bupdate.core.points import Array
from bupdate.model.priors.quantiles import elementwise
from bupdate.model.priors.truncated import ByNormalScore, between

_KNOTS = np.linspace(-7, 7, 281)  # normal scores, as far as SciPy's root finding has digits
_LEAST_TAIL = 2.0**-53  # for a quantile function that takes one minus it


def from_scipy(frozen: Any) -> Any:
    """A frozen continuous SciPy distribution, as a Pyro one."""
    if isinstance(frozen, stats.rv_continuous) and not frozen.shapes:
        frozen = frozen()
    family = getattr(frozen, "dist", None)
    if isinstance(family, stats.rv_continuous):
        searched = type(family)._ppf is stats.rv_continuous._ppf
        return _FromScipy(frozen, (frozen.ppf, frozen.isf, frozen.logsf), searched)
    if any(kind.__name__ == "ContinuousDistribution" for kind in type(frozen).__mro__):
        return _FromScipy(frozen, (frozen.icdf, frozen.iccdf, frozen.logccdf), False)
    raise ModelError(
        "from_scipy takes a continuous scalar distribution with its parameters given, such as "
        f"scipy.stats.gamma(2.0, scale=3.0), and not a {type(family or frozen).__name__}. For "
        "correlated parameters, use dist.MultivariateNormal."
    )


class _FromScipy(ByNormalScore):
    def __init__(self, frozen: Any, tails: tuple[Callable[..., Array], ...], searched: bool):
        self._frozen, self._searched = frozen, searched
        self._lower, self._upper, self._log_above = tails
        with np.errstate(all="ignore"):
            self._ends = np.array(np.broadcast_arrays(*frozen.support()), float)
        if np.isnan(self._ends).any():
            raise ModelError(
                "from_scipy was given a distribution with a parameter out of its range: "
                f"{getattr(frozen, 'args', frozen)}, {getattr(frozen, 'kwds', '')}."
            )
        super().__init__(torch.Size(self._ends.shape[1:]), validate_args=False)

    def __repr__(self) -> str:
        return f"from_scipy({getattr(getattr(self._frozen, 'dist', None), 'name', self._frozen)})"

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> Any:
        kind = torch.get_default_dtype()
        return between(
            *(torch.tensor(e, dtype=kind) if np.isfinite(e).all() else None for e in self._ends)
        )

    def log_prob(self, value: Tensor) -> Tensor:
        return self._applied(self._frozen.logpdf, value).to(value.dtype)

    def from_normal(self, u: Tensor) -> Tensor:
        tabulated = self._searched and not self.batch_shape
        return self._applied(self._tabulated if tabulated else self._quantile, u)

    def to_normal(self, value: Tensor) -> Tensor:
        def score(x: Array) -> Array:
            below, above = self._frozen.logcdf(x), self._log_above(x)
            return np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))

        return self._applied(score, value)

    def _applied(self, function: Callable[[Array], Array], values: Tensor) -> Tensor:
        def quietly(x: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.asarray(function(x), float)

        shape = np.broadcast_shapes(values.shape, self.batch_shape)
        return elementwise(quietly, values.double().expand(shape))

    def _quantile(self, u: Array) -> Array:
        tail = special.ndtr(-np.abs(u))
        values = np.where(u < 0, self._lower(tail), self._upper(tail))
        if np.isfinite(values).all():
            return values
        tail = tail.clip(_LEAST_TAIL)
        return np.where(
            np.isfinite(values), values, np.where(u < 0, self._lower(tail), self._upper(tail))
        )

    def _tabulated(self, u: Array) -> Array:
        return self._table(u.clip(*self._table.x[[0, -1]]))

    @cached_property
    def _table(self) -> Any:
        """Where SciPy searches for each quantile, a sampler's millions would take hours."""
        values = self._quantile(_KNOTS)
        known = np.isfinite(values)
        return interpolate.PchipInterpolator(_KNOTS[known], np.maximum.accumulate(values[known]))
