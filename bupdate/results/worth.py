"""Which reading to take next, from draws alone.

Each draw gives a simulated reading. The variance that a reading would remove, on average, is then
the part of the target that can be predicted from it (Strong, Oakley, Brennan and Breeze 2015).
Broken lines in each reading choose the order, and nearest neighbours add what they do jointly.
"""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bupdate.core.errors import ConvergenceWarning, SettingError
from bupdate.core.numerics import leading
from bupdate.core.points import Array
from bupdate.results.inference_data import components, drawn_group, scalars, variables
from bupdate.results.smoothing import batch_error, bends
from bupdate.results.summary import report

_KNOTS, _MOST_BENT = 12, 400  # and the readings that keep their bends for the joint fit
_CHANCE = 4  # times the gain that bends would have by chance, for them to count
_MOST_TARGETS, _MOST_DRAWS = 100, 8000
_JOINT_ROWS, _NEIGHBOURS, _QUERIES = 10, (6, 25, 100), 3000
_UNSURE = 0.035  # in a share


class _Chosen(NamedTuple):
    order: list[int]
    shares: list[float]
    residuals: list[Array]
    """Of the targets, after each of the first few."""


def data_worth(idata: Any, noise: Mapping[str, Any], target: str | None = None) -> pd.DataFrame:
    """What each possible reading would teach. It takes no run.

    Args:
        idata: A result of `update` or `predict`.
        noise: The sites that could be read, each with its noise sd: one, or one for each entry.
        target: The site that matters. By default, the mean over the parameters.

    Returns:
        A row for each entry of those sites, in the order in which to add them. `alone` is the
        expected share of the target's variance that the reading would remove, and `together` is
        that of the rows so far.

    Warns:
        ConvergenceWarning: The draws are too few to tell, or their result had not converged.
    """
    names, values, sds = _candidates(idata, noise)
    targets = components(idata, drawn_group(idata)) if target is None else _entries(idata, target)
    goal = np.column_stack([*targets.values()])
    rows = np.flatnonzero(np.isfinite(np.c_[values, goal]).all(axis=1))
    rows = rows[:: len(rows) // (_MOST_DRAWS + 1) + 1]
    if len(rows) < _KNOTS or not (varies := np.ptp(goal[rows], axis=0) > 0).any():
        raise SettingError(
            f"The target does not vary, over the {len(rows)} draws that have values."
        )
    values, goal = values[rows], goal[rows][:, varies]
    errors = np.random.default_rng(0).standard_normal(values.shape) * sds
    readings = np.stack([values + errors, values - errors], axis=1).reshape(-1, len(names))
    draw = np.repeat(np.unique(np.c_[goal, values], axis=0, return_inverse=True)[1], 2)
    goal = np.repeat(_standardised(goal), 2, axis=0)
    bases = [_useful(bends(reading, _KNOTS), goal, draw.max() + 1) for reading in readings.T]
    alone = np.array([_share(goal - own @ (own.T @ goal), own.shape[1], draw) for own in bases])
    chosen = _greedily(bases, goal, draw, int(alone.argmax()))
    together, unsure = np.array(chosen.shares), 0.0
    for row, rest in enumerate(chosen.residuals):
        gains = _joint_gains(readings[:, chosen.order[: row + 1]], rest, draw) if row else [0, 0]
        together[row] += gains[0]
        terms = (rest**2 - (1 - chosen.shares[row]) * goal**2).sum(axis=1)
        unsure = max(unsure, float(batch_error(terms)), (gains[0] - gains[1]) / 2)
    _warn(idata, max(unsure, 0.5 / np.sqrt(draw.max() + 1)), len(rows))
    together = np.maximum.accumulate(np.maximum(together, alone[chosen.order])).clip(0, 1)
    index = pd.Index(np.array(names)[chosen.order], name="reading")
    return pd.DataFrame({"alone": alone[chosen.order].clip(0, 1), "together": together}, index)


def _entries(idata: Any, name: str) -> dict[str, Array]:
    sites = variables(idata)
    found = scalars(sites[site], 2) if (site := str(name).partition("[")[0]) in sites else {}
    if not (found := {entry: x for entry, x in found.items() if name in (entry, site)}):
        raise SettingError(
            f"{name!r} is not among the sites {list(sites)}. Record it with pyro.deterministic."
        )
    return found


def _candidates(idata: Any, noise: Mapping[str, Any]) -> tuple[list[str], Array, Array]:
    if not isinstance(noise, Mapping) or not noise:
        raise SettingError('Give the sites that could be read, with their noise: {"strain": 0.01}.')
    found, sds = dict[str, Array](), dict[str, float]()
    for site, given in noise.items():
        found |= (entries := _entries(idata, site))
        shape = variables(idata)[site].shape[2:] if site in variables(idata) else ()
        try:
            each = np.broadcast_to(np.asarray(given, float), shape).ravel()
        except (TypeError, ValueError):
            each = np.array([np.nan])
        if not (np.isfinite(each) & (each >= 0)).all():
            raise SettingError(
                f"The noise of {site!r} must be a standard deviation, or one for each entry of its "
                f"shape {shape}, and not {given!r:.80}."
            )
        sds |= dict(zip(entries, each))
    return list(found), np.column_stack([*found.values()]), np.array([*sds.values()])


def _standardised(goal: Array) -> Array:
    """With a variance of 1 in all. A field is taken in its leading components."""
    goal = (goal - goal.mean(axis=0)) / goal.std(axis=0) / np.sqrt(goal.shape[1])
    if goal.shape[1] <= _MOST_TARGETS:
        return goal
    kept = goal @ leading(goal, _MOST_TARGETS)[1].T
    rest = np.random.default_rng(0).standard_normal(len(goal))
    return np.c_[kept, rest * np.sqrt(max(1 - kept.var(axis=0).sum(), 0))]


def _useful(basis: Array, goal: Array, draws: int) -> Array:
    """Without its bends, unless they explain more than chance would."""
    rest = goal - basis[:, :1] @ (basis[:, :1].T @ goal)
    chance = (basis.shape[1] - 1) / draws * (rest**2).sum()
    return basis if ((basis[:, 1:].T @ rest) ** 2).sum() > _CHANCE * chance else basis[:, :1]


def _share(rest: Array, terms: int, draw: Array) -> float:
    """That is explained, less what so many `terms` would explain by chance."""
    return float(1 - (rest**2).sum() / len(rest) / max(1 - terms / (draw.max() + 1), 0.1))


def _greedily(bases: list[Array], goal: Array, draw: Array, first: int) -> _Chosen:
    """Each in turn is the reading that adds the most to those before it."""
    sizes = [
        own.shape[1] if i < _MOST_BENT else min(own.shape[1], 1) for i, own in enumerate(bases)
    ]
    every = np.hstack([own[:, :size] for own, size in zip(bases, sizes)])
    blocks = dict(enumerate(np.split(np.arange(every.shape[1]), np.cumsum(sizes)[:-1])))
    gram, cross, left = every.T @ every, every.T @ goal, (goal**2).sum()
    chosen, used = _Chosen([], [], []), np.empty(0, int)

    def added(block: Array) -> tuple[float, Array]:
        """Its gain beyond chance, and the whitening of what is new in it."""
        sizes, axes = np.linalg.eigh(gram[np.ix_(block, block)])
        root = (axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])).T
        return ((root @ cross[block]) ** 2).sum() - len(root) * left / (draw.max() + 1), root

    while blocks:
        best = max(blocks, key=lambda i: added(blocks[i])[0]) if chosen.order else first
        root = added(block := blocks.pop(best))[1]
        along, explained = root @ gram[block], root @ cross[block]
        gram -= along.T @ along
        cross -= along.T @ explained
        left, used = left - (explained**2).sum(), np.r_[used, block]
        chosen.order.append(best)
        chosen.shares.append(1 - left / len(goal) / max(1 - len(used) / (draw.max() + 1), 0.1))
        if len(chosen.residuals) < _JOINT_ROWS:
            fit = np.linalg.lstsq(every[:, used], goal)[0]
            chosen.residuals.append(goal - every[:, used] @ fit)
    return chosen


def _joint_gains(readings: Array, rest: Array, draw: Array) -> list[float]:
    """The further share that the neighbours' residuals explain: all of them, and all but the
    nearest few. If those few matter, more draws would show more."""
    places = (readings - readings.mean(axis=0)) / (readings.std(axis=0) + 1e-300)
    rows = np.arange(len(places))[:: len(places) // _QUERIES + 1]
    near = KDTree(places).query(places[rows], min(_NEIGHBOURS[-1], len(places)))[1]
    others = draw[near] != draw[rows, None]
    means = [
        (others[:, None, :k] @ rest[near[:, :k]])[:, 0]
        / others[:, :k].sum(1, keepdims=True).clip(1)
        for k in _NEIGHBOURS
    ]
    terms, wanted = np.array(means).reshape(len(means), -1).T, rest[rows].ravel()
    fits = (own @ np.linalg.lstsq(own, wanted)[0] for own in (terms, terms[:, 1:]))
    return [float(fit @ fit) / len(rows) for fit in fits]


def _warn(idata: Any, unsure: float, draws: int) -> None:
    said = [] if report(idata).converged else ["This result has not converged."]
    if unsure > _UNSURE:
        said.append(
            f"These {draws:,} draws are too few to tell: a share may be off by {2 * unsure:.2f}. "
            "Ask for more, with draws=."
        )
    if said:
        warnings.warn(" ".join(said), ConvergenceWarning, stacklevel=3)
