"""Forward analysis: Sobol' indices beside SALib and a sparse polynomial chaos, and a forecast.

A peer's runs are the first size, on a ladder that doubles or grows by half, at which every index is
within 0.03 for nine seeds in ten. It is told the truth to find that size, and bupdate is not.
"""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.polynomial import legendre
from scipy.stats import qmc
from sklearn.linear_model import OrthogonalMatchingPursuitCV

import bupdate
from benchmarks import harness
from bupdate.models import frame, shear_building

_WITHIN, _SHARE = 0.03, 0.9
_QUANTILES = 0.05, 0.5, 0.95


def ishigami(x):
    return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2


def borehole(x):
    well, reach, upper, high, lower, low, length, conductivity = np.moveaxis(x, -1, 0)
    log = np.log(reach / well)
    resistance = 1 + 2 * length * upper / (log * well**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (high - low) / (log * resistance)


FUNCTIONS = {
    "ishigami": (
        ishigami,
        [[-np.pi] * 3, [np.pi] * 3],
        [[0.3139, 0.4424, 0], [0.5576, 0.4424, 0.2437]],
        12,
    ),
    "borehole": (
        borehole,
        [
            [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
            [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
        ],
        [
            [0.8289, 0, 0, 0.0414, 0, 0.0414, 0.0393, 0.0095],
            [0.8668, 0, 0, 0.0541, 0, 0.0541, 0.0521, 0.0127],
        ],
        3,
    ),
}
"""The function, its bounds, its first-order and total indices, and the degree of its chaos."""


def model_of(name):
    function, bounds, *_ = FUNCTIONS[name]
    simulator, (low, high) = bupdate.simulator(function), torch.tensor(bounds, dtype=torch.float64)

    def model():
        pyro.deterministic("y", simulator(pyro.sample("x", dist.Uniform(low, high).to_event(1))))

    return model


def ours(name, seed):
    idata = bupdate.predict(model_of(name), seed=seed, progress=False)
    table, report = bupdate.sensitivity(idata), bupdate.report(idata)
    errors = np.abs(table[["first", "total"]].to_numpy().T - FUNCTIONS[name][2])
    # The true indices are known to four decimals.
    covered = np.mean(errors <= 2 * table[["first_se", "total_se"]].to_numpy().T + 5e-5)
    cost = {"runs": report.calls, "rounds": report.rounds, "converged": report.converged}
    return {"problem": name, "error": errors.max(), "covered": covered} | cost


def salib(name, runs, seed):
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    function, bounds, *_ = FUNCTIONS[name]
    dim = len(bounds[0])
    problem = {"num_vars": dim, "names": [*map(str, range(dim))], "bounds": np.transpose(bounds)}
    x = sampling.sample(problem, runs // (dim + 2), calc_second_order=False, seed=seed)
    found = analysis.analyze(problem, function(x), calc_second_order=False, num_resamples=2)
    return np.array([found["S1"], found["ST"]])


def chaos(name, runs, seed):
    """Legendre polynomials, chosen by orthogonal matching pursuit with cross-validation."""
    function, bounds, _, degree = FUNCTIONS[name]
    cube = qmc.LatinHypercube(dim := len(bounds[0]), rng=seed).random(runs)
    powers = np.array(
        [p for p in itertools.product(range(degree + 1), repeat=dim) if 0 < sum(p) <= degree]
    )
    values = legendre.legvander(2 * cube - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    terms = values[:, np.arange(dim), powers].prod(axis=2)
    fit = OrthogonalMatchingPursuitCV(max_iter=runs // 2).fit(
        terms, function(qmc.scale(cube, *bounds))
    )
    shares, used = fit.coef_**2 / (fit.coef_**2).sum(), powers > 0
    return np.array([shares @ (used & (used.sum(axis=1) == 1)[:, None]), shares @ used])


def peer(name, method, seeds):
    dim, true = len(FUNCTIONS[name][1][0]), FUNCTIONS[name][2]
    sizes = (dim + 2) * 2 ** np.arange(4, 15) if method is salib else 20 * 1.5 ** np.arange(9)
    for runs in map(int, sizes):
        errors = [np.abs(method(name, runs, seed) - true).max() for seed in seeds]
        if np.mean(np.less_equal(errors, _WITHIN)) >= _SHARE:
            break
    return {"problem": name, "method": method.__name__, "runs": runs, "error": max(errors)}


def sway(k, acceleration):
    """A second deck for the measured frame: each storey's drift in mm, under a flat spectrum."""
    drifts = np.eye(4) - np.eye(4, k=-1)
    values, shapes = np.linalg.eigh(drifts.T @ (175.127 * k[:, None] * drifts) / 5.47)
    return (
        1000 * np.linalg.norm(drifts @ shapes * shapes.sum(axis=0) / values, axis=1) * acceleration
    )


def forecast(shapes, seed):
    posterior, deck = (
        bupdate.update(frame.model, shapes, seed=seed, progress=False),
        bupdate.simulator(sway),
    )

    def model():
        k = pyro.sample("k", dist.Uniform(2.0, 20.0).expand([4]).to_event(1))
        pyro.deterministic("drift", deck(k, pyro.sample("acceleration", dist.LogNormal(0.0, 0.3))))

    idata = bupdate.predict(model, posterior=posterior, seed=seed, progress=False)
    unit = np.array([sway(k, 1) for k in posterior.posterior["k"].values.reshape(-1, 4)])
    true = (unit * np.random.default_rng(0).lognormal(0, 0.3, (100, len(unit), 1))).reshape(-1, 4)
    found, report = idata.predictions["drift"].values.reshape(-1, 4), bupdate.report(idata)
    errors = np.abs(
        np.quantile(found, _QUANTILES, 0) - np.quantile(true, _QUANTILES, 0)
    ) / true.std(0)
    cost = {"runs": report.calls, "rounds": report.rounds, "converged": report.converged}
    return {"problem": "frame with shapes" if shapes else "frame", "error": errors.max()} | cost


def worth(target, seed):
    """Reading the shear building's frequencies to 5%, against nested Monte Carlo."""
    priors, rng = {"x1": (0.51024, 0.49787), "x2": (0.16958, 0.62667)}, np.random.default_rng(0)
    noise = 0.05 * np.array(shear_building.MEASURED)

    def model():
        x = (pyro.sample(name, dist.LogNormal(*prior)) for name, prior in priors.items())
        pyro.deterministic("f", shear_building.frequencies(*x))

    idata = bupdate.predict(model, seed=seed, progress=False)
    table = bupdate.data_worth(idata, {"f": noise}, target)
    x = rng.lognormal(*np.transpose([*priors.values()]), (30_000, 2))
    f = np.array([shear_building.frequencies.function(*row) for row in x]) / noise
    readings, goal = rng.normal(f[:2000]), x[:, [*priors].index(target)]

    def removed(columns):
        weights = (np.exp(-((f[:, columns] - y[columns]) ** 2).sum(axis=1) / 2) for y in readings)
        return (
            1
            - np.mean([w @ goal**2 / w.sum() - (w @ goal / w.sum()) ** 2 for w in weights])
            / goal.var()
        )

    found = [*table["alone"].sort_index(), table["together"].iloc[-1]]
    return {
        "problem": target,
        "error": np.abs(np.subtract(found, [*map(removed, ([0], [1], [0, 1]))])).max(),
    }


def main():
    parser = harness.parser(__doc__, seeds=10)
    parser.add_argument("parts", nargs="+", choices=["indices", "peers", "forecast", "worth"])
    options = parser.parse_args()
    seeds = harness.seeds_of(options)
    studies = {
        "indices": (ours, [*itertools.product(FUNCTIONS, seeds)]),
        "peers": (peer, [*itertools.product(FUNCTIONS, (salib, chaos), [seeds])]),
        "forecast": (forecast, [*itertools.product((True, False), seeds)]),
        "worth": (worth, [*itertools.product(("x1", "x2"), seeds)]),
    }
    for part in options.parts:
        rows = harness.study(f"forward-{part}", *studies[part], options.processes)
        harness.show(rows if part == "peers" else rows.groupby("problem").agg(["mean", "max"]))


if __name__ == "__main__":
    main()
