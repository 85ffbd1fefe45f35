"""How often each method is right, and for how many runs."""

import numpy as np

import bupdate
from benchmarks import harness
from benchmarks.problems import PROBLEMS, coupon_case
from benchmarks.rough import ROUGH

_SETTINGS = {"published": bupdate.PBOQ.published, "gus": lambda: bupdate.GPVC(learning="gus")}


def solve(case, method, seed, **options):
    """One row: a method's cost and errors on a problem with a known answer."""
    settings = _SETTINGS[method]() if method in _SETTINGS else method
    idata = bupdate.update(
        case.model, *case.args, method=settings, seed=seed, progress=False, **options
    )
    report, evidence = bupdate.report(idata), bupdate.evidence(idata)
    found = harness.errors(harness.draws_of(idata), evidence.log, case.reference)
    right = harness.is_right(found)
    return found | {
        "method": method,
        "seed": seed,
        "right": right,
        "converged": report.converged,
        "confidently_wrong": report.converged and not right,
        "covered": abs(found["log_error"]) <= 2 * evidence.log_se,
        "log_se": evidence.log_se,
        "runs": report.calls,
        "rounds": report.rounds,
        "own_seconds": report.seconds - report.simulator_seconds,
    }


def case_of(problem, seed):
    return ROUGH[problem](seed) if problem in ROUGH else PROBLEMS[problem]


def trial(problem, method, seed, coupon=None):
    case = coupon_case(coupon) if problem == "coupon" else case_of(problem, seed)
    return {"problem": problem} | solve(case, method, seed)


def summarise(rows):
    return rows.groupby(["method", "problem"], sort=False).agg(
        seeds=("seed", "size"),
        right=("right", "sum"),
        converged=("converged", "sum"),
        confidently_wrong=("confidently_wrong", "sum"),
        covered=("covered", "sum"),
        z_error=("log_error", lambda errors: np.abs(np.expm1(errors)).mean()),
        log_se=("log_se", "median"),
        runs=("runs", "mean"),
        most_runs=("runs", "max"),
        rounds=("rounds", "mean"),
        own_seconds=("own_seconds", "median"),
    )


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("method", help='a name, "published" for PBOQ.published(), or "gus"')
    parser.add_argument("problems", nargs="+", choices=[*PROBLEMS, *ROUGH, "coupon"])
    parser.add_argument("--coupon", help="the steel coupon's CSV file: strain, stress")
    options = parser.parse_args()
    seeds = harness.seeds_of(options)
    cases = [
        (problem, options.method, seed, options.coupon)
        for problem in options.problems
        for seed in seeds
    ]
    harness.show(summarise(harness.study(options.method, trial, cases, options.processes)))


if __name__ == "__main__":
    main()
