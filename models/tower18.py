"""A measured 18-storey steel frame, tested on the E-Defense shaking table.

The weights, nominal stiffnesses and modes are those reported by Otsuki, Lander, Dong and Wang
(2022, Advances in Structural Engineering 25(4)). The priors and the errors are ours.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(
    13.42,
    mean=(1.011, 1.002, 0.985, 1.094, 1.043, 0.988, 0.940, 0.894, 0.886, 0.894, 0.992, 1.097, 1.093,
          1.182, 1.235, 1.260, 1.228, 1.156),
    sd=(0.179, 0.179, 0.182, 0.197, 0.194, 0.190, 0.184, 0.182, 0.179, 0.169, 0.184, 0.196, 0.180,
          0.198, 0.205, 0.197, 0.203, 0.204),
)  # fmt: skip
LOWEST_FREQUENCY = 0.77  # Hz
SOFT_PROBABILITIES = {"before": 8.175e-4, "after": 2.818e-5}  # by importance sampling

FREQUENCIES = np.array([0.86518, 2.68683, 4.84910])  # Hz
SHAPES = np.array(  # a row a mode, at floors 3, 6, 9, 12 and 15, over the roof's
    [
        [0.19734, 0.39201, 0.57867, 0.75192, 0.90247],
        [-0.60842, -0.89503, -0.75114, -0.22072, 0.50538],
        [0.90396, 0.62024, -0.46043, -0.96784, -0.04979],
    ]
)
_MASSES = np.array([208.0] * 11 + [206.0] * 6 + [202.0]) / 9.8  # t
_NOMINAL = 100.0 * np.array(  # kN/m
    [1155, 1092, 1073, 1028, 1028, 990, 963, 938, 876, 840, 824, 788, 712, 660, 619, 562, 491, 363]
)
_DRIFTS = (np.eye(18) - np.eye(18, k=-1)) / np.sqrt(_MASSES)


@bupdate.simulator
def modes(factors: np.ndarray) -> np.ndarray:
    """A row for each of the first three modes: its frequency, then its shape."""
    values, vectors = np.linalg.eigh(_DRIFTS.T @ ((factors * _NOMINAL)[..., None] * _DRIFTS))
    shapes = vectors.mT[..., :3, 2::3] / np.sqrt(_MASSES[2::3])
    frequencies = np.sqrt(values[..., :3, None]) / (2 * np.pi)
    return np.concatenate([frequencies, shapes[..., :-1] / shapes[..., -1:]], axis=-1)


def model(used: int = 2) -> None:
    """From the first so many modes."""
    _observe(_predicted(), used)


def softness(measured: bool = True) -> None:
    """Whether the first frequency, less a loss that is ours, falls below `LOWEST_FREQUENCY`."""
    predicted, kept = _predicted(), pyro.sample("kept", dist.LogNormal(-0.05, 0.02))
    pyro.deterministic("g", kept * predicted[0, 0] - LOWEST_FREQUENCY)
    if measured:
        _observe(predicted, 2)


def _predicted() -> torch.Tensor:
    return modes(pyro.sample("factor", dist.LogNormal(0.0, 0.2).expand([18]).to_event(1)))


def _observe(predicted: torch.Tensor, used: int) -> None:
    predicted, measured = predicted[:used], torch.tensor(FREQUENCIES[:used])
    pyro.sample(
        "frequency", dist.Normal(predicted[:, 0], 0.02 * measured).to_event(1), obs=measured
    )
    pyro.sample(
        "shape", dist.Normal(predicted[:, 1:], 0.05).to_event(2), obs=torch.tensor(SHAPES[:used])
    )
