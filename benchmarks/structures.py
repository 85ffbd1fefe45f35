"""Real and synthetic structures with many parameters, and their true answers.

`folder` holds footbridge17/, rc_column/ and poisson64/: see docs/benchmarks.md.
"""

import functools
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import optimize, stats

import bupdate
from benchmarks.footbridge import footbridge
from benchmarks.trust import fields, many
from benchmarks.trust.answers import SCORES, Answer, integrate
from benchmarks.trust.families import Problem, lognormal, measured
from bupdate.models import membrane, tower18


def tower(folder):
    data = np.c_[tower18.FREQUENCIES, tower18.SHAPES][:2]
    noise = np.c_[0.02 * data[:, 0], np.full((2, 5), 0.05)].ravel()

    def response(factors):
        return tower18.modes.function(factors)[..., :2, :].reshape(*factors.shape[:-1], -1)

    twin = many.structure(response, data.ravel(), noise, 0.2, [np.ones(18)])
    return Problem(tower18.model, twin.sampler, readings=twin.readings)


def tower_softness(measured):
    """The true probability of `tower18.softness`. The loss is integrated out in closed form."""

    def log_density(u, failing):
        y = tower18.modes.function(np.exp(0.2 * u))
        fits = [
            stats.norm.logpdf(tower18.FREQUENCIES[:2], y[:, :2, 0], 0.02 * tower18.FREQUENCIES[:2]),
            stats.norm.logpdf(tower18.SHAPES[:2], y[:, :2, 1:], 0.05).sum(axis=2),
        ]
        fails = stats.norm.logcdf(np.log(tower18.LOWEST_FREQUENCY / y[:, 0, 0]), -0.05, 0.02)
        return stats.norm.logpdf(u).sum(axis=1) + measured * np.sum(fits, (0, 2)) + failing * fails

    def log_integral(failing):
        density, rng = functools.partial(log_density, failing=failing), np.random.default_rng(0)
        return integrate(many.around_modes(density, [np.zeros(18)], rng)).log_evidence

    return np.exp(log_integral(True) - (log_integral(False) if measured else 0))


def specimens(folder, loads=(1.0,) * 8):
    """Eight specimens from one population. The model calls the simulator once for each."""
    strain, noise, rng = np.linspace(0.2, 3, 8), 0.01, np.random.default_rng(8)

    def curve(strength, load):
        return strength * np.tanh(load * strain / strength)

    exact = [curve(strength, load) for strength, load in zip(rng.lognormal(0.1, 0.15, 8), loads)]
    data, stress = rng.normal(exact, noise), bupdate.simulator(name="stress")(curve)

    def model():
        mean, sd = (
            pyro.sample("mean", dist.Normal(0.0, 0.3)),
            pyro.sample("sd", dist.HalfNormal(0.3)),
        )
        strengths = pyro.sample("strength", dist.LogNormal(mean, sd).expand([8]).to_event(1))
        predicted = torch.stack([stress(strengths[i], load) for i, load in enumerate(loads)])
        pyro.sample("y", dist.Normal(predicted, noise).to_event(2), obs=torch.tensor(data))

    def log_fit(logs):
        predicted = curve(np.exp(logs)[..., None], np.array(loads)[:, None])
        return stats.norm.logpdf(data, predicted, noise).sum(axis=(1, 2))

    def sampler(rng):
        fits = many.around_modes(log_fit, [np.zeros(8)], rng)

        def draw(size):
            (logs, log_weights), (mean, sd) = fits(size), 0.3 * rng.standard_normal((2, size, 1))
            log_prior = stats.norm.logpdf(logs, mean, abs(sd)).sum(axis=1)
            return np.c_[mean, abs(sd), np.exp(logs)], log_weights + log_prior

        return draw

    return Problem(model, sampler)


def pushover(folder):
    """A curve with corners: it yields, hardens to a peak, and softens."""
    drift, rng = np.linspace(0.2, 6, 25), np.random.default_rng(5)

    def response(x):
        stiffness, strength, hardening, peak, softening = np.moveaxis(x, -1, 0)[..., None]
        hardened = strength + hardening * (np.minimum(drift, peak) - strength / stiffness)
        return np.minimum(stiffness * drift, hardened - softening * (drift - peak).clip(0))

    priors = [
        lognormal(*prior) for prior in ((1, 0.2), (1.3, 0.2), (0.1, 0.4), (3.5, 0.2), (0.2, 0.4))
    ]
    return measured(priors, response, rng, 0.03)


def rc_column(folder):
    """A reinforced concrete column under cyclic load, in OpenSeesPy (Soesianawati, Park and
    Priestley 1986, as modelled in example 0034 of the NHERI SimCenter's quoFEM). In kN and m.

    The true answer is by importance sampling on real runs, with the noise drawn given the fit.
    """
    folder = Path(folder) / "rc_column"
    drifts = np.loadtxt(folder / "experimentDisp.csv")
    forces = np.array(
        (folder / "experimentForce.csv").read_text().strip().strip(",").split(","), float
    )
    low, high = np.array([[0.05, 100, 100], [0.8, 500, 600]])
    shear = bupdate.simulator(name="shear")(lambda x: _cycled(*x, drifts))

    def model():
        x = pyro.sample("x", dist.Uniform(torch.tensor(low), torch.tensor(high)).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(3.0, 1.0))
        pyro.sample("y", dist.Normal(shear(x), noise).to_event(1), obs=torch.tensor(forces))

    def sampler(rng):
        fit = optimize.least_squares(
            lambda x: shear(x) - forces, [0.25, 300, 450], diff_step=1e-3, x_scale=high
        )
        variance = 2 * fit.cost / len(forces)
        proposal = stats.multivariate_t(
            fit.x, 1.3 * variance * np.linalg.inv(fit.jac.T @ fit.jac), df=8
        )
        noises = stats.lognorm(1.1 / np.sqrt(2 * len(forces)), scale=np.sqrt(variance))

        def draw(size):
            x, noise = proposal.rvs(size, random_state=rng), noises.rvs((size, 1), random_state=rng)
            logs = stats.norm.logpdf(forces, [shear(row) for row in x], noise).sum(axis=1)
            logs += stats.uniform.logpdf(x, low, high - low).sum(axis=1) - proposal.logpdf(x)
            logs += (stats.lognorm.logpdf(noise, 1, scale=np.exp(3)) - noises.logpdf(noise))[:, 0]
            return np.c_[x, noise], logs

        return draw

    return Problem(model, sampler, runs=1500)


def _cycled(cracked, plastic, capping, drifts, length=1.6, modulus=3e7, substeps=20):
    import openseespy.opensees as ops

    inertia = cracked * 0.4**4 / 12
    backbone = [
        plastic,
        plastic * length / (30 * modulus * inertia),
        capping,
        0.1,
        0.1 * plastic,
        0.2,
    ]
    ops.wipe()
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node, height in enumerate((0.0, 0.0, length), 1):
        ops.node(node, 0.0, height)
    ops.fix(1, 1, 1, 1)
    ops.uniaxialMaterial("Elastic", 1, 1000 * modulus)
    ops.uniaxialMaterial("Hysteretic", 2, *backbone, *(-v for v in backbone), 1.0, 1.0, 0.0, 0.0)
    ops.element("zeroLength", 1, 1, 2, "-mat", 1, 1, 2, "-dir", 1, 2, 3)
    ops.geomTransf("PDelta", 1)
    ops.element("elasticBeamColumn", 2, 2, 3, 0.16, 1.1 * modulus, inertia, 1)
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, 0.0, -744.0, 0.0)
    ops.timeSeries("Path", 2, "-dt", 1.0, "-values", 0.0, *drifts, drifts[-1])
    ops.pattern("Plain", 2, 2)
    ops.sp(3, 1, 1.0)
    ops.constraints("Transformation")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-8, 50)
    ops.algorithm("KrylovNewton")
    ops.integrator("LoadControl", 1 / substeps)
    ops.analysis("Static")
    return np.array([np.nan if ops.analyze(substeps) else ops.eleForce(2)[3] for _ in drifts])


def poisson64(folder):
    """The benchmark of Aristoff and Bangerth (2023), on their readings."""
    i, j, z = np.loadtxt(
        Path(folder) / "poisson64" / "deflections.csv", delimiter=",", skiprows=1
    ).T
    readings = np.zeros((13, 13))
    readings[j.astype(int) - 1, i.astype(int) - 1] = z
    model = functools.partial(membrane.model, readings)
    return Problem(model, None, readings=(readings.ravel(), membrane.NOISE), sloped=model)


def poisson64_answer(folder):
    """The moments of ln theta, from long Hamiltonian chains. Its evidence is not known."""
    _, mean, sd = np.loadtxt(Path(folder) / "poisson64" / "answer.csv", delimiter=",", skiprows=1).T
    return Answer(None, mean, sd, 0 * sd, np.zeros((len(sd), len(SCORES))), np.nan)


STRUCTURES = {
    "tower18": tower,
    "girder16": lambda folder: many.girder(np.random.default_rng(16), 16, 0.01),
    "footbridge": footbridge,
    "tall30": lambda folder: many.tall_frame(np.random.default_rng(30), 30),
    "girder40": lambda folder: many.girder(np.random.default_rng(40), 40, 0.01),
    "specimens": specimens,
    "loaded_specimens": lambda folder: specimens(folder, np.linspace(0.7, 1.4, 8).tolist()),
    "rc_column": rc_column,
    "pushover": pushover,
    "poisson64": poisson64,
    "beam_field": lambda folder: fields.beam(np.random.default_rng(1)),
    "seepage_field": lambda folder: fields.seepage(np.random.default_rng(1)),
}
