"""Runs just beside earlier ones, which show whether a solver is noisy, or fails at random."""

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.numerics import bounded, rms
from bupdate.core.points import Array
from bupdate.core.purposes import Reason
from bupdate.learning.ensemble import Emulation
from bupdate.runs.source import Table
from bupdate.surrogate.feasibility import fails_at_random, spacing
from bupdate.task import Task

MOST_NOISE = 0.3  # of the data's, which would widen the posterior by 4%
_RETRIES = 3  # that fail too, before failures are taken to have a cause
_RETRY_GAP = 0.003  # of the spacing of the runs
_REPEATS = 6
_QUIET_REPEATS = 2  # which are enough, if they show less than a tenth of the most noise
_REPEAT_GAP = 1e-7  # in u, so that a store does not answer with the earlier run


def retry(table: Table, near: Array, rng: np.random.Generator) -> Array:
    """Return a point beside the failed run nearest to `near`, while it is unknown why runs fail.

    Nothing else can show that failures are chance, for a region can be drawn around any of them.
    """
    runs, retried = table.points, table.made_for(Reason.RETRY)
    if len(retried) >= _RETRIES or fails_at_random(runs.u, ~runs.failed):
        return runs.u[:0]
    untried = np.setdiff1d(np.flatnonzero(runs.failed), [*retried, *_originals(table, retried)])
    failed = runs.u[untried[np.argsort(np.linalg.norm(runs.u[untried] - near, axis=1))[:1]]]
    step = _RETRY_GAP * spacing(failed, runs.u)[:, None] / np.sqrt(len(near))
    return failed + step * rng.choice([-1, 1], failed.shape)


def may_be_noisy(table: Table, emulation: Emulation) -> bool:
    """Say whether the fit passes so far from its latest runs that the solver may be noisy."""
    latest = table.points[table.made_for(Reason.DISAGREEMENT)[-_REPEATS:]]
    if not len(latest):
        return False
    misses = emulation.encode(latest) - emulation.mean(latest.u)
    return _noise_of(misses, emulation) > MOST_NOISE / 2


def repeats(task: Task, emulation: Emulation) -> Array:
    """Return points beside the runs that fit best, or else the latest, until there are enough.

    Far from the data a response may be so steep that the least step changes it. There are no
    repeats of runs by hand, which come back rounded: a repeat would be its own original.
    """
    table = task.runs.table
    if not task.runs.is_exact:
        return table.points.u[:0]
    runs, made = table.points, table.made_for(Reason.REPEAT)
    has_shown_noise = solver_noise(table, emulation) > MOST_NOISE / 10
    lacking = (_REPEATS if has_shown_noise else _QUIET_REPEATS) - len(made)
    rows = np.setdiff1d(np.flatnonzero(~runs.failed), [*made, *_originals(table, made)])
    best_first = rows[np.argsort(runs.log_likelihood[rows], kind="stable")[::-1]]
    u = runs.u[best_first[: max(lacking, 0)]]
    return u + _REPEAT_GAP * task.rng.standard_normal(u.shape)


def solver_noise(table: Table, emulation: Emulation) -> float:
    """Return the noise of an output between repeated runs, over the data's. It is 0 with none.

    A surrogate would average such noise away, and weighting would take it for part of the model.
    Either way it would be missing from the posterior's width: without this check, a solver with two
    thirds of the data's noise converged.
    """
    if not len(rows := table.made_for(Reason.REPEAT)):
        return 0.0
    again, before = (emulation.encode(table.points[r]) for r in (rows, _originals(table, rows)))
    return _noise_of(again - before, emulation) / np.sqrt(2)


def _noise_of(differences: Array, emulation: Emulation) -> float:
    """Return the root mean square of (n, m) differences in outputs, over the data's noise."""
    scaled = (differences * emulation.sensitivity)[:, emulation.sensitivity > 0]
    readings = sum(values.size for values in emulation.problem.data.values())
    # A change of the log-likelihood sums over the readings, and grows as their root.
    count = readings if len(emulation.sensitivity) == 1 and not emulation.problem.groups else 1
    return rms(bounded(scaled[np.isfinite(scaled)])) / np.sqrt(max(count, 1))


def _originals(table: Table, rows: Array) -> Array:
    """Return, for each of these rows, the nearest run that is none of them."""
    others = np.delete(np.arange(len(table.points)), rows)
    return others[cdist(table.points.u[rows], table.points.u[others]).argmin(axis=1)]
