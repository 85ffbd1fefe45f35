"""Moving runs off the samples of a posterior in many dimensions, where no member's own is drawn."""

import numpy as np

from bupdate.core.numerics import svd
from bupdate.core.points import Array
from bupdate.learning.derivative_check import gives_derivatives
from bupdate.learning.ensemble import Emulation
from bupdate.surrogate.gradient.enhanced import SHOWING_SLOPES
from bupdate.task import Task

_LONGEST_STEP = 3.0  # in sds of the prior, beyond all the runs so far
_NUDGE = 1e-3


def displaced(task: Task, emulation: Emulation, u: Array) -> Array:
    """Return the points to run in place of these.

    A poor linear model can point a hundred sds out, where a solver returns nonsense that would
    spoil every later fit. So they keep to a trust region.
    """
    problem = emulation.problem
    x, runs = problem.project(u), problem.project(task.runs.table.points.u)
    moved = x
    if problem.reduced is not problem and not gives_derivatives(problem):
        moved = x + _across(emulation.reduced, x, task.rng)
    moved = moved.clip(runs.min(axis=0) - _LONGEST_STEP, runs.max(axis=0) + _LONGEST_STEP)
    return np.where((moved == x).all(axis=1, keepdims=True), u, problem.complete(moved, task.rng))


def _across(emulation: Emulation, x: Array, rng: np.random.Generator) -> Array:
    """Return steps off the posterior, where it is thinnest.

    Runs that all fit the data show no slope there, and the evidence goes by that slope. Without
    these steps, the log evidence of a beam's field stayed 0.12 too high.
    """
    outputs = emulation.mean(x[-1] + _NUDGE * np.eye(x.shape[1] + 1, x.shape[1], -1))
    axes, sizes, _ = svd((outputs[1:] - outputs[0]) / _NUDGE * emulation.sensitivity)
    lengths = SHOWING_SLOPES * sizes / (sizes**2 + SHOWING_SLOPES**2)
    return (lengths * rng.standard_normal((len(x), len(sizes)))) @ axes.T
