"""The error of the answer, from what the emulator missed of runs that it had not seen.

Were the outputs off by e, the log-likelihood would be off by s . e, where s is its gradient. That
moves log Z by the mean of s . e over the posterior, and a parameter by their covariance. Both are
small beside e itself where the data are precise, because the posterior simply shifts a little.
"""

import numpy as np

from bupdate.core.points import Array
from bupdate.learning.stopping import AnswerError, Leverage, influences
from bupdate.learning.subspace.reduced import Reduced
from bupdate.sampling.weights import even

_REMAINS = 0.5  # of a bias that the latest runs showed, now that they have been fitted too
_NOISE_DOUBT = 0.5  # of the effect of taking the misses as noise
_UNEVEN = 0.4  # of the squeeze along one coordinate, that moves its mean
_VOLUMES = 40  # draws, at which the Jacobian is found
_CELLS = 30  # that stand for all, in the errors that are tried pair by pair


def error_of(reduced: Reduced, x: Array, physical: Array) -> AnswerError:
    """From (n, dim) draws, and their parameters."""
    misses, slopes, behind, inexactness = reduced.misses
    _, gradient, scores, _ = reduced.scored(x)
    changes, r = scores @ misses.T, len(reduced.directions.spreads)
    varied, offsets = changes - changes.mean(axis=0), (x - x.mean(axis=0))[:, :r]

    def of_mean(each: Array) -> Array:
        """Of a quantity that each held run estimates."""
        bias = (each.mean(axis=0) ** 2 - each.var(axis=0) / (len(each) - 1)).clip(0)
        return np.sqrt(_REMAINS**2 * bias + each.var(axis=0, ddof=1) / behind)

    shifts = varied.T @ Leverage.of(physical, even(len(x))).scores(physical) / len(x)
    blur = np.sqrt(((shifts**2).mean(axis=0) - varied.var(axis=0).mean() / len(x)).clip(0).max())
    if slopes is None:
        own = _of_slopes_unseen(reduced, x[:, :r], physical, varied)
        squeezes = np.zeros((len(misses), 1))
    else:
        # A wrong slope squeezes the posterior. At a kink it does so on one side of a coordinate.
        squeezes = (slopes * (scores.T @ offsets / len(x))).sum(axis=1)
        uneven = _UNEVEN * np.sqrt((squeezes**2).mean(axis=0).max())
        own = AnswerError(inexactness * (gradient[:, :r] * offsets).sum() / len(x), uneven, 0.0)
    as_noise = (x * gradient)[:, len(reduced.directions.axes) :].sum() / len(x) / 2
    parts = (
        (
            of_mean(changes.mean(axis=0) + squeezes.sum(axis=1)),
            of_mean(shifts).max(),
            blur / np.sqrt(behind),
        ),
        (_NOISE_DOUBT * as_noise, 0.0, _NOISE_DOUBT * blur**2 / 2),
        own,
    )
    return AnswerError(*np.linalg.norm(np.array(parts), axis=0).tolist())


def volume_error(reduced: Reduced, x: Array) -> float:
    """Of log Z, where the slopes come from values alone.

    The evidence goes by the volume that the data allow, which is one over the Jacobian's
    determinant. Values show only a part of how that varies over the posterior, and more runs add
    little. So as much again as they show counts as error, and the stop does not wait for it.
    """
    if reduced.ridge.by_slopes:
        return 0.0
    places = x[:: len(x) // _VOLUMES + 1, : len(reduced.directions.spreads)]
    sizes = np.array([np.linalg.svdvals(reduced.ridge.jacobian(a)) for a in places])
    return float(np.log1p(sizes**2).sum(axis=1).std() / 2)


def _of_slopes_unseen(reduced: Reduced, a: Array, physical: Array, varied: Array) -> AnswerError:
    """The fit's errors at two draws are correlated, and that part of them does not average out."""
    pairs = reduced.ridge.correlation(a) * (varied @ varied.T) / varied.shape[1]
    np.fill_diagonal(pairs, 0)
    moved = influences(physical[:, :: physical.shape[1] // _CELLS + 1], even(len(a))) / len(a)
    return AnswerError.of(np.sqrt((moved * (pairs @ moved)).sum(axis=0).clip(0)))
