"""Tables that set results side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import wasserstein_distance

from bupdate.errors import SettingError
from bupdate.points import Array
from bupdate.results.inference_data import latent_sites
from bupdate.results.summary import evidence, report


def compare_methods(results: Mapping[str, Any], baseline: str = "tmcmc") -> pd.DataFrame:
    """One model, solved several ways: a row for each result.

    `distance` is the largest Wasserstein distance between a marginal of the posterior and the
    baseline's, in the baseline's standard deviations. Sampling noise alone gives about 0.05.
    """
    if baseline not in results:
        raise SettingError(
            f"baseline={baseline!r} is not among the results, which are {list(results)}."
        )
    rows = {}
    for name, idata in results.items():
        cost, found = report(idata), evidence(idata)
        rows[name] = {
            "calls": cost.calls,
            "rounds": cost.rounds,
            "seconds": cost.seconds,
            "log_evidence": found.log,
            "log_se": found.log_se,
            "distance": _distance(name, _marginals(idata), _marginals(results[baseline])),
            "converged": cost.converged,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _marginals(idata: Any) -> dict[str, Array]:
    """Each latent site's draws, as (components, draws)."""
    report(idata)  # refuses what is not a result
    draws = {name: idata.posterior[name].values for name in latent_sites(idata)}
    return {name: v.reshape(v.shape[0] * v.shape[1], -1).T for name, v in draws.items()}


def _distance(name: str, ours: dict[str, Array], theirs: dict[str, Array]) -> float:
    if {k: len(v) for k, v in ours.items()} != {k: len(v) for k, v in theirs.items()}:
        raise SettingError(
            f"Result {name!r} has sites {list(ours)}, whose names or sizes differ from the "
            f"baseline's {list(theirs)}. compare_methods is for one model."
        )
    pairs = [pair for site in ours for pair in zip(ours[site], theirs[site])]
    return max(wasserstein_distance(a, b) / (np.std(b) or 1.0) for a, b in pairs)
