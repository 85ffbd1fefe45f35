"""An undamped oscillator under a pulse (Dang, Wei, Faes, Valdebenito and Beer 2022, 4.2)."""

import numpy as np
import pyro
import pyro.distributions as dist

import bupdate
from bupdate.models import lognormal

LIMIT_STATE = "g"
PROBABILITY = 5.24e-6


@bupdate.simulator
def displacement(mass: float, c1: float, c2: float, force: float, duration: float) -> float:
    return np.abs(2 * force / (c1 + c2) * np.sin(duration / 2 * np.sqrt((c1 + c2) / mass)))


def model() -> None:
    mass = pyro.sample("mass", dist.Normal(1.0, 0.05))
    c1 = pyro.sample("c1", dist.LogNormal(*lognormal(1.0, cov=0.1)))
    c2 = pyro.sample("c2", dist.LogNormal(*lognormal(0.1, cov=0.1)))
    yielding = pyro.sample("yielding", dist.Normal(0.5, 0.05))
    force = pyro.sample("force", dist.LogNormal(*lognormal(0.5, cov=0.2)))
    duration = pyro.sample("duration", dist.Normal(1.0, 0.2))
    pyro.deterministic("g", 3 * yielding - displacement(mass, c1, c2, force, duration))
