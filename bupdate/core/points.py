"""The one record that passes between the layers: points, and what the model said at them."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Points:
    """Evaluated points. Every field has one row a point, so they travel together."""

    u: Array
    """(n, d) standard normal coordinates."""
    log_likelihood: Array
    """(n,), never NaN: -inf where the run failed or the likelihood is not a number."""
    failed: Array
    """(n,) whether the expensive code failed."""
    physical: Array
    """(n, D) the latent sites, flattened, in the user's units. No columns on a surrogate."""
    outputs: Array
    """(n, m) all that the expensive code gave, from which a point is described with no run."""
    limit_state: Array
    """(n,) g, for a sampler of failures. Otherwise NaN."""

    @classmethod
    def of(cls, u: Array, log_likelihood: Array, limit_state: Array | None = None) -> Points:
        """Points on a cheap function, of which nothing else is known."""
        nothing = np.empty((len(u), 0))
        g = np.full(len(u), np.nan) if limit_state is None else limit_state
        return cls(u, log_likelihood, np.zeros(len(u), bool), nothing, nothing, g)

    @classmethod
    def join(cls, parts: Sequence[Points]) -> Points:
        return cls(*(np.concatenate(columns) for columns in zip(*(p._columns() for p in parts))))

    def where(self, keep: Array, other: Points) -> Points:
        """Rows of `self` where `keep` holds, and of `other` elsewhere."""
        pairs = zip(self._columns(), other._columns())
        return Points(*(np.where(keep[:, None] if a.ndim > 1 else keep, a, b) for a, b in pairs))

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Array | slice | list[Any]) -> Points:
        return Points(*(column[rows] for column in self._columns()))

    def __add__(self, other: Points) -> Points:
        return Points.join([self, other])

    def _columns(self) -> list[Array]:
        return list(vars(self).values())


Result = TypeVar("Result")

Asking: TypeAlias = Generator[Array, Points, Result]
"""A computation that yields (n, d) points and is sent them back evaluated.

It is sent fewer than it asked for only when the budget has run out, and must then return.
"""
