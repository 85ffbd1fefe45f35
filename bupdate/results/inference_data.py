"""Plain xarray datasets, wrapped for whichever ArviZ is installed."""

import functools
import json
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from bupdate.core.errors import SettingError
from bupdate.core.host import quietly
from bupdate.core.points import Array
from bupdate.results.labels import RESERVED, Labels
from bupdate.results.summary import read_attributes

Arrays = Mapping[str, Array]

MOST_LISTED = 60  # entries of a site; with more it is a field
_SHOWN_CELLS = 5


@dataclass(frozen=True)
class Contents:
    """The arrays of a result, by site. Draws have shape (chains, draws, ...)."""

    latent: Arrays
    observed: Arrays
    prior: Arrays = field(default_factory=dict)
    deterministic: Arrays = field(default_factory=dict)
    pointwise: Arrays = field(default_factory=dict)
    predictive: Arrays = field(default_factory=dict)
    responses: Arrays = field(default_factory=dict)
    residuals: Arrays = field(default_factory=dict)
    runs: Arrays = field(default_factory=dict)
    run_stats: Arrays = field(default_factory=dict)
    failures: Arrays = field(default_factory=dict)
    history: Arrays = field(default_factory=dict)
    marginal_values: Arrays = field(default_factory=dict)
    marginal_densities: Arrays = field(default_factory=dict)
    emulated: bool = False
    present: Arrays = field(default_factory=dict)
    """Which of a site's pointwise terms belong to readings that exist."""
    labels: Labels = field(default_factory=Labels)


def to_arviz(contents: Contents, attributes: Mapping[str, Any]) -> Any:
    """`InferenceData` under ArviZ 0.23, and the `DataTree` that replaces it under 1.x."""
    sampled, sites = ("chain", "draw"), functools.partial(dataset, labels=contents.labels)
    groups = {
        "posterior": sites({**contents.latent, **contents.deterministic}, sampled),
        "posterior_predictive": sites(contents.predictive, sampled),
        "log_likelihood": _existing(sites(contents.pointwise, sampled), contents.present),
        "response": sites(contents.responses, sampled),
        "prior": sites(contents.prior, sampled),
        "observed_data": sites(contents.observed, ()),
        "residuals": sites(contents.residuals, ()),
        **_of_runs(contents),
        "history": dataset(contents.history, ("step",)),
        "marginal_values": sites(contents.marginal_values, ("point",)),
        "marginal_densities": sites(contents.marginal_densities, ("point",)),
    }
    for name in ("posterior_predictive", "log_likelihood", "response"):
        groups[name].attrs["emulated"] = int(contents.emulated)
    return _wrapped(groups, "posterior", contents, attributes)


def forecast_to_arviz(
    contents: Contents, attributes: Mapping[str, Any], errors: Mapping[str, float], indices: Arrays
) -> Any:
    """With the emulator's `errors` by site, and any `indices` by pick and freeze."""
    drawn = dataset(
        {**contents.latent, **contents.deterministic}, ("chain", "draw"), contents.labels
    )
    for site in (site for site in errors if _legal(site) in drawn):
        drawn[_legal(site)].attrs["emulator_error"] = errors[site]
    axes = "sobol_repeat", "sobol_order", "sobol_parameter"
    groups = {"predictions": drawn, "sobol": dataset(indices, axes), **_of_runs(contents)}
    return _wrapped(groups, "predictions", replace(contents, emulated=bool(errors)), attributes)


def _of_runs(contents: Contents) -> dict[str, xr.Dataset]:
    return {
        "runs": dataset(contents.runs, ("run",), contents.labels),
        "run_stats": dataset(contents.run_stats, ("run",)),
        "failures": dataset(contents.failures, ("failure",)),
    }


def _wrapped(
    groups: dict[str, xr.Dataset], main: str, contents: Contents, attributes: Mapping[str, Any]
) -> Any:
    groups[main].attrs |= {
        **attributes,
        "inference_library": "bupdate",
        "emulated": int(contents.emulated),
        "latent_sites": json.dumps([_legal(name) for name in contents.latent]),
    }
    groups = {name: group for name, group in groups.items() if group.data_vars}
    arviz = _arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def dataset(arrays: Arrays, leading: tuple[str, ...], labels: Labels | None = None) -> xr.Dataset:
    variables = {}
    coordinates: dict[str, Array] = {}
    for site, values in arrays.items():
        name, values = _legal(site), np.asarray(values)
        if values.size:
            axes = {dim: np.arange(size) for dim, size in zip(leading, values.shape)}
            axes |= (labels or Labels()).axes(site, name, values.shape[len(leading) :])
            variables[name], coordinates = (tuple(axes), values), coordinates | axes
    return xr.Dataset(variables, coordinates)


def _existing(pointwise: xr.Dataset, present: Arrays) -> xr.Dataset:
    """Without masked readings, whose constant terms would spoil cross-validation.

    The rest of such a site lie along one axis, labelled by their places.
    """
    for site, kept in present.items():
        if (name := _legal(site)) in pointwise and not kept.all():
            terms, axis = pointwise[name], f"{name}_reading"
            labels = np.array(entries(terms, 2, np.flatnonzero(kept)), object)
            labels = terms[terms.dims[2]].values[kept] if kept.ndim == 1 else labels
            values = (("chain", "draw", axis), terms.values[:, :, kept])
            pointwise = pointwise.drop_vars(name)
            if kept.any():
                pointwise = pointwise.assign({name: values}).assign_coords({axis: labels})
    used = {dim for terms in pointwise.data_vars.values() for dim in terms.dims}
    return pointwise.drop_vars(set(pointwise.coords) - used)


def entries(values: xr.DataArray, leading: int, places: Array) -> list[str]:
    """The labels of the scalars at some places after the `leading` axes: "2, 0", or "roof"."""
    if values.ndim == leading:
        return [""] * len(places)
    indices = np.unravel_index(places, values.shape[leading:])
    axes = [
        values.get_index(dim)[own].astype(str) for dim, own in zip(values.dims[leading:], indices)
    ]
    return [", ".join(labels) for labels in zip(*axes)]


def scalars(values: xr.DataArray, leading: int) -> dict[str, Array]:
    """Each scalar by its name, such as "k[2]", with the `leading` axes laid end to end."""
    labels = entries(values, leading, np.arange(np.prod(values.shape[leading:], dtype=int)))
    names = [f"{values.name}[{label}]" if label else str(values.name) for label in labels]
    return dict(zip(names, values.values.reshape(-1, len(names)).T))


def latent_sites(idata: Any) -> list[str]:
    return json.loads(read_attributes(idata, forecast=True)["latent_sites"])


def is_forecast(idata: Any) -> bool:
    return drawn_group(idata) == "predictions"


def drawn_group(idata: Any) -> str:
    read_attributes(idata, forecast=True)
    return "posterior" if hasattr(idata, "posterior") else "predictions"


def variables(idata: Any) -> dict[str, xr.DataArray]:
    """All that has a value at each draw, and no noise of a reading: sites, and outputs."""
    groups = (name for name in ("response", drawn_group(idata)) if hasattr(idata, name))
    return {str(k): v for name in groups for k, v in getattr(idata, name).data_vars.items()}


def draws_by_site(idata: Any) -> tuple[Callable[[str], Array | None], tuple[str, ...]]:
    """What gives a site's (n, ...) draws, if the result has it; and the names of those."""
    found = {
        k: np.concatenate(v.values) for k, v in getattr(idata, drawn_group(idata)).data_vars.items()
    }
    return lambda site: found.get(_legal(site)), tuple(found)


def opened(result: Any) -> Any:
    """A result, or the one at a path."""
    if not isinstance(result, str | os.PathLike):
        return result
    try:
        return _arviz().from_netcdf(os.path.expanduser(result))
    except (OSError, ValueError) as error:
        raise SettingError(f"{result} cannot be read as a saved result: {error}") from None


def field_sites(idata: Any, latent: bool = True) -> list[str]:
    """Those with too many entries to list: the `latent` ones, or all."""
    read_attributes(idata)
    sites = latent_sites(idata) if latent else idata.posterior.data_vars
    return [str(site) for site in sites if idata.posterior[site][0, 0].size > MOST_LISTED]


def components(idata: Any, group: str) -> dict[str, Array]:
    """Each scalar of each latent site, such as "k[2]", with its values from every chain or run."""
    read_attributes(idata, forecast=group == "predictions")  # refuses what is not a result
    found: dict[str, Array] = {}
    for site in latent_sites(idata):
        found |= scalars(getattr(idata, group)[site], 1 if group == "runs" else 2)
    return found


def summary_table(idata: Any) -> Any:
    """Of a field, only a few cells."""
    kept = {site: idata.posterior[site] for site in latent_sites(idata)}
    for site in field_sites(idata):
        cells = list(scalars(values := kept.pop(site), 2).items())
        for place in np.linspace(0, len(cells) - 1, _SHOWN_CELLS).astype(int):
            name, draws = cells[place]
            kept[name] = xr.DataArray(draws.reshape(values.shape[:2]), dims=values.dims[:2])
    table = _arviz().summary(xr.Dataset(kept), round_to="none")
    return table[["mean", "sd", "ess_bulk", "r_hat"]]


@functools.cache
def _arviz() -> Any:
    """Imported late, because that takes seconds; and quietly, because 0.23 announces 1.x."""
    with quietly():
        import arviz
    return arviz


def _legal(name: str) -> str:
    """netCDF reserves the slash, and a variable cannot share a dimension's name."""
    return name.replace("/", ".") + ("_" if name in RESERVED else "")
