"""Looking for other modes, from the Jacobians of runs that lie off the posterior.

Between two good fits the response must fold over. So a run whose Jacobian is turned against those
on the posterior may lie on the slope of another mode, and a Gauss-Newton step of its own leads
there. An emulator that follows the posterior would never take it.
"""

import numpy as np

from bupdate.core.points import Array
from bupdate.surrogate.ridge import Runs

_PLAUSIBLE = 8.0  # in the log evidence that a run's own linear model foresees, below the usual one


def rival_steps(runs: Runs, tried: set[int], rng: np.random.Generator) -> dict[int, Array]:
    """By the run that it starts from, the best first: a draw from its own linear posterior."""
    rows = runs.sloped
    if len(rows) < 2:
        return {}
    near = rows[runs.remoteness[rows] == runs.remoteness[rows].min()]
    typical, identity = runs.slopes[near[-1]], np.eye(runs.a.shape[1])
    usual, found = np.median([_linear(runs, row, rng)[0] for row in near[-5:]]), []
    for row in (row for row in rows.tolist() if row not in tried):
        if np.linalg.eigvals(identity + typical.T @ runs.slopes[row]).real.min() < 0:
            log_evidence, draw = _linear(runs, row, rng)
            found += [(runs.remoteness[row], row, draw)] * bool(log_evidence > usual - _PLAUSIBLE)
    return {row: draw for _, row, draw in sorted(found, key=lambda entry: entry[:2])}


def _linear(runs: Runs, row: int, rng: np.random.Generator) -> tuple[float, Array]:
    """The log evidence, but for a constant, and a draw."""
    slopes = runs.slopes[row]
    gap = slopes @ runs.a[row] - runs.y[row]
    root = np.linalg.cholesky(np.eye(slopes.shape[1]) + slopes.T @ slopes)
    pull = np.linalg.solve(root, slopes.T @ gap)
    log_evidence = (pull @ pull - gap @ gap) / 2 - np.log(root.diagonal()).sum()
    return log_evidence, np.linalg.solve(root.T, pull + rng.standard_normal(len(pull)))
