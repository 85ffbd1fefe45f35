"""The stopping rule of the emulator and PBOQ, and how much an error matters to it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bupdate.core.numerics import TINY, bounded, ratio
from bupdate.core.points import Array
from bupdate.learning.final_sampling import LogLikelihood, sample_to_examine
from bupdate.learning.loop import Located
from bupdate.sampling.pooling import Pooled
from bupdate.task import Task

_SLACK = 1.5  # on the tolerance: the last look is for what the candidates missed, not their noise
_BULK = 6  # squared standard deviations, within which an error matters as it does to the evidence
_MOST_SQUARES = 400


def confirmed(
    task: Task,
    located: Located,
    tolerance: float,
    log_likelihood: LogLikelihood,
    examine: Callable[[Pooled], Located],
) -> Located:
    """Settled, if the surrogate is also sure of the final draws, which reach farther out."""
    draws = sample_to_examine(task, log_likelihood, located.hint)
    examined = examine(draws)
    if examined.error < _SLACK * tolerance:
        return replace(located, settled=True, draws=draws)
    return examined


def leverage(physical: Array, weights: Array) -> Array:
    """How much an error at each sample would matter: 1 in the bulk of the posterior.

    A far tail adds little to the evidence, and may still decide a standard deviation.
    """
    weights = (weights + TINY) / (weights + TINY).sum()
    squares = bounded(np.nan_to_num(physical - weights @ np.nan_to_num(physical))) ** 2
    return ratio(squares, weights @ squares).max(axis=1).clip(_BULK, _MOST_SQUARES) / _BULK
