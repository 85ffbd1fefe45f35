"""Tables that set results side by side."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import wasserstein_distance

from bupdate.core.errors import ConvergenceWarning, SettingError
from bupdate.core.points import Array
from bupdate.results.inference_data import components, latent_sites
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
            "distance": _distance(name, idata, results[baseline]),
            "converged": cost.converged,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def compare_models(
    results: Mapping[str, Any], priors: Mapping[str, float] | Sequence[float] | None = None
) -> pd.DataFrame:
    """Rival models of the same data: a row for each, the most probable first.

    Bayes factors are against the model of highest evidence. Each `_se` carries the evidence's
    errors through. `priors` are weights by name or in order, and by default are equal.

    Warns:
        ConvergenceWarning: A result had not converged.
        UserWarning: The results were fitted to different data.
    """
    if not isinstance(results, Mapping) or not results:
        raise SettingError("compare_models takes a dict from each model's name to its result.")
    names, log_prior = list(results), _log_priors(list(results), priors)
    log, se = np.array([evidence(idata) for idata in results.values()]).T
    converged = [report(idata).converged for idata in results.values()]
    if doubtful := [name for name, good in zip(names, converged) if not good]:
        message = f"{doubtful} did not converge, so the comparison should not be trusted."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if others := [name for name in names if not _same_data(results[names[0]], results[name])]:
        message = f"{others} and {names[0]!r} were fitted to different data"
        warnings.warn(f"{message}, so their evidence cannot be compared.", stacklevel=2)
    errors = se * np.random.default_rng(0).standard_normal((10_000, len(names)))
    best = log.argmax()
    columns = {
        "log_evidence": log,
        "log_se": se,
        "bayes_factor": np.exp(log - log[best]),
        "log_bayes_factor": log - log[best],
        "log_bayes_factor_se": np.hypot(se, se[best]) * (np.arange(len(names)) != best),
        "probability": softmax(log + log_prior),
        "probability_se": softmax(log + log_prior + errors, axis=1).std(axis=0),
        "converged": converged,
    }
    return pd.DataFrame(columns, index=names).iloc[np.argsort(-log - log_prior, stable=True)]


def _log_priors(names: list[str], priors: Any) -> Array:
    if isinstance(priors, Mapping) and set(priors) == set(names):
        priors = [priors[name] for name in names]
    with suppress(TypeError, ValueError), np.errstate(divide="ignore"):
        weights = np.ones(len(names)) if priors is None else np.array(priors, float)
        if weights.shape == (len(names),) and weights.min() >= 0 and 0 < weights.sum() < np.inf:
            return np.log(weights)
    raise SettingError(f"priors must give each of {names} a weight of 0 or more, not {priors!r}.")


def _same_data(a: Any, b: Any) -> bool:
    """Site by site if they have the same sites; otherwise, whether the values are the same."""
    one, two = _observed(a), _observed(b)
    flat = [
        np.concatenate([[], *(data[name].ravel() for name in sorted(data))]) for data in (one, two)
    ]
    if {k: v.shape for k, v in one.items()} != {k: v.shape for k, v in two.items()}:
        flat = [np.sort(values) for values in flat]
    return len(flat[0]) == len(flat[1]) and np.allclose(flat[0], flat[1], 1e-6, 0, equal_nan=True)


def _observed(idata: Any) -> dict[str, Array]:
    if not hasattr(idata, "observed_data"):  # the whole likelihood is a factor
        return {}
    return {name: variable.values for name, variable in idata.observed_data.data_vars.items()}


def _distance(name: str, idata: Any, baseline: Any) -> float:
    ours, theirs = components(idata, "posterior"), components(baseline, "posterior")
    if latent_sites(idata) == latent_sites(baseline) and len(ours) == len(theirs):
        ours = dict(zip(theirs, ours.values()))  # one may have labels, and the other not
    if ours.keys() != theirs.keys():
        raise SettingError(
            f"Result {name!r} and the baseline do not share {sorted(ours.keys() ^ theirs.keys())}. "
            "compare_methods is for one model; for several, use compare_models."
        )
    return max(wasserstein_distance(ours[k], v) / (np.std(v) or 1.0) for k, v in theirs.items())
