"""Three published calibrations whose posteriors are a tiny part of their priors.

All the priors are uniform. The answers are of their normal scores. docs/benchmarks.md credits the
data, which are not shipped here.
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special

import bupdate
from bupdate.models import Reference


class Public(NamedTuple):
    model: Callable
    reference: Reference
    scores: Callable
    """From (n, d) draws to what the reference describes."""
    args: tuple = ()


def _columns(folder, name):
    return np.loadtxt(Path(folder, name), delimiter=",", skiprows=1).T


def _uniform(bounds, inputs, response, noise, data, reference):
    """The first so many parameters are the `inputs`, and the `noise` is a function of the rest."""
    low, high = torch.tensor(bounds, dtype=torch.float64).T
    simulator = bupdate.simulator(name="response", vectorized=True)(response)

    def model():
        x = pyro.sample("x", dist.Uniform(low, high).to_event(1))
        readings = dist.Normal(simulator(x[:inputs]), noise(x[inputs:])).to_event(1)
        pyro.sample("readings", readings, obs=torch.tensor(data))

    return Public(
        model, reference, lambda x: special.ndtri((x - low.numpy()) / (high - low).numpy())
    )


def _stehfest(terms):
    """The weights of Stehfest's inversion of a Laplace transform, each over its number."""
    half, weights = terms // 2, np.zeros(terms)
    for k in range(1, terms + 1):
        for j in range((k + 1) // 2, min(k, half) + 1):
            ways = math.comb(half, j) * math.comb(2 * j, j) * math.comb(j, k - j)
            weights[k - 1] += (-1) ** (k + half) * j ** (half + 1) * ways / math.factorial(half) / k
    return weights


def nefza(folder):
    """A pumping test, by the delayed yield of Boulton (1963)."""
    seconds, drawdown = _columns(folder, "nefza/drawdown.csv")
    pumped, distance, weights = 0.03, 20.0, _stehfest(8)
    laplace = np.outer(1 / seconds, np.log(2) * np.arange(1, 9))

    def response(x):
        transmissivity, elastic, drainable, delay = x.T[..., None, None]
        storage = elastic + drainable / (1 + laplace / delay)
        well = special.k0(distance * np.sqrt(laplace * storage / transmissivity))
        return (pumped / (2 * np.pi * transmissivity) * well) @ weights

    bounds = [(low, 0.1) for low in (1e-5, 1e-6, 1e-4, 1e-5, 1e-5)]
    means = -1.13381, -2.35932, 0.785022, -3.36753, -0.969778
    reference = Reference(326.128, means, (0.007016, 0.02201, 0.1617, 0.01721, 0.04208))
    return _uniform(bounds, 4, response, lambda rest: rest, drawdown, reference)


def elastomer(folder):
    """A cycle of stretch on VHB 4910: a known network, beside a spring and dashpot in series."""
    seconds, stretch, stress = _columns(folder, "elastomer/cycle.csv")
    first, locked = stretch**2 + 2 / stretch, 3 * 4.8**2
    crosslinks = 7.55 / 3 * (stretch - stretch**-2) * (3 * locked - first) / (locked - first)
    entanglements = 17.7 * (1 - stretch**-2 + (stretch - 1) / stretch**1.5)

    def response(x):
        (dashpot, spring), viscous = x.T, [np.zeros(len(x))]
        for step, stretched in zip(np.diff(seconds), np.diff(stretch)):  # by the trapezoidal rule
            relaxed = step * spring / dashpot / 2
            viscous.append(((1 - relaxed) * viscous[-1] + spring * stretched) / (1 + relaxed))
        return crosslinks + entanglements + np.transpose(viscous)

    reference = Reference(
        -4752.121, (-5.25634, -5.79933, 0.246242), (0.003119, 0.0008567, 0.004464)
    )
    bounds = [(0, 1e10), (0, 1e10), (-2, 3)]
    return _uniform(bounds, 2, response, lambda rest: 10**rest, stress, reference)


def wall(folder):
    """A ferrocement wall under cyclic load, by the law of Bouc and Wen. A run can blow up."""
    force, moved = _columns(folder, "wall/cycles.csv")
    mass, step = 456, 0.02
    stiffness, pushes = 6.2684e6 / mass, 1e6 * force / mass
    work = np.r_[0, np.cumsum((force[1:] + force[:-1]) / 2 * np.diff(moved))] / mass

    def response(x):
        damping, hardening, beta, gamma, sharpness = x.T

        def change(state, push):
            place, speed, z = state[:3]
            hysteretic = (1 - hardening) * stiffness * z
            resisted = 2 * damping * np.sqrt(stiffness) * speed + hardening * stiffness * place
            slip = (gamma + beta * np.sign(speed * z)) * np.abs(z) ** sharpness
            return np.stack(
                [speed, push - resisted - hysteretic, (1 - slip) * speed, hysteretic * speed]
            )

        states = [np.zeros((4, len(x)))]
        with np.errstate(all="ignore"):
            for push in pushes[:-1]:  # one Runge-Kutta step for each reading
                slopes = [change(states[-1], push)]
                for share in (0.5, 0.5, 1):
                    slopes.append(change(states[-1] + share * step * slopes[-1], push))
                states.append(states[-1] + step * np.average(slopes, axis=0, weights=[1, 2, 2, 1]))
            place, speed, _, dissipated = np.transpose(states, (1, 2, 0))
            power = hardening[:, None] * stiffness * place * speed
            stored = np.cumsum(step * (power[:, 1:] + power[:, :-1]) / 2, axis=1)
        return np.c_[place[:, 1:], (dissipated[:, 1:] + stored) / 1e6]

    def envelope(record):
        turns = np.flatnonzero(np.r_[True, np.diff(record[:-1]) * np.diff(record[1:]) <= 0])
        return np.interp(np.arange(1, len(record)), turns, np.abs(record[turns]))

    envelopes = torch.tensor(np.array([envelope(moved), envelope(work)]))
    bounds = [(0.01, 0.1), (0.1, 0.5), (0.5, 4), (-4, 4), (1, 3), (0, 0.1), (0, 0.1)]
    means = -1.92923, -0.454314, -3.6269, -0.0416852, -0.298964, 0.839087, -1.19278
    reference = Reference(
        608.246, means, (0.3837, 0.05506, 0.3196, 0.002537, 0.06629, 0.2339, 0.04498)
    )

    def noise(variances):
        return (variances.sqrt()[:, None] * envelopes).reshape(-1)

    return _uniform(bounds, 5, response, noise, np.r_[moved[1:], work[1:]], reference)
