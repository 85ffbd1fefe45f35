"""Real data with unknown noise: NIST's Statistical Reference Datasets for nonlinear regression.

The folder holds the .dat files as NIST gives them out. The priors are ours, and wide. The
reference is a long TMCMC run, kept in results/ once it has been made.
"""

import json
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import bupdate
from benchmarks import accuracy, harness
from benchmarks.problems import Case
from bupdate.models import Reference


def _rational(b, x):
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (
        1 + b[4] * x + b[5] * x**2 + b[6] * x**3
    )


# The curve, and each parameter's prior: ("log", median, sd of the log) or ("flat", low, high).
FILES = {
    "BoxBOD": (lambda b, x: b[0] * -np.expm1(-b[1] * x), [("log", 150, 1), ("log", 1, 1)]),
    "Misra1a": (lambda b, x: b[0] * -np.expm1(-b[1] * x), [("log", 400, 1), ("log", 3e-4, 1)]),
    "DanWood": (lambda b, x: b[0] * x ** b[1], [("flat", 0.1, 3), ("flat", 1, 7)]),
    "Chwirut2": (
        lambda b, x: np.exp(-b[0] * x) / (b[1] + b[2] * x),
        [("log", 0.1, 1), ("log", 0.01, 1), ("log", 0.02, 1)],
    ),
    "Rat42": (
        lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)),
        [("flat", 40, 150), ("flat", 0, 5), ("flat", 0.01, 0.2)],
    ),
    "Eckerle4": (
        lambda b, x: b[0] / b[1] * np.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        [("log", 1, 1), ("log", 8, 0.7), ("flat", 400, 500)],
    ),
    "Rat43": (
        lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
        [("flat", 400, 1000), ("flat", 0, 15), ("flat", 0.2, 2), ("log", 1, 0.7)],
    ),
    "Thurber": (
        _rational,
        [("log", median, 0.3) for median in (1200, 1300, 500, 60, 0.9, 0.35, 0.04)],
    ),
}


def declare(folder, name):
    curve, priors = FILES[name]
    y, x = np.loadtxt(Path(folder) / f"{name}.dat", skiprows=60, unpack=True)

    @bupdate.simulator(vectorized=True)
    def response(b):
        return curve(b.T[..., None], x)

    def model():
        b = [
            pyro.sample(
                f"b{i + 1}",
                dist.LogNormal(np.log(one), two) if kind == "log" else dist.Uniform(one, two),
            )
            for i, (kind, one, two) in enumerate(priors)
        ]
        noise = pyro.sample("noise", dist.LogNormal(np.log(0.05 * y.std()), 1.5))
        pyro.sample("y", dist.Normal(response(b), noise).to_event(1), obs=torch.tensor(y))

    return model


def long_run(folder, name):
    path = harness.RESULTS / f"nist-{name}.json"
    if not path.exists():
        method = bupdate.TMCMC(particles=3000)
        idata = bupdate.update(
            declare(folder, name), method=method, draws=10_000, seed=0, progress=False
        )
        draws = harness.draws_of(idata)
        answer = [bupdate.evidence(idata).log, draws.mean(0).tolist(), draws.std(0).tolist()]
        path.write_text(json.dumps(answer))
    return {"answer": json.loads(path.read_text())}


def trial(folder, name, method, seed):
    case = Case(declare(folder, name), Reference(*long_run(folder, name)["answer"]))
    return {"problem": name} | accuracy.solve(case, method, seed)


def main():
    parser = harness.parser(__doc__, seeds=5)
    parser.add_argument("folder")
    parser.add_argument("method")
    parser.add_argument("--files", nargs="+", choices=FILES, default=list(FILES))
    options = parser.parse_args()
    files = [(options.folder, name) for name in options.files]
    harness.study("nist-references", long_run, files, options.processes)
    cases = [(*file, options.method, seed) for file in files for seed in harness.seeds_of(options)]
    rows = harness.study(f"nist-{options.method}", trial, cases, options.processes)
    harness.show(accuracy.summarise(rows))


if __name__ == "__main__":
    main()
