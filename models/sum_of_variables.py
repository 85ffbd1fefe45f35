"""The sum of any number of variables, measured once (Betz, Papaioannou and Straub 2014, 3.2).

All constants are the paper's. Whatever the dimension, the evidence is the same, and the scaled
sum h has posterior mean 3.8462 and standard deviation 0.1961. The model is cheap, so nothing in
it is marked; solve it with method="abus".
"""

import math

import pyro
import pyro.distributions as dist
import torch

from bupdate.models import Reference


def model(dim: int = 10) -> None:
    x = pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
    h = pyro.deterministic("h", x.sum() / math.sqrt(dim))
    pyro.sample("y", dist.Normal(h, 0.2), obs=torch.tensor(4.0))


def reference(dim: int = 10) -> Reference:
    mean, sd = 4 / 1.04 / math.sqrt(dim), math.sqrt(1 - 1 / 1.04 / dim)
    return Reference(-8.6309, (mean,) * dim, (sd,) * dim)


REFERENCE = reference()
