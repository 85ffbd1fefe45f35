"""What the data have taught: how far each parameter narrowed, and in which combinations."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from bupdate.core.numerics import skew
from bupdate.core.points import Array
from bupdate.results.inference_data import components, field_sites
from bupdate.results.multimodality import mode_labels

_FIXED, _FREE = 0.5, 0.8  # the most, and the least, of the prior's spread that a combination keeps
_MOST_COMBINED = 100
_SHOWN = 3  # combinations of each kind
_CHANCE = 4  # standard errors, within which a correlation of the prior's draws is taken for none


def identifiability(idata: Any) -> pd.DataFrame:
    """What the data say of each parameter: a row for each.

    Returns:
        `mean` and `sd` of the posterior; `prior_sd`; and `narrowing`, the share of the prior's
        spread that the data have removed. Then columns such as `fixed 1 (3%)` and `free 1 (97%)`:
        the weights of combinations that keep so much of their prior spread. They apply to each
        parameter over its prior sd, or to its logarithm if that is more symmetric. If there are
        several modes, columns such as `mode 1 (53%)` have each one's mean, and its weight.

        `attrs["combinations"]` has all the combinations, and `attrs["mode_weights"]` the weights.
    """
    posterior = pd.DataFrame(components(idata, "posterior"))
    table = pd.DataFrame({"mean": posterior.mean(), "sd": posterior.std()}).rename_axis("parameter")
    table["prior_sd"] = table["narrowing"] = np.nan
    combinations: list[dict[str, Any]] = []
    if hasattr(idata, "prior") and len(prior := pd.DataFrame(components(idata, "prior"))) > 2:
        table["prior_sd"] = prior.std()
        table["narrowing"] = 1 - table["sd"] / table["prior_sd"]
        varying = prior.columns[prior.std() > 0]
        if len(varying) > _MOST_COMBINED:  # the draws are too few for a field's
            fields = field_sites(idata)
            varying = varying[[name.partition("[")[0] not in fields for name in varying]]
        kept, weights = _combinations(prior[varying].to_numpy(), posterior[varying].to_numpy())
        combinations = [
            {"kept": k, "weights": dict(zip(varying, w))}
            for k, w in zip(kept.tolist(), weights.tolist())
        ]
        fixed, free = np.flatnonzero(kept < _FIXED), np.flatnonzero(kept > _FREE)[::-1]
        for kind, chosen in (("fixed", fixed), ("free", free)) if len(varying) > 1 else ():
            for number, i in enumerate(chosen[:_SHOWN], 1):
                table[f"{kind} {number} ({kept[i]:.0%})"] = pd.Series(weights[i], varying)
    labels = mode_labels(posterior.to_numpy())
    shares = np.bincount(labels) / len(labels)
    for number, share in enumerate(shares if len(shares) > 1 else ()):
        table[f"mode {number + 1} ({share:.0%})"] = posterior[labels == number].mean()
    table.attrs = {"combinations": combinations, "mode_weights": shares.tolist()}
    return table


def _combinations(prior: Array, posterior: Array) -> tuple[Array, Array]:
    """The share of its prior spread that each keeps, from the least, and their weights by rows."""
    if not prior.size:
        return np.empty(0), np.empty((0, 0))
    positive = (prior > 0).all(axis=0) & (posterior > 0).all(axis=0)
    logs = [np.log(np.where(positive, x, 1)) for x in (prior, posterior)]
    with np.errstate(invalid="ignore"):
        logged = positive & (skew(logs[0]) < skew(prior))
    prior, posterior = (np.where(logged, *pair) for pair in zip(logs, (prior, posterior)))
    before = np.atleast_2d(np.corrcoef(prior.T))
    before[(np.abs(before) < _CHANCE / np.sqrt(len(prior))) & ~np.eye(len(before), dtype=bool)] = 0
    sizes, axes = linalg.eigh(before)
    whitening = (axes / np.sqrt(sizes.clip(1e-12)))[:, sizes > 1e-6]  # some may fix others exactly
    after = np.atleast_2d(np.cov((posterior / prior.std(axis=0) @ whitening).T))
    variances, directions = linalg.eigh(after)
    weights = (whitening @ directions).T
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    signs = np.sign(weights[np.arange(len(weights)), np.abs(weights).argmax(axis=1)])
    return np.sqrt(variances.clip(0)), weights * signs[:, None]
