"""Points off the posterior that would fit the data, if the emulator's error had heavy tails.

A run on the flank of a narrow feature misses the data by a little less than it should. A Gaussian
process makes no more of that, for to it a larger bump is all but impossible. Here the error is
multiplied by a lognormal factor, and the places where it could then close the gap are sampled.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bupdate.core.points import Array
from bupdate.learning.emulator.emulation import Emulation
from bupdate.learning.searching import search
from bupdate.sampling.evidence import of_chain
from bupdate.task import Task

_LOG_FACTOR_SD = 2.0  # so the error is over seven times that expected, one time in six
_CLEARANCE = 4.0  # in log L below the posterior's floor, so that its own edge does not count
_LEAST_ODDS = 0.005  # that are worth a run
_PARTICLES = 600


class LongShots(NamedTuple):
    u: Array
    odds: float
    """Their evidence, over that of the posterior."""


def long_shots(
    task: Task,
    emulation: Emulation,
    log_evidence: float,
    floor: Callable[[Array], Array],
    typical: float,
) -> LongShots | None:
    """Beside a posterior that ends at a log-likelihood of `floor(u)`. None, if not worth a run.

    None may fit better than is `typical` of the posterior. Or, where the model misses its data, a
    large error that happened to make up the difference would always be the best bet.
    """
    dim = emulation.problem.dim

    def lucky(joint: Array) -> Array:
        u, log_factor, z = np.split(joint, [dim, dim + 1], axis=1)
        errors = np.exp(_LOG_FACTOR_SD * log_factor) * z
        value, usual, margin, _ = emulation.with_errors(u, errors, 0 * z)
        outside = usual < floor(u) - _CLEARANCE
        return np.where(outside & (margin > 0), np.minimum(value, typical), -np.inf)

    stages = search(task, lucky, dim + 1 + emulation.rank, _PARTICLES, quick=True)
    odds = float(np.exp(min(of_chain(stages[-1]) - log_evidence, 0))) if stages else 0.0
    return LongShots(stages[-1].points.u[:, :dim], odds) if odds > _LEAST_ODDS else None
