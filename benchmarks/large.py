"""Structures with many parameters: bupdate beside least squares and an ensemble smoother.

DFO-LS stops at steps of a hundredth of a prior sd, and its Jacobian gives a Laplace approximation.
ES-MDA has 200 members and 4 assimilations, and gives no evidence, so it is judged on the means
and sds alone. Both work in standard normal space, need Gaussian errors of known size, and never
say that they are wrong.
"""

import time

import numpy as np

import bupdate
from benchmarks import harness, structures
from benchmarks.structures import STRUCTURES
from benchmarks.trust import judging
from benchmarks.trust.answers import cached
from bupdate.sampling.weights import log_normal

_MEMBERS, _ASSIMILATIONS = 200, 4
_DRAWS = 4000


def least_squares(residuals, log_likelihood, dim, seed):
    import dfols

    fit = dfols.solve(
        lambda u: np.r_[residuals(u[None])[0], u],
        np.zeros(dim),
        rhobeg=0.5,
        rhoend=0.01,
        do_logging=False,
    )
    factor = np.linalg.cholesky(np.linalg.inv(fit.jacobian.T @ fit.jacobian))
    peak = (log_likelihood(fit.x[None]) + log_normal(fit.x[None]))[0]
    log_evidence = peak + dim / 2 * np.log(2 * np.pi) + np.log(factor.diagonal()).sum()
    u = fit.x + np.random.default_rng(seed).standard_normal((_DRAWS, dim)) @ factor.T
    return u, log_evidence, fit.nf, fit.nf - dim


def smoother(residuals, log_likelihood, dim, seed):
    from iterative_ensemble_smoother import ESMDA

    u = np.random.default_rng(seed).standard_normal((_MEMBERS, dim))
    misfits = residuals(u)
    size = misfits.shape[1]
    assimilation = ESMDA(np.ones(size), np.zeros(size), alpha=_ASSIMILATIONS, seed=seed + 1)
    for step in range(_ASSIMILATIONS):
        assimilation.prepare_assimilation(Y=(residuals(u) if step else misfits).T)
        u = assimilation.assimilate_batch(X=u.T).T
    return u, None, _MEMBERS * _ASSIMILATIONS, _ASSIMILATIONS


PEERS = {"dfols": least_squares, "esmda": smoother}


def run_peer(problem, method, seed):
    adapter, (data, noise) = bupdate.BUSProblem.from_model(problem.model), problem.readings

    def residuals(u):
        outputs = adapter._problem.evaluate(u, adapter._host.try_once).outputs
        return (outputs[:, : len(data)] - data) / noise

    u, log_evidence, runs, rounds = PEERS[method](
        residuals, adapter.log_likelihood, adapter.dim, seed
    )
    draws = np.column_stack([v.reshape(len(u), -1) for v in adapter.to_physical(u).values()])
    return draws, log_evidence, {"converged": True, "runs": runs, "rounds": rounds}


def run_ours(problem, method, seed):
    idata = bupdate.update(problem.model, method=method, seed=seed, progress=False)
    report, evidence = bupdate.report(idata), bupdate.evidence(idata)
    cost = {"converged": report.converged, "runs": report.calls, "rounds": report.rounds}
    return harness.draws_of(idata), evidence.log, cost | {"log_se": evidence.log_se}


def answer_to(name, folder):
    return cached(name, lambda: STRUCTURES[name](folder).answer(), structures.tower)


def trial(name, method, seed, folder):
    problem, answer = STRUCTURES[name](folder), answer_to(name, folder)
    started = time.process_time()
    draws, log_evidence, cost = (run_peer if method in PEERS else run_ours)(problem, method, seed)
    draws, reference = judging.judged(draws, answer)
    found = harness.errors(draws, log_evidence or answer.log_evidence, reference)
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
    parser.add_argument("--methods", nargs="+", default=["emulator", *PEERS])
    parser.add_argument("--data", help="the folder that holds footbridge17/ and rc_column/")
    options = parser.parse_args()
    if not options.data and {"footbridge", "rc_column"} & set(options.problems):
        parser.error("footbridge and rc_column need --data")
    cases, seeds = [], harness.seeds_of(options)
    for name in options.problems:
        gaussian = STRUCTURES[name](options.data).readings
        for method in (m for m in options.methods if gaussian or m not in PEERS):
            # DFO-LS draws no random numbers.
            cases += [
                (name, method, s, options.data) for s in seeds[: 1 if method == "dfols" else None]
            ]
    with harness.pool_of(options.processes) as pool:
        list(pool.map(answer_to, options.problems, [options.data] * len(options.problems)))
    rows = harness.study("large", trial, cases, options.processes)
    columns = {"seed": "size"} | dict.fromkeys(["solved", "wrong_yet_converged", "covered"], "sum")
    columns |= dict.fromkeys(["runs", "rounds", "cpu_seconds"], "mean")
    columns |= dict.fromkeys(["log_error", "mean_error", "sd_error", "peak_mb"], "max")
    rows = rows.assign(log_error=rows.log_error.abs())
    harness.show(rows.groupby(["problem", "method"], sort=False).agg(columns))


if __name__ == "__main__":
    main()
