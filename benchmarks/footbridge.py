"""A steel footbridge measured at Georgia Tech (Otsuki, Lander, Dong and Wang 2022).

The true answer uses the model reduced to 70 vectors, which makes brute force affordable.
"""

import functools
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import linalg, optimize, sparse, special, stats
from scipy.sparse.linalg import eigsh, splu

import bupdate
from benchmarks.trust import many
from benchmarks.trust.families import Problem


class Bridge:
    def __init__(self, folder):
        triplets = np.load(folder / "matrices.npz")
        table = functools.partial(np.loadtxt, delimiter=",", skiprows=1)
        self.mass, *self.parts = (
            sparse.csc_array(
                (triplets[f"{n}_val"], (triplets[f"{n}_row"], triplets[f"{n}_col"])), (946, 946)
            )
            for n in ["M", *(f"K{j}" for j in range(1, 18))]
        )
        self.low, self.high = table(folder / "parameters.csv")[:, 1:3].T.clip(-0.9)
        shapes = table(folder / "shapes.csv")
        self.sensors, self.measured = shapes[:, 0].astype(int), shapes[:, 1:6].T
        self.measured /= np.linalg.norm(self.measured, axis=1, keepdims=True)
        frequencies = np.sqrt(table(folder / "eigenvalues.csv")[:, 0]) / (2 * np.pi)
        self.data = np.r_[frequencies, self.measured.ravel()]
        self.noise = np.r_[0.01 * frequencies, np.full(self.measured.size, 0.04)]

    def stiffness(self, a):
        return sum((1 + value) * part for value, part in zip(a, self.parts))

    def solve(self, a):
        return eigsh(self.stiffness(a), 8, self.mass, sigma=0, v0=np.ones(946))

    def paired(self, values, at_sensors):
        values, shapes = bupdate.pair_modes(self.measured, values, at_sensors.T)
        shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
        return np.r_[np.sqrt(values) / (2 * np.pi), shapes.ravel()]

    def modes(self, a):
        values, vectors = self.solve(a)
        return self.paired(values, vectors[self.sensors])

    def sensitivities(self, a):
        """Of each paired mode, from one bordered system for all the parameters."""
        (values, vectors), stiffness = self.solve(a), self.stiffness(a)
        outputs, by_frequency, by_shape = self.paired(values, vectors[self.sensors]), [], []
        for frequency, unit in zip(outputs[:5], outputs[5:].reshape(5, -1)):
            mode = np.abs(values - (2 * np.pi * frequency) ** 2).argmin()
            value, vector = values[mode], vectors[:, mode]
            forces = np.column_stack([part @ vector for part in self.parts])
            border = sparse.csc_array(-value * (self.mass @ vector)[:, None])
            system = sparse.block_array([[stiffness - value * self.mass, border], [border.T, None]])
            change = splu(system.tocsc()).solve(np.r_[-forces, np.zeros((1, len(a)))])
            shape = change[self.sensors] / (unit @ vector[self.sensors])
            by_frequency.append(frequency / 2 * change[-1])
            by_shape.append(shape - np.outer(unit, unit @ shape))
        return outputs, {"a": np.vstack([*by_frequency, *by_shape])}

    def sampler(self, rng):
        low, high = self.low, self.high
        start = np.r_[np.zeros(13), -0.7, 5, -0.2, 2]  # near the published optimum's springs
        snapshots = np.tile(start, (60, 1))
        snapshots[:, :13] = rng.uniform(low[:13], high[:13], (60, 13))
        snapshots[:, 13:] = (1 + start[13:]) * rng.lognormal(0, 0.5, (60, 4)) - 1
        snapshots[:, [14, 16]] = rng.uniform(0, 10, (60, 2))
        basis = np.linalg.svd(np.hstack([self.solve(a)[1] for a in snapshots]), False)[0][:, :70]
        small_mass, *small = (basis.T @ (matrix @ basis) for matrix in (self.mass, *self.parts))
        small = np.array(small)

        def reduced(a):
            stiffness = np.tensordot(1 + a, small, 1)
            inverses, vectors = linalg.eigh(small_mass, stiffness, subset_by_index=(62, 69))
            return self.paired(1 / inverses, basis[self.sensors] @ vectors)

        def values(z):
            return low + (high - low) * special.ndtr(z)

        def log_density(z):
            fit = stats.norm.logpdf(self.data, [reduced(a) for a in values(z)], self.noise)
            return stats.norm.logpdf(z).sum(axis=1) + fit.sum(axis=1)

        def best_with(last_spring):
            """That spring has a long, bent tail, which needs proposals of its own."""
            z = special.ndtri((np.r_[start[:-1], last_spring] - low) / (high - low))
            fit = optimize.minimize(lambda rest: -log_density(np.r_[rest, z[-1]][None])[0], z[:-1])
            return np.r_[fit.x, z[-1]]

        near, *far = map(best_with, (1.5, 4, 6.5, 9))
        draw = many.around_modes(log_density, [near], rng, also=far)
        return lambda size: (values((drawn := draw(size))[0]), drawn[1])


def footbridge(folder):
    bridge = Bridge(Path(folder) / "footbridge17")
    low, high, data, noise = map(torch.tensor, (bridge.low, bridge.high, bridge.data, bridge.noise))

    def model(modes):
        a = pyro.sample("a", dist.Uniform(low, high).to_event(1))
        pyro.sample("y", dist.Normal(modes(a), noise).to_event(1), obs=data)

    plain, sloped = (
        functools.partial(model, own)
        for own in (
            bupdate.simulator(bridge.modes),
            bupdate.simulator(derivatives=True)(bridge.sensitivities),
        )
    )
    return Problem(plain, bridge.sampler, 100_000, (bridge.data, bridge.noise), sloped)
