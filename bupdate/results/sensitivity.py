"""Which parameters matter: Sobol' indices, from a result of `predict`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bupdate.core.errors import BupdateError, SettingError
from bupdate.core.points import Array
from bupdate.results.figures import legend_above, panels, plain
from bupdate.results.inference_data import components, is_forecast, latent_sites, opened, scalars
from bupdate.results.smoothing import batch_error, bends

_KNOTS = 16
_ALIGNED = 0.4  # the correlation of an emulator's error with any one effect, at a guess that covers
_MOST_PANELS, _MOST_BARS = 6, 15
_COLUMNS = ["first", "total", "first_se", "total_se"]


def sensitivity(idata: Any) -> pd.DataFrame:
    """Sobol' indices of a result of `predict`, with a row for each site and parameter.

    Returns:
        `first`, the share of the site's variance that the parameter explains alone; `total`, the
        share in which it has any part; and their standard errors `first_se` and `total_se`, from
        the emulator and the sampling. Where the parameters depend on each other, as under a
        posterior, `total` is NaN. So it is if some runs fail, or each draw was a run of NumPy code.
    """
    return _table(idata := opened(idata), predicted_sites(idata))


def plot_sensitivity(
    idata: Any, var_names: Sequence[str] | None = None, *, axes: Any = None
) -> Array:
    """Bars of the indices, with two standard errors, in a panel for each site or entry.

    By default six entries are shown, spread over the sites. `var_names` picks sites or entries.
    """
    sites = predicted_sites(idata)
    wanted = [var_names] if isinstance(var_names, str) else var_names or sites
    if unknown := [name for name in wanted if name.partition("[")[0] not in sites]:
        raise SettingError(f"{unknown[0]!r} is not among the predicted sites {sites}.")
    table = _table(idata, list(dict.fromkeys(name.partition("[")[0] for name in wanted)))
    names, entries = [], table.dropna(subset="first").index.unique("site")
    for name in wanted:
        own = [entry for entry in entries if name in (entry, entry.partition("[")[0])]
        names += own[:: -(-len(own) // max(_MOST_PANELS // len(wanted), 1)) or 1]
    if not (names := names if var_names else names[:_MOST_PANELS]):
        raise SettingError(f"None of {list(wanted)} varies.")
    height = 1.3 + 0.3 * min(len(table.loc[names[0]]), _MOST_BARS)
    axes = panels(len(names), 3, (3.8, height)) if axes is None else np.ravel(axes)
    for ax, name in zip(axes, names):
        rows = table.loc[name]
        rows = rows[
            rows[["first", "total"]].max(axis=1).rank(method="first", ascending=False) <= _MOST_BARS
        ]
        kinds = (
            {"first": "alone", "total": "with interactions"}
            if rows["total"].notna().any()
            else {"first": "alone"}
        )
        for i, (kind, label) in enumerate(kinds.items()):
            places = np.arange(len(rows)) + 0.8 * (i + 0.5) / len(kinds) - 0.4
            ax.barh(places, rows[kind], 0.8 / len(kinds), xerr=2 * rows[f"{kind}_se"], label=label)
        ax.set_yticks(range(len(rows)), map(plain, rows.index))
        ax.set(
            xlabel=f"share of the variance of {plain(name)}",
            xlim=(0, 1),
            ylim=(len(rows) - 0.4, -0.6),
        )
    legend_above(axes[0])
    return axes


def predicted_sites(idata: Any) -> list[str]:
    if not is_forecast(idata):
        raise BupdateError(
            "Sensitivities need a result of bupdate.predict. For those under a posterior, "
            "call predict(model, posterior=idata) first."
        )
    return [str(site) for site in idata.predictions.data_vars if site not in latent_sites(idata)]


def _table(idata: Any, sites: list[str]) -> pd.DataFrame:
    parameters, parts = components(idata, "predictions"), []
    for site in sites:
        entries = scalars(idata.predictions[site], 2)
        values = np.column_stack([*entries.values()])
        if hasattr(idata, "sobol"):
            repeats = idata.sobol[site].values
            found, se = repeats.mean(axis=0), repeats.std(axis=0, ddof=1) / np.sqrt(len(repeats))
        else:
            alone = np.array([_explained(x, values) for x in parameters.values()]).swapaxes(0, 1)
            found, se = np.stack([alone, np.nan * alone], axis=1)
        found, off = found.clip(0, 1), idata.predictions[site].attrs.get("emulator_error", 0.0)
        se = np.hypot(se, 2 * _ALIGNED * off * np.sqrt(found * (1 - found)) + off**2)
        columns = np.where(np.nanstd(values, axis=0) > 0, np.r_[found, se], np.nan)
        index = pd.MultiIndex.from_product([entries, parameters], names=["site", "parameter"])
        parts.append(pd.DataFrame(columns.transpose(2, 1, 0).reshape(-1, 4), index, _COLUMNS))
    if not parts:
        raise BupdateError("This result predicts no site. Record one with pyro.deterministic.")
    return pd.concat(parts)


def _explained(x: Array, values: Array) -> tuple[Array, Array]:
    """(m,) the share of each column's variance that a curve in x explains, and its error."""
    known = np.isfinite(values).mean(axis=1) >= np.isfinite(values).mean(axis=1).max()
    x, y = x[known], np.nan_to_num(values[known] - values[known].mean(axis=0))
    basis, y = bends(x, _KNOTS), y / (y.std(axis=0) + 1e-300)
    rest = (y - basis @ (basis.T @ y)) ** 2 * len(x) / max(len(x) - basis.shape[1] - 1, 1)
    left = rest.mean(axis=0)
    return 1 - left, np.hypot(batch_error(rest - left * y**2), np.sqrt(2 * _KNOTS) / len(x))
