"""How much each of a simulator's outputs matters to an answer."""

import numpy as np

from bupdate.core.numerics import HUGE, bounded, is_jump
from bupdate.core.points import Array
from bupdate.learning.ensemble import Focus, Measure

MOST_NUDGES = 48  # a long history is probed a stretch at a time
_NUDGE = 0.1  # of an output's spread over the runs
_SLOPE_WEIGHT = 0.05  # beside the curvature, in how much an output matters
_LEAST_SPREAD = 0.01  # of the distance of its farther runs, for the others may stand together
_MOST_SPREAD = 5  # times an output's typical distance from the focus, for some runs blow up


def spread_of(y: Array, centre: Array) -> Array:
    middle, far = np.quantile(np.abs(y - centre), [0.5, 0.9], axis=0)
    typical = np.maximum(middle, _LEAST_SPREAD * far)
    spread = np.minimum(y.std(axis=0), np.where(typical > 0, _MOST_SPREAD * typical, np.inf))
    return np.where(spread > 1 / HUGE, spread, 0)


def sensitivity_to(measure: Measure, focus: Focus, columns: slice, scale: Array) -> Array:
    """(m,) about one over the change of each output that moves the log-likelihood by one half.

    Outputs that the likelihood ignores get zero.
    """
    blocks = np.array_split(np.arange(len(scale)), min(len(scale), MOST_NUDGES))
    steps = np.zeros((len(blocks), focus.outputs.shape[1]))
    for step, block in zip(steps, blocks):
        step[columns][block] = _NUDGE * scale[block]
    curvature = np.zeros(len(blocks))
    for point, output in zip(*focus):
        nudged = output + np.vstack([0 * output, steps, -steps])
        values = bounded(measure(np.tile(point, (len(nudged), 1)), nudged))
        up, down = (values[1:] - values[0]).reshape(2, -1)
        smooth = abs(up + down) + _SLOPE_WEIGHT * abs(up - down)
        curvature += np.where(is_jump(up) | is_jump(down), 1, smooth)  # a hard edge matters
    if not curvature.any():
        curvature += 1
    each = np.repeat(curvature / len(focus.u) / [*map(len, blocks)], [*map(len, blocks)])
    return np.sqrt(each) / np.where(scale > 0, _NUDGE * scale, np.inf)


def shortfall_of(measure: Measure, focus: Focus, columns: slice, y: Array) -> Array:
    """Return how far the measure falls below its best, given each of (n, m) outputs.

    Where the model cannot fit the data, it falls far within a small change of the outputs.
    """
    shortfalls = []
    for point, output in zip(*focus):
        outputs = np.tile(output, (len(y) + 1, 1))
        outputs[1:, columns] = y
        values = bounded(measure(np.tile(point, (len(outputs), 1)), outputs))[1:]
        shortfalls.append(values.max() - values)
    return np.min(shortfalls, axis=0)
