"""The error of the answer, from what the emulator missed of runs that it had not seen.

Were the outputs off by e, the log-likelihood would be off by s . e, where s is its gradient. That
moves log Z by the mean of s . e over the posterior, and a parameter by their covariance. Both are
small beside e itself where the data are precise, because the posterior simply shifts a little.
"""

import numpy as np

from bupdate.core.numerics import rms
from bupdate.core.points import Array
from bupdate.learning.stopping import AnswerError, Leverage
from bupdate.learning.subspace.reduced import Reduced

_REMAINS = 0.5  # of a bias that the latest runs showed, now that they have been fitted too
_NOISE_DOUBT = 0.5  # of the effect of taking the misses as noise


def error_of(reduced: Reduced, x: Array, physical: Array) -> AnswerError:
    """From (n, dim) draws, and their parameters."""
    misses, slopes, behind, inexactness = reduced.misses
    _, gradient, scores, _ = reduced.scored(x)
    changes, r = scores @ misses.T, len(reduced.directions.spreads)
    varied, offsets = changes - changes.mean(axis=0), x - x.mean(axis=0)

    def of_mean(each: Array) -> Array:
        """Of a quantity that each held run estimates."""
        bias = (each.mean(axis=0) ** 2 - each.var(axis=0) / (len(each) - 1)).clip(0)
        return np.sqrt(_REMAINS**2 * bias + each.var(axis=0, ddof=1) / behind)

    shifts = varied.T @ Leverage.of(physical, np.ones(len(x))).scores(physical) / len(x)
    sampling = varied.var(axis=0).mean() / len(x)
    blur = np.sqrt(((shifts**2).mean(axis=0) - sampling).clip(0).max())
    if slopes is None:
        # Its errors at two draws are correlated, and that is what does not average out.
        pairs = reduced.ridge.correlation(x[:, :r]) * (varied @ varied.T) / len(misses)
        tilt = (pairs.sum() - pairs.trace()) / len(pairs) ** 2
        log_evidence = np.hypot(of_mean(changes.mean(axis=0)), np.sqrt(max(tilt, 0)))
    else:
        gain = scores.T @ offsets[:, :r] / len(x)
        log_evidence = of_mean(changes.mean(axis=0) + (slopes * gain).sum(axis=(1, 2)))
        informed = -(gradient * offsets)[:, :r].sum(axis=1).mean()
        log_evidence = np.hypot(log_evidence, inexactness * informed)
    noise = slice(len(reduced.directions.axes), None)
    as_noise = _NOISE_DOUBT * (x * gradient)[:, noise].sum(axis=1).mean() / 2
    return AnswerError(
        float(np.hypot(log_evidence, as_noise)),
        float(of_mean(shifts).max()),
        float(np.hypot(blur / np.sqrt(behind), _NOISE_DOUBT * blur**2 / 2)),
    )
