"""A loaded membrane whose stiffness is unknown on 8 x 8 blocks, with adjoint derivatives.

The problem is that of Aristoff and Bangerth (2023, SIAM Review 65(4)): -div(theta grad w) = 10 on
the unit square, held at its edge, on 32 x 32 bilinear elements. The readings here are synthetic.
It is a hard one: the posterior lies 16 standard deviations from the prior's centre.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import linalg

import bupdate

NOISE = 0.05
TRUTH = np.ones((8, 8))
TRUTH[2:4, 5:7], TRUTH[5:7, 1:3] = 0.1, 10.0

_SIDE, _INNER = 32, 31  # elements, and free nodes, along an edge
_ELEMENT = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6
_NUMBERS = np.pad(np.arange(_INNER**2).reshape(_INNER, _INNER), 1, constant_values=-1)
_CORNERS = np.stack([_NUMBERS[i : i + _SIDE, j : j + _SIDE] for i in (0, 1) for j in (0, 1)], -1)
_NODES = _CORNERS.reshape(8, 4, 8, 4, 4).swapaxes(1, 2).reshape(64, 16, 4)  # -1 on the edge
_HATS = (1 - np.abs(np.arange(1, 14)[:, None] / 14 * _SIDE - np.arange(1, _SIDE))).clip(0)
_GAUGES = np.kron(_HATS, _HATS)  # 13 x 13 of them, at multiples of 1/14


@bupdate.simulator(derivatives=True)
def deflections(theta: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """(13, 13) readings for (8, 8) blocks, both with rows along y."""
    rows, columns = np.broadcast_arrays(_NODES[..., None], _NODES[..., None, :])
    used = (columns >= 0) & (rows >= columns)
    entries = np.broadcast_to(theta.reshape(64, 1, 1, 1) * _ELEMENT, used.shape)
    bands = np.zeros((_INNER + 2, _INNER**2))
    np.add.at(bands, ((rows - columns)[used], columns[used]), entries[used])
    factor = linalg.cholesky_banded(bands, lower=True), True
    w = linalg.cho_solve_banded(factor, np.full(_INNER**2, 10 / _SIDE**2))
    forces = np.zeros((_INNER**2 + 1, 64))  # of each block at unit stiffness; the edge's come last
    np.add.at(forces, (_NODES, np.arange(64)[:, None, None]), np.r_[w, 0][_NODES] @ _ELEMENT)
    slopes = -_GAUGES @ linalg.cho_solve_banded(factor, forces[:-1])
    return (_GAUGES @ w).reshape(13, 13), {"theta": slopes.reshape(13, 13, 8, 8)}


def synthetic_readings() -> np.ndarray:
    return np.random.default_rng(0).normal(deflections.function(TRUTH)[0], NOISE)


READINGS = synthetic_readings()


def model(readings: np.ndarray = READINGS) -> None:
    log_theta = pyro.sample("log_theta", dist.Normal(4.0, 2.0).expand([8, 8]).to_event(2))
    predicted = deflections(log_theta.exp())
    pyro.sample("w", dist.Normal(predicted, NOISE).to_event(2), obs=torch.tensor(readings))
