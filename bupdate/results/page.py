"""`write_report`: one HTML page that needs no other file, and runs no script."""

import base64
import functools
import io
import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bupdate.core.errors import BupdateError, SettingError
from bupdate.results import plots
from bupdate.results.figures import off_screen
from bupdate.results.fit import misfit
from bupdate.results.fit_plot import plot_fit
from bupdate.results.inference_data import (
    components,
    field_sites,
    is_forecast,
    latent_sites,
    opened,
    scalars,
)
from bupdate.results.learnt import identifiability
from bupdate.results.saving import atomically
from bupdate.results.sensitivity import plot_sensitivity, predicted_sites
from bupdate.results.summary import evidence, read_attributes, report

_MOST_PREDICTED = 40  # rows of a deterministic site
_SIGNS = ("\N{MINUS SIGN}", "+")
_MOST_SITES = 6  # that get a picture of their fit
_TERMS, _LEAST_TERM = 5, 0.15  # of a combination that are written out; and the least weight


def write_report(idata: Any, path: str | os.PathLike[str]) -> None:
    """Write a result of `update` or `predict` as one HTML page, to hand to a colleague.

    It gives the verdict, the parameters, the fit or the forecasts, and how to repeat the analysis.
    `idata` may also be the path of a saved result.
    """
    stored = read_attributes(idata := opened(idata), forecast=True)
    if (
        not isinstance(path, str | os.PathLike)
        or Path(path).is_dir()
        or not Path(path).expanduser().parent.is_dir()
    ):
        raise SettingError(f"Cannot write {path}: it must be a file in a folder that exists.")
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = _number
    page = environment.get_template("page.html.j2").render(
        report=report(idata),
        origin=json.loads(stored.get("origin", "{}")),
        seed=stored["seed"],
        forecast=is_forecast(idata),
        **(_of_forecast(idata) if is_forecast(idata) else _of_update(idata)),
    )
    atomically(path, lambda draft: Path(draft).write_text(page, "utf-8", "replace"))


def forecast_table(idata: Any, sites: list[str] | None = None) -> pd.DataFrame:
    """Of a long site, only some entries."""
    entries: dict[str, Any] = {}
    for site in predicted_sites(idata) if sites is None else sites:
        own = list(scalars(idata.predictions[site], 2).items())
        entries |= dict(own if len(own) <= _MOST_PREDICTED else own[:: len(own) // _MOST_SITES])
    table = _described(
        {name: x[~np.isnan(x)] for name, x in entries.items() if not np.isnan(x).all()}
    )
    return table.rename(columns={"low": "2.5%", "high": "97.5%"})


def _of_forecast(idata: Any) -> dict[str, Any]:
    sites, back = predicted_sites(idata), {"2.5%": "low", "97.5%": "high"}
    shown = [site for site in sites if np.nanstd(idata.predictions[site].values, (0, 1)).max() > 0]
    shown = shown[:_MOST_SITES]
    return {
        "predictions": forecast_table(idata).rename(columns=back),
        "parameters": forecast_table(idata, latent_sites(idata)).rename(columns=back),
        "pictures": {
            "forecasts": [
                (f"Forecast of {s}", _image(plots.plot_forecast, idata, s)) for s in shown
            ],
            "sensitivities": [
                (f"What {site} depends on", _image(plot_sensitivity, idata, [_widest(idata, site)]))
                for site in shown
            ],
        },
    }


def _widest(idata: Any, site: str) -> str:
    entries = scalars(idata.predictions[site], 2)
    return max(entries, key=lambda name: np.nan_to_num(np.nanstd(entries[name])))


def _of_update(idata: Any) -> dict[str, Any]:
    listed, draws = plots.fields_and_scalars(idata)[1], components(idata, "posterior")
    learnt, sites = identifiability(idata), pd.DataFrame()
    with suppress(BupdateError):
        sites = misfit(idata)
    combinations = learnt.filter(regex="^(fixed|free) ").items()
    return {
        "evidence": evidence(idata),
        "parameters": _described({name: draws[name] for name in listed}).join(learnt["narrowing"]),
        "fields": {site: _extent(learnt, site) for site in field_sites(idata)},
        "modes": learnt.filter(like="mode ").loc[listed],
        "combinations": {name: _combination(weights) for name, weights in combinations},
        "predictions": _described(_predicted(idata)),
        "sites": sites,
        "pictures": _pictures(idata, sites),
    }


def _described(values: dict[str, Any]) -> pd.DataFrame:
    rows = {
        name: [x.mean(), x.std(), *np.quantile(x, [0.025, 0.975])] for name, x in values.items()
    }
    return pd.DataFrame.from_dict(rows, "index", columns=["mean", "sd", "low", "high"])


def _extent(learnt: pd.DataFrame, site: str) -> dict[str, Any]:
    """Over a field's cells."""
    cells = learnt[learnt.index.str.startswith(f"{site}[")]
    spans = {name: (cells[name].min(), cells[name].max()) for name in ("mean", "sd", "narrowing")}
    return spans | {
        "cells": len(cells),
        "lowest": cells["mean"].idxmin(),
        "highest": cells["mean"].idxmax(),
    }


def _predicted(idata: Any) -> dict[str, Any]:
    sites = idata.posterior.data_vars
    short = [
        v
        for name, v in sites.items()
        if name not in latent_sites(idata) and v[0, 0].size <= _MOST_PREDICTED
    ]
    return {name: values for variable in short for name, values in scalars(variable, 2).items()}


def _combination(weights: pd.Series) -> str:
    order = weights.abs().sort_values(ascending=False).index
    terms = [
        name for name in order[:_TERMS] if abs(weights[name]) > _LEAST_TERM or name == order[0]
    ]
    text = " ".join(f"{_SIGNS[bool(weights[n] > 0)]} {abs(weights[n]):.2f} {n}" for n in terms)
    partial = bool((weights[terms] ** 2).sum() < 0.9)
    return text.removeprefix("+ ") + (" + \N{HORIZONTAL ELLIPSIS}" if partial else "")


def _number(value: float, spread: float | None = None) -> str:
    """With the digits that its spread makes meaningful."""
    if not np.isfinite(value):
        return "\N{EN DASH}"
    digits = 3
    if spread and value and np.isfinite(spread):
        digits = int(
            np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(spread)) + 2, 1, 12)
        )
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e7 else f"{value:#.{digits}g}"


def _pictures(idata: Any, sites: pd.DataFrame) -> dict[str, list[tuple[str, str]]]:
    """By section, each with its caption. They are small, so that a narrow screen can stack them."""
    fields, names = plots.fields_and_scalars(idata)
    updates = [names] if len(names) > plots.MOST_PANELS else [[name] for name in names]
    updates = [[site] for site in fields] + updates
    worst = sites.sort_values("p_value").index[:_MOST_SITES] if len(sites) else []
    checks = {
        "The evidence as the runs came in": plots.plot_evidence,
    }
    if names:
        checks["Where the runs fell"] = functools.partial(plots.plot_runs, var_names=names)
    if plots.has_predictions(idata):
        checks["Each run, as predicted beforehand"] = plots.plot_predictions
    return {
        "parameters": [
            ("Prior and posterior", _image(plots.plot_update, idata, own)) for own in updates
        ],
        "fit": [
            (f"Data and residuals of {site}", _image(plot_fit, idata, [site])) for site in worst
        ],
        "checks": [(caption, _image(plot, idata)) for caption, plot in checks.items()],
    }


def _image(plot: Callable[..., Any], *arguments: Any) -> str:
    with off_screen():
        figure: Figure = np.ravel(plot(*arguments))[0].figure
    figure.savefig(data := io.BytesIO(), format="png", dpi=120)
    return base64.b64encode(data.getvalue()).decode()
