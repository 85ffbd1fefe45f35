"""The pictures that ArviZ lacks. Each takes results of `update`, and returns Matplotlib axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bupdate.core.errors import SettingError
from bupdate.core.points import Array
from bupdate.results.field_plot import field_panels, plot_field
from bupdate.results.figures import legend_above, panels, plain
from bupdate.results.inference_data import components, field_sites
from bupdate.results.summary import evidence, report

MOST_PANELS = 12
_MOST_DERIVED = 3  # deterministic fields, beside the latent ones
_BINS, _MOST_ROWS = 60, 100
_LEAST_REACH = 0.5  # of the log evidence's axis, to either side


def plot_evidence(idata: Any, *, ax: Axes | None = None) -> Axes:
    """The log evidence against the runs made, with bars of two standard errors.

    The axis suits the later estimates. An early one that lies beyond it is a triangle at its edge.
    """
    ax, final = ax or panels(1)[0], evidence(idata)
    calls, log, se = (idata.history[name].values for name in ("calls", "log_evidence", "log_se"))
    last = np.r_[np.diff(calls) > 0, True]  # the final estimate replaces the last round's rough one
    calls, log, se = calls[last], log[last], se[last]
    later = slice(len(calls) // 2, None)
    reach = np.clip(1.3 * np.abs(log - final.log)[later].max(), _LEAST_REACH, 4)
    reach = max(reach, 3 * final.log_se)
    beyond, sure = np.abs(log - final.log) > reach, 2 * se < reach
    shown = log.clip(final.log - 0.96 * reach, final.log + 0.96 * reach)
    ax.plot(calls, log, color="C0", lw=0.8)
    ax.axhspan(*(final.log + 2 * final.log_se * np.array([-1, 1])), color="C0", alpha=0.15, lw=0)
    ax.axhline(final.log, color="0.4", ls=":", label=f"final: {final.log:.2f} ± {final.log_se:.2g}")
    rough, sure = ~beyond & ~sure, ~beyond & sure
    ax.errorbar(calls[sure], log[sure], 2 * se[sure], fmt="o", ms=4, color="C0", label="± 2 errors")
    for chosen, marker in (
        (rough, "o"),
        (beyond & (log > final.log), "^"),
        (beyond & (log < final.log), "v"),
    ):
        label = "error beyond the axis" if marker == "o" and chosen.any() else None
        ax.plot(calls[chosen], shown[chosen], marker, ms=5, mfc="w", color="C0", label=label)
    ax.set(xlabel="runs", ylabel="log evidence", ylim=(final.log - reach, final.log + reach))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    legend_above(ax)
    return ax


def plot_runs(
    idata: Any, var_names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Where the runs fell, by round, over the posterior.

    `var_names` picks the two parameters, such as `["k[0]", "k[2]"]`. By default, the first two.
    """
    names = _chosen(idata, var_names)[:2]
    ax = ax or panels(1)[0]
    draws = components(idata, "posterior")
    runs = components(idata, "runs")
    shown = slice(None, None, len(runs[names[0]]) // 1500 + 1)
    rounds = idata.run_stats["round"].values[shown]
    failed = idata.run_stats["failed"].values[shown] > 0
    x = runs[names[0]][shown]
    if len(names) == 1:
        y = rounds
        ax.set(xlabel=plain(names[0]), ylabel="round")
        counts, edges = np.histogram(draws[names[0]], _BINS)
        heights = counts / counts.max() * max(rounds.max(), 1)
        ax.stairs(heights, edges, fill=True, color="0.8", label="posterior")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        y = runs[names[1]][shown]
        ax.set(xlabel=plain(names[0]), ylabel=plain(names[1]))
        ax.plot(
            draws[names[0]], draws[names[1]], ".", ms=3, color="0.75", label="posterior", zorder=0
        )
    size = 30 if len(x) < 300 else 5
    dots = ax.scatter(
        x[~failed], y[~failed], size, rounds[~failed], edgecolors="k", lw=size / 60, label="runs"
    )
    if failed.any():
        ax.scatter(x[failed], y[failed], size, "C3", marker="x", label="failed runs")
    ax.figure.colorbar(dots, ax=ax, label="round", ticks=MaxNLocator(integer=True))
    legend_above(ax)
    return ax


def plot_predictions(idata: Any, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood that the surrogate predicted for each run, against what the run gave.

    Both are measured down from the best run, on a scale that is logarithmic below -1.
    """
    if not has_predictions(idata):
        raise SettingError(f"This {report(idata).method} result holds no predictions to plot.")
    names = ("log_likelihood", "predicted", "predicted_sd", "round")
    table = np.array([idata.run_stats[name].values for name in names])
    actual, predicted, sd, rounds = table[:, np.isfinite(table).all(axis=0)]
    best, ax = idata.run_stats["log_likelihood"].values.max(), ax or panels(1)[0]
    actual, predicted = actual - best, np.minimum(predicted - best, 5)  # wild ones, at the top edge
    ends = [min(actual.min(), predicted.min(), -1) * 1.5, np.clip(predicted.max(), 0, 5) + 1]
    ax.plot(ends, ends, color="0.4", ls=":")
    label = "two standard deviations"
    ax.errorbar(actual, predicted, 2 * sd, fmt="none", color="0.75", zorder=0, label=label)
    dots = ax.scatter(actual, predicted, 30, rounds, edgecolors="k", lw=0.5, zorder=3)
    ax.set(xscale="symlog", yscale="symlog", xlim=ends, ylim=ends)
    ax.set(xlabel="actual log-likelihood, from the best", ylabel="predicted before the run")
    ax.figure.colorbar(dots, ax=ax, label="round", ticks=MaxNLocator(integer=True, min_n_ticks=1))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
    legend_above(ax)
    return ax


def plot_update(idata: Any, var_names: Sequence[str] | None = None, *, axes: Any = None) -> Array:
    """The prior against the posterior, in a panel for each parameter.

    More than 12 parameters share one panel, with a row each, unless `axes` has one for each. A site
    of over 60 entries is a field: it is drawn along a line, or as maps if it has two dimensions.
    `var_names` may name a deterministic field too.
    """
    fields, names = fields_and_scalars(idata, var_names)
    groups = {g: components(idata, g) for g in ("posterior", "prior") if hasattr(idata, g)}
    if not fields:
        return _overlay(groups, names, axes)
    counts = [field_panels(idata.posterior[site]) for site in fields]
    needed = sum(counts) + (len(names) if len(names) <= MOST_PANELS else 1)
    size = (6.5, 3.5) if needed == 1 else (5, 3.8)
    axes = panels(needed, 2, size) if axes is None else np.ravel(axes)
    if len(axes) < needed:
        raise SettingError(f"These sites need {needed} axes, not {len(axes)}.")
    *each, rest = np.split(axes, np.cumsum(counts))
    for site, own in zip(fields, each):
        prior = idata.prior.data_vars.get(site) if "prior" in groups else None
        plot_field(idata.posterior[site], prior, own)
    if names:
        _overlay(groups, names, rest)
    return axes


def fields_and_scalars(idata: Any, var_names: Any = None) -> tuple[list[str], list[str]]:
    """The sites to draw as fields, and the other parameters."""
    if var_names is None:
        fields = field_sites(idata)
        fields += [s for s in field_sites(idata, latent=False) if fields and s not in fields][
            :_MOST_DERIVED
        ]
        return fields, [n for n in _chosen(idata, None) if n.partition("[")[0] not in fields]
    wanted = [var_names] if isinstance(var_names, str) else list(var_names)
    fields = [site for site in wanted if site in field_sites(idata, latent=False)]
    return fields, _chosen(idata, [name for name in wanted if name not in fields])


def plot_methods(
    results: Mapping[str, Any], var_names: Sequence[str] | None = None, *, axes: Any = None
) -> Array:
    """The posteriors of one model by several methods, in a panel for each parameter."""
    names = _thinned(_chosen(next(iter(results.values())), var_names))
    groups = {
        f"{name}, {report(r).calls:,} runs": components(r, "posterior")
        for name, r in results.items()
    }
    return _overlay(groups, names, axes)


def plot_forecast(idata: Any, site: str) -> Array:
    values = idata.predictions[site]
    if values[0, 0].size > 1:
        axes = panels(field_panels(values), 2, (5.5, 3.5))
        plot_field(values, None, axes, "forecast")
        return axes
    draws = values.values[~np.isnan(values.values)]
    return _overlay({"forecast": {site: draws}}, [site], None)


def summary_page(results: Mapping[str, Any]) -> Figure:
    """The first result in full, and the posteriors of all of them together."""
    first = next(iter(results.values()))
    fields, names = fields_and_scalars(first) if len(results) == 1 else ([], _chosen(first, None))
    names, cost = _thinned(names), report(first)
    count = len(names) if len(names) <= MOST_PANELS else 1
    count += sum(field_panels(first.posterior[site]) for site in fields)
    rows = math.ceil(count / 4)
    height = 2.6 * rows if len(names) <= MOST_PANELS else _height_of_rows(len(names))
    figure = Figure((13, 4.2 + height), layout="constrained")
    figure.suptitle(str(cost).splitlines()[0], color="k" if cost.converged else "C3")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(4, height))[:, 0]
    plots: list[Any] = [plot_runs] * bool(names) + [plot_evidence]
    plots += [plot_predictions] * has_predictions(first)
    for plot, ax in zip(plots, top.subplots(1, len(plots), squeeze=False)[0]):
        plot(first, ax=ax)
    axes = [bottom.add_subplot(rows, min(count, 4), i + 1) for i in range(count)]
    if len(results) > 1:
        plot_methods(results, axes=axes)
    else:
        plot_update(first, axes=axes)
    return figure


def _overlay(groups: dict[str, dict[str, Array]], names: list[str], axes: Any) -> Array:
    if len(names) > MOST_PANELS and (axes is None or np.size(axes) == 1):
        axes = panels(1, 1, (5.5, _height_of_rows(len(names)))) if axes is None else np.ravel(axes)
        _intervals(groups, names, axes[0])
        return axes
    axes = panels(len(names)) if axes is None else np.ravel(axes)
    names = names[: len(axes)] if len(axes) >= MOST_PANELS else names
    if len(axes) < len(names):
        raise SettingError(f"{len(names)} parameters need as many axes, not {len(axes)}.")
    for ax, name in zip(axes, names):
        ends = {label: np.quantile(group[name], [0.001, 0.999]) for label, group in groups.items()}
        low, high = np.array([e for label, e in ends.items() if label != "prior"]).T
        low, high, width = low.min(), high.max(), high.max() - low.min()
        if "prior" in groups:  # as much of it as leaves the posterior legible
            least, most = np.quantile(groups["prior"][name], [0.01, 0.99])
            low = np.clip(least, low - 3 * width, low)
            high = np.clip(most, high, high + 3 * width)
        for label, group in groups.items():
            if label == "prior":
                steps = _density(group[name], _BINS // 3, low, high)
                ax.stairs(*steps, label=label, fill=True, color="0.8", zorder=0)
            else:
                ax.stairs(*_density(group[name], _BINS * 2 // 3, *ends[label]), label=label, lw=1.5)
        ax.set(xlabel=plain(name), yticks=[], ymargin=0.1 + 0.16 * len(groups))
        ax.xaxis.set_major_locator(MaxNLocator(5))
    axes[0].set_ylabel("density")
    axes[0].legend(loc="upper right", fontsize="small")
    return axes


def _intervals(groups: dict[str, dict[str, Array]], names: list[str], ax: Axes) -> None:
    """95% intervals, each in the units of the prior, or else of the first group."""
    basis = "prior" if "prior" in groups else next(iter(groups))
    centres, below, above = np.quantile(
        [groups[basis][name] for name in names], [0.5, 0.16, 0.84], axis=1
    )
    spreads = np.where(above > below, (above - below) / 2, 1)
    rows = np.arange(len(names))
    others = [label for label in groups if label != "prior"]
    for label, group in groups.items():
        low, middle, high = (
            np.quantile([group[name] for name in names], [0.025, 0.5, 0.975], axis=1) - centres
        ) / spreads
        if label == "prior":
            ax.hlines(rows, low.clip(-6), high.clip(max=6), "0.85", lw=7, label=label, zorder=0)
        else:
            y = rows + 0.6 * (others.index(label) - (len(others) - 1) / 2) / len(others)
            ax.errorbar(
                middle, y, xerr=[middle - low, high - middle], fmt="o", ms=3, label=plain(label)
            )
    ax.set_yticks(rows, map(plain, names), fontsize="small")
    unit = "the prior" if basis == "prior" else "the first"
    ax.set(ylim=(len(names) - 0.3, -0.7), xlabel=f"95% interval, in sds of {unit} from its median")
    legend_above(ax)


def _thinned(names: list[str]) -> list[str]:
    return names[:: math.ceil(len(names) / _MOST_ROWS)] if names else names


def _height_of_rows(count: int) -> float:
    return 1 + 0.17 * count


def _density(values: Array, bins: int, low: float, high: float) -> tuple[Array, Array]:
    """Heights and edges. Values beyond the ends count too, so that the scales are comparable."""
    counts, edges = np.histogram(values, bins, (low, high))
    return counts / len(values) / np.diff(edges), edges


def _chosen(idata: Any, var_names: Sequence[str] | str | None) -> list[str]:
    """Components by their own names, or all those of a site by the site's."""
    names = list(components(idata, "posterior"))
    if var_names is None:
        return names
    chosen = []
    for wanted in [var_names] if isinstance(var_names, str) else var_names:
        if not (found := [name for name in names if wanted in (name, name.partition("[")[0])]):
            raise SettingError(f"{wanted!r} is not among the parameters {names[:30]}.")
        chosen += found
    return chosen


def has_predictions(idata: Any) -> bool:
    stats = idata.run_stats
    return bool(np.isfinite(stats["predicted"].values + stats["log_likelihood"].values).any())
