"""Synthetic fields, whose simulators can give derivatives.

A field's true answer is by randomise-then-optimise on the real simulator (Bardsley, Cui, Marzouk
and Wang 2020), whose draws are independent and have exact weights.
"""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

import bupdate
from benchmarks.trust.families import Problem, between

_NEWTON_STEPS, _SOLVED = 30, 1e-3
_PILOT = 200  # draws, over which the Jacobian is averaged


def matern(places, sd, length):
    """The covariance of smoothness 3/2."""
    distance = np.sqrt(3) / length * cdist(places, places)
    covariance = sd**2 * (1 + distance) * np.exp(-distance)
    covariance[np.diag_indices(len(places))] *= 1 + 1e-8
    return covariance


def field(solve, covariance, rng, error, draws=8000):
    """`solve` gives the outputs and their Jacobian, for the exponential of a Gaussian field."""
    factor = linalg.cholesky(covariance, lower=True)
    exact = solve(np.exp(factor @ rng.standard_normal(len(factor))))[0]
    noise = error * np.sqrt(np.mean(exact**2))
    data, prior = rng.normal(exact, noise), torch.from_numpy(covariance)

    @bupdate.simulator(derivatives=True)
    def with_slopes(k):
        outputs, slopes = solve(k)
        return outputs, {"k": slopes}

    def model(response=bupdate.simulator(name="response")(lambda k: solve(k)[0])):  # noqa: B008
        log_k = pyro.sample("log_k", dist.MultivariateNormal(torch.zeros(len(prior)), prior))
        reading = dist.Normal(response(log_k.exp()), noise).to_event(1)
        pyro.sample("y", reading, obs=torch.tensor(data))

    def misfit(log_k):
        outputs, slopes = solve(k := np.exp(log_k))
        return (outputs - data) / noise, slopes * k / noise

    def sampler(rng):
        factor = linalg.cholesky(covariance, lower=True)
        return _optimised(misfit, factor, -len(data) * np.log(noise), rng)

    return Problem(model, sampler, draws, (data, noise), functools.partial(model, with_slopes))


def _optimised(misfit, factor, log_scale, rng):
    def cost(u):
        residuals, slopes = misfit(factor @ u)
        return (u @ u + residuals @ residuals) / 2, u + residuals @ slopes @ factor

    mode = optimize.minimize(cost, np.zeros(len(factor)), jac=True, method="L-BFGS-B").x

    def draws(size, slopes):
        left, sizes, axes = linalg.svd(slopes @ factor, full_matrices=False)
        along, gain, spread = factor @ axes.T, sizes[:, None] * left.T, np.hypot(sizes, 1)
        for _ in range(size):
            u = rng.standard_normal(len(factor))
            target, rest, a = axes @ u, factor @ u - along @ (axes @ u), axes @ mode
            for _ in range(_NEWTON_STEPS):
                residuals, slopes = misfit(log_k := rest + along @ a)
                gap = (a + gain @ residuals) / spread - target
                turn = (np.eye(len(a)) + gain @ (slopes @ along)) / spread[:, None]
                if np.abs(gap).max() < _SOLVED:
                    break
                step = np.linalg.solve(turn, gap)
                a = a - step / max(1, np.abs(along @ step).max())
            log_weight = stats.norm.logpdf(np.r_[residuals, a]).sum() + log_scale
            log_weight -= stats.norm.logpdf(target + gap).sum() + np.linalg.slogdet(turn)[1]
            yield log_k, log_weight if np.abs(gap).max() < _SOLVED else -np.inf, slopes

    typical = np.mean([own[2] for own in draws(_PILOT, misfit(factor @ mode)[1])], axis=0)
    return lambda size: map(np.array, zip(*(own[:2] for own in draws(size, typical))))


def propped(parts, gauges=15, loads=3):
    """A propped cantilever's deflections under each load, from the stiffness of equal parts."""
    places = np.r_[
        np.arange(1, gauges + 1) / (gauges + 1), np.arange(1, loads + 1) / (loads + 1), 1
    ]
    edges, a, b = np.linspace(0, 1, parts + 1), places[:, None, None], places[:, None]
    s = np.minimum(edges, np.minimum(a, b))
    unit = np.diff(a * b * s - (a + b) * s**2 / 2 + s**3 / 3)[:, gauges:]  # without the prop

    def solve(stiffness):
        free = unit @ (1 / stiffness)
        read, loaded = free[:gauges, -1:] / free[-1, -1], free[-1:, :loads] / free[-1, -1]
        slopes = unit[:gauges, :loads] - read[..., None] * unit[-1, :loads]
        slopes -= loaded[..., None] * (unit[:gauges, -1:] - read[..., None] * unit[-1, -1])
        outputs = free[:gauges, :loads] - read * free[-1:, :loads]
        return outputs.ravel(), -slopes.reshape(-1, parts) / stiffness**2

    return solve


def aquifer(side, wells=6):
    """Heads at a grid of wells, as water seeps through square cells from a head of 1 to 0."""
    cells = np.arange(side**2).reshape(side, side)
    first, second = (
        np.r_[cells[:, :-1].ravel(), cells[:-1].ravel()],
        np.r_[cells[:, 1:].ravel(), cells[1:].ravel()],
    )
    banks, levels = np.r_[cells[:, 0], cells[:, -1]], np.repeat([1.0, 0.0], side)
    rows = ((np.arange(wells) + 0.5) / wells * side).astype(int)
    read = np.zeros((side**2, wells**2))
    read[cells[np.ix_(rows, rows)].ravel(), np.arange(wells**2)] = 1

    def solve(k):
        links, bands = 2 / (1 / k[first] + 1 / k[second]), np.zeros((side + 1, side**2))
        bands[0] = np.bincount(np.r_[first, second, banks], np.r_[links, links, 2 * k[banks]])
        bands[second - first, first] = -links
        inflow = np.bincount(banks, 2 * k[banks] * levels, side**2)
        solved = linalg.solveh_banded(bands, np.c_[inflow, read], lower=True, check_finite=False)
        head, adjoint = solved[:, 0], np.ascontiguousarray(solved[:, 1:])
        by_link = (adjoint[first] - adjoint[second]) * (
            (head[second] - head[first]) * links**2 / 2
        )[:, None]
        grid, across = np.zeros((side, side, wells**2)), side * (side - 1)
        for end in (slice(None, -1), slice(1, None)):
            grid[:, end] += by_link[:across].reshape(side, side - 1, -1)
            grid[end] += by_link[across:].reshape(side - 1, side, -1)
        slopes = grid.reshape(side**2, -1) / k[:, None] ** 2
        slopes[banks] += 2 * adjoint[banks] * (levels - head[banks])[:, None]
        return head @ read, slopes.T

    return solve


def beam(rng, parts=1000, sd=0.35, length=0.06, error=0.01):
    covariance = matern((np.arange(parts)[:, None] + 0.5) / parts, sd, length)
    return field(propped(parts), covariance, rng, error)


def seepage(rng, side=32, sd=0.8, length=0.25, error=0.01, wells=6):
    places = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    return field(aquifer(side, wells), matern(places, sd, length), rng, error)


def random_beam(rng):
    sizes = int(rng.integers(150, 500)), rng.uniform(0.2, 0.4), between(rng, 0.04, 0.15)
    return beam(rng, *sizes, between(rng, 0.01, 0.03))


def random_seepage(rng):
    sizes = int(rng.integers(15, 21)), rng.uniform(0.4, 0.8), between(rng, 0.2, 0.4)
    return seepage(rng, *sizes, between(rng, 0.01, 0.04), int(rng.integers(3, 6)))


FIELDS = {"beam_field": random_beam, "seepage_field": random_seepage}
