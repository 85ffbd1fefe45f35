"""Places where a narrow mode could hide, although the members agree.

A run on the flank of a narrow feature leaves a small trace, of which a surrogate makes no more.
Fresh runs have checked the members' spread only where they were made. So the problem is solved once
more under members with far larger errors, and runs go where those fit the data on unexplored
ground. Without this, the `hidden` benchmark is wrong yet converged on most seeds.
"""

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.numerics import bounded
from bupdate.core.points import Array
from bupdate.core.purposes import Reason
from bupdate.learning.ensemble import Emulation, Ensemble
from bupdate.learning.goals.goal import STEERING, Goal
from bupdate.learning.goals.posterior_goal import sample_members
from bupdate.learning.loop import is_vast
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.likelihood import relevant_depth

_SCALES = np.geomspace(
    10, 200, 24
)  # a bump is so many times higher than at 2 to 3 sds from its top
_UNEXPLORED = 0.5  # in prior sds, from the nearest run
_LEAST_SHARE = 0.02  # of all the members' particles
_MOST_RUNS = 8  # that explore, for a response that is rough everywhere never runs out of places


def hiding_places(goal: Goal, emulation: Emulation, posterior: Array) -> Array:
    """Return samples of such places, or none. The `posterior` samples show the mode that is known.

    Among many inputs no affordable runs could cover them, and the report says so instead.
    """
    task, taken = goal.task, goal.taken(emulation, posterior[:0])
    explored = len(task.runs.table.made_for(Reason.OTHER_MODE))
    inputs = min(taken.shape[1], task.problem.dim)
    if not (goal.has_data and emulation.calls) or explored >= _MOST_RUNS or is_vast(inputs):
        return posterior[:0]
    ensemble = Ensemble(emulation, len(_SCALES), emulation.members(_SCALES, task.rng))
    points = sample_members(task, ensemble, STEERING.particles // 2, until_parted=False).points
    u = points.u[np.isfinite(points.log_likelihood)]
    there, known = (bounded(emulation.log_likelihood(x)) + log_normal(x) for x in (u, posterior))
    ruled_out = there < np.median(known) - 2 * relevant_depth(task.problem.dim)
    unexplored = cdist(emulation.coordinates(u), taken).min(axis=1) > _UNEXPLORED
    places = u[ruled_out & unexplored]
    return places if len(places) > _LEAST_SHARE * len(points) else posterior[:0]
