"""All that the learning loop asks of a surrogate of a simulator's outputs."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from bupdate.core.points import Array
from bupdate.sampling.weights import thin
from bupdate.surrogate.scaling import Inputs

_DEPTH = 12.0  # in the log-likelihood, within which runs count as near the posterior
_MOST_REMOTE = 1e4


class Examples(NamedTuple):
    """Runs to fit, and which of them and of their outputs to favour."""

    x: Array
    """(n, k) inputs."""
    y: Array
    """(n, m) outputs."""
    frames: list[Inputs]
    """Scalings of the inputs, to choose from."""
    focus: Array
    """(f, m) responses that matter."""
    sensitivity: Array
    """(m,) how much a change of each output matters to the likelihood."""
    logs: bool = True
    """Outputs that have kept their sign so far may be taken to keep it."""
    shortfall: Array | None = None
    """(n,) how far below the focus each run's log-likelihood lies, if only near runs matter."""
    jacobians: Array | None = None
    """(n, m, k) if the simulator gives them, and NaN for a run that has none."""
    inexactness: float = np.inf
    """Their relative error, as a check has shown it."""
    spreads: Array | None = None
    """(k,) if the inputs are directions of a field: the share of its variance along each."""

    @property
    def distance(self) -> Array:
        """(n,) from each response to the nearest that matters."""
        each = (np.linalg.norm((self.y - own) * self.sensitivity, axis=1) for own in self.focus)
        return np.min([*each], axis=0)

    def thinned(self, most: int) -> Examples:
        """Of more runs than that: the latest, the nearest, and ever fewer of the rest."""
        if len(self.x) <= most:
            return self
        latest = np.arange(len(self.x))[-most // 2 :]
        rows = np.union1d(thin(np.argsort(self.distance), most // 2), latest)
        return self.rows(rows)

    def rows(self, rows: Array) -> Examples:
        by_run = {name: getattr(self, name) for name in ("x", "y", "shortfall", "jacobians")}
        return self._replace(**{name: own[rows] for name, own in by_run.items() if own is not None})


def remoteness_of(shortfall: Array) -> Array:
    """Return (n,) values that are 1 for the best runs, and below 2 for a quarter of all."""
    tenth, quarter = np.sort(shortfall)[
        [len(shortfall) // 10, len(shortfall) // 4 + (len(shortfall) > 1)]
    ]
    return 1 + ((shortfall - tenth) / max(_DEPTH, quarter - tenth)).clip(0, _MOST_REMOTE)


Members = Callable[[Tensor], Tensor]
"""Whole functions that the runs allow. From (k, n, d) inputs, or (1, n, d) that all of them share,
it gives (k, n, m) outputs. Autograd passes through it."""


class Surrogate(Protocol):
    width: int
    """The numbers that a prediction at one point handles."""

    def mean(self, x: Tensor) -> Tensor:
        """Return the best guess of the (n, m) outputs at (n, d) inputs."""

    def members(self, scales: Array, rng: np.random.Generator) -> Members:
        """Draw a member for each scale, which multiplies its error. A scale of 0 gives the mean."""


Fitter = Callable[[Examples, Any], Surrogate]
"""It is also given its last surrogate, if there is one, to start from."""
