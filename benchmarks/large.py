"""Many parameters, and fields: bupdate beside least squares and an ensemble smoother.

DFO-LS stops at steps of a hundredth of a prior sd, and Gauss-Newton, which takes the solver's
derivatives, at a gain of 0.01 in the log density. The last Jacobian gives a Laplace approximation.
ES-MDA has 200 members and 4 assimilations, and gives no evidence, so it is judged on the means
and sds alone. They work in standard normal space, need Gaussian errors of known size, and never
say that they are wrong.
"""

import time
from dataclasses import replace
from functools import partial

import numpy as np

import bupdate
from benchmarks import harness, structures
from benchmarks.structures import STRUCTURES
from benchmarks.trust import judging
from benchmarks.trust.answers import cached
from bupdate.learning.chain_rule import pulled_back
from bupdate.sampling.weights import log_normal

_MEMBERS, _ASSIMILATIONS = 200, 4
_DRAWS, _MOST_STEPS = 4000, 200


class Misfit:
    """A problem's residuals, in noise sds, as a function of standard normal coordinates."""

    def __init__(self, problem, model):
        self.adapter, (self.data, self.noise) = (
            bupdate.BUSProblem.from_model(model),
            problem.readings,
        )
        self.problem, self.dim = self.adapter._problem, self.adapter.dim

    def __call__(self, u):
        outputs = self.problem.evaluate(u, self.adapter._host).outputs
        return (outputs[:, : len(self.data)] - self.data) / self.noise

    def with_slopes(self, u):
        ((_, _, call),) = self.problem.first_calls(u[None])
        ((output, entries),) = call.simulator.run([call])
        slopes = np.reshape([*entries.values()], (len(self.data), -1))
        slopes = pulled_back(self.problem, np.tile(u, (len(slopes), 1)), slopes)
        return (output.ravel() - self.data) / self.noise, slopes / np.reshape(self.noise, (-1, 1))


def laplace(misfit, mode, curvature, seed):
    factor = np.linalg.cholesky(np.linalg.inv(curvature))
    peak = (misfit.adapter.log_likelihood(mode[None]) + log_normal(mode[None]))[0]
    log_evidence = peak + misfit.dim / 2 * np.log(2 * np.pi) + np.log(factor.diagonal()).sum()
    u = mode + np.random.default_rng(seed).standard_normal((_DRAWS, misfit.dim)) @ factor.T
    return u, log_evidence


def least_squares(misfit, seed):
    import dfols

    fit = dfols.solve(
        lambda u: np.r_[misfit(u[None])[0], u],
        np.zeros(misfit.dim),
        rhobeg=0.5,
        rhoend=0.01,
        do_logging=False,
    )
    return *laplace(misfit, fit.x, fit.jacobian.T @ fit.jacobian, seed), fit.nf, fit.nf - misfit.dim


def gauss_newton(misfit, seed):
    """A step that does not pay is halved."""
    u, length, runs = np.zeros(misfit.dim), 1.0, 1
    residuals, slopes = misfit.with_slopes(u)
    while runs < _MOST_STEPS:
        curvature, pull = slopes.T @ slopes + np.eye(misfit.dim), -u - residuals @ slopes
        if (step := np.linalg.solve(curvature, pull)) @ pull / 2 < 0.01 or length < 1e-3:
            break
        trial, runs = u + length * step, runs + 1
        found = misfit.with_slopes(trial)
        if found[0] @ found[0] + trial @ trial < residuals @ residuals + u @ u:
            u, (residuals, slopes), length = trial, found, min(2 * length, 1)
        else:
            length /= 2
    return *laplace(misfit, u, curvature, seed), runs, runs


def smoother(residuals, seed):
    from iterative_ensemble_smoother import ESMDA

    u = np.random.default_rng(seed).standard_normal((_MEMBERS, residuals.dim))
    misfits = residuals(u)
    size = misfits.shape[1]
    assimilation = ESMDA(np.ones(size), np.zeros(size), alpha=_ASSIMILATIONS, seed=seed + 1)
    for step in range(_ASSIMILATIONS):
        assimilation.prepare_assimilation(Y=(residuals(u) if step else misfits).T)
        u = assimilation.assimilate_batch(X=u.T).T
    return u, None, _MEMBERS * _ASSIMILATIONS, _ASSIMILATIONS


PEERS = {"dfols": least_squares, "gauss-newton": gauss_newton, "esmda": smoother}
SLOPED = ("derivatives", "gauss-newton")


def run_peer(problem, method, seed):
    misfit = Misfit(problem, problem.sloped if method in SLOPED else problem.model)
    (u, log_evidence, runs, rounds), adapter = PEERS[method](misfit, seed), misfit.adapter
    draws = np.column_stack([v.reshape(len(u), -1) for v in adapter.to_physical(u).values()])
    return draws, log_evidence, {"converged": True, "runs": runs, "rounds": rounds}


def run_ours(problem, method, seed, max_calls):
    model, method = (problem.sloped, "auto") if method in SLOPED else (problem.model, method)
    idata = bupdate.update(model, method=method, seed=seed, max_calls=max_calls, progress=False)
    report, evidence = bupdate.report(idata), bupdate.evidence(idata)
    cost = {"converged": report.converged, "runs": report.calls, "rounds": report.rounds}
    return (
        harness.draws_of(idata),
        evidence.log,
        cost
        | {"log_se": evidence.log_se, "own_seconds": report.seconds - report.simulator_seconds},
    )


def answer_to(name, folder):
    if name == "poisson64":
        return structures.poisson64_answer(folder)
    return cached(name, lambda: STRUCTURES[name](folder).answer(), structures.tower)


def trial(name, method, seed, folder, max_calls):
    problem, answer = STRUCTURES[name](folder), answer_to(name, folder)
    started = time.process_time()
    run = run_peer if method in PEERS else partial(run_ours, max_calls=max_calls)
    draws, log_evidence, cost = run(problem, method, seed)
    draws, reference = judging.judged(draws, answer)
    known = log_evidence is not None and answer.log_evidence is not None
    reference = replace(reference, log_evidence=answer.log_evidence if known else 0.0)
    found = harness.errors(draws, log_evidence if known else 0.0, reference)
    found["sds_right"] = np.mean(np.abs(draws.std(axis=0) / reference.sd - 1) <= 0.15)
    right = harness.is_right(found)
    return (
        found
        | cost
        | {
            "problem": name,
            "method": method,
            "seed": seed,
            "solved": right and cost["converged"],
            "wrong_yet_converged": cost["converged"] and not right,
            "covered": abs(found["log_error"]) <= 2 * cost.get("log_se", np.nan),
            "cpu_seconds": time.process_time() - started,
            "peak_mb": harness.peak_megabytes(),
        }
    )


def main():
    parser = harness.parser(__doc__, seeds=10)
    parser.add_argument("problems", nargs="+", choices=STRUCTURES)
    parser.add_argument(
        "--methods",
        nargs="+",
        default=["emulator", "dfols", "esmda"],
        help="or derivatives, or gauss-newton",
    )
    parser.add_argument(
        "--data", help="the folder that holds footbridge17/, rc_column/ and poisson64/"
    )
    parser.add_argument("--max-calls", type=int)
    options = parser.parse_args()
    if not options.data and {"footbridge", "rc_column", "poisson64"} & set(options.problems):
        parser.error("footbridge, rc_column and poisson64 need --data")
    cases, seeds = [], harness.seeds_of(options)
    for name in options.problems:
        gaussian = STRUCTURES[name](options.data).readings
        for method in (m for m in options.methods if gaussian or m not in PEERS):
            # Least squares draws no random numbers.
            cases += [
                (name, method, s, options.data, options.max_calls)
                for s in seeds[: 1 if method in ("dfols", "gauss-newton") else None]
            ]
    with harness.pool_of(options.processes) as pool:
        list(pool.map(answer_to, options.problems, [options.data] * len(options.problems)))
    rows = harness.study("large", trial, cases, options.processes)
    columns = {"seed": "size"} | dict.fromkeys(["solved", "wrong_yet_converged", "covered"], "sum")
    columns |= dict.fromkeys(["runs", "rounds", "cpu_seconds", "sds_right"], "mean")
    columns |= dict.fromkeys(["log_error", "mean_error", "sd_error", "peak_mb"], "max")
    rows = rows.assign(log_error=rows.log_error.abs())
    harness.show(rows.groupby(["problem", "method"], sort=False).agg(columns))


if __name__ == "__main__":
    main()
