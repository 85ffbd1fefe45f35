"""The oil film of a journal bearing, from its peak pressure and temperature.

After Wei, Kitahara, Faes and Beer (2025), section 4.3, whose geometry, density, viscosity law and
priors these are. Ours are the thermal constants, the noise, and these simplifications: the energy
equation is averaged across the film, oil enters along a groove at angle zero, and the film
carries no tension. The data are synthetic, made at the paper's example point from a fixed seed.
The reference answer is by brute force.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.linalg import solve_banded

import bupdate
from bupdate.models import Reference

REFERENCE = Reference(
    0.861, mean=(0.6095, 0.009189, 6031, 0.000963), sd=(0.0149, 0.199, 198, 4.9e-05)
)

_WIDTH, _RADIUS, _GAP = 0.037, 0.016, 6e-5  # m
_HEAT_CAPACITY, _COOLING, _INLET = 779 * 2000.0, 2000.0, 40.0  # J/m3 K, W/m2 K, Celsius
_AROUND, _ACROSS = 72, 8  # cells; across, from the middle to one edge
_DX, _DZ = 2 * np.pi * _RADIUS / _AROUND, _WIDTH / 2 / _ACROSS
_NOISE = np.array([0.005, 0.1])  # MPa, K


@bupdate.simulator
def peaks(eccentricity: float, attitude: float, rpm: float, viscosity: float) -> np.ndarray:
    """Pressure in MPa and temperature in Celsius, by finite differences on staggered cells."""
    faces = np.linspace(0, 2 * np.pi, _AROUND + 1)[:, None]
    film_at_faces = _GAP * (1 + eccentricity * np.cos(faces - attitude))
    film, speed = (film_at_faces[1:] + film_at_faces[:-1]) / 2, np.pi * _RADIUS * rpm / 30
    warming = np.zeros((_AROUND, _ACROSS))
    for _ in range(4):  # the warming is slight, so the two equations agree quickly
        local = viscosity * np.exp(-0.0298 * warming)
        pressure, around, across = _reynolds(film**3 / (12 * local), speed * film_at_faces / 2)
        slopes = np.gradient(pressure, _DX, _DZ)
        heat = local * speed**2 / film + film**3 / (12 * local) * np.hypot(*slopes) ** 2
        warming = _energy(around, across, heat)
    return np.array([_peak(pressure[:, 0]) / 1e6, _INLET + warming.max()])


def _reynolds(conductance: np.ndarray, dragged: np.ndarray) -> tuple[np.ndarray, ...]:
    """The pressure, and the flows through the cells' faces around and across the bearing."""
    padded = np.pad(conductance, 1, mode="edge")
    around = (padded[1:, 1:-1] + padded[:-1, 1:-1]) / 2 / _DX
    across = (padded[1:-1, 1:] + padded[1:-1, :-1]) / 2 / _DZ
    around[[0, -1]] *= 2  # the groove and the edge are half a cell away, at zero pressure
    across[:, -1] *= 2
    across[:, 0] = 0  # symmetry
    links = around[:-1] / _DX, around[1:] / _DX, across[:, :-1] / _DZ, across[:, 1:] / _DZ
    pressure = _solve(links, 0.0, -np.diff(dragged, axis=0) / _DX).clip(0)
    padded = np.pad(pressure, 1)
    flow_around = dragged - around * np.diff(padded[:, 1:-1], axis=0)
    return pressure, flow_around, -across * np.diff(padded[1:-1], axis=1)


def _energy(around: np.ndarray, across: np.ndarray, heat: np.ndarray) -> np.ndarray:
    """The warming of the oil, by upwind differences."""
    inflows = around[:-1] / _DX, -around[1:] / _DX, across[:, :-1] / _DZ, -across[:, 1:] / _DZ
    return _solve(tuple(_HEAT_CAPACITY * flow.clip(0) for flow in inflows), _COOLING, heat)


def _solve(links: tuple[np.ndarray, ...], loss: float, source: np.ndarray) -> np.ndarray:
    """Of: loss x + the sum of link (x - neighbour) = source, with x zero outside the grid."""
    behind, ahead, inner, outer = (link.copy() for link in links)
    bands = np.zeros((2 * _ACROSS + 1, _AROUND * _ACROSS))
    bands[_ACROSS] = (loss + behind + ahead + inner + outer).ravel()
    inner[:, 0] = outer[:, -1] = 0
    bands[0, _ACROSS:], bands[-1, :-_ACROSS] = -ahead[:-1].ravel(), -behind[1:].ravel()
    bands[_ACROSS - 1, 1:], bands[_ACROSS + 1, :-1] = -outer.ravel()[:-1], -inner.ravel()[1:]
    right = np.broadcast_to(source, behind.shape).ravel()
    return solve_banded((_ACROSS, _ACROSS), bands, right).reshape(behind.shape)


def _peak(values: np.ndarray) -> float:
    """Of a parabola through the largest value and its neighbours."""
    before, top, after = values.take(values.argmax() + np.arange(-1, 2), mode="wrap")
    return top + (after - before) ** 2 / (8 * (2 * top - before - after) + 1e-300)


MEASURED = peaks(0.6, 0.1, 6200.0, 9.78e-4) + _NOISE * np.random.default_rng(0).standard_normal(2)


def model(measured: np.ndarray = MEASURED) -> None:
    predicted = peaks(
        pyro.sample("eccentricity", dist.Normal(0.4, 0.1)),
        pyro.sample("attitude", dist.Normal(0.0, 0.2)),
        pyro.sample("rpm", dist.Normal(6000.0, 200.0)),
        pyro.sample("viscosity", dist.Normal(9.5e-4, 5e-5)),
    )
    reading = dist.Normal(predicted, torch.tensor(_NOISE))
    pyro.sample("peaks", reading.to_event(1), obs=torch.as_tensor(measured))
