"""The separate modes of a posterior, from its draws."""

import numpy as np

from bupdate.core.points import Array

_LEAST_WEIGHT = 0.02
_VALLEY = 0.12  # of the lower peak's density; a curved ridge, seen from the side, dips far less
_LEAST_WINDOW, _WINDOWS = 30, 100  # draws over which a density is taken; and windows, at the most
_AXES = 3  # principal ones, beside the parameters' own
_MOST_MIXED = 200  # parameters in those axes


def mode_labels(draws: Array) -> Array:
    """(n,) for (n, d) draws, numbered from the heaviest. They are split along lines, in turn."""
    labels, waiting = np.zeros(len(draws), int), [np.arange(len(draws))]
    while waiting:
        rows = waiting.pop()
        if (beyond := _split(draws[rows], _LEAST_WEIGHT * len(draws))) is not None:
            labels[rows[beyond]] = labels.max() + 1
            waiting += [rows[beyond], rows[~beyond]]
    return np.argsort(np.argsort(-np.bincount(labels)))[labels]


def modes_note(draws: Array) -> tuple[str, ...]:
    weights = np.bincount(mode_labels(draws)) / len(draws)
    if len(weights) == 1:
        return ()
    return (
        f"The posterior has {len(weights)} separate modes, with weights of "
        f"{', '.join(f'{weight:.0%}' for weight in weights)}. Its mean lies between them, and is "
        "no answer: bupdate.identifiability gives each mode's.",
    )


def _split(draws: Array, least: float) -> Array | None:
    """Which lie beyond the deepest valley, if there is one."""
    varying = draws[:, (np.ptp(draws, axis=0) > 0) & np.isfinite(draws).all(axis=0)]
    if not varying.size:
        return None
    scores = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    some = scores[:, :_MOST_MIXED]
    lines = np.hstack([scores, some @ np.linalg.eigh(some.T @ some)[1][:, -_AXES:]]).T
    depth, place, line = min((*_valley(values, least), i) for i, values in enumerate(lines))
    return lines[line] > place if depth < _VALLEY else None


def _valley(values: Array, least: float) -> tuple[float, float]:
    """Its density over the lower peak's, and its place. A sampler's repeats count once."""
    ordered = np.unique(values)
    window = max(_LEAST_WINDOW, len(ordered) // _WINDOWS)
    side = int(least * len(ordered) / len(values))
    side = max(side, 2 * window)
    if len(ordered) <= 2 * side:
        return np.inf, 0.0
    widths = ordered[window:] - ordered[:-window]
    narrowest = np.maximum(np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1])
    depths = (narrowest / widths)[side - window // 2 : len(widths) - side + window // 2]
    start = side - window // 2 + int(depths.argmin())
    gap = start + int(np.diff(ordered[start : start + window + 1]).argmax())
    return float(depths.min()), float(ordered[gap : gap + 2].mean())
