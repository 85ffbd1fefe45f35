"""The emulator's error in the answer itself: in log Z, the means and the standard deviations.

Errors that vary from point to point average out, so this can be far below the error in log L.

Take two independent samples (u, z) and (u', z') of the parameters with the emulator's error
coordinates, and let r be the correlation of that error between u and u'. Over the emulator's
draws, the posterior mean of any a(u) has the variance E[a(u) a(u') (M - 1)], where M is the density
of z and z' at correlation r over that of independent ones. Mehler's formula expands it:

    M - 1 = r z.z' + r^2 ((z.z')^2 - z.z - z'.z' + k) / 2 + ...,  for k coordinates.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import ratio
from bupdate.core.points import Array


class AnswerError(NamedTuple):
    """Standard errors. Of the means and the sds, the largest, in posterior sds."""

    log_evidence: float
    mean: float
    sd: float

    @property
    def combined(self) -> float:
        """As an error in log Z. A tolerance of 0.1 allows 0.05 in a mean, and 4% in an sd."""
        return max(self.log_evidence, 2 * self.mean, 2.5 * self.sd)


def answer_error(
    values: Array, share: Array, errors: Iterable[tuple[Array, Array]], family: Array
) -> AnswerError:
    """From (n, D) samples of the values, with (n,) shares of the posterior.

    `errors` holds each emulator's (n, k) error coordinates and (n, n) correlation. Samples of one
    `family` may not be independent, and are not paired.
    """
    excess = np.zeros((len(share), len(share)))
    for z, correlation in errors:
        products, squares = z @ z.T, (z**2).sum(axis=1)
        second = products**2 - squares - squares[:, None] + z.shape[1]
        excess += correlation * (products + correlation * second / 2)
    excess[family == family[:, None]] = 0
    offsets = values - share @ values
    scores = ratio(offsets, np.sqrt(share @ offsets**2))
    parts = share[:, None] * np.hstack([np.ones((len(share), 1)), scores, (scores**2 - 1) / 2])
    sds = np.sqrt((parts * (excess @ parts)).sum(axis=0).clip(0))
    return AnswerError(float(sds[0]), *(float(half.max()) for half in np.split(sds[1:], 2)))
