"""Plain xarray datasets, wrapped for whichever ArviZ is installed."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bupdate.points import Array
from bupdate.results.summary import read_attributes

Arrays = Mapping[str, Array]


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
    runs: Arrays = field(default_factory=dict)
    run_stats: Arrays = field(default_factory=dict)
    failures: Arrays = field(default_factory=dict)
    history: Arrays = field(default_factory=dict)
    marginal_values: Arrays = field(default_factory=dict)
    marginal_densities: Arrays = field(default_factory=dict)
    emulated: bool = False


def to_arviz(contents: Contents, attributes: Mapping[str, Any]) -> Any:
    """`InferenceData` under ArviZ 0.23, and the `DataTree` that replaces it under 1.x."""
    sampled = ("chain", "draw")
    groups = {
        "posterior": dataset({**contents.latent, **contents.deterministic}, sampled),
        "posterior_predictive": dataset(contents.predictive, sampled),
        "log_likelihood": dataset(contents.pointwise, sampled),
        "response": dataset(contents.responses, sampled),
        "prior": dataset(contents.prior, sampled),
        "observed_data": dataset(contents.observed, ()),
        "runs": dataset(contents.runs, ("run",)),
        "run_stats": dataset(contents.run_stats, ("run",)),
        "failures": dataset(contents.failures, ("failure",)),
        "history": dataset(contents.history, ("step",)),
        "marginal_values": dataset(contents.marginal_values, ("point",)),
        "marginal_densities": dataset(contents.marginal_densities, ("point",)),
    }
    for name in ("posterior_predictive", "log_likelihood", "response"):
        groups[name].attrs["emulated"] = int(contents.emulated)
    groups["posterior"].attrs |= {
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


def dataset(arrays: Arrays, leading: tuple[str, ...]) -> xr.Dataset:
    variables = {}
    coordinates: dict[str, Array] = {}
    for name, values in arrays.items():
        name, values = _legal(name), np.asarray(values)
        if values.size:
            dims = (*leading, *(f"{name}_dim_{i}" for i in range(values.ndim - len(leading))))
            variables[name] = (dims, values)
            coordinates |= {dim: np.arange(size) for dim, size in zip(dims, values.shape)}
    return xr.Dataset(variables, coordinates)


def latent_sites(idata: Any) -> list[str]:
    return json.loads(idata.posterior.attrs["latent_sites"])


def components(idata: Any, group: str) -> dict[str, Array]:
    """Each scalar of each latent site, such as "k[2]", with its values from every chain or run."""
    read_attributes(idata)  # refuses what is not a result
    found = {}
    for site in latent_sites(idata):
        values = getattr(idata, group)[site].values
        values = values if group == "runs" else np.concatenate(values)
        for index in np.ndindex(values.shape[1:]):
            found[f"{site}{list(index) or ''}"] = values[:, *index]
    return found


def summary_table(idata: Any) -> Any:
    table = _arviz().summary(idata, var_names=latent_sites(idata), round_to="none")
    return table[["mean", "sd", "ess_bulk", "r_hat"]]


def _arviz() -> Any:
    """Imported late, because that takes seconds; and quietly, because 0.23 announces 1.x."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    return arviz


def _legal(name: str) -> str:
    """netCDF reserves the slash, and a variable cannot share a dimension's name."""
    return name.replace("/", ".") + "_" * (name in ("chain", "draw", "run", "point"))
