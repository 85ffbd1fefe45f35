"""How often `fits` is False when the readings are made to zigzag by five noise levels.

Only families with a known noise level, and more readings than parameters, can be made to misfit.
"""

import argparse
import os
import zlib

import numpy as np
import pyro
import torch

import bupdate
from benchmarks import harness
from benchmarks.trust.families import FAMILIES

_FAMILIES = ("beam", "bounds", "corner", "correlated", "counts", "fragility", "outliers")
_LEVELS = 5


def trial(family, seed, number):
    model = FAMILIES[family](
        np.random.default_rng([seed, zlib.crc32(family.encode()), number])
    ).model
    options = {"seed": seed + number, "progress": False}
    predicted = bupdate.update(model, **options).posterior_predictive["y"].values
    site = pyro.poutine.trace(model).get_trace().nodes["y"]
    low, high = np.quantile(predicted, [0.16, 0.84], axis=(0, 1))
    noise = (high - low) / 2
    base = getattr(site["fn"], "base_dist", site["fn"])
    if hasattr(base, "scale"):
        noise = base.scale.numpy()
    elif base.support.is_discrete:
        noise = np.maximum(noise, 1)
    data = site["value"].numpy() + _LEVELS * noise * (-1) ** np.arange(len(low))
    if base.support.is_discrete:
        data = data.round().clip(0, getattr(base, "total_count", None))
    report = bupdate.report(
        bupdate.update(pyro.condition(model, {"y": torch.as_tensor(data)}), **options)
    )
    return {"family": family, "converged": report.converged, "does_not_fit": report.fits is False}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=5, help="problems of each family")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    options = parser.parse_args()
    cases = [(family, options.seed, n) for n in range(options.each) for family in _FAMILIES]
    rows = harness.study("misfitting", trial, cases, options.processes).assign(problems=1)
    table = rows.groupby("family").sum()
    table.loc["all"] = table.sum()
    harness.show(table)


if __name__ == "__main__":
    main()
