"""The error of a fit to Jacobians, as it shows at runs that the fit has not seen.

The fit to the values cannot show it, because the trend already follows each of their runs.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.numerics import TINY, leading
from bupdate.core.points import Array
from bupdate.core.tensors import tensor
from bupdate.sampling.weights import even
from bupdate.surrogate.gradient.trend import Runs
from bupdate.surrogate.paths import Waves, each_times
from bupdate.surrogate.protocol import Members

_REMAINS = 0.5  # of a bias that those runs showed, now that they have been fitted too
_LEARNT_SINCE = 0.7  # of any miss, for the same reason
_MOST_GROWTH = 10.0
_WAVES = 64
_PHASE = 2.0  # the sd of a wave's phase over the near runs, at which their errors correlate by 0.2
_RANK = 12  # directions of the outputs


class HeldOutError(NamedTuple):
    bias: Array
    """(m,)"""
    scatter: Array
    """(c, m) a factor of the covariance about that."""
    metric: Array
    """(r, r) under which the near runs lie at a distance of 1 from their centre."""
    near: Array
    """The runs on the posterior, over which the scatter averages out."""

    @classmethod
    def of(cls, misses: Array, runs: Runs, bending: Array) -> "HeldOutError":
        """From the (h, m) misses of the latest runs.

        None counts for more than the median, for some of those runs lie far off. Fresh runs on the
        posterior widen the members if that is too little.
        """
        lengths = np.linalg.norm(misses, axis=1, keepdims=True) + TINY
        misses = _LEARNT_SINCE * misses * np.minimum(np.median(lengths) / lengths, 1)
        sizes, axes = leading(misses - misses.mean(axis=0) + TINY, _RANK)
        scatter = np.sqrt(sizes / (len(misses) - 1))[:, None] * axes
        near = runs.x[runs.remoteness <= max(3, np.median(runs.remoteness))]
        return cls(misses.mean(axis=0), scatter, runs.metric(bending, 1 / 2, 1)[0], near)

    def members(self, scales: Array, rng: np.random.Generator) -> Members:
        """Each has a constant error, and one that changes from run to run."""
        count, rank = len(scales), len(self.scatter)
        constant = _REMAINS * rng.standard_normal((count, 1, 1)) * self.bias
        constant += rng.standard_normal((count, 1, rank)) @ self.scatter / np.sqrt(len(self.near))
        frequencies = self.metric @ rng.standard_normal((len(self.metric), _WAVES))
        frequencies *= _PHASE / ((self.near @ frequencies).std(axis=0) + TINY)
        waves, sizes = Waves.of(frequencies, even(_WAVES), rng), scales[:, None, None]
        weights = tensor(sizes * rng.standard_normal((count, _WAVES, rank)))

        def errors(x: Tensor) -> Tensor:
            # What a fit misses is of second order, and so grows with the square of the distance.
            growth = (
                (x @ tensor(self.metric)).square().sum(dim=-1, keepdim=True).clamp(1, _MOST_GROWTH)
            )
            return growth * each_times(waves(x), weights) @ tensor(self.scatter) + tensor(
                sizes * constant
            )

        return errors
