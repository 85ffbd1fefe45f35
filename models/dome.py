"""A 120-bar dome, as a linear space truss (Dang, Wei, Faes, Valdebenito and Beer 2022, 4.4).

It fails when the apex sinks by 90 mm.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from bupdate.models import lognormal

LIMIT_STATE = "g"
PROBABILITY = 5.17e-4

_RINGS = (
    (1, 0.0, 7.0),
    (12, 6.94, 5.0),
    (24, 12.5, 3.0),
    (12, 15.89, 0.0),
)  # nodes, radius, height
_LOADED = (0, 1, 4, 7, 10)
_FREE = 37  # nodes; the last ring is pinned


def _geometry() -> tuple[np.ndarray, np.ndarray]:
    """The (49, 3) nodes in metres, and the (120, 2) ends of the bars."""
    nodes = [
        (radius * np.cos(angle), radius * np.sin(angle), height)
        for count, radius, height in _RINGS
        for angle in 2 * np.pi * np.arange(count) / count
    ]
    bars = []
    for i in range(12):
        inner, next_inner, foot, next_foot = 1 + i, 1 + (i + 1) % 12, 37 + i, 37 + (i + 1) % 12
        radial, between, next_radial = 13 + 2 * i, 14 + 2 * i, 13 + (2 * i + 2) % 24
        bars += [(0, inner), (inner, next_inner), (inner, radial), (radial, foot)]
        bars += [
            (between, end) for end in (inner, next_inner, foot, next_foot, radial, next_radial)
        ]
    return np.array(nodes), np.array(bars)


_NODES, _BARS = _geometry()


@bupdate.simulator
def sag(loads: np.ndarray, area: float, modulus: float) -> float:
    """Of the apex in mm, for loads in kN, an area in mm2 and a modulus in MPa."""
    spans = _NODES[_BARS[:, 1]] - _NODES[_BARS[:, 0]]
    lengths = np.linalg.norm(spans, axis=1)
    stretch = np.zeros((len(_BARS), len(_NODES), 3))  # of each bar, by each displacement
    for end, sign in ((0, -1), (1, 1)):
        stretch[np.arange(len(_BARS)), _BARS[:, end]] = sign * spans / lengths[:, None]
    free = stretch[:, :_FREE].reshape(len(_BARS), -1)
    forces = np.zeros((_FREE, 3))
    forces[_LOADED, 2] = 1e3 * loads
    return 1e3 * np.linalg.solve(free.T * (modulus * area / lengths) @ free, forces.ravel())[2]


def model() -> None:
    location, scale = lognormal(1.0, cov=0.2)
    means = torch.tensor([500.0, 200.0, 200.0, 200.0, 200.0])
    loads = pyro.sample("loads", dist.LogNormal(means.log() + location, scale).to_event(1))
    area = pyro.sample("area", dist.Normal(2000.0, 300.0))
    modulus = pyro.sample("modulus", dist.Normal(2e5, 3e4))
    pyro.deterministic("g", 90 - sag(loads, area, modulus))
