"""Posteriors with thin tails: a hierarchy with precise data, and a curved ridge."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

import bupdate
from benchmarks import harness

_SPECIMENS = np.array([0.1, -0.3, 0.4, 0.25, -0.1, 0.6])
_RATIOS = np.array([1.0, 0.8])
identity = bupdate.simulator(name="identity", vectorized=True)(lambda e: e)
ratios = bupdate.simulator(name="ratios", vectorized=True)(lambda a, b, c: np.c_[a / c, b / c])


def funnel():
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    with pyro.plate("specimens", 6):
        e = pyro.sample("e", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(identity(e), 0.03), obs=torch.tensor(_SPECIMENS))


def ridge():
    a, b = (pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in "ab")
    c = pyro.sample("c", dist.Uniform(0.5, 3.0))
    pyro.sample("y", dist.Normal(ratios(a, b, c), 0.003).to_event(1), obs=torch.tensor(_RATIOS))


def _draw_funnel(size, rng):
    mu, tau = rng.standard_normal((2, size, 1))
    e = rng.normal(_SPECIMENS, 0.03, (size, 6))
    return np.c_[mu, abs(tau), e], stats.norm.logpdf(e, mu, abs(tau)).sum(axis=1)


def _draw_ridge(size, rng):
    c = rng.uniform(0.5, 3, (size, 1))
    ab = c * rng.normal(_RATIOS, 0.003, (size, 2))
    return np.c_[ab, c], (stats.lognorm.logpdf(ab, 0.5) + np.log(c)).sum(axis=1)


PROBLEMS = {"funnel": (funnel, _draw_funnel), "ridge": (ridge, _draw_ridge)}


def truth(problem, size=3_000_000):
    """The log evidence, and each parameter's sd and 97.5% quantile, by importance sampling."""
    x, logs = PROBLEMS[problem][1](size, np.random.default_rng(0))
    weights = special.softmax(logs)
    sd = np.sqrt(weights @ (x - weights @ x) ** 2)
    upper = np.quantile(x, 0.975, axis=0, weights=weights, method="inverted_cdf")
    return special.logsumexp(logs) - np.log(size), sd, upper


def errors(idata, log_evidence, sd, upper):
    """The worst of each kind. A quantile near zero is held to a share of the sd instead."""
    draws = harness.draws_of(idata)
    off = np.abs(np.quantile(draws, 0.975, axis=0) - upper) / np.maximum(np.abs(upper), 2 * sd)
    return {
        "log_error": bupdate.evidence(idata).log - log_evidence,
        "sd_error": np.abs(draws.std(axis=0) / sd - 1).max(),
        "quantile_error": off.max(),
    }


def trial(problem, method, seed, answer):
    idata = bupdate.update(PROBLEMS[problem][0], method=method, seed=seed, progress=False)
    report, found = bupdate.report(idata), errors(idata, *answer)
    worst = max(found["sd_error"], found["quantile_error"])
    return found | {
        "problem": problem,
        "method": method,
        "within_5%": worst <= 0.05,
        "within_10%": worst <= 0.1,
        "converged": report.converged,
        "covered": abs(found["log_error"]) <= 2 * bupdate.evidence(idata).log_se,
        "runs": report.calls,
        "own_seconds": report.seconds - report.simulator_seconds,
    }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=["emulator", "tmcmc"])
    options = parser.parse_args()
    answers = {problem: truth(problem) for problem in PROBLEMS}
    cases = [
        (problem, method, seed, answer)
        for method in options.methods
        for problem, answer in answers.items()
        for seed in harness.seeds_of(options)
    ]
    rows = harness.study("tails", trial, cases, options.processes)
    columns = dict.fromkeys(["within_5%", "within_10%", "converged", "covered"], "sum")
    columns |= dict.fromkeys(["sd_error", "quantile_error"], "max")
    columns |= dict.fromkeys(["runs", "own_seconds"], "mean")
    harness.show(rows.groupby(["method", "problem"], sort=False).agg(columns))


if __name__ == "__main__":
    main()
