"""A series system with four failure regions (Dang, Wei, Faes, Valdebenito and Beer 2022, 4.1)."""

import numpy as np
import pyro
import pyro.distributions as dist

import bupdate

LIMIT_STATE = "g"
PROBABILITY, PROBABILITY_RARE = 4.4573e-3, 8.983e-7


@bupdate.simulator
def margin(x1: float, x2: float, a: float, b: float) -> float:
    """The weakest branch alone, as in the paper. Returning all four would be easier to learn."""
    along, across = (x1 + x2) / np.sqrt(2), x1 - x2
    return np.minimum(a + across**2 / 10 - np.abs(along), b / np.sqrt(2) - np.abs(across))


def model(a: float = 3.0, b: float = 6.0) -> None:
    x1 = pyro.sample("x1", dist.Normal(0.0, 1.0))
    x2 = pyro.sample("x2", dist.Normal(0.0, 1.0))
    pyro.deterministic("g", margin(x1, x2, a, b))


def rare() -> None:
    model(a=5.0, b=10.0)
