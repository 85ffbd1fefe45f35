"""One parameter, and a narrow bump in the response (Kitahara, Dang and Beer 2023, section 4.1)."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(-3.7263, mean=(1.9420,), sd=(0.1344,))


@bupdate.simulator
def response(x: float) -> float:
    return 1 + np.cos(x / 2) + 3 * np.exp(-4 * (x - 2) ** 2)


def model(measured: float = 4 + math.cos(1)) -> None:
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(response(x), 0.4), obs=torch.tensor(measured))
