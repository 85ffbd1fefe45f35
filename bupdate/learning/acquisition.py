"""Acquisition functions: how much a run at each candidate would teach.

Each takes (b, 1, d) candidates and gives (b,) values, as BoTorch's do.
"""

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from scipy.special import ndtr
from torch import Tensor
from torch.special import log_ndtr

from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, in_chunks
from bupdate.surrogate.posterior import WIDTH

BOUND_OVER_SD = 1.6
"""While errors are small, the integral of `upvc` is this many times the sd that it bounds."""
CONFIRMING_SHARE = 0.01
"""The weight of lying near the limit state, which decides only when no doubt is left."""
_CUT_COUNTS = 4  # times over, for a cut through the posterior moves its mean and spread too
_BOUNDARY_ROOM = 1.3  # on the classifier's sd, for a boundary less flat than it seems


@differentiable
def values_of(acquisition: AcquisitionFunction, x: Tensor) -> Tensor:
    """At each of (n, ..., d) points by itself."""
    with torch.no_grad():
        return in_chunks(lambda x: acquisition(x.unsqueeze(-2)), WIDTH, x)


@differentiable
def upvc(mean: Tensor, sd: Tensor | float) -> Tensor:
    """Upper-bound posterior variance contribution, of a limit state with this mean and sd.

    sqrt(Phi(-m/s) Phi(m/s)): equation 38 of Kitahara, Dang and Beer (2023), without the density,
    which candidates drawn from it already carry.
    """
    z = mean / sd
    return ((log_ndtr(z) + log_ndtr(-z)) / 2).exp()


def boundary_doubt(margin: Array) -> Array:
    """The error in log Z that a point stands for, if it may lie across a failure boundary."""
    return _CUT_COUNTS * ndtr(-np.abs(margin) / _BOUNDARY_ROOM)
