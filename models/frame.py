"""A measured four-storey laboratory frame.

The masses, frequencies and mode shapes were measured at Georgia Tech (Otsuki, Lander, Dong and
Wang 2022, Advances in Structural Engineering 25(4)). The priors and the errors are ours.
Frequencies alone leave four exact fits; the shapes pick one.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(0.361, mean=(8.87, 7.97, 9.34, 13.63), sd=(3.62, 1.63, 2.58, 2.77))
REFERENCE_WITH_SHAPES = Reference(
    28.346, mean=(7.19, 8.05, 9.02, 14.79), sd=(0.316, 0.277, 0.381, 0.413)
)
DRIFT_PROBABILITIES = {"before": 3.395e-2, "after": 8.934e-5}  # by brute force

FREQUENCIES = np.array([0.883, 2.748, 4.300, 5.529])  # Hz
SHAPES = np.array(  # a row a mode, from the first floor up
    [
        [-0.378, -0.719, -0.964, -1.0],
        [-1.0, -0.720, 0.263, 0.835],
        [1.0, -0.997, -0.360, 0.632],
        [-0.169, 0.435, -1.0, 0.695],
    ]
)
_FLOOR_MASS = 5.470  # kg
_LBF_PER_INCH = 175.127  # N/m


@bupdate.simulator
def modes(k: np.ndarray) -> np.ndarray:
    """A row a mode: its frequency, then its shape. Storey stiffnesses are in lbf/in."""
    drifts = np.eye(4) - np.eye(4, k=-1)
    values, vectors = np.linalg.eigh(drifts.T @ np.diag(k * _LBF_PER_INCH) @ drifts / _FLOOR_MASS)
    return np.column_stack([np.sqrt(values) / (2 * np.pi), _normalised(vectors.T)])


def model(shapes: bool = False) -> None:
    _observe(_storeys(), shapes)


def with_shapes() -> None:
    model(shapes=True)


def drift(measured: bool = True) -> None:
    """Whether an earthquake moves the first storey by more than 50 mm: `g` is the margin, in m.

    The load is ours: a flat response spectrum with a median of 1 m/s2. The modes that the data
    are compared with also give the drift, as the root of the sum of their squares.
    """
    predicted = _storeys()
    acceleration = pyro.sample("acceleration", dist.LogNormal(0.0, 0.3))
    shapes, circular = predicted[:, 1:], 2 * np.pi * predicted[:, 0]
    modal = shapes.sum(-1) * shapes[:, 0] * acceleration / circular**2
    pyro.deterministic("g", 0.05 - modal.square().sum().sqrt())
    if measured:
        _observe(predicted, shapes=True)


def _storeys() -> torch.Tensor:
    return modes(pyro.sample("k", dist.Uniform(2.0, 20.0).expand([4]).to_event(1)))


def _observe(predicted: torch.Tensor, shapes: bool) -> None:
    measured = torch.tensor(FREQUENCIES)
    reading = dist.Normal(predicted[:, 0], 0.01 * measured)
    pyro.sample("frequency", reading.to_event(1), obs=measured)
    if shapes:
        measured = torch.tensor(_normalised(SHAPES))
        pyro.sample("shape", dist.Normal(predicted[:, 1:], 0.05).to_event(2), obs=measured)


def _normalised(shapes: np.ndarray) -> np.ndarray:
    """To unit length, with the top floor positive."""
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True) * np.sign(shapes[:, -1:])
