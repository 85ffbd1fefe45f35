"""The pictures that ArviZ lacks. Each takes results of `update`, and returns Matplotlib axes."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bupdate.errors import SettingError
from bupdate.points import Array
from bupdate.results.inference_data import components
from bupdate.results.summary import evidence, report

_MOST_PANELS = 12
_BINS = 60


def plot_evidence(idata: Any, *, ax: Axes | None = None) -> Axes:
    """The log evidence against the runs made, in a band of two standard errors."""
    ax, final = ax or _panels(1)[0], evidence(idata)
    calls, log, se = (idata.history[name].values for name in ("calls", "log_evidence", "log_se"))
    last = np.r_[np.diff(calls) > 0, True]  # the final estimate replaces the last round's rough one
    calls, log, se = calls[last], log[last], se[last]
    ax.fill_between(
        calls, log - 2 * se, log + 2 * se, alpha=0.25, lw=0, label="two standard errors"
    )
    ax.plot(calls, log, "o-", ms=4)
    ax.errorbar(calls[-1], final.log, 2 * final.log_se, color="C0", capsize=4)
    ax.axhline(final.log, color="0.4", ls=":", label=f"final: {final.log:.2f} ± {final.log_se:.2g}")
    reach = max(min(np.max(np.abs(log - final.log) + 2 * se), 4), 3 * final.log_se, 1e-3)
    ax.set(xlabel="runs", ylabel="log evidence", ylim=(final.log - reach, final.log + reach))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    _legend_above(ax)
    return ax


def plot_runs(
    idata: Any, var_names: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Where the runs fell, by round, over the posterior.

    `var_names` picks the two parameters, such as `["k[0]", "k[2]"]`. By default, the first two.
    """
    names = _chosen(idata, var_names)[:2]
    ax, draws, runs = ax or _panels(1)[0], components(idata, "posterior"), components(idata, "runs")
    shown = slice(None, None, len(runs[names[0]]) // 1500 + 1)
    rounds = idata.run_stats["round"].values[shown]
    failed = idata.run_stats["failed"].values[shown] > 0
    x = runs[names[0]][shown]
    if len(names) == 1:
        y = rounds
        ax.set(xlabel=names[0], ylabel="round")
        counts, edges = np.histogram(draws[names[0]], _BINS)
        heights = counts / counts.max() * max(rounds.max(), 1)
        ax.stairs(heights, edges, fill=True, color="0.8", label="posterior")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    else:
        y = runs[names[1]][shown]
        ax.set(xlabel=names[0], ylabel=names[1])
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
    _legend_above(ax)
    return ax


def plot_predictions(idata: Any, *, ax: Axes | None = None) -> Axes:
    """The log-likelihood that the surrogate predicted for each run, against what the run gave.

    Both are measured down from the best run, on a scale that is logarithmic below -1.
    """
    if not _has_predictions(idata):
        raise SettingError(f"This {report(idata).method} result holds no predictions to plot.")
    names = ("log_likelihood", "predicted", "predicted_sd", "round")
    table = np.array([idata.run_stats[name].values for name in names])
    actual, predicted, sd, rounds = table[:, np.isfinite(table).all(axis=0)]
    best, ax = idata.run_stats["log_likelihood"].values.max(), ax or _panels(1)[0]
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
    _legend_above(ax)
    return ax


def plot_update(idata: Any, var_names: Sequence[str] | None = None, *, axes: Any = None) -> Array:
    """The prior against the posterior, in a panel for each parameter."""
    names = _chosen(idata, var_names)
    groups = {"posterior": components(idata, "posterior")}
    if hasattr(idata, "prior"):
        groups["prior"] = components(idata, "prior")
    return _overlay(groups, names, axes)


def plot_methods(
    results: Mapping[str, Any], var_names: Sequence[str] | None = None, *, axes: Any = None
) -> Array:
    """The posteriors of one model by several methods, in a panel for each parameter."""
    names = _chosen(next(iter(results.values())), var_names)
    groups = {
        f"{name}, {report(r).calls:,} runs": components(r, "posterior")
        for name, r in results.items()
    }
    return _overlay(groups, names, axes)


def summary_page(results: Mapping[str, Any]) -> Figure:
    """The first result in full, and the posteriors of all of them together."""
    first = next(iter(results.values()))
    names, cost = _chosen(first, None), report(first)
    rows = math.ceil(len(names) / 4)
    figure = Figure((13, 4.2 + 2.6 * rows), layout="constrained")
    figure.suptitle(str(cost).splitlines()[0], color="k" if cost.converged else "C3")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(4, 2.6 * rows))[:, 0]
    plots: list[Any] = [plot_runs, plot_evidence] + [plot_predictions] * _has_predictions(first)
    for plot, ax in zip(plots, top.subplots(1, len(plots))):
        plot(first, ax=ax)
    axes = [bottom.add_subplot(rows, min(len(names), 4), i + 1) for i in range(len(names))]
    if len(results) > 1:
        plot_methods(results, axes=axes)
    else:
        plot_update(first, axes=axes)
    return figure


def _overlay(groups: dict[str, dict[str, Array]], names: list[str], axes: Any) -> Array:
    axes = _panels(len(names)) if axes is None else np.ravel(axes)
    if len(axes) < len(names):
        raise SettingError(f"{len(names)} parameters need as many axes, not {len(axes)}.")
    for ax, name in zip(axes, names):
        ends = {label: np.quantile(group[name], [0.001, 0.999]) for label, group in groups.items()}
        low, high = np.array([e for label, e in ends.items() if label != "prior"]).T
        low, high, width = low.min(), high.max(), high.max() - low.min()
        if "prior" in groups:  # as much of it as leaves the posterior legible
            least, most = np.quantile(groups["prior"][name], [0.01, 0.99])
            low, high = np.clip(least, low - 3 * width, low), np.clip(most, high, high + 3 * width)
        for label, group in groups.items():
            if label == "prior":
                steps = _density(group[name], _BINS // 3, low, high)
                ax.stairs(*steps, label=label, fill=True, color="0.8", zorder=0)
            else:
                ax.stairs(*_density(group[name], _BINS * 2 // 3, *ends[label]), label=label, lw=1.5)
        ax.set(xlabel=name, yticks=[], ymargin=0.1 + 0.16 * len(groups))
        ax.xaxis.set_major_locator(MaxNLocator(5))
    axes[0].set_ylabel("density")
    axes[0].legend(loc="upper right", fontsize="small")
    return axes


def _density(values: Array, bins: int, low: float, high: float) -> tuple[Array, Array]:
    """Heights and edges. Values beyond the ends count too, so that the scales are comparable."""
    counts, edges = np.histogram(values, bins, (low, high))
    return counts / len(values) / np.diff(edges), edges


def _legend_above(ax: Axes) -> None:
    style: Any = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "columnspacing": 1}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, **style)


def _panels(count: int) -> Array:
    columns = min(count, 4)
    rows = math.ceil(count / columns)
    size = (5.5, 4) if count == 1 else (max(3.2 * columns, 8), 3 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])


def _chosen(idata: Any, var_names: Sequence[str] | str | None) -> list[str]:
    """Components by their own names, or all those of a site by the site's."""
    names = list(components(idata, "posterior"))
    if var_names is None:
        return names[:_MOST_PANELS]
    chosen = []
    for wanted in [var_names] if isinstance(var_names, str) else var_names:
        if not (found := [name for name in names if wanted in (name, name.partition("[")[0])]):
            raise SettingError(f"{wanted!r} is not among the parameters {names[:30]}.")
        chosen += found
    return chosen


def _has_predictions(idata: Any) -> bool:
    stats = idata.run_stats
    return bool(np.isfinite(stats["predicted"].values + stats["log_likelihood"].values).any())
