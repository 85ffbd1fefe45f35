"""Judging results against known answers, over seeds, one thread a process."""

import argparse
import json
import os
import re
import resource
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import arviz as az
import loky
import numpy as np
import pandas as pd
from loky.backend.context import LokyContext
from scipy import stats

import bupdate
from bupdate.models import Reference
from bupdate.results.inference_data import components

ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_FIRST_SEED = 1000  # lower seeds are for tests, and for choosing defaults
_STATED = r"shift a mean by up to ([\d.]+) .*? by up to ([\d.]+)%"
RESULTS = Path(__file__).parent / "results"


def draws_of(idata):
    """(draws, parameters) of the latent sites."""
    return np.column_stack(list(components(idata, "posterior").values()))


def errors(draws, log_evidence, reference):
    """Of the log evidence; of the worst mean, in sds; and of the worst sd, relatively."""
    return {
        "log_error": log_evidence - reference.log_evidence,
        "mean_error": np.abs((draws.mean(axis=0) - reference.mean) / reference.sd).max(),
        "sd_error": np.abs(draws.std(axis=0) / reference.sd - 1).max(),
    }


def is_right(found):
    return bool(
        abs(found["log_error"]) <= 0.25 and found["mean_error"] <= 0.2 and found["sd_error"] <= 0.15
    )


def moments_covered(idata, draws, reference):
    """The shares of the means and the sds that lie within two errors: those that the report states,
    together with ArviZ's for the draws themselves."""
    stated = re.search(_STATED, " ".join(bupdate.report(idata).messages))
    mean, percent = map(float, stated.groups()) if stated else (0, 0)
    chains = draws.T.reshape(draws.shape[1], idata.posterior.sizes["chain"], -1)
    moments = ("mean", np.mean, reference.mean, mean), ("sd", np.std, reference.sd, percent / 100)
    covered = {}
    for name, moment, true, allowed in moments:
        sampling = 2 * np.ravel([az.mcse(own, method=name) for own in chains])
        room = np.hypot(sampling, allowed * np.array(reference.sd))
        covered[f"{name}s_covered"] = np.mean(np.abs(moment(draws, axis=0) - true) <= room)
    return covered


def on_grid(log_likelihood, *priors, size=601):
    """The answer by quadrature, for SciPy priors and a NumPy likelihood."""
    z = np.linspace(-6, 6, size)
    values = np.meshgrid(*[prior.ppf(stats.norm.cdf(z)) for prior in priors], indexing="ij")
    cells = np.meshgrid(*[stats.norm.pdf(z) * (z[1] - z[0])] * len(priors), indexing="ij")
    logs = log_likelihood(*values)
    weights = np.exp(logs - logs.max()) * np.prod(cells, axis=0)
    mean = [np.average(v, weights=weights) for v in values]
    sd = [np.sqrt(np.average((v - m) ** 2, weights=weights)) for v, m in zip(values, mean)]
    return Reference(logs.max() + np.log(weights.sum()), tuple(mean), tuple(sd))


def parser(description, seeds=20):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--seeds", type=int, default=seeds)
    options.add_argument("--first-seed", type=int, default=_FIRST_SEED)
    options.add_argument("--processes", type=int, default=os.cpu_count())
    return options


def seeds_of(options):
    return range(options.first_seed, options.first_seed + options.seeds)


def study(name, trial, cases, processes, fresh=False):
    """A row for each `trial(*case)`, in a process of its own if `fresh`.

    Rows are also written, as they come, to results/NAME.jsonl.
    """
    RESULTS.mkdir(exist_ok=True)
    rows = []
    with (
        ThreadPoolExecutor(processes) if fresh else pool_of(processes) as pool,
        (RESULTS / f"{name}.jsonl").open("w") as log,
    ):
        for row in pool.map(_alone if fresh else _quietly, [trial] * len(cases), cases):
            rows.append(row)
            print(json.dumps(row, default=lambda value: value.item()), file=log, flush=True)
    return pd.DataFrame(rows)


def pool_of(count):
    return loky.ProcessPoolExecutor(count, context=LokyContext(), env=ONE_THREAD)


def _alone(trial, case):
    with pool_of(1) as pool:
        return pool.submit(_quietly, trial, case).result()


def _quietly(trial, case):
    with warnings.catch_warnings(action="ignore"):
        return trial(*case)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def show(table):
    print(
        table.to_string(
            float_format=lambda value: f"{value:.3g}" if value < 1e3 else f"{value:.0f}"
        )
    )
