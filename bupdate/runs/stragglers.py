"""Which unfinished runs an analysis must wait for.

A run that is slow may be one that will fail, or that lies where the response is of another kind. To
stop on the quick ones alone would hide such a region.
"""

import numpy as np
from scipy.optimize import nnls

from bupdate.core.points import Array

_EXPOSED = 0.05  # of the posterior, which no run vouches for
_INSIDE = 1e-3  # a distance from the hull, in spreads of the prior
_BINDING = 1e3  # the weight that makes a combination's shares sum to one


def needed(pending: Array, finished: Array, posterior: Array) -> Array:
    """(p,) for (p, k) places of pending runs, given those of successful runs and of samples.

    A run among the finished ones can show no new region. One outside their convex hull is needed
    if some of the posterior is outside it too, on that side.
    """
    found = np.ones(len(pending), bool)
    corners = np.vstack([finished.T, np.full(len(finished), _BINDING)])
    for row, place in enumerate(pending if len(finished) else ()):
        outward = (
            place - nnls(corners, np.r_[place, _BINDING], maxiter=50 * corners.size)[0] @ finished
        )
        exposed = np.mean(posterior @ outward > (finished @ outward).max())
        found[row] = np.linalg.norm(outward) > _INSIDE and exposed > _EXPOSED
    return found
