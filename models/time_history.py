"""A two-storey structure, from a second of its roof's acceleration.

After Betz, Papaioannou and Straub (2014), section 3.3, whose masses, priors, sampling and true
values these are. The ground motion is ours, and the data are synthetic: both come from a fixed
seed. The reference answer is by brute force.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(
    -34.753, mean=(1388.7, 1066.8, 0.03206, 0.1925), sd=(594.1, 663.5, 0.00723, 0.04205)
)

_STEP = 0.02  # s
_RANDOM = np.random.default_rng(0)
_BAND, _PHASES = np.linspace(2.5, 3.5, 11), _RANDOM.uniform(0, 2 * np.pi, 11)  # Hz
GROUND = 0.1 * np.sin(2 * np.pi * np.outer(_STEP * np.arange(50), _BAND) + _PHASES).sum(axis=1)


@bupdate.simulator(vectorized=True)
def roof_acceleration(k1: np.ndarray, k2: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """By modal superposition, exact for a ground acceleration that is held over each step."""
    squares, shapes = np.linalg.eigh(np.array([[k1 + k2, -k2], [-k2, k2]]).T)
    roof_share = shapes.sum(axis=1) * shapes[:, 1]  # the masses are 1
    poles = np.sqrt(squares.clip(1e-12)) * (-damping + 1j * np.sqrt(1 - damping**2))[:, None]
    decay, state, history = np.exp(poles * _STEP), np.zeros_like(poles), []
    for ground in GROUND:
        state = decay * state - ground * (decay - 1) / poles
        history.append((roof_share * (poles**2 * state).imag / poles.imag).sum(axis=1))
    return np.column_stack(history)


MEASURED = roof_acceleration(1000.0, 1000.0, 0.03) + np.sqrt(0.2) * _RANDOM.standard_normal(50)


def model(measured: np.ndarray = MEASURED) -> None:
    k1 = pyro.sample("k1", dist.Uniform(0.0, 3000.0))
    k2 = pyro.sample("k2", dist.Uniform(0.0, 3000.0))
    damping = pyro.sample("damping", dist.Uniform(0.01, 0.05))
    variance = pyro.sample("variance", dist.Uniform(0.0, 1.0))
    reading = dist.Normal(roof_acceleration(k1, k2, damping), variance.sqrt())
    pyro.sample("roof", reading.to_event(1), obs=torch.as_tensor(measured))
