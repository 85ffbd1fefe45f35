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
from bupdate.results.inference_data import components, drawn_group, opened, scalars, variables
from bupdate.results.smoothing import batch_error, bends
from bupdate.results.summary import report

_KNOTS, _MOST_KNOTS, _SHARP = 12, 60, 0.995  # and the share of signal, for which those are tried
_MOST_ORDERED, _MOST_WEIGHED = 400, 40  # readings in the joint fit; and rows chosen one by one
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
    names, values, sds = _candidates(idata := opened(idata), noise)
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
    signals = values.var(axis=0) / (values.var(axis=0) + sds**2 + 1e-300)
    bases = [_useful(x, signal, goal, draw.max() + 1) for x, signal in zip(readings.T, signals)]
    # Opposite errors cancel, so only a reading's signal can explain anything by chance.
    chances = signals / (draw.max() + 1)
    rests = (len(goal) - ((own.T @ goal) ** 2).sum() for own in bases)
    alone = np.array(
        [_share(r / len(goal), b.shape[1] * c) for r, b, c in zip(rests, bases, chances)]
    )
    chosen = _greedily(bases, goal, chances, np.argsort(-alone).tolist())
    together = np.array(chosen.shares)
    unsure = np.sqrt(np.mean((goal**2).sum(axis=1) ** 2) / (draw.max() + 1)) / 2  # by its kurtosis
    for row, rest in enumerate(chosen.residuals):
        gains = _joint_gains(readings[:, chosen.order[: row + 1]], rest, draw) if row else [0, 0]
        together[row] += gains[0]
        terms = (rest**2 - (1 - chosen.shares[row]) * goal**2).sum(axis=1)
        unsure = max(unsure, float(batch_error(terms)), (gains[0] - gains[1]) / 2)
    _warn(idata, unsure, len(rows))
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


def _useful(reading: Array, signal: float, goal: Array, draws: int) -> Array:
    """A straight line, or as many bends as explain more than chance would. A blurred reading can
    show only a few."""
    found = (basis := bends(reading, _KNOTS))[:, :1]
    for finer in (basis, *([bends(reading, _MOST_KNOTS)] if signal > _SHARP else [])):
        before, after = (len(goal) - ((own.T @ goal) ** 2).sum() for own in (found, finer))
        if before - after > _CHANCE * (finer.shape[1] - found.shape[1]) / draws * before:
            found = finer
    return found


def _share(left: float, chance: float) -> float:
    """That is explained, less what would be by `chance`."""
    return 1 - left / max(1 - chance, 0.1)


def _greedily(bases: list[Array], goal: Array, chances: Array, ranked: list[int]) -> _Chosen:
    """Each in turn adds the most to those before it. Far down, they are `ranked` by worth alone."""
    some = ranked[:: len(ranked) // _MOST_ORDERED + 1]
    every, sizes = np.hstack([bases[i] for i in some]), [bases[i].shape[1] for i in some]
    blocks = dict(zip(some, np.split(np.arange(every.shape[1]), np.cumsum(sizes)[:-1])))
    gram, cross, left = every.T @ every, every.T @ goal, (goal**2).sum()
    chosen, used, chance = _Chosen([], [], []), np.empty(0, int), 0.0

    def added(i: int) -> tuple[float, Array]:
        """Its gain beyond chance, and the whitening of what is new in it."""
        sizes, axes = np.linalg.eigh(gram[np.ix_(blocks[i], blocks[i])])
        root = (axes[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])).T
        return ((root @ cross[blocks[i]]) ** 2).sum() - len(root) * left * chances[i], root

    while blocks:
        is_weighed = 0 < len(chosen.order) < _MOST_WEIGHED
        best = max(blocks, key=lambda i: added(i)[0]) if is_weighed else next(iter(blocks))
        root, block = added(best)[1], blocks.pop(best)
        along, explained = root @ gram[block], root @ cross[block]
        gram -= along.T @ along
        cross -= along.T @ explained
        left, used = left - (explained**2).sum(), np.r_[used, block]
        chosen.order.append(best)
        chosen.shares.append(_share(left / len(goal), chance := chance + len(root) * chances[best]))
        if len(chosen.residuals) < _JOINT_ROWS:
            fit = np.linalg.lstsq(every[:, used], goal)[0]
            chosen.residuals.append(goal - every[:, used] @ fit)
    rest = [i for i in ranked if i not in some]
    return _Chosen(
        chosen.order + rest, chosen.shares + chosen.shares[-1:] * len(rest), chosen.residuals
    )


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
