"""Runs that are made elsewhere: through CSV files alone, and from an imported design."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import arviz as az
import pandas as pd
from scipy.stats import qmc

import bupdate
from benchmarks import harness
from benchmarks.accuracy import solve
from benchmarks.problems import PROBLEMS
from bupdate.models import frame, shear_building


def through_files(seed):
    """The shear building, with inputs rounded to five digits and a new process at every step."""
    with tempfile.TemporaryDirectory() as folder:
        table, seconds = Path(folder) / "runs.csv", []

        def command(name, *more):
            words = [name, "shear_building", *more, f"--store={folder}/runs.db"]
            subprocess.run(
                [sys.executable, "-m", "bupdate", *words], check=True, capture_output=True
            )

        while True:
            started = time.perf_counter()
            command("next", f"--out={table}", f"--seed={seed}")
            seconds.append(time.perf_counter() - started)
            if (runs := pd.read_csv(table).map(lambda value: float(f"{value:.5g}"))).empty:
                break
            runs[["f1", "f2"]] = [
                shear_building.frequencies(**row) for row in runs.to_dict("records")
            ]
            runs.to_csv(table, index=False)
            command("add", str(table))
        command("run", f"--out={folder}/result.nc")
        idata = az.from_netcdf(f"{folder}/result.nc")
        found = harness.errors(
            harness.draws_of(idata), bupdate.evidence(idata).log, shear_building.REFERENCE
        )
        return {
            "right": harness.is_right(found),
            "runs": len(bupdate.read_runs(f"{folder}/runs.db")),
            "runs_in_the_last_step": bupdate.report(idata).calls,
            "usual_runs": solve(PROBLEMS["shear"], "emulator", seed)["runs"],
            "second_ask_seconds": seconds[1],
            "latest_ask_seconds": seconds[-2],
        }


def imported(seed):
    """The measured frame with its shapes, after a Latin hypercube of 50 runs over the prior."""
    k = (2 + 18 * qmc.LatinHypercube(4, rng=seed).random(50)).round(3)
    with tempfile.TemporaryDirectory() as folder:
        bupdate.add_runs(
            f"{folder}/runs.db", frame.modes, {"k": k}, [frame.modes(row) for row in k]
        )
        row = solve(PROBLEMS["frame4_shapes"], "emulator", seed, store=f"{folder}/runs.db")
    return {name: row[name] for name in ("right", "converged", "runs")}


def main():
    parser = harness.parser(__doc__, seeds=10)
    parser.add_argument("study", choices=["files", "imported"])
    options = parser.parse_args()
    trial = through_files if options.study == "files" else imported
    rows = harness.study(
        options.study, trial, [(s,) for s in harness.seeds_of(options)], options.processes
    )
    harness.show(rows.astype(float).agg(["mean", "max"]))


if __name__ == "__main__":
    main()
