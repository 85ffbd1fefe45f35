"""Draws docs/peers.png from the rows that benchmarks.peers last wrote."""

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
    figure = Figure((max(3.3 * len(problems), 9), 3.6), layout="constrained")
    axes = figure.subplots(1, len(problems), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (problem, solved) in zip(axes, problems):
        for (method, label), marker in zip(LABELS.items(), "os^D"):
            own = solved[solved.method == method]
            ax.loglog(
                own.runs, own.log_error.abs().clip(lower=1e-3), marker, label=label, alpha=0.8
            )
        ax.axhline(0.25, color="0.4", ls=":", label="the limit of a right answer")
        ax.set(title=problem, xlabel="simulator runs")
    axes[0].set_ylabel("error of the log evidence")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    figure.savefig(Path(__file__).parents[1] / "docs" / "peers.png", dpi=100)


if __name__ == "__main__":
    main()
