"""Whether the runs are paying, as the errors that are kept with them show."""

from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import rms
from bupdate.core.points import Array
from bupdate.core.purposes import Reason
from bupdate.runs.source import Table


class _Stretch(NamedTuple):
    """The latest runs, whose median error should be a `factor` below that of as many before."""

    share: float
    """Of all the runs."""
    least: int
    """The fewest that can show it, for the error of one round is itself uncertain."""
    factor: float


_LOWERING = Reason.DISAGREEMENT, Reason.COVERAGE, Reason.SAMPLE
_SLOW = _Stretch(share=1 / 3, least=30, factor=0.5)
_STALLED = _Stretch(share=1 / 2, least=60, factor=0.6)  # which is how Monte Carlo's error falls
_DROP = 3.0  # a fall in the error by this factor is not luck
_MARGIN = 1.15
"""On pushover curves near their end, the true error was 1.0 to 1.3 times the members' own in the
median. In one round of ten it was over twice as large."""


def is_slow(table: Table) -> bool:
    """Say whether the error has failed to halve, while the runs grew by half."""
    return _has_not_fallen(table, _SLOW)


def has_stalled(table: Table) -> bool:
    """Say whether the error has fallen no faster than that of weighted runs would."""
    return _has_not_fallen(table, _STALLED)


def previous_error(table: Table) -> float:
    """Return the error of the answer when the latest run was chosen, or infinity."""
    error = table.purposes[-1].error
    return np.inf if np.isnan(error) else error


def lasting_error(table: Table, error: float) -> float:
    """Return the error to state, given the members' own in this round.

    On a smooth response the error drops from round to round. At a corner it creeps down, and dips
    below the tolerance by luck: with only the last round's error to hold it, a pushover curve was
    wrong, yet converged, on 2 seeds of 8. So an error that creeps is averaged with the median of
    the recent ones, which counts twice because it rests on several rounds.
    """
    recent = np.median(_recent(table, error)) if creeps(table, error) else error
    return max(error, _MARGIN * rms([error, recent, recent]))


def creeps(table: Table, error: float) -> bool:
    """Say whether the error has failed to drop, during the latest quarter of the runs."""
    return len(_recent(table, error)) > 0


def _recent(table: Table, error: float) -> Array:
    """Return the members' recent errors, without those from which this one is a drop."""
    recent = np.array([purpose.error for purpose in table.purposes[len(table.points) * 3 // 4 :]])
    return recent[recent < _DROP * error]


def _has_not_fallen(table: Table, stretch: _Stretch) -> bool:
    """Only the runs count that were made to lower the error, since a search last ended."""
    since = table.purposes[table.made_for(Reason.LAPLACE).max(initial=0) :]
    errors = np.array([p.error for p in since if p.reason in _LOWERING])
    errors = errors[np.isfinite(errors)]
    latest = max(int(stretch.share * len(errors)), stretch.least)
    earlier = errors[-2 * latest : -latest]
    if len(earlier) < latest // 4:
        return False
    return bool(np.median(errors[-latest:]) > stretch.factor * np.median(earlier))
