"""Finding the parameters behind stored simulator runs."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from bupdate.core.points import Array, Points
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.marked import Marked

_MOST_RUNS = 5000
_CLOSE = 1e-8  # in standard deviations of an input under the prior
_ROUNDED = 1e-2
_MOST_STEPS = 25
_MOST_SLOPES = 100  # parameters, for which each step can afford each run's own Jacobian


def points_behind(
    problem: Marked,
    stored: Sequence[SimulatorRuns],
    rng: np.random.Generator,
    rounded: bool = False,
) -> Points:
    """Points at which every simulator call of the model is a stored run.

    Parameters that reach no simulator are drawn from their prior. Runs that the model cannot
    reproduce, such as those outside a narrower prior, are left out. Inputs that may be `rounded`
    need not be reproduced exactly.
    """
    varying = [i for i, call_site in enumerate(problem.call_sites) if call_site.inputs.size]
    if not varying or len(problem.stages) > 1 or not all(len(stored[i].inputs) for i in varying):
        return problem.first[:0]
    scales = problem.input_scales
    lead = max(varying, key=lambda i: problem.call_sites[i].inputs.size)
    targets = stored[lead].inputs[:: len(stored[lead].inputs) // _MOST_RUNS + 1]
    u = invert(problem, [lead], targets, rng.standard_normal((len(targets), problem.dim)))
    inputs = problem.inputs(u)
    outputs = np.repeat(problem.first.outputs, len(u), axis=0)
    found = np.ones(len(u), bool)
    for i in varying:
        gap, row = KDTree(stored[i].inputs / scales[i]).query(np.nan_to_num(inputs[i] / scales[i]))
        found &= gap < (_ROUNDED if rounded else _CLOSE)
        outputs[:, problem.call_sites[i].columns] = stored[i].outputs.take(row, axis=0, mode="clip")
    return problem.score(u[found], outputs[found], ~problem.worked(outputs[found]))


def invert(problem: Marked, call_sites: Sequence[int], targets: Array, u: Array) -> Array:
    """Points, near `u`, that give those call sites these inputs, side by side.

    By Gauss-Newton steps of bounded length, for all targets at once.
    """
    if problem.dim > _MOST_SLOPES:
        return _invert_field(problem, call_sites, targets, u)
    scale = np.concatenate([problem.input_scales[i] for i in call_sites])

    def misfit(u: Array) -> Array:
        inputs = problem.inputs(u)
        return np.nan_to_num((np.hstack([inputs[i] for i in call_sites]) - targets) / scale)

    for _ in range(_MOST_STEPS):
        here = misfit(u)
        slopes = np.stack(
            [(misfit(u + 1e-6 * axis) - here) / 1e-6 for axis in np.eye(problem.dim)], -1
        )
        step = (np.linalg.pinv(slopes, rcond=1e-7) @ here[..., None])[..., 0]
        u = (u - step.clip(-0.7, 0.7)).clip(-8, 8)
        if np.abs(here).max() < _CLOSE / 100:
            break
    return u


def _invert_field(problem: Marked, call_sites: Sequence[int], targets: Array, u: Array) -> Array:
    """With one Jacobian for all the steps, of the inputs or their logarithms: whichever is the more
    nearly linear. A Gaussian or lognormal field then takes a single step."""

    def inputs(u: Array) -> Array:
        every = problem.inputs(u)
        return np.hstack([every[i] for i in call_sites])

    some = np.random.default_rng(0).standard_normal((8, problem.dim))
    ahead, behind, centre = inputs(some), inputs(-some), inputs(0 * some[:1])
    spread = np.concatenate([problem.input_scales[i] for i in call_sites])
    with np.errstate(all="ignore"):
        bends = np.log(ahead * behind / centre**2) * centre, ahead + behind - 2 * centre
    logged = np.abs(bends[0]).sum(axis=0) < np.abs(bends[1]).sum(axis=0)

    def straight(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(logged, centre * np.log(x / centre), x) / spread

    slopes = np.empty((problem.dim, centre.shape[1]))
    for rows in np.array_split(np.arange(problem.dim), problem.dim // _MOST_SLOPES):
        slopes[rows] = straight(inputs(np.eye(len(rows), problem.dim, rows[0]))) - straight(centre)
    normal = slopes @ slopes.T
    normal[np.diag_indices(problem.dim)] += 1e-14 * normal.trace()
    factor = linalg.cho_factor(normal.T, overwrite_a=True)
    for _ in range(_MOST_STEPS):
        if np.abs(misfit := straight(inputs(u)) - straight(targets)).max() < _CLOSE / 100:
            break
        u = (u - linalg.cho_solve(factor, slopes @ np.nan_to_num(misfit).T).T).clip(-8, 8)
    return u
