"""bupdate beside PyVBMC and dynesty, on the same problems and seeds.

The peers have their documented defaults. They work in the same standard normal space, through
`BUSProblem`; PyVBMC's plausible box is the central 68% of the prior, as its manual advises.
Own time leaves out imports and the time spent in the model. Each trial has a fresh process, so
that peak memory is its own. Wall times are computed, not measured: see `waits`.
"""

import importlib
import time

import numpy as np
from scipy.special import ndtri

import bupdate
from benchmarks import harness
from benchmarks.accuracy import case_of
from benchmarks.problems import PROBLEMS
from benchmarks.rough import ROUGH
from bupdate.sampling.weights import log_normal

WORKERS = (1, 4, 16)
MINUTES_A_RUN = 10
IMPORTS = {"pyvbmc": ["pyvbmc"], "dynesty": ["dynesty"]}


class Metered:
    """A log-likelihood of one point, that counts its calls and their time."""

    def __init__(self, problem):
        self.problem, self.calls, self.seconds = problem, 0, 0.0

    def __call__(self, u):
        started = time.perf_counter()
        value = float(self.problem.log_likelihood(np.ravel(u)))
        self.calls += 1
        self.seconds += time.perf_counter() - started
        return value


def run_pyvbmc(log_likelihood, dim, seed):
    from pyvbmc import VBMC

    def log_joint(u):
        return log_likelihood(u) + log_normal(np.reshape(u, (1, dim)))[0]

    np.random.seed(seed)  # noqa: NPY002 (PyVBMC draws from the global generator)
    one = np.ones((1, dim))
    fit = VBMC(log_joint, 0 * one, -np.inf * one, np.inf * one, -one, one, {"display": "off"})
    posterior, result = fit.optimize()
    design = max(10, dim)  # after which it asks for one point at a time
    batches = [design] + [1] * (log_likelihood.calls - design)
    return posterior.sample(4000)[0], result["elbo"], bool(result["success_flag"]), batches


def run_dynesty(log_likelihood, dim, seed):
    from dynesty import NestedSampler

    rng = np.random.default_rng(seed)
    sampler = NestedSampler(log_likelihood, ndtri, dim, rstate=rng)
    sampler.run_nested(print_progress=False)
    # It can use a pool, so it is credited with perfect parallel speed-up.
    return (
        sampler.results.samples_equal(rng),
        sampler.results.logz[-1],
        True,
        [log_likelihood.calls],
    )


def run_peer(case, method, seed):
    problem = bupdate.BUSProblem.from_model(case.model, *case.args)
    metered = Metered(problem)
    peer = {"pyvbmc": run_pyvbmc, "dynesty": run_dynesty}[method]
    u, log_evidence, converged, batches = peer(metered, problem.dim, seed)
    draws = np.column_stack([v.reshape(len(u), -1) for v in problem.to_physical(u).values()])
    return draws, log_evidence, converged, batches, metered.seconds


def run_ours(case, method, seed):
    idata = bupdate.update(case.model, *case.args, method=method, seed=seed, progress=False)
    report, batches = bupdate.report(idata), np.bincount(idata.run_stats["round"])
    if len(batches) > report.rounds:  # the inspection went out with the first design
        batches = np.r_[batches[:2].sum(), batches[2:]]
    log_evidence = bupdate.evidence(idata).log
    return (
        harness.draws_of(idata),
        log_evidence,
        report.converged,
        batches,
        report.simulator_seconds,
    )


def waits(batches, workers):
    """Runs waited for, one after another. The batches stay as they were made."""
    return int(np.ceil(np.asarray(batches) / workers).sum())


def trial(problem, method, seed):
    for module in IMPORTS.get(method, ["bupdate.analysis.api", "arviz"]):
        importlib.import_module(module)
    case, started = case_of(problem, seed), time.perf_counter()
    run = run_peer if method in IMPORTS else run_ours
    draws, log_evidence, converged, batches, waited = run(case, method, seed)
    own = time.perf_counter() - started - waited
    found = harness.errors(draws, log_evidence, case.reference)
    return found | {
        "problem": problem,
        "method": method,
        "seed": seed,
        "right": harness.is_right(found),
        "confidently_wrong": converged and not harness.is_right(found),
        "runs": int(np.sum(batches)),
        "rounds": np.nan if method == "dynesty" else len(batches),
        "own_seconds": own,
        "peak_mb": harness.peak_megabytes(),
        **{f"hours_{n}": (waits(batches, n) * MINUTES_A_RUN + own / 60) / 60 for n in WORKERS},
    }


def main():
    parser = harness.parser(__doc__, seeds=10)
    parser.add_argument("problems", nargs="+", choices=[*PROBLEMS, *ROUGH])
    parser.add_argument("--methods", nargs="+", default=["emulator", "pboq", "pyvbmc", "dynesty"])
    options = parser.parse_args()
    seeds = harness.seeds_of(options)
    cases = [
        (p, method, seed) for p in options.problems for seed in seeds for method in options.methods
    ]
    rows = harness.study("peers", trial, cases, options.processes, fresh=True)
    columns = rows.columns.drop(["seed", "log_error", "mean_error", "sd_error"])
    table = rows[columns].assign(log_error=rows.log_error.abs())
    harness.show(table.groupby(["problem", "method"], sort=False).mean())


if __name__ == "__main__":
    main()
