"""Families of synthetic problems. Each draws its sizes, constants and data from a generator.

A problem is written twice: in Pyro for bupdate, and in SciPy for the true answer. The two share
only the simulator, which broadcasts over leading axes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

import bupdate
from benchmarks.trust.answers import adaptive, integrate


@dataclass(frozen=True)
class Problem:
    model: Callable
    sampler: Callable
    """Given a generator, it makes the `draw` that `integrate` takes."""
    runs: int | None = None
    """All that brute force may make, if they are slow."""
    readings: tuple | None = None
    """The data and their known sds, if they are the first of the simulator's outputs."""
    sloped: Callable | None = None
    """The same model, on a simulator that gives derivatives."""

    def answer(self):
        return integrate(self.sampler(np.random.default_rng(0)), self.runs)


@dataclass(frozen=True)
class Prior:
    pyro: Callable
    scipy: object


def normal(mean, sd):
    return Prior(lambda: dist.Normal(float(mean), float(sd)), stats.norm(mean, sd))


def lognormal(median, sd):
    return Prior(lambda: dist.LogNormal(np.log(median), sd), stats.lognorm(sd, scale=median))


def uniform(low, high):
    return Prior(lambda: dist.Uniform(float(low), float(high)), stats.uniform(low, high - low))


def half_normal(scale):
    return Prior(lambda: dist.HalfNormal(float(scale)), stats.halfnorm(scale=scale))


def half_cauchy(scale):
    return Prior(lambda: dist.HalfCauchy(float(scale)), stats.halfcauchy(scale=scale))


def gamma(shape, mean):
    return Prior(
        lambda: dist.Gamma(float(shape), shape / mean), stats.gamma(shape, scale=mean / shape)
    )


def between(rng, low, high):
    """Uniform in the logarithm."""
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def truth_of(priors, rng):
    return np.array([prior.scipy.ppf(rng.uniform(0.03, 0.97)) for prior in priors])


def declare(priors, response, data, in_pyro, in_scipy, others=()):
    """`others` are the priors of parameters that only the likelihood takes, after the response."""
    simulator = bupdate.simulator(name="response")(response)

    def model():
        x = [pyro.sample(f"x{i}", prior.pyro()) for i, prior in enumerate(priors)]
        more = [pyro.sample(f"s{i}", prior.pyro()) for i, prior in enumerate(others)]
        pyro.sample("y", in_pyro(simulator(x), *more), obs=torch.tensor(data, dtype=torch.float64))

    def log_likelihood(x):
        return in_scipy(response(x[:, : len(priors)]), *x[:, len(priors) :].T[..., None]).sum(-1)

    everything = [prior.scipy for prior in (*priors, *others)]
    return Problem(model, lambda rng: adaptive(everything, log_likelihood, rng))


def gaussian(priors, response, data, noise):
    """With a known `noise`, or a prior for it."""
    others = [noise] if isinstance(noise, Prior) else []

    def in_pyro(y, sd=noise):
        return dist.Normal(y, torch.as_tensor(sd)).to_event(1)

    return declare(
        priors, response, data, in_pyro, lambda y, sd=noise: stats.norm.logpdf(data, y, sd), others
    )


def measured(priors, response, rng, noise, relative=False):
    exact = response(truth_of(priors, rng))
    noise = noise * np.abs(exact) if relative else noise
    return gaussian(priors, response, rng.normal(exact, noise), noise)


def _columns(x):
    return np.moveaxis(x, -1, 0)[..., None]


def _chain(k):
    """The stiffness matrix of a shear building."""
    drift = np.eye(k.shape[-1]) - np.eye(k.shape[-1], k=-1)
    return drift.T @ (k[..., None] * drift)


def frequencies(rng):
    """A shear building from its frequencies alone, which several sets of stiffnesses may fit."""
    priors = [lognormal(between(rng, 0.7, 1.5), 0.3) for _ in range(rng.integers(2, 4))]
    noise = between(rng, 0.005, 0.03)
    return measured(priors, lambda k: np.sqrt(np.linalg.eigvalsh(_chain(k))), rng, noise, True)


def beam(rng):
    """The deflections of a cantilever with a stiffness for each of its parts."""
    parts = rng.integers(3, 7)
    gauges, edges = np.linspace(0.2, 1, rng.integers(4, 9))[:, None], np.linspace(0, 1, parts + 1)
    s = np.minimum(edges, gauges)
    flexibility = np.diff(gauges * s - (1 + gauges) * s**2 / 2 + s**3 / 3, axis=1)
    priors, noise = [gamma(rng.uniform(8, 20), 1)] * parts, between(rng, 0.005, 0.05)
    return measured(priors, lambda stiffness: 1 / stiffness @ flexibility.T, rng, noise, True)


def mirror(rng):
    """Two modes of unequal weight: the data cannot tell a sign."""
    tilt = rng.uniform(-0.3, 0.3)

    def response(x):
        a, b = _columns(x)
        return np.concatenate([a**2 + tilt * b, np.exp(0.3 * b) + 0.1 * a**2], -1)

    priors = [normal(rng.uniform(-0.5, 0.5), 1), normal(0, 1)]
    return measured(priors, response, rng, between(rng, 0.02, 0.15))


def periodic(rng):
    """Several modes, from a phase."""
    rate, lag = rng.uniform(1.5, 3), rng.uniform(0, 3)

    def response(x):
        a, b = _columns(x)
        return np.concatenate([b * np.sin(rate * a + lag), b + 0.05 * a], -1)

    return measured([normal(0, 1), lognormal(1, 0.3)], response, rng, between(rng, 0.04, 0.15))


def _decay(rng, readings):
    time = np.linspace(0.1, rng.uniform(2, 4), readings)

    def response(x):
        amplitude, rate, offset = _columns(x)
        return amplitude * np.exp(-rate * time) + offset

    priors = [lognormal(2, 0.4), lognormal(1, 0.5), normal(0, 0.3)]
    return priors, response, response(truth_of(priors, rng)), time


def unknown_noise(rng):
    priors, response, exact, _ = _decay(rng, rng.integers(10, 40))
    noise = half_normal(0.3) if rng.random() < 0.5 else lognormal(0.1, 1)
    return gaussian(priors, response, rng.normal(exact, between(rng, 0.02, 0.2)), noise)


def scarce_data(rng):
    """Few readings and a vague prior on the noise, whose posterior has a heavy tail."""
    loads = np.linspace(0.5, 2, rng.integers(4, 7))
    priors = [lognormal(1, 0.5), normal(1, 0.2)]

    def response(x):
        stiffness, power = _columns(x)
        return loads**power / stiffness

    data = rng.normal(response(truth_of(priors, rng)), between(rng, 0.03, 0.15))
    return gaussian(priors, response, data, half_cauchy(0.2))


def outliers(rng):
    """A Student's t likelihood."""
    priors, response, exact, _ = _decay(rng, rng.integers(8, 25))
    freedom, noise = rng.uniform(1.5, 4), between(rng, 0.03, 0.15)
    data = exact + noise * rng.standard_t(freedom, len(exact))
    return declare(
        priors,
        response,
        data,
        lambda y: dist.StudentT(freedom, y, noise).to_event(1),
        lambda y: stats.t.logpdf(data, freedom, y, noise),
    )


def correlated(rng):
    """Errors that follow each other along a record, with an unknown correlation."""
    priors, response, exact, time = _decay(rng, rng.integers(10, 25))
    noise, steps = between(rng, 0.03, 0.15), np.arange(len(time))
    lags = np.abs(steps[:, None] - steps)
    data = rng.multivariate_normal(exact, noise**2 * rng.uniform(0.2, 0.8) ** lags)

    def in_scipy(y, rho):
        error = data - y
        later = stats.norm.logpdf(error[:, 1:], rho * error[:, :-1], noise * np.sqrt(1 - rho**2))
        return np.c_[stats.norm.logpdf(error[:, 0], 0, noise), later]

    def in_pyro(y, rho):
        return dist.MultivariateNormal(y, noise**2 * rho ** torch.tensor(lags))

    return declare(priors, response, data, in_pyro, in_scipy, [uniform(0.05, 0.9)])


def counts(rng):
    """Cracks counted at several stress ranges."""
    stress = np.linspace(0.6, 1.6, rng.integers(4, 12))
    priors = [lognormal(between(rng, 3, 100), 0.7), uniform(1, 5), gamma(3, 1)]

    def response(x):
        scale, power, background = _columns(x)
        return scale * stress**power + background

    data = rng.poisson(response(truth_of(priors, rng)))
    return declare(
        priors,
        response,
        data,
        lambda rate: dist.Poisson(rate).to_event(1),
        lambda rate: stats.poisson.logpmf(data, rate),
    )


def fragility(rng):
    """How many specimens fail at each load."""
    loads, specimens = np.geomspace(0.4, 2.5, rng.integers(4, 9)), int(rng.integers(5, 60))
    priors = [lognormal(1, 0.4), uniform(0.15, 0.8)]

    def response(x):
        capacity, scatter = _columns(x)
        return np.log(loads / capacity) / scatter

    data = rng.binomial(specimens, special.expit(response(truth_of(priors, rng))))
    return declare(
        priors,
        response,
        data,
        lambda odds: dist.Binomial(specimens, logits=odds).to_event(1),
        lambda odds: stats.binom.logpmf(data, specimens, special.expit(odds)),
    )


def bounds(rng):
    """The truth lies at, or just beyond, a bound of its prior."""
    dim = rng.integers(2, 5)
    mixing = rng.uniform(0.1, 1, (dim, dim + 2)) + np.eye(dim, dim + 2)
    priors, noise = [uniform(0.5, 2)] * dim, between(rng, 0.01, 0.05)
    truth = np.r_[rng.choice([0.48, 0.5, 2, 2.05]), truth_of(priors[1:], rng)]

    def response(x):
        return np.sqrt(x @ mixing)

    return gaussian(priors, response, rng.normal(response(truth), noise), noise)


def corner(rng):
    """A force that yields, and then hardens."""
    drift = np.linspace(0.3, 3, rng.integers(5, 10))

    def response(x):
        stiffness, strength, hardening = _columns(x)
        elastic = stiffness * drift
        return np.minimum(elastic, strength + hardening * (elastic - strength))

    priors = [lognormal(1, 0.2), lognormal(1.3, 0.2), uniform(0, 0.3)]
    return measured(priors, response, rng, between(rng, 0.03, 0.08))


def cannot_fit(rng):
    """The data hold a wave, of 3 to 10 noise levels, that the model lacks."""
    priors, response, exact, time = _decay(rng, rng.integers(8, 20))
    noise = between(rng, 0.02, 0.08)
    wave = between(rng, 3, 10) * noise * np.sin(rng.uniform(4, 7) * time + rng.uniform(0, 6))
    return gaussian(priors, response, rng.normal(exact + wave, noise), noise)


def _ridge(rng, priors, response, invert, noise):
    """All but the last parameter follow from it and the outputs: `invert(y, last)` gives them,
    and the log of their Jacobian by the outputs. The answer draws the outputs from the noise."""
    data = rng.normal(response(truth_of(priors, rng)), noise)

    def sampler(rng):
        def draw(size):
            last = priors[-1].scipy.rvs((size, 1), random_state=rng)
            x, log_jacobian = invert(rng.normal(data, noise, (size, len(data))), last)
            log_prior = sum(prior.scipy.logpdf(column) for prior, column in zip(priors, x.T))
            return np.c_[x, last], log_prior + log_jacobian

        return draw

    return Problem(gaussian(priors, response, data, noise).model, sampler)


def ratio_ridge(rng):
    """Only ratios are measured, so stiffness and mass trade off along a thin ridge."""
    powers = rng.choice([0.5, 1, 2], rng.integers(1, 4))
    priors = [lognormal(1, 0.5) if rng.random() < 0.6 else gamma(4, 1) for _ in powers]

    def invert(y, last):
        return y * last**powers, powers.sum() * np.log(last[:, 0])

    priors.append(uniform(0.5, rng.uniform(1.5, 3)))
    return _ridge(
        rng, priors, lambda x: x[..., :-1] / x[..., -1:] ** powers, invert, between(rng, 1e-3, 1e-2)
    )


def bent_ridge(rng):
    """A thin ridge that no change of each parameter by itself makes straight."""
    bend, slope = rng.uniform(-0.8, 0.8, (2, rng.integers(1, 3)))

    def curve(last):
        return bend * last**2 + slope * np.sin(1.5 * last)

    return _ridge(
        rng,
        [normal(0, 1)] * (len(bend) + 1),
        lambda x: x[..., :-1] + curve(x[..., -1:]),
        lambda y, last: (y - curve(last), 0),
        between(rng, 5e-3, 3e-2),
    )


def _population(rng, centre, scatter, logged):
    """Specimens from one population, each measured far more precisely than they differ."""
    size, noise = int(rng.integers(4, 9)), between(rng, 0.003, 0.03)
    mean, sd = truth_of([centre, scatter], rng)
    specimens = rng.normal(mean, max(sd, 0.15), size)
    response = np.sqrt if logged else (lambda x: x)
    data = rng.normal(response(np.exp(specimens) if logged else specimens), noise)
    simulator = bupdate.simulator(name="response")(response)

    def model():
        mean, sd = pyro.sample("mean", centre.pyro()), pyro.sample("sd", scatter.pyro())
        with pyro.plate("specimens", size):
            x = pyro.sample("x", (dist.LogNormal if logged else dist.Normal)(mean, sd))
            pyro.sample("y", dist.Normal(simulator(x), noise), obs=torch.tensor(data))

    def sampler(rng):
        def draw(count):
            mean, sd = (p.scipy.rvs((count, 1), random_state=rng) for p in (centre, scatter))
            y = rng.normal(data, noise, (count, size))
            if not logged:
                return np.c_[mean, sd, y], stats.norm.logpdf(y, mean, sd).sum(axis=1)
            logs = stats.lognorm.logpdf(y**2, sd, scale=np.exp(mean)) + np.log(2 * y)
            return np.c_[mean, sd, y**2], logs.sum(axis=1)

        return draw

    return Problem(model, sampler)


def hierarchy(rng):
    scatter = [half_normal(1), gamma(1, 0.5), uniform(0, 2)][rng.integers(3)]
    return _population(rng, normal(0, 1), scatter, logged=False)


def lognormal_hierarchy(rng):
    scatter = [half_normal(0.4), lognormal(0.25, 0.6)][rng.integers(2)]
    return _population(rng, normal(0, 0.5), scatter, logged=True)


FAMILIES = {
    family.__name__: family
    for family in (
        *(hierarchy, lognormal_hierarchy, ratio_ridge, bent_ridge, frequencies, mirror, periodic),
        *(unknown_noise, scarce_data, outliers, counts, fragility, correlated),
        *(beam, bounds, corner, cannot_fit),
    )
}
