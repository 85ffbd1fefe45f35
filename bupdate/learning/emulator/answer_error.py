"""The emulator's error in the answer itself: in log Z, the means and the standard deviations.

Errors that vary from point to point average out, so this can be far below the error in log L.
The samples are weighted again under each of some emulators that the runs allow, and the answers
are compared with that of the mean emulator.
"""

import numpy as np
from scipy.special import logsumexp

from bupdate.core.numerics import bounded
from bupdate.core.points import Array
from bupdate.learning.stopping import AnswerError, influences


def answer_error(values: Array, share: Array, best: Array, paths: Array) -> AnswerError:
    """From (n, D) distinct samples under the expected likelihood, with their (n,) shares of it.

    `best` is the (n,) log-likelihood of the mean emulator, and `paths` that of (s, n) others.
    """
    every = bounded(np.vstack([best, paths]))
    weights = len(every) * np.exp(every - logsumexp(every, axis=0))
    changes, parts = weights[1:] - weights[0], share[:, None] * influences(values, share)
    # What each sample adds by itself is the noise of sampling, and no error of the emulator.
    variances = np.mean((changes @ parts) ** 2, axis=0) - np.mean(changes**2, axis=0) @ parts**2
    return AnswerError.of(np.sqrt(variances.clip(0)))
