"""A cyclic test of a steel coupon, under the Giuffre-Menegotto-Pinto law with isotropic hardening.

`model` takes the strain and the stress (MPa) of a test, one step a row. `REFERENCE` is for the
342 rows of example qfem-0019 in the NHERI SimCenter's quoFEM. `synthetic` needs no file.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(
    -1635.70,
    mean=(480.0, 207660, 0.01840, 0.8697, 0.0573, 0.02017, 0.02521, 26.84),
    sd=(5.95, 2540, 0.00081, 0.0048, 0.0104, 0.0021, 0.0021, 1.04),
)

_BOUNDS = {
    "fy": (300.0, 700.0),  # yield stress
    "E": (150e3, 250e3),  # Young's modulus
    "b": (0.0, 0.2),  # hardening modulus over E
    "cR1": (0.0, 1.0),  # these two round the corner of each branch
    "cR2": (0.0, 0.2),
    "a1": (0.0, 0.1),  # isotropic hardening in compression, and in tension
    "a3": (0.0, 0.1),
}


@bupdate.simulator
def stresses(
    strain: np.ndarray, fy: float, E: float, b: float, cR1: float, cR2: float, a1: float, a3: float
) -> np.ndarray:
    """Branch by branch: each runs from the last reversal towards a corner."""
    stress, ey = np.empty(len(strain)), fy / E
    highest, lowest, strain_from, stress_from = ey, -ey, 0.0, 0.0
    for rows, sign in _branches(strain):
        highest, lowest = max(highest, strain_from), min(lowest, strain_from)
        hardening = (a3 if sign > 0 else a1) * ((highest - lowest) / (2 * ey)) ** 0.8
        reach = sign * (1 + hardening * (rows.start > 0))
        corner = (reach * fy * (1 - b) - stress_from + E * strain_from) / (E * (1 - b))
        corner_stress = reach * fy + b * E * (corner - reach * ey)
        excursion = abs((highest if sign > 0 else lowest) - corner) / ey
        sharpness = 20 * (1 - cR1 * excursion / (cR2 + excursion))
        x = (strain[rows] - strain_from) / (corner - strain_from)
        bend = np.exp(-np.logaddexp(0, sharpness * np.log(np.abs(x) + 1e-300)) / sharpness)
        stress[rows] = stress_from + (corner_stress - stress_from) * x * (b + (1 - b) * bend)
        strain_from, stress_from = strain[rows][-1], stress[rows][-1]
    return stress


def model(strain: ArrayLike, stress: ArrayLike) -> None:
    material = {name: pyro.sample(name, dist.Uniform(*bounds)) for name, bounds in _BOUNDS.items()}
    noise = pyro.sample("noise", dist.LogNormal(3.0, 1.0))
    predicted = stresses(np.asarray(strain), **material)
    pyro.sample("stress", dist.Normal(predicted, noise).to_event(1), obs=torch.as_tensor(stress))


def synthetic() -> None:
    """The model on synthetic data: four growing cycles, with noise of 20 MPa."""
    time = np.linspace(0.02, 4, 200)
    strain = 0.006 * time * np.sin(2 * np.pi * time)
    stress = stresses(strain, 480.0, 205e3, 0.02, 0.87, 0.08, 0.02, 0.025)
    model(strain, stress + 20 * np.random.default_rng(0).standard_normal(len(time)))


def _branches(strain: np.ndarray) -> list[tuple[slice, float]]:
    """The rows between reversals, and their direction. A pause continues its branch."""
    steps = np.sign(np.diff(strain, prepend=0.0))
    moving = np.flatnonzero(steps)
    turns = moving[np.diff(steps[moving], prepend=0) != 0]
    edges = [0, *turns[1:], len(strain)]
    return [(slice(a, b), steps[turn]) for a, b, turn in zip(edges, edges[1:], turns)]
