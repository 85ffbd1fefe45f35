"""The points from which a surrogate of the likelihood starts."""

import numpy as np

from bupdate.core.points import Asking, Points
from bupdate.learning.design import LEAST_DESIGN, allowed, first_design
from bupdate.runs.source import Table
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.weights import thin
from bupdate.task import Task

_LEAST_POSSIBLE = 4  # runs with a likelihood above zero, to fit a first surrogate to
_MOST_IMPOSSIBLE = 40  # beyond the design, before the likelihood is said to be zero everywhere
_MOST_STORED = 100  # runs that a surrogate of the likelihood takes from a store


def likelihood_design_size(dim: int) -> int:
    """Enough for a trend with a square in each parameter."""
    return max(LEAST_DESIGN, 2 * dim + 3)


def known_points(table: Table) -> Points:
    """Its own, and a choice of the stored ones."""
    if not table.stored:
        return table.points
    stored = table.stored.points
    return stored[thin(np.argsort(-stored.log_likelihood), _MOST_STORED)] + table.points


def first_points(task: Task, size: int) -> Asking[Points]:
    """Those known, a first design, and more if few are possible."""
    task.problem.to_physical(task.problem.first.u)  # refuse now if draws would cost runs
    dim = task.problem.dim
    while (known := len(known_points(task.runs.table))) <= size and task.runs.affordable:
        yield allowed(task, first_design(task.beside_inspection(size + 1 - known), dim, task.rng))
    while True:
        runs = known_points(task.runs.table)
        possible = np.isfinite(runs.log_likelihood).sum()
        hopeless = not possible and len(runs) > _MOST_IMPOSSIBLE + size
        if possible >= _LEAST_POSSIBLE or hopeless or not task.runs.affordable:
            break
        yield allowed(task, 1.5 * task.rng.standard_normal((task.whole_batches(LEAST_DESIGN), dim)))
    if not possible:
        raise zero_likelihood(len(runs))
    return runs
