"""Learning functions: how much a run at each candidate would teach."""

import numpy as np
from scipy.special import log_ndtr

from bupdate.points import Array


def upvc(mean: Array, sd: Array | float) -> Array:
    """Upper-bound posterior variance contribution, of a limit state with this mean and sd.

    sqrt(Phi(-m/s) Phi(m/s)): equation 38 of Kitahara, Dang and Beer (2023), without the density,
    which candidates drawn from it already carry.
    """
    z = mean / sd
    return np.exp((log_ndtr(z) + log_ndtr(-z)) / 2)
