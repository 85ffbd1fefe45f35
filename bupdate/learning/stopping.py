"""How much an error matters to a posterior, and PBOQ's last look at its draws."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import TINY, bounded
from bupdate.core.points import Array
from bupdate.learning.final_sampling import LogLikelihood, examining, sample_surrogate
from bupdate.learning.findings import Finding
from bupdate.learning.known_modes import outdoing
from bupdate.learning.loop import MOST_ERROR, Located
from bupdate.sampling.pooling import Pooled
from bupdate.task import Task

SLACK = 1.5  # on the tolerance: the last look is for what the candidates missed, not their noise
_BULK = 6  # squared standard deviations, within which an error matters as it does to the evidence
_MOST_SQUARES = 400
_MOST_SCORE = 6  # farther draws are too few to be weighed


def confirmed(
    task: Task,
    located: Located,
    tolerance: float,
    log_likelihood: LogLikelihood,
    examine: Callable[[Pooled], Located],
) -> Located:
    """Settled, if the surrogate is also sure of the final draws, which reach farther out."""
    draws = sample_surrogate(examining(task), log_likelihood, located.hint)
    examined = examine(draws)
    if len(outdoing(draws.points, task.runs.table.points)):
        return replace(examined, error=MOST_ERROR, obstacle=Finding.OUTDONE)
    if examined.error < SLACK * tolerance:
        return replace(located, settled=True, draws=draws)
    return examined


class AnswerError(NamedTuple):
    """Standard errors. Of the means and the sds, the largest, in posterior sds."""

    log_evidence: float
    mean: float
    sd: float

    @classmethod
    def of(cls, errors: Array) -> AnswerError:
        """From one for each column of `influences`."""
        return cls(float(errors[0]), *(float(half.max()) for half in np.split(errors[1:], 2)))

    @classmethod
    def unknown(cls) -> AnswerError:
        return cls(MOST_ERROR, MOST_ERROR, MOST_ERROR)

    @property
    def combined(self) -> float:
        """As an error in log Z. A tolerance of 0.1 allows 0.05 in a mean, and 4% in an sd."""
        return min(max(self.log_evidence, 2 * self.mean, 2.5 * self.sd), MOST_ERROR)

    def times(self, factor: float) -> AnswerError:
        return AnswerError(*(factor * part for part in self))

    def describe(self, cause: str) -> str:
        """By two standard errors, rounded up."""
        mean, sd = np.ceil(200 * np.array([self.mean, self.sd])).clip(1)
        return (
            f"{cause} may shift a mean by up to {mean / 100:g} standard deviations, and change a "
            f"standard deviation by up to {sd:g}%."
        )


def influences(values: Array, share: Array) -> Array:
    """(n, 1 + 2 D) how more weight at each sample moves log Z, the means and the sds."""
    scores = Leverage.of(values, share).scores(values).clip(-_MOST_SCORE, _MOST_SCORE)
    return np.hstack([np.ones((len(share), 1)), scores, (scores**2 - 1) / 2])


class Leverage(NamedTuple):
    """How much an error at each sample would matter: 1 in the bulk of the posterior.

    A far tail adds little to the evidence, and may still decide a standard deviation.
    """

    mean: Array
    sd: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Leverage:
        weights, values = (weights + TINY) / (weights + TINY).sum(), bounded(np.nan_to_num(values))
        return cls(mean := weights @ values, np.sqrt(weights @ (values - mean) ** 2))

    def scores(self, values: Array) -> Array:
        offsets = bounded(np.nan_to_num(values)) - self.mean
        return bounded(offsets / np.where(self.sd > 0, self.sd, np.inf))

    def __call__(self, values: Array) -> Array:
        return (self.scores(values) ** 2).max(axis=1).clip(_BULK, _MOST_SQUARES) / _BULK


def leverage(physical: Array, weights: Array) -> Array:
    return Leverage.of(physical, weights)(physical)
