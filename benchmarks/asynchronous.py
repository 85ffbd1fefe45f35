"""Asynchronous runs beside the default, with run times that are lognormal and really slept."""

import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np

from benchmarks import harness
from benchmarks.accuracy import case_of, solve
from bupdate.simulators.mark import Simulator

WORKERS = 8


def trial(problem, asynchronous, seed, method, median, failures):
    """A failed run takes `failures` times as long as it otherwise would."""
    spans, run, ending = [], Simulator.run, threading.Event()

    def slow(simulator, calls):
        spans.append(span := [time.perf_counter(), np.inf])
        seconds = (
            median * np.random.default_rng([seed, zlib.crc32(str(calls[0]).encode())]).lognormal()
        )
        try:
            return run(simulator, calls)
        except Exception:
            seconds *= failures
            raise
        finally:
            ending.wait(seconds)
            span[1] = time.perf_counter()

    case = case_of(problem, seed)
    with mock.patch.object(Simulator, "run", slow), ThreadPoolExecutor(WORKERS) as executor:
        row = solve(case, method, seed, executor=executor, asynchronous=asynchronous)
        finished = time.perf_counter()
        ending.set()
    starts, ends = np.transpose(spans)
    first, last = starts.min(), starts.max()
    busy = (np.minimum(ends, last) - starts).sum() / WORKERS / (last - first)
    mode = "asynchronous" if asynchronous else "default"
    return row | {
        "problem": problem,
        "mode": mode,
        "busy": busy,
        "wall": finished - first,
        "started": len(spans),
    }


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("problems", nargs="*", default=["shear", "frame4_shapes", "diverging"])
    parser.add_argument("--method", default="emulator")
    parser.add_argument("--median", type=float, default=10.0, help="seconds a run")
    parser.add_argument("--failures", type=float, default=1.0, help="how much slower a failure is")
    options = parser.parse_args()
    cases = [
        (problem, mode, seed, options.method, options.median, options.failures)
        for problem in options.problems
        for seed in harness.seeds_of(options)
        for mode in (False, True)
    ]
    rows = harness.study("asynchronous", trial, cases, options.processes)
    columns = dict.fromkeys(["right", "converged", "confidently_wrong"], "sum")
    columns |= dict.fromkeys(["started", "busy", "wall", "own_seconds"], "mean")
    harness.show(rows.groupby(["problem", "mode"], sort=False).agg(columns))


if __name__ == "__main__":
    main()
