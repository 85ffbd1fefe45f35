"""Multistate Bennett weights (Shirts and Chodera 2008): several posteriors from one pooled sample.

Where the posteriors overlap, the noise of sampling cancels in the differences between them.
"""

import numpy as np

from bupdate.core.numerics import TINY
from bupdate.core.points import Array

_MOST_ITERATIONS = 200
_SETTLED = 1e-3  # a change in a log evidence that is far below any tolerance


def bennett(log_likelihoods: Array, log_evidences: Array) -> tuple[Array, Array]:
    """Return the (k,) log evidences, and the (k, n) weights that give each posterior.

    The n points are equally many samples of each of k posteriors under one prior, and
    `log_likelihoods` is (k, n). The sampler's own `log_evidences` are the first guess. Only their
    differences are refined: the first keeps its value.
    """
    shifted = log_likelihoods - log_evidences[:, None]
    densities = np.exp(shifted - shifted.max(axis=0))
    factors = np.ones(len(densities))
    for _ in range(_MOST_ITERATIONS):
        mixture = (1 / factors) @ densities + TINY
        updated = (densities @ (len(densities) / mixture) / len(mixture)).clip(1e-100, 1e100)
        change, factors = np.abs(np.log(updated / factors)).max(), updated
        if change < _SETTLED:
            break
    weights = densities / mixture + TINY
    refined = log_evidences + np.log(factors / factors[0])
    return refined, weights / weights.sum(axis=1, keepdims=True)
