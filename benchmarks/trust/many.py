"""Families with 11 to 60 parameters, and their true answers by adaptive importance sampling."""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import optimize, special, stats

import bupdate
from benchmarks.trust.families import Problem, between

_FREEDOM = 30  # of the proposal's tails
_PILOT = 20_000


def around_modes(log_density, starts, rng, also=(), step=1e-4):
    """A `draw` from a Student's t at each mode that the `starts` lead to, fitted by its moments.

    Further ones begin at the places in `also`, for a posterior with a long arm.
    """
    parts = [_laplace(log_density, start, step) for start in starts]
    parts += [[place, parts[0][1]] for place in also]
    shares = np.full(len(parts), 1 / len(parts))

    def draw(size):
        proposals = [stats.multivariate_t(*part, df=_FREEDOM) for part in parts]
        counts = rng.multinomial(size, shares)
        y = np.vstack([p.rvs(count, random_state=rng) for p, count in zip(proposals, counts)])
        each = np.array([np.log(s) + p.logpdf(y) for s, p in zip(shares, proposals)])
        with np.errstate(all="ignore"):
            logs = np.concatenate([log_density(rows) for rows in np.array_split(y, size // 4000)])
        return y, np.nan_to_num(logs, nan=-np.inf) - special.logsumexp(each, axis=0), each

    for _ in range(5):
        y, logs, each = draw(_PILOT)
        logs = logs.clip(max=np.sort(logs)[-100])  # so that a few heavy points do not decide
        for k, weights in enumerate(special.softmax(logs) * special.softmax(each, axis=0)):
            new = 1 / (1 + 10 * y.shape[1] * (weights @ weights) / weights.sum() ** 2)
            found = np.average(y, axis=0, weights=weights), np.cov(y.T, aweights=weights)
            parts[k] = [old + new * (now - old) for old, now in zip(parts[k], found)]
    return lambda size: draw(size)[:2]


def _laplace(log_density, start, step):
    shifts = step * np.eye(len(start))

    def slope(y):
        with np.errstate(all="ignore"):
            return (log_density(y - shifts) - log_density(y + shifts)) / (2 * step)

    def cost(y):
        with np.errstate(all="ignore"):
            return np.nan_to_num(-log_density(y[None])[0], nan=1e30, posinf=1e30)

    mode = optimize.minimize(cost, start, jac=slope, method="BFGS").x
    curvature = np.array([slope(mode + shift) - slope(mode - shift) for shift in shifts]) / (
        2 * step
    )
    stiffness, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    return [mode, axes / np.abs(stiffness) @ axes.T]


def with_slopes(response):
    """The same simulator, with derivatives. Central differences stand in for a solver's own."""

    def sloped(factors):
        steps = 1e-6 * np.diag(factors)
        slopes = (response(factors + steps) - response(factors - steps)).T / (2e-6 * factors)
        return response(factors), {"factors": slopes}

    return bupdate.simulator(name="response", derivatives=True)(sloped)


def structure(response, data, noise, spread, starts, power=0, unknown=False, step=1e-4):
    """Factors ~ LogNormal(0, spread), and Gaussian errors, times an `unknown` LogNormal(0, 1).

    The answer is found in the factors to this `power`, or in their logs, from these `starts`.
    Curvature is taken over a `step`, which must be long enough to bridge any corner.
    """
    dim, simulator = len(starts[0]), bupdate.simulator(name="response")(response)

    def model(simulator=simulator):
        factors = pyro.sample("factor", dist.LogNormal(0.0, spread).expand([dim]).to_event(1))
        sd = torch.tensor(noise) * (
            pyro.sample("noise", dist.LogNormal(0.0, 1.0)) if unknown else 1
        )
        pyro.sample("y", dist.Normal(simulator(factors), sd).to_event(1), obs=torch.tensor(data))

    def values(y):
        with np.errstate(all="ignore"):
            return np.c_[
                y[:, :dim] ** (1 / power) if power else np.exp(y[:, :dim]), np.exp(y[:, dim:])
            ]

    def log_density(y):
        x, sd = values(y)[:, :dim], noise * (np.exp(y[:, dim:]) if unknown else 1)
        prior = stats.norm.logpdf(np.log(x), 0, spread) - (
            np.log(abs(power) * y[:, :dim]) if power else 0
        )
        fit = stats.norm.logpdf(data, response(np.where(x > 0, x, 1)), sd)
        return prior.sum(axis=1) + stats.norm.logpdf(y[:, dim:]).sum(axis=1) + fit.sum(axis=1)

    def sampler(rng):
        firsts = [np.r_[x**power if power else np.log(x), np.zeros(int(unknown))] for x in starts]
        draw = around_modes(log_density, firsts, rng, step=step)
        return lambda size: (values((drawn := draw(size))[0]), drawn[1])

    sloped = functools.partial(model, with_slopes(response))
    return Problem(model, sampler, readings=None if unknown else (data, noise), sloped=sloped)


def girder(rng, parts=None, error=None):
    """A propped cantilever in equal parts. Twelve gauges read it under each of four loads."""
    parts, error = parts or int(rng.integers(12, 41)), error or between(rng, 0.01, 0.03)
    places = np.r_[np.arange(1, 13) / 13, np.arange(1, 5) / 5, 1.0]
    edges, a, b = np.linspace(0, 1, parts + 1), places[:, None, None], places[:, None]
    s = np.minimum(edges, np.minimum(a, b))
    unit = np.diff(a * b * s - (a + b) * s**2 / 2 + s**3 / 3)[:, 12:]  # without the prop

    def response(stiffness):
        free = np.tensordot(1 / stiffness, unit, (-1, -1))
        propped = free[..., :12, :4] - free[..., :12, 4:] * free[..., 16:, :4] / free[..., 16:, 4:]
        return propped.reshape(*stiffness.shape[:-1], -1)

    exact = response(truth := rng.lognormal(0, 0.3, parts))
    noise = error * np.sqrt(np.mean(exact**2))
    return structure(response, rng.normal(exact, noise), noise, 0.3, [truth], power=-1)


def tall_frame(rng, storeys=None):
    """Four frequencies and three mode shapes of a shear building."""
    storeys = storeys or int(rng.integers(12, 25))
    drifts = np.eye(storeys) - np.eye(storeys, k=-1)

    def response(factors):
        values, vectors = np.linalg.eigh(drifts.T @ (900 * factors[..., None] * drifts))
        shapes = (vectors[..., :3] * np.sign(vectors[..., -1:, :3])).reshape(
            *factors.shape[:-1], -1
        )
        return np.concatenate([np.sqrt(values[..., :4]) / (2 * np.pi), shapes], axis=-1)

    exact = response(truth := rng.lognormal(0, 0.2, storeys))
    noise = np.r_[0.01 * exact[:4], np.full(3 * storeys, 0.03 / np.sqrt(storeys))]
    return structure(response, rng.normal(exact, noise), noise, 0.2, [truth], power=-1)


def _network(rng, springs):
    """Springs between random nodes and the ground: displacements under a few load cases."""
    nodes = max(5, springs // 3)
    ends = np.array([rng.choice(nodes, 2, replace=False) for _ in range(springs - nodes)])
    stretch = np.vstack([np.eye(nodes), np.eye(nodes)[ends[:, 0]] - np.eye(nodes)[ends[:, 1]]])
    loads = rng.standard_normal((nodes, rng.integers(1, 4)))

    def response(factors):
        moved = np.linalg.solve(stretch.T @ (factors[..., None] * stretch), loads)
        return moved.reshape(*factors.shape[:-1], -1)

    exact = response(truth := rng.lognormal(0, 0.2, springs))
    return response, truth, exact, between(rng, 0.03, 0.08) * np.sqrt(np.mean(exact**2))


def network(rng):
    response, truth, exact, noise = _network(rng, int(rng.integers(12, 61)))
    return structure(response, rng.normal(exact, noise), noise, 0.2, [truth])


def network_of_unknown_noise(rng):
    springs = int(rng.integers(12, 31))
    response, truth, exact, noise = _network(rng, springs)
    repeated = np.tile(np.arange(len(exact)), 3)  # readings are repeated, which shows their noise
    data = rng.normal(exact[repeated], 1.5 * noise)
    return structure(lambda x: response(x)[..., repeated], data, noise, 0.2, [truth], unknown=True)


def eccentric(rng):
    """Two modes: the data give the size of an imbalance between two springs, and not its sign."""
    balanced, truth, _, noise = _network(rng, int(rng.integers(12, 25)))
    truth[-2:] = np.exp(rng.uniform(0.15, 0.25) * np.array([1, -1]))

    def response(factors):
        left, right = factors[..., -2:-1], factors[..., -1:]
        even = np.concatenate([factors[..., :-2], (left + right) / 2, (left + right) / 2], axis=-1)
        return np.concatenate([balanced(even), 50 * noise * np.log(left / right) ** 2], axis=-1)

    starts = [truth, np.r_[truth[:-2], truth[:-3:-1]]]
    return structure(response, rng.normal(response(truth), noise), noise, 0.2, starts)


def saturating(rng):
    """Each reading saturates in its own mixture of the parameters."""
    dim = int(rng.integers(12, 61))
    mixing = rng.standard_normal((rng.integers(6, 20), dim)) * rng.lognormal(0, 0.7, dim)
    mixing *= rng.uniform(0.4, 0.8) / 0.2 / np.linalg.norm(mixing, axis=1, keepdims=True)

    def response(factors):
        return np.tanh(0.5 * np.log(factors) @ mixing.T + 0.3)

    exact, noise = response(truth := rng.lognormal(0, 0.2, dim)), between(rng, 0.04, 0.12)
    return structure(response, rng.normal(exact, noise), noise, 0.2, [truth])


def yielding(rng):
    """Corners: the floors of a building under rising loads, as its storeys yield one by one."""
    storeys = int(rng.integers(6, 11))
    shears = np.linspace(0.4, 1.6, 7)[:, None] * rng.uniform(0.8, 1.1, storeys)

    def response(factors):
        stiffness, strength = np.split(factors[..., None, :], 2, axis=-1)
        drifts = (shears + 2 * (shears - strength).clip(0)) / stiffness
        return drifts.cumsum(axis=-1).reshape(*factors.shape[:-1], -1)

    exact, noise = response(truth := rng.lognormal(0, 0.15, 2 * storeys)), between(rng, 0.15, 0.4)
    return structure(response, rng.normal(exact, noise), noise, 0.15, [truth], step=0.02)


def frequency_responses(rng):
    """The log magnitudes of two responses of a chain of eight masses. Its springs, two of its
    masses and its damping are unknown."""
    drifts, omega = np.eye(8) - np.eye(8, k=-1), np.linspace(0.1, 1.6, 40)[:, None]
    damping, read = between(rng, 0.04, 0.1), [int(rng.integers(1, 6)), 7]

    def response(factors):
        roots = np.ones((*factors.shape[:-1], 8))
        roots[..., [2, 6]] = factors[..., 8:10] ** -0.5
        stiffness = drifts.T @ (factors[..., :8, None] * drifts)
        squares, shapes = np.linalg.eigh(roots[..., None] * stiffness * roots[..., None, :])
        shapes, squares = roots[..., None] * shapes, squares[..., None, :]
        viscous = 2j * damping * factors[..., 10:, None] * omega * np.sqrt(squares)
        modal = shapes[..., 7:, :] / (squares - omega**2 + viscous)
        return np.log(np.abs(modal @ shapes[..., read, :].mT)).reshape(*factors.shape[:-1], -1)

    exact, noise = response(truth := rng.lognormal(0, 0.1, 11)), between(rng, 0.03, 0.08)
    return structure(response, rng.normal(exact, noise), noise, 0.1, [truth])


def smooth_aquifer(rng):
    """Heads along a strip with wells, whose log conductivity is a sum of 20 to 60 cosines."""
    terms, cells = int(rng.integers(20, 61)), (np.arange(128) + 0.5) / 128
    orders = np.arange(terms)[:, None]
    basis = np.cos(np.pi * orders * cells) / (1 + (orders / 6) ** 2)
    basis *= rng.uniform(0.4, 0.7) / 0.2 / np.sqrt((basis**2).sum(axis=0).mean())
    drawn = cells > np.array([0, 0.3, 0.7])[:, None]  # the flow that each of three wells adds

    def response(factors):
        resistance = np.exp(-np.log(factors) @ basis)[..., None, :] / len(cells)
        inflow = 1 + (drawn * resistance).sum(axis=-1, keepdims=True)
        flow = inflow / resistance.sum(axis=-1, keepdims=True) - drawn
        return np.cumsum(flow * resistance, axis=-1)[..., 7:-1:12].reshape(*factors.shape[:-1], -1)

    exact, noise = response(truth := rng.lognormal(0, 0.2, terms)), between(rng, 0.01, 0.03)
    return structure(response, rng.normal(exact, noise), noise, 0.2, [truth])


MANY = {
    family.__name__: family
    for family in (
        girder,
        tall_frame,
        network,
        network_of_unknown_noise,
        eccentric,
        saturating,
        yielding,
        frequency_responses,
        smooth_aquifer,
    )
}
