"""Whether the model can explain the data, from each reading's residual as a normal score."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bupdate.core.errors import BupdateError
from bupdate.core.points import Array
from bupdate.results.inference_data import entries
from bupdate.results.summary import read_attributes

FALSE_ALARM = 0.002  # the chance that each kind of test, over all sites, rejects a right model
_LEAST_RECORD = 8  # readings along an axis, for their correlation to mean anything
_CORRELATED = 0.3  # between neighbours, which makes a posterior about a quarter too narrow
_WORST = 3
_NAMED = 3  # sites, in a report
_PILED, _PRESSED = 0.22, 0.3  # see `_is_pressed`

_COLUMNS = ["readings", "rms", "worst", "worst_readings", "correlation", "p_value", "fits"]


class Verdict(NamedTuple):
    fits: bool | None
    messages: tuple[str, ...]


def misfit(idata: Any) -> pd.DataFrame:
    """How far the model is from the data: a row for each observed site.

    Residuals are normal scores, which for Gaussian noise are in its standard deviations.

    Returns:
        `readings`, their number; `rms`, their residuals' root mean square, near 1 or below if the
        model is right; `worst`, the largest, with its sign; `worst_readings`, where the three
        largest are; `correlation`, between neighbours along a record; `p_value`, the chance of so
        large a misfit under a right model; and `fits`.
    """
    return table_of(residuals_of(idata))


def residuals_of(idata: Any) -> xr.Dataset:
    """A result of an earlier release has none, and they are estimated from its predictions."""
    read_attributes(idata)
    if hasattr(idata, "residuals"):
        return xr.Dataset(dict(idata.residuals.data_vars))
    if not hasattr(idata, "observed_data"):
        return xr.Dataset()
    if not hasattr(idata, "posterior_predictive"):
        raise BupdateError("This result holds no residuals. Repeat the update, from its store.")
    predicted, sampled = idata.posterior_predictive.data_vars, ("chain", "draw")
    return xr.Dataset(
        {
            name: (idata.observed_data[name] - y.mean(sampled)) / y.std(sampled)
            for name, y in predicted.items()
        }
    )


def table_of(residuals: xr.Dataset) -> pd.DataFrame:
    sites = len(residuals.data_vars)
    rows = {name: _row(values, FALSE_ALARM / sites) for name, values in residuals.data_vars.items()}
    return pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("site")


def judge(residuals: xr.Dataset, prior_scores: Mapping[str, float], converged: bool) -> Verdict:
    """`prior_scores` say how far out in its prior each parameter lies, as a normal score."""
    table = table_of(residuals)
    table = table[table["readings"] > 0].sort_values("p_value")
    level = FALSE_ALARM / max(len(residuals.data_vars), 1)
    messages = [m for site, row in table.iterrows() for m in _site_messages(str(site), row, level)]
    count = table["readings"].sum()
    squares = (table["readings"] * table["rms"] ** 2).sum()
    if count and not messages and stats.chi2.sf(squares, count) < FALSE_ALARM:
        messages = [_poor("the data, taken together", f"{np.sqrt(squares / count):.3g}", "")]
    if len(messages) > _NAMED:
        messages[_NAMED:] = ["So it is with other sites: bupdate.misfit lists them."]
    limit = stats.norm.isf(FALSE_ALARM / 2 / max(len(prior_scores), 1))
    far = sorted(
        (n for n, s in prior_scores.items() if abs(s) > limit), key=lambda n: -abs(prior_scores[n])
    )
    if far:
        listed = ", ".join(f"{name} by {prior_scores[name]:+.1f}" for name in far[:_NAMED])
        messages.append(
            f"The posterior lies far out in the prior: {listed} standard deviations. Check the "
            "units, and widen that prior if such values are possible."
        )
    if not converged:  # the misfit may be only that of a search that has not finished
        return Verdict(None, ())
    return Verdict(False if messages else True if count else None, tuple(messages))


def bound_notes(posterior: Mapping[str, Array], limits: Mapping[str, Array]) -> tuple[str, ...]:
    """`limits` has each parameter's lower bound, prior median and upper bound."""
    pressed = [
        f"{name} against {bound:.4g}"
        for name, (low, median, high) in limits.items()
        for bound in (low, high)
        if np.isfinite(bound) and _is_pressed(np.abs(posterior[name] - bound), abs(median - bound))
    ]
    if not pressed:
        return ()
    listed = ", ".join(pressed[: 2 * _NAMED])
    if len(pressed) > 2 * _NAMED:
        listed += ", and others"
    return (
        f"The posterior is pressed against a bound of the prior: {listed}. If the bound is not a "
        "physical limit, widen it; if it is, the model may lack something.",
    )


def _is_pressed(distances: Array, prior_distance: float) -> bool:
    """Much nearer than the prior was, and as dense at the bound as anywhere: the first decile of
    a half-normal lies at 0.19 of its median."""
    decile, median = np.quantile(distances, [0.1, 0.5])
    return bool(decile < _PILED * median and median < _PRESSED * prior_distance)


def _row(residuals: xr.DataArray, level: float) -> list[Any]:
    flat = residuals.values.ravel()
    if not len(known := np.flatnonzero(~np.isnan(flat))):
        return [0, np.nan, np.nan, "", np.nan, np.nan, None]
    count, squares = len(known), float(np.square(flat[known].clip(-1e100, 1e100)).sum())
    worst = known[np.argsort(-np.abs(flat[known]))[:_WORST]]
    # A wide misfit shows in the sum of squares, and one bad reading in the largest.
    chances = stats.chi2.sf(squares, count), 2 * count * stats.norm.sf(abs(flat[worst[0]]))
    p_value, (correlation, pairs) = min(1, 2 * min(chances)), _correlation(residuals.values)
    correlated = correlation > _CORRELATED and stats.norm.sf(correlation * np.sqrt(pairs)) < level
    places = "; ".join(f"[{label}]" for label in entries(residuals, 0, worst) if label)
    fits = bool(p_value >= level and not correlated)
    return [count, np.sqrt(squares / count), flat[worst[0]], places, correlation, p_value, fits]


def _correlation(residuals: Array) -> tuple[float, int]:
    """Between neighbours on the longest axis, and the number of their pairs."""
    if max(residuals.shape, default=0) < _LEAST_RECORD:
        return np.nan, 0
    record = np.moveaxis(residuals, int(np.argmax(residuals.shape[::-1])) * -1 - 1, -1)
    products = record[..., 1:] * record[..., :-1]
    pairs, power = int(np.isfinite(products).sum()), np.nanmean(record**2)
    return (float(np.nanmean(products) / power), pairs) if pairs and power else (np.nan, 0)


def _site_messages(site: str, row: pd.Series, level: float) -> Iterator[str]:
    if row["p_value"] < level:
        where = row["worst_readings"].partition(";")[0]
        worst = f", and {site}{where} by {abs(row['worst']):,.1f}" if where else ""
        yield _poor(f"site {site!r}", f"{row['rms']:,.1f}", worst)
    elif not row["fits"]:
        factor = np.sqrt((1 + min(row["correlation"], 0.99)) / (1 - min(row["correlation"], 0.99)))
        yield (
            f"The residuals of site {site!r} are correlated along the record, by "
            f"{row['correlation']:.2f} between neighbours. The likelihood takes them for "
            f"independent, so the posterior may be {factor:.1f} times too narrow. Model the "
            "correlation with a MultivariateNormal, add a discrepancy term, or thin the record."
        )


def _poor(what: str, size: str, worst: str) -> str:
    return (
        f"The model misses {what} by {size} noise standard deviations (root mean square){worst}. "
        "Check the units and the order of the readings. Then try a wider prior, an unknown noise "
        "level, or a discrepancy term."
    )
