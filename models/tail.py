"""One parameter, measured in the tail of its prior (Wang and Shafieezadeh 2020, section 5.1).

All constants are the paper's, and the answer is in closed form.
"""

import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(-5.0905, mean=(2.7523,), sd=(0.2873,))


@bupdate.simulator
def response(x: float) -> float:
    return x


def model(measured: float = 3.0) -> None:
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(response(x), 0.3), obs=torch.tensor(measured))
