"""The posterior that real runs give by themselves, if they were drawn from known densities."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Points
from bupdate.core.purposes import Reason
from bupdate.learning.ensemble import Emulation
from bupdate.learning.stopping import AnswerError, Leverage, influences
from bupdate.runs.source import Table
from bupdate.sampling.weights import effective_size, log_mean, normalised
from bupdate.surrogate.feasibility import fails_at_random

_HEAVY = 20  # a kurtosis
_LEAST_EFFECTIVE = 12  # runs, from which the scatter of their weights can be told
_LEAST_ROUNDS = 3  # for one density must check another
_POWERS = np.geomspace(0.01, 1, 9)  # of the likelihood, in the tempered posteriors that are checked
_STARTS = 12  # rounds, from each of which on the runs are tried


@dataclass(frozen=True)
class WeightedRuns:
    runs: Points
    log_weights: Array
    rounds: Array
    """(n,) a number that the runs share which were drawn from one density."""

    @property
    def log(self) -> float:
        """The log evidence."""
        return log_mean(self.log_weights)

    @property
    def effective(self) -> float:
        possible = np.isfinite(self.log_weights).any()
        return effective_size(normalised(self.log_weights)) if possible else 0.0

    @cached_property
    def error(self) -> AnswerError:
        """The scatter between runs, or between rounds, which also shows an error in a density."""
        if self.effective < _LEAST_EFFECTIVE:
            return AnswerError.unknown()
        share, values = normalised(self.log_weights), self.runs.physical
        # A value with a heavy tail is left to its normal score, for a few draws decide its sd.
        light = share @ Leverage.of(values, share).scores(values).clip(-1e3, 1e3) ** 4 < _HEAVY
        terms = share[:, None] * influences(np.c_[self.runs.u, values[:, light]], share)
        terms[:, 0] -= 1 / len(share)
        sums = (self.rounds == np.unique(self.rounds)[:, None]) @ terms
        between = (sums**2).sum(axis=0) * len(sums) / (len(sums) - 1)
        return AnswerError.of(np.sqrt(np.maximum((terms**2).sum(axis=0), between)))


def weighted_runs(table: Table, emulation: Emulation) -> WeightedRuns | None:
    """Return the sampled runs from whichever round on gives the least error, if there are enough.

    A run that failed by chance is left out. Any other failure has zero likelihood.
    """
    rows, points = table.made_for(Reason.SAMPLE), table.points
    if len(rows) and fails_at_random(points.u, ~points.failed):
        rows = rows[~(points.failed[rows] & (emulation.margin(points.u[rows]) > 0))]
    rounds = np.array([table.purposes[row].chosen_after for row in rows])
    log_weights = points.log_likelihood[rows] - [table.purposes[row].log_ratio for row in rows]
    starts = np.unique(rounds)[: 1 - _LEAST_ROUNDS]
    options = (
        WeightedRuns(points[rows[later]], log_weights[later], rounds[later])
        for later in (rounds >= start for start in starts[:: len(starts) // _STARTS + 1])
    )
    return min(options, key=lambda option: option.error.combined, default=None)


def overlooked(real: Array, predicted: Array, log_ratios: Array) -> float:
    """Return the largest share of any tempered posterior that a surrogate lacks.

    It had `predicted` these log-likelihoods for sampled runs, before it saw them.
    """
    shares = (
        normalised(power * bounded(real) - log_ratios)
        - normalised(power * bounded(predicted) - log_ratios)
        for power in _POWERS
    )
    return float(max(share.clip(0).sum() for share in shares))
