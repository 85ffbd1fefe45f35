"""The store's cost a run as it grows, and the runs that it saves when data are added."""

import tempfile
import time
from pathlib import Path

import numpy as np

import bupdate
from benchmarks import accuracy, harness
from benchmarks.problems import PROBLEMS
from bupdate.runs.store.run_store import Store
from bupdate.simulators.mark import Call
from bupdate.simulators.outcome import Outcome


def cost(folder):
    """Milliseconds to look a run up and commit it, in turns between a small and a large store."""
    simulator, rng = bupdate.simulator(np.cumsum), np.random.default_rng(0)

    def runs(count):
        return [(Call(simulator, {"a": x}, {}), Outcome(x)) for x in rng.random((count, 5))]

    stores = {size: Store(Path(folder) / f"{size}.db") for size in (10_000, 100_000)}
    seconds = {size: [] for size in stores}
    for size, store in stores.items():
        store.add(runs(size))
    for run in runs(1000):
        for size, store in stores.items():
            started = time.perf_counter()
            store.find(run[0])
            store.add([run])
            seconds[size].append(time.perf_counter() - started)
    return [1e3 * np.median(values) for values in seconds.values()]


def second_analysis(seed):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "runs.db"
        accuracy.solve(PROBLEMS["frame4"], "emulator", seed, store=store)
        row = accuracy.solve(PROBLEMS["frame4_shapes"], "emulator", seed, store=store)
    return {"problem": "frame4_shapes after frame4"} | row


def main():
    options = harness.parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        small, large = cost(folder)
    print(f"a run: {small:.2f} ms at 10,000 runs, {large:.2f} ms at 100,000: {large / small:.2f}")
    cases = [(seed,) for seed in harness.seeds_of(options)]
    harness.show(
        accuracy.summarise(harness.study("store", second_analysis, cases, options.processes))
    )


if __name__ == "__main__":
    main()
