"""A seismically isolated bridge pier, from three of its frequencies.

After Kitahara, Dang and Beer (2023), section 4.4: four Euler-Bernoulli elements on a rotational
spring, a footing on sway and rocking springs, and a deck on rubber bearings. The paper gives the
areas, the footing, the bearings, the priors and the noise. Ours are the heights; rigidities and a
rocking spring of ten times the printed values; and a deck of a tenth of the printed mass, without
which the first frequency cannot be near 1 Hz. The data are synthetic: 100 noisy readings of the
first three frequencies, made at x = (1.2, 1, 1). The reference answer is by brute force.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.linalg import eigh

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(69.436, mean=(1.1829, 0.9846, 1.0210), sd=(0.0356, 0.1382, 0.1059))

_DECK_MASS, _BEARINGS = 604e3, 40e6  # kg, N/m
_FOOTING_MASS, _FOOTING_INERTIA = 227.5e3, 876.8e3  # kg, kg m2
_SWAY, _ROCKING, _HINGE = 1.3965e9, 1.7248e10, 34.84e6 / 0.00309  # N/m, N m, N m
_DENSITY = 2400.0  # kg/m3
_LOWER = (2.5, 11.0, 3.0614e10)  # each element's length in m, area in m2, rigidity in N m2
_UPPER = (1.5, 26.4, 1.0e10)
_FOOTING = (1.0, 0.0, 1.0e12)


@bupdate.simulator
def frequencies(x: np.ndarray) -> np.ndarray:
    """In Hz. `x` scales the bearings, the upper part's rigidity and the lower part's."""
    # Degrees of freedom: 0 and 1, the footing's sway and rotation; 2, the rotation of its top;
    # 3 to 12, the sway and rotation of five nodes up the pier; 13, the deck's sway.
    stiffness, mass = np.zeros((2, 14, 14))
    elements = [([0, 1, 3, 2], _FOOTING, 1.0)] + [
        (list(range(3 + 2 * i, 7 + 2 * i)), section, scale)
        for i, (section, scale) in enumerate([(_LOWER, x[2])] * 2 + [(_UPPER, x[1])] * 2)
    ]
    for dofs, (length, area, rigidity), scale in elements:
        bending, inertia = _beam(length)
        stiffness[np.ix_(dofs, dofs)] += scale * rigidity * bending
        mass[np.ix_(dofs, dofs)] += _DENSITY * area * inertia
    for dofs, spring in (([2, 4], _HINGE), ([11, 13], x[0] * _BEARINGS)):
        stiffness[np.ix_(dofs, dofs)] += spring * np.array([[1, -1], [-1, 1]])
    stiffness[[0, 1], [0, 1]] += _SWAY, _ROCKING
    mass[[0, 1, 13], [0, 1, 13]] += _FOOTING_MASS, _FOOTING_INERTIA, _DECK_MASS
    # The top of the footing has no mass, so solve for the inverses of the eigenvalues.
    return eigh(mass, stiffness, eigvals_only=True)[:-4:-1] ** -0.5 / (2 * np.pi)


def _beam(length: float) -> tuple[np.ndarray, np.ndarray]:
    """Stiffness for unit rigidity, and consistent mass for unit mass a metre."""
    bending = [[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]
    inertia = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
    units = np.outer([1, length, 1, length], [1, length, 1, length])
    return units * bending / length**3, units * inertia * length / 420


_NOMINAL = frequencies(np.array([1.2, 1.0, 1.0]))
MEASURED = _NOMINAL * (1 + 0.05 * np.random.default_rng(0).standard_normal((100, 3)))


def model(measured: np.ndarray = MEASURED) -> None:
    x = pyro.sample("x", dist.Normal(torch.ones(3), 0.14).to_event(1))
    reading = dist.Normal(frequencies(x), torch.tensor(0.05 * _NOMINAL)).to_event(1)
    with pyro.plate("readings", len(measured)):
        pyro.sample("frequency", reading, obs=torch.as_tensor(measured))
