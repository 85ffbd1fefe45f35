"""The data against the model's predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bupdate.core.errors import SettingError
from bupdate.core.points import Array
from bupdate.results.figures import legend_above, panels, plain
from bupdate.results.fit import residuals_of, table_of
from bupdate.results.inference_data import entries

_MOST_SITES, _MOST_LABELS, _MOST_BARS, _MOST_POINTS = 4, 20, 60, 2000
_FAR = 3  # a residual that is marked


def plot_fit(
    idata: Any, var_names: Sequence[str] | str | None = None, *, axes: Any = None
) -> Array:
    """Each observed site's data in the band of 95% of the predictions, over its residuals.

    By default the four sites that fit worst are shown. A result with no predictions, such as
    PBOQ's, has the residuals alone. Returns the axes, with a column for each site.
    """
    residuals = residuals_of(idata)
    if not residuals.data_vars:
        raise SettingError("The model has no observed data to plot: its likelihood is a factor.")
    worst = table_of(residuals).sort_values("p_value").index[:_MOST_SITES]
    names = [var_names] if isinstance(var_names, str) else var_names
    names = list(names or [str(name) for name in residuals.data_vars if name in worst])
    if unknown := [name for name in names if name not in residuals]:
        raise SettingError(f"{unknown} is not among the observed sites {list(residuals)[:30]}.")
    predictions = getattr(getattr(idata, "posterior_predictive", None), "data_vars", {})
    rows = 1 + any(name in predictions for name in names)
    axes = panels(rows * len(names), len(names), (4.5, 2.8)) if axes is None else np.ravel(axes)
    if len(axes) != rows * len(names):
        raise SettingError(f"These sites need {rows} rows of {len(names)} axes, not {len(axes)}.")
    axes = axes.reshape(rows, -1)
    for column, name in zip(axes.T, names):
        x = _places(column, residuals[name])
        _residuals(column[-1], x, residuals[name].values.ravel())
        if name in predictions:
            _band(column[0], x, idata.observed_data[name], predictions[name], residuals[name])
        column[0].set_ylabel(plain(name) if name in predictions else f"residual of {plain(name)}")
    if rows > 1:
        legend_above(axes[0, 0])
    return axes


def _places(axes: Array, residuals: xr.DataArray) -> Array:
    """A record's own coordinate, if it has one that rises; or else the readings in order."""
    index = residuals.get_index(residuals.dims[0]) if residuals.ndim == 1 else None
    label = " and ".join(str(dim) for dim in residuals.dims if "_dim_" not in str(dim))
    axes[-1].set_xlabel(plain(label) or "reading")
    if index is not None and index.dtype.kind in "fM" and index.is_monotonic_increasing:
        return index.to_numpy()
    ticks = np.arange(0, residuals.size, -(-residuals.size // _MOST_LABELS))
    names = [plain(name) for name in entries(residuals, 0, ticks)]
    for ax in axes:
        if residuals.size > _MOST_LABELS and residuals.ndim == 1 and not label:
            ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        else:
            crowded = sum(len(name) + 2 for name in names) > 36
            ax.set_xticks(
                ticks, names if ax is axes[-1] else [], rotation=90 * crowded, fontsize="small"
            )
        ax.set_xlim(-0.5, residuals.size - 0.5)
    return np.arange(residuals.size)


def _band(
    ax: Axes, x: Array, data: xr.DataArray, predicted: xr.DataArray, residuals: xr.DataArray
) -> None:
    shown = slice(None, None, -(-len(x) // _MOST_POINTS))
    low, high = np.quantile(predicted.values.reshape(-1, len(x))[:, shown], [0.025, 0.975], axis=0)
    y = np.broadcast_to(data.values, residuals.shape).ravel()[shown]
    masked = np.isnan(residuals.values.ravel()[shown])
    y, label = y if masked.all() else np.where(masked, np.nan, y), "95% of predictions"
    if len(x) > _MOST_BARS:
        ax.fill_between(x[shown], low, high, alpha=0.4, lw=0, label=label)
    else:
        ax.vlines(x, low, high, lw=min(8, 150 / len(x)), alpha=0.4, label=label)
    ax.plot(x[shown], y, "k.", ms=2 if len(x) > _MOST_BARS else 6, label="data")


def _residuals(ax: Axes, x: Array, values: Array) -> None:
    shown = np.arange(len(x)) % -(-len(x) // _MOST_POINTS) == 0
    far = np.abs(values) > _FAR
    ax.axhspan(-2, 2, color="0.9", lw=0)
    ax.axhline(0, color="0.5", lw=0.8)
    for chosen, colour in ((shown & ~far, "k"), (shown & far, "C3")):
        ax.plot(x[chosen], values[chosen], ".", color=colour, ms=2 if len(x) > _MOST_BARS else 6)
    ax.set_ylabel("residual (noise sds)")
