"""Hard families: the posterior is a tiny or far part of the prior, or the response is rough."""

import zlib
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

import bupdate
from benchmarks.trust.families import (
    Problem,
    _chain,
    _columns,
    _decay,
    between,
    gaussian,
    lognormal,
    measured,
)
from benchmarks.trust.many import _network, around_modes, eccentric, structure

_VAGUE = 2.3  # in the logarithm: a decade for each standard deviation


def _vague_about(value, rng):
    return lognormal(value * 10 ** rng.uniform(-1, 1), _VAGUE)


def vague(rng):
    """A damped oscillator's resonance curve, or a decay to a floor, with priors a decade off."""
    at = np.linspace(0.1, 3, rng.integers(12, 25))

    def resonance(x):
        stiffness, mass, damping = _columns(x)
        return 1 / np.hypot(stiffness - mass * at**2, damping * at)

    def decay(x):
        amplitude, rate, floor = _columns(x)
        return amplitude * np.exp(-rate * at) + floor

    response = resonance if rng.random() < 0.5 else decay
    exact = response(truth := rng.lognormal(np.log([2, 1, 0.4]), 0.3))
    noise = between(rng, 0.02, 0.05) * exact
    priors = [_vague_about(value, rng) for value in truth]
    return gaussian(priors, response, rng.normal(exact, noise), noise)


def two_exponentials(rng):
    """Both terms have the same priors, so there are two modes."""
    time = np.linspace(0.1, 6, 20)

    def response(x):
        first, fast, second, slow = _columns(x)
        return first * np.exp(-fast * time) + second * np.exp(-slow * time)

    exact = response(rng.lognormal(np.log([2, 2, 1, 0.3]), 0.2))
    priors = [_vague_about(1.5, rng), _vague_about(0.8, rng)] * 2
    return gaussian(priors, response, rng.normal(exact, 0.02 * exact), 0.02 * exact)


def rates(rng):
    """A dozen pools, in chains of two to four. Each feeds the next, at a rate known to eight
    decades."""
    time, length = np.geomspace(0.1, 12, 9), int(rng.integers(2, 5))

    def response(logs):
        rate = (10.0**logs).reshape(*logs.shape[:-1], -1, length)
        parts, found = np.ones((*rate.shape[:-1], 1)), []
        for i in range(1, length + 1):  # each pool is a sum of exponentials (Bateman 1910)
            found.append((parts[..., None] * np.exp(-rate[..., :i, None] * time)).sum(axis=-2))
            if i < length:
                parts = parts * rate[..., i - 1, None] / (rate[..., i, None] - rate[..., :i])
                parts = np.concatenate([parts, -parts.sum(axis=-1, keepdims=True)], axis=-1)
        return np.concatenate(found, axis=-1).reshape(*logs.shape[:-1], -1)

    exact = response(truth := rng.normal(0, 0.3, 12)).reshape(12, -1)
    noise = np.repeat(between(rng, 0.01, 0.03) * exact.max(axis=1), len(time))
    data, low = rng.normal(exact.ravel(), noise), rng.uniform(-5.5, -2.5)
    simulator = bupdate.simulator(name="response")(response)

    def model():
        logs = pyro.sample("log10_rate", dist.Uniform(low, low + 8).expand([12]).to_event(1))
        y = dist.Normal(simulator(logs), torch.tensor(noise)).to_event(1)
        pyro.sample("y", y, obs=torch.tensor(data))

    def log_density(logs):
        fit = stats.norm.logpdf(data, response(logs), noise).sum(axis=1)
        return fit + stats.uniform.logpdf(logs, low, 8).sum(axis=1)

    return Problem(model, lambda rng: around_modes(log_density, [truth], rng))


def far_out(rng):
    """The truth lies 3 to 5 standard deviations out in each of two parameters."""
    priors, response, _, _ = _decay(rng, rng.integers(10, 25))
    scores = np.r_[rng.uniform(3, 5), rng.choice([-1, 1]) * rng.uniform(3, 4), rng.normal()]
    exact = response(np.array([p.scipy.ppf(special.ndtr(z)) for p, z in zip(priors, scores)]))
    noise = between(rng, 0.01, 0.05)
    return gaussian(priors, response, rng.normal(exact, noise), noise)


def levelling(rng):
    """Growth that levels off, or a difference of rates that explodes over most of the prior."""
    time = np.linspace(1, 30, rng.integers(12, 25))

    def logistic(x):
        start, rate, ceiling = _columns(x)
        return ceiling / (1 + (ceiling / start - 1) * np.exp(-rate * time))

    def balance(x):
        start, birth, death = _columns(x)
        return start * np.exp((birth - death) * time) * (1 + birth * np.exp(-death * time))

    if rng.random() < 0.5:
        response, truth = logistic, rng.lognormal(np.log([0.05, 0.3, 5]), 0.2)
    else:
        response, truth = balance, np.array([2, 0.4, 0.45]) * rng.lognormal(0, 0.2)
    priors, exact = [lognormal(v * between(rng, 0.3, 3), 1.2) for v in truth], response(truth)
    return gaussian(priors, response, rng.normal(exact, 0.03 * exact.max()), lognormal(0.1, 1))


def printed(values, digits):
    """As a solver's text output gives them."""
    unit = 10.0 ** (np.floor(np.log10(np.abs(values) + 1e-300)) + 1 - digits)
    return np.round(values / unit) * unit


def rounded(rng):
    """Frequencies and the first mode's drifts, to three or four digits."""
    storeys, digits = int(rng.integers(2, 7)), int(rng.integers(3, 5))

    def response(stiffness):
        values, vectors = np.linalg.eigh(_chain(stiffness))
        shape = vectors[..., 0] / vectors[..., -1:, 0]
        return printed(np.concatenate([np.sqrt(values), shape[..., :-1]], axis=-1), digits)

    priors = [lognormal(between(rng, 0.7, 1.5), 0.3) for _ in range(storeys)]
    return measured(priors, response, rng, between(rng, 0.008, 0.03), relative=True)


def scattered(rng):
    """One run in 7 to 20 fails, for no reason that the parameters hold."""
    response, truth, exact, noise = _network(rng, int(rng.integers(6, 21)))
    data, every = rng.normal(exact, noise), int(rng.integers(7, 21))

    def flaky(factors):
        if zlib.crc32(factors.tobytes()) % every == 0:
            raise RuntimeError("The mesh could not be made.")
        return response(factors)

    model = structure(flaky, data, noise, 0.2, [truth]).model
    return replace(structure(response, data, noise, 0.2, [truth]), model=model)


def hysteretic(rng):
    """The drifts of four bilinear storeys in an earthquake, with unknown noise."""
    step, steps = 0.04, 200
    time = step * np.arange(steps)
    waves = np.sin(rng.uniform(2, 12, (12, 1)) * time + rng.uniform(0, 7, (12, 1))).sum(axis=0)
    ground = 0.9 * waves * np.sin(np.pi * time / time[-1])

    def response(factors):
        stiffness, strength, damping = np.split(factors, 3, axis=-1)
        stiffness, strength = 200 * stiffness, np.array([9, 8, 6, 4]) * strength
        speed, drift, plastic, found = 0 * stiffness, 0 * stiffness, 0 * stiffness, []
        for shake in ground:
            rate = np.diff(speed, axis=-1, prepend=0)
            drift = drift + step * rate
            plastic = (plastic + 0.8 * stiffness * step * rate).clip(-strength, strength)
            shear = plastic + 0.2 * stiffness * drift + 2 * damping * rate
            speed = speed + step * (np.diff(shear, axis=-1, append=0) - shake)
            found.append(drift)
        return np.concatenate(found[9::10], axis=-1)

    exact = response(truth := rng.lognormal(0, 0.15, 12))
    noise = between(rng, 0.1, 0.2) * np.sqrt(np.mean(exact**2))
    return structure(response, rng.normal(exact, noise), noise, 0.15, [truth], 0, True, 0.02)


def printed_storeys(rng):
    """Sixteen storeys to four digits. The solver fails if the lowest are soft, near the truth."""
    storeys = 16
    truth = rng.lognormal(0, 0.2, storeys)
    least = 0.93 * truth[:2].mean()

    def modes(factors):
        values, vectors = np.linalg.eigh(900 * _chain(factors))
        shapes = vectors[..., :3] * np.sign(vectors[..., -1:, :3])
        found = np.sqrt(values[..., :4]) / (2 * np.pi), shapes.reshape(*factors.shape[:-1], -1)
        return printed(np.concatenate(found, axis=-1), 4)

    def response(factors):
        return np.where(
            factors[..., :2].mean(axis=-1, keepdims=True) > least, modes(factors), np.nan
        )

    exact = modes(truth)
    noise = np.r_[0.01 * exact[:4], np.full(3 * storeys, 0.03 / np.sqrt(storeys))]
    data = rng.normal(exact, noise)
    whole = structure(modes, data, noise, 0.2, [truth], power=-1, step=0.02)

    def sampler(rng):
        draw = whole.sampler(rng)

        def cut(size):
            x, log_weights = draw(size)
            return x, np.where(x[:, :2].mean(axis=1) > least, log_weights, -np.inf)

        return cut

    return Problem(structure(response, data, noise, 0.2, [truth]).model, sampler)


HARD = {
    family.__name__: family
    for family in (
        *(vague, two_exponentials, rates, far_out, levelling),
        *(rounded, printed_storeys, scattered, eccentric, hysteretic),
    )
}
