"""Hard public problems, with their published priors and measured data.

soil is posteriordb's soil incubation, and boehm is the PEtab collection's model of Boehm et al.
(2014). The folder holds soil/incubation.csv (day, co2_mean) and boehm/stat5.csv (the minute and
three readings). Their tails are heavy, so the draws are judged as normal scores of the priors.
`narrow.py` has three more.
"""

import signal
import time
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import integrate, optimize, special, stats

import bupdate
from benchmarks import harness, peers
from benchmarks.narrow import Public, elastomer, nefza, wall
from bupdate.learning.descent.linear_model import LinearModel, Objective
from bupdate.models import Reference

_DIFFERENCE = 1e-5  # in prior sds
_PASSES = 4
_FARTHEST = 4  # sds, at which boehm's draws are clipped, for it has far modes of mass 0.0006


def soil(folder):
    day, co2 = np.loadtxt(Path(folder, "soil/incubation.csv"), delimiter=",", skiprows=1).T[:2]

    @bupdate.simulator(vectorized=True)
    def respired(x):
        """From two pools of carbon, which feed each other."""
        k1, k2, a21, a12, share = x.T[..., None]
        half_gap = np.sqrt((k1 - k2) ** 2 / 4 + a12 * a21 * k1 * k2)
        slow, fast = half_gap - (k1 + k2) / 2, -half_gap - (k1 + k2) / 2
        slope = share * k1 * (a21 - 1) + (1 - share) * k2 * (a12 - 1)
        part = (slope - fast) / (slow - fast)
        with np.errstate(over="ignore", invalid="ignore"):
            return 7.7 * (1 - part * np.exp(slow * day) - (1 - part) * np.exp(fast * day))

    def model():
        x = [pyro.sample(name, dist.HalfNormal(1.0)) for name in ("k1", "k2", "a21", "a12")]
        mean = respired([*x, pyro.sample("share", dist.Beta(10.0, 1.0))])
        noise = pyro.sample("noise", dist.HalfCauchy(1.0))
        pyro.sample("co2", dist.Normal(mean, noise).to_event(1), obs=torch.tensor(co2))

    priors = [stats.halfnorm()] * 4 + [stats.beta(10, 1), stats.halfcauchy()]
    means = -0.727, -0.262, 0.390, -0.403, 0.049, -0.781
    return Public(
        model,
        Reference(-16.82, means, (0.766, 0.822, 0.610, 0.783, 1.008, 0.106)),
        lambda x: special.ndtri(np.column_stack([p.cdf(own) for p, own in zip(priors, x.T)])),
    )


def _dimers(state, time, decay, out_hetero, out_homo, in_hetero, in_homo, phos):
    a, b, aa, ab, bb, nuclear_aa, nuclear_ab, nuclear_bb = state.tolist()
    pairing, ratio = 1.25e-7 * phos * np.exp(-decay * time), 0.45 / 1.4
    return (
        ratio * (2 * out_homo * nuclear_aa + out_hetero * nuclear_ab) - pairing * a * (2 * a + b),
        ratio * (2 * out_homo * nuclear_bb + out_hetero * nuclear_ab) - pairing * b * (2 * b + a),
        pairing * a * a - in_homo * aa,
        pairing * a * b - in_hetero * ab,
        pairing * b * b - in_homo * bb,
        in_homo * aa / ratio - out_homo * nuclear_aa,
        in_hetero * ab / ratio - out_hetero * nuclear_ab,
        in_homo * bb / ratio - out_homo * nuclear_bb,
    )


def boehm(folder):
    table = np.loadtxt(Path(folder, "boehm/stat5.csv"), delimiter=",", skiprows=1)
    start, seen = 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]), 0.107

    @bupdate.simulator
    def phosphorylated(logs):
        rates = tuple((10.0**logs).tolist())
        states = integrate.odeint(_dimers, start, table[:, 0], rates, mxstep=20_000)
        a, b, aa, ab, bb = states.T[:5]
        paired_a, paired_b = ab + 2 * seen * aa, ab + 2 * (1 - seen) * bb
        all_a, all_b = paired_a + seen * a, paired_b + (1 - seen) * b
        return 100 * np.column_stack([paired_a / all_a, paired_b / all_b, all_a / (all_a + all_b)])

    def model():
        logs = pyro.sample("log10", dist.Uniform(-5.0, 5.0).expand([9]).to_event(1))
        readings = dist.Normal(phosphorylated(logs[:6]), 10 ** logs[6:]).to_event(2)
        pyro.sample("readings", readings, obs=torch.tensor(table[:, 1:]))

    mean = np.array([-0.402, -1.525, -0.588, -0.465, 0.885, 1.411, 0.161, 0.214, 0.132])
    sd = np.array([0.0234, 0.481, 0.0504, 0.0178, 0.583, 0.0330, 0.0245, 0.0217, 0.0212])
    return Public(
        model,
        Reference(-169.82, tuple(mean), tuple(sd)),
        lambda x: special.ndtri(x / 10 + 0.5).clip(mean - _FARTHEST * sd, mean + _FARTHEST * sd),
    )


PUBLIC = {problem.__name__: problem for problem in (soil, boehm, nefza, elastomer, wall)}


def gauss_newton(case, method, seed):
    """SciPy's trust-region least squares from the prior's median, and a Laplace approximation.

    The noise levels are fitted between its passes. It never says that it is wrong.
    """
    adapter = bupdate.BUSProblem.from_model(case.model)
    problem, runs, batches = adapter._problem, {}, []
    objective, moving = Objective(problem.log_likelihood, problem.reaching), problem.reaching

    def outputs(points):
        if new := [point for point in points if point[moving].tobytes() not in runs]:
            made = problem.evaluate(np.array(new), adapter._host).outputs
            runs.update(zip((point[moving].tobytes() for point in new), made))
            batches.append(len(new))
        return np.array([runs[point[moving].tobytes()] for point in points])

    def placed(x):
        points = np.tile(u, (len(x), 1))
        points[:, moving] = x
        return points

    def misfits(x):
        points = placed(x)
        predicted = outputs(points)
        return np.c_[np.nan_to_num((predicted - data) / noise, nan=1e6), x]

    def jacobian(function, x):
        values = function(x + _DIFFERENCE * np.eye(len(x) + 1, len(x), -1))
        return (values[1:] - values[0]) / _DIFFERENCE

    u, (data,) = np.zeros(problem.dim), (own.ravel() for own in problem.data.values())
    for _ in range(_PASSES):
        u = objective.profiled(u, outputs(u[None])[0])
        on_data = problem.log_likelihood(u[None], data + np.eye(len(data) + 1, len(data), -1))
        noise = (2 * (on_data[0] - on_data[1:])) ** -0.5
        fit = optimize.least_squares(
            lambda x: misfits(x[None])[0], u[moving], lambda x: jacobian(misfits, x).T, ftol=1e-4
        )
        u = placed(fit.x[None])[0]
    u, slopes = objective.profiled(u, y := outputs(u[None])[0]), np.zeros((problem.dim, len(data)))
    slopes[moving] = jacobian(lambda x: outputs(placed(x)), u[moving])
    laplace = LinearModel(objective, u, y, slopes, np.zeros(problem.dim))
    log_evidence = laplace.height + np.linalg.slogdet(2 * np.pi * laplace.covariance)[1] / 2
    drawn = np.random.default_rng(seed).multivariate_normal(u, laplace.covariance, 4000)
    return problem.to_physical(drawn), log_evidence, True, batches, 0.0


class OutOfTime(BaseException):
    """No Exception, which a method would take for a failed run."""


def _give_up(*_):
    raise OutOfTime


def trial(folder, problem, method, seed, cap):
    case, row = PUBLIC[problem](folder), {"problem": problem, "method": method, "seed": seed}
    run, started = peers.run_peer if method in peers.IMPORTS else peers.run_ours, time.monotonic()
    run = gauss_newton if method == "gauss-newton" else run
    signal.signal(signal.SIGALRM, _give_up)
    signal.alarm(cap)
    try:
        draws, log_evidence, converged, batches, _ = run(case, method, seed)
    except OutOfTime:
        return row | {"ended": False}
    except Exception:
        if method not in peers.IMPORTS:
            raise
        return row | {"ended": False, "raised": True}
    finally:
        signal.alarm(0)
    found = harness.errors(case.scores(draws), log_evidence, case.reference)
    return (row | found) | {
        "ended": True,
        "solved": converged and harness.is_right(found),
        "wrong_yet_converged": converged and not harness.is_right(found),
        "runs": int(np.sum(batches)),
        "rounds": len(batches),
        "seconds": time.monotonic() - started,
    }


def main():
    parser = harness.parser(__doc__, seeds=10)
    parser.add_argument("folder")
    parser.add_argument("--problems", nargs="+", choices=PUBLIC, default=list(PUBLIC))
    parser.add_argument(
        "--methods", nargs="+", default=["emulator", "gauss-newton", "pyvbmc", "tmcmc"]
    )
    parser.add_argument("--cap", type=int, default=600, help="seconds for each analysis")
    options = parser.parse_args()
    cases = [
        (options.folder, problem, method, seed, options.cap)
        for seed in harness.seeds_of(options)
        for problem in options.problems
        for method in options.methods
    ]
    rows = harness.study("public", trial, cases, options.processes, fresh=True).drop(columns="seed")
    harness.show(rows.set_index(["problem", "method"]).astype(float).groupby(level=[0, 1]).mean())


if __name__ == "__main__":
    main()
