"""A sine of unknown amplitude and frequency (Wei, Kitahara, Faes and Beer 2025, section 4.1).

The posterior has two mirrored modes. The printed data give Z = 0.0952, not the printed 0.0801.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(-2.3521, mean=(0.0, 0.0), sd=(0.9562, 0.8449))

PLACES = np.array([-0.5, 1.0, 0.0, 0.6, 0.5])
MEASURED = np.array([0.0077, 0.5654, -0.4518, 0.2921, 0.3593])


@bupdate.simulator
def wave(amplitude: float, frequency: float, places: np.ndarray) -> np.ndarray:
    return amplitude * np.sin(frequency * places)


def model() -> None:
    amplitude = pyro.sample("amplitude", dist.Normal(0.0, 1.0))
    frequency = pyro.sample("frequency", dist.Normal(0.0, 1.0))
    predicted = wave(amplitude, frequency, PLACES)
    pyro.sample("y", dist.Normal(predicted, 0.2).to_event(1), obs=torch.tensor(MEASURED))
