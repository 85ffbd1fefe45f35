"""Draws docs/peers.png from the rows that benchmarks.peers last wrote."""

import math
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.harness import RESULTS

LABELS = {
    "emulator": "bupdate, emulator",
    "pboq": "bupdate, PBOQ",
    "pyvbmc": "PyVBMC",
    "dynesty": "dynesty",
}


def main():
    rows = pd.read_json(RESULTS / "peers.jsonl", lines=True)
    problems = rows.groupby("problem", sort=False)
    columns = min(len(problems), 3)
    lines = math.ceil(len(problems) / columns)
    figure = Figure((max(3 * columns, 9), 0.8 + 2.4 * lines), layout="constrained")
    axes = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax in axes[len(problems) :]:
        ax.remove()
    for ax, (problem, solved) in zip(axes, problems):
        for (method, label), marker in zip(LABELS.items(), "os^D"):
            own = solved[solved.method == method]
            errors = own.log_error.abs().clip(lower=1e-3)
            ax.loglog(own.runs, errors, marker, label=label, ms=5, alpha=0.7)
        ax.axhline(0.25, color="0.4", ls=":", label="the limit of a right answer")
        ax.set(title=problem, xlabel="simulator runs", ylabel="error of the log evidence")
        ax.label_outer()
    handles, labels = axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "peers.png", dpi=100)


if __name__ == "__main__":
    main()
