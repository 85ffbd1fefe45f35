"""A site with many entries, drawn as a field: along a line, or as maps."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bupdate.results.figures import legend_above, plain

_BAND = 0.025, 0.975
_SAMPLED = ("chain", "draw")


def field_panels(site: xr.DataArray) -> int:
    return 2 if _is_map(site) else 1


def plot_field(
    posterior: xr.DataArray, prior: xr.DataArray | None, axes: Any, kind: str = "posterior"
) -> None:
    """Its mean and 95% band, or maps of its mean and standard deviation."""
    if not _is_map(posterior):
        return _along_a_line(posterior, prior, axes[0], kind)
    rows, columns = _axes_of(posterior)
    moments = {"mean": posterior.mean(_SAMPLED), "standard deviation": posterior.std(_SAMPLED)}
    for ax, (moment, values), colours in zip(axes, moments.items(), ("viridis", "Greys")):
        places = (_places(posterior, dim) for dim in (columns, rows))
        mesh = ax.pcolormesh(*places, values.squeeze().values, cmap=colours, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax)
        ax.set(xlabel=_label(columns), ylabel=_label(rows))
        ax.set_title(plain(f"{posterior.name}: {kind} {moment}"), fontsize="medium")


def _along_a_line(posterior: xr.DataArray, prior: xr.DataArray | None, ax: Axes, kind: str) -> None:
    dims, draws = _axes_of(posterior), _flat(posterior)
    x = _places(posterior, dims[0]) if len(dims) == 1 else np.arange(draws.shape[1])
    if prior is not None:
        ax.fill_between(x, *np.quantile(_flat(prior), _BAND, 0), color="0.88", label="prior, 95%")
    band = np.nanquantile(draws, _BAND, 0)
    ax.fill_between(x, *band, color="C0", alpha=0.35, lw=0, label=f"{kind}, 95%")
    ax.plot(x, np.nanmean(draws, axis=0), color="C0", label=f"{kind} mean")
    ax.set(xlabel=_label(dims[0]) if len(dims) == 1 else "entry", ylabel=plain(str(posterior.name)))
    ax.margins(x=0)
    legend_above(ax)


def _is_map(site: xr.DataArray) -> bool:
    return len(_axes_of(site)) == 2


def _axes_of(site: xr.DataArray) -> list[str]:
    return [str(dim) for dim in site.dims[2:] if site.sizes[dim] > 1]


def _flat(site: xr.DataArray) -> Any:
    return site.values.reshape(site.shape[0] * site.shape[1], -1)


def _places(site: xr.DataArray, dim: str) -> Any:
    """Its labels, if they are numbers in order."""
    index = site.get_index(dim)
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return index.to_numpy() if index.dtype.kind in "iuf" and ordered else np.arange(len(index))


def _label(dim: str) -> str:
    return "index" if "_dim_" in dim else plain(dim)
