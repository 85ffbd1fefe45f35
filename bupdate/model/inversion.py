"""Finding the parameters behind stored simulator runs."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from bupdate.core.points import Array, Points
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.marked import Marked

_MOST_RUNS = 5000
_CLOSE = 1e-8  # in standard deviations of an input under the prior
_ROUNDED = 1e-2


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
    scale = np.concatenate([problem.input_scales[i] for i in call_sites])

    def misfit(u: Array) -> Array:
        inputs = problem.inputs(u)
        return np.nan_to_num((np.hstack([inputs[i] for i in call_sites]) - targets) / scale)

    for _ in range(25):
        here = misfit(u)
        slopes = np.stack(
            [(misfit(u + 1e-6 * axis) - here) / 1e-6 for axis in np.eye(problem.dim)], -1
        )
        step = (np.linalg.pinv(slopes, rcond=1e-7) @ here[..., None])[..., 0]
        u = (u - step.clip(-0.7, 0.7)).clip(-8, 8)
        if np.abs(here).max() < _CLOSE / 100:
            break
    return u
