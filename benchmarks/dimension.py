"""aBUS on the sum of d variables, with one chain of 1,000 samples a level."""

import time
import tracemalloc

import numpy as np

import bupdate
from benchmarks import harness
from bupdate.models import sum_of_variables


def solve(dim, seed):
    method = bupdate.ABUS(samples=1000)
    return bupdate.update(
        sum_of_variables.model, dim, method=method, chains=1, seed=seed, progress=False
    )


def trial(dim, seed, traced):
    """Memory is traced in a run of its own, because tracing is slow."""
    started = time.perf_counter()
    idata = solve(dim, seed)
    row = {
        "dim": dim,
        "ratio": np.exp(bupdate.evidence(idata).log - sum_of_variables.REFERENCE.log_evidence),
        "runs": bupdate.report(idata).calls,
        "seconds": time.perf_counter() - started,
    }
    if traced:
        tracemalloc.start()
        solve(dim, seed)
        row["array_mb"] = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
    return row


def main():
    parser = harness.parser(__doc__, seeds=100)
    parser.add_argument("--dims", type=int, nargs="+", default=[1, 100, 5000])
    options = parser.parse_args()
    seeds = harness.seeds_of(options)
    cases = [(dim, seed, seed == seeds[0]) for dim in options.dims for seed in seeds]
    rows = harness.study("dimension", trial, cases, options.processes).groupby("dim")
    table = rows.agg(
        mean_ratio=("ratio", "mean"),
        cov=("ratio", lambda ratios: ratios.std() / ratios.mean()),
        runs=("runs", "mean"),
        seconds=("seconds", "median"),
        array_mb=("array_mb", "max"),
    )
    harness.show(table)


if __name__ == "__main__":
    main()
