"""A Gaussian likelihood far from a Gaussian prior (Kitahara, Dang and Beer 2023, section 4.2).

The measurement is placed to give a chosen evidence, so the answer is known in any dimension.
"""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

_NOISE = 0.2
_VARIANCE = 1 + _NOISE**2


@bupdate.simulator
def response(x: np.ndarray) -> np.ndarray:
    return x


def model(dim: int = 2, evidence: float = 1e-4) -> None:
    x = pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
    measured = torch.full((dim,), _measurement(dim, evidence))
    pyro.sample("y", dist.Normal(response(x), _NOISE).to_event(1), obs=measured)


def reference(dim: int = 2, evidence: float = 1e-4) -> Reference:
    mean, sd = _measurement(dim, evidence) / _VARIANCE, _NOISE / math.sqrt(_VARIANCE)
    return Reference(math.log(evidence), (mean,) * dim, (sd,) * dim)


def _measurement(dim: int, evidence: float) -> float:
    height = evidence ** (1 / dim) * math.sqrt(2 * math.pi * _VARIANCE)
    return math.sqrt(-2 * _VARIANCE * math.log(height))


REFERENCE = reference()
