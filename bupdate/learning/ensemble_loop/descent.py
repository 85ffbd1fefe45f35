"""Finding a needle by local steps, where an emulator of the whole prior closes in too slowly.

This is Gauss-Newton in a trust region, for any likelihood. Each round measures the slopes of the
outputs at the best run, and tries steps of several lengths with the slopes that it has. All of it
is read from the runs so far, so they may come in any order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Points
from bupdate.learning.emulator.emulation import OutputEmulation, input_count
from bupdate.learning.ensemble import Emulation
from bupdate.learning.loop import is_vast
from bupdate.model.marked import Marked
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_STEP = 0.002  # of a finite difference, which outputs of four digits still show
_BESIDE, _SPANNED = 1.5 * _STEP, _STEP / 3  # runs this near give slopes, if they spread this far
_RADII = np.geomspace(0.012, 1.2, 6)
_FLAT = 0.03  # of the usual slope, on a plateau
_SIDESTEPS = 4  # in each round, at least
_PATIENCE = 24  # runs, and two for each input, that the emulator has to itself
_IDLE_ROUNDS = 3  # without a far better fit
_MAPPING = 4  # runs for each input, around the fit that is found
_CENTRES = 8  # best runs for each parameter, among which slopes are looked for
_NUDGE, _MOST_ITERATIONS = 1e-6, 60  # for the optimiser, which makes no run


class Tangent(NamedTuple):
    """The outputs, as linear in those parameters that reach a simulator."""

    slopes: Array
    """(k, m)"""
    unknown: Array
    """(r, k) directions in which no run has shown them."""

    @classmethod
    def at(cls, centre: Points, runs: Points, reach: Array) -> Tangent:
        offsets = (runs.u - centre.u)[:, reach]
        near = np.linalg.norm(offsets, axis=1) < _BESIDE
        sizes, axes = np.linalg.eigh(offsets[near].T @ offsets[near])
        known = sizes > _SPANNED**2
        changes = offsets[near].T @ (runs.outputs[near] - centre.outputs)
        return cls(axes[:, known] / sizes[known] @ axes[:, known].T @ changes, axes[:, ~known].T)


def next_steps(task: Task, emulation: Emulation) -> Array:
    """The (q, d) points of the next round, or none once they no longer pay."""
    if not isinstance(emulation, OutputEmulation):
        return np.empty((0, task.problem.dim))
    runs, dim, inputs = task.runs.table.points, task.problem.dim, input_count(emulation.frames)
    runs, turn = emulation.problem.whole(runs), _PATIENCE + 2 * inputs
    if not (is_vast(inputs) and len(runs) >= turn and task.runs.affordable):
        return runs.u[:0]
    heights, depth = runs.log_likelihood + log_normal(runs.u), relevant_depth(dim)
    good = heights > heights.max() - depth
    if len(runs) - max(int(good.argmax()), turn) > _IDLE_ROUNDS * (inputs + len(_RADII)):
        return runs.u[:0]
    order = np.argsort(-heights)[: _CENTRES * dim]
    best, reach = runs[order[:1]], _reaching(emulation, runs.u[order[:1]])
    tangents = (Tangent.at(runs[[row]], runs, reach) for row in order)
    here, axes = next(tangents), np.eye(dim)[reach]
    signs = task.rng.choice([-1, 1], (len(here.unknown), 1))
    stencil = best.u + _STEP * signs * here.unknown @ axes
    if not (tangent := next((own for own in (here, *tangents) if not len(own.unknown)), None)):
        return stencil
    trials, gain = _trials(emulation.problem, best, axes.T @ tangent.slopes, reach)
    scaled = tangent.slopes * emulation.sensitivity[: 1 if emulation.basis else None]
    if gain < depth and (lacking := _MAPPING * inputs - good.sum()) > 0:
        return best.u + _laplace(scaled, max(lacking, task.batch_size), task.rng) @ axes
    strengths = np.linalg.norm(scaled, axis=1)
    if not len(flat := axes[strengths < _FLAT * np.quantile(strengths, 0.75)]) and gain < depth:
        return runs.u[:0]
    sidesteps = _sidesteps(best.u, flat, task.grown(1) - len(stencil) - len(trials), task.rng)
    return np.r_[stencil, task.rng.permutation(np.r_[trials, sidesteps])]


def _laplace(slopes: Array, size: int, rng: np.random.Generator) -> Array:
    """Offsets that cover the posterior, as the slopes foresee it, for the emulator to take over."""
    root = np.linalg.cholesky(slopes @ slopes.T + np.eye(len(slopes)))
    return np.linalg.solve(root.T, rng.standard_normal((len(slopes), size))).T


def _sidesteps(u: Array, flat: Array, room: int, rng: np.random.Generator) -> Array:
    """Small steps never leave a plateau, so its parameters are drawn anew, one at a time."""
    size = max(room, _SIDESTEPS) if len(flat) else 0
    which = np.resize(rng.permutation(flat), (size, u.shape[1]))
    return np.where(which, rng.standard_normal(which.shape), u)


def _trials(problem: Marked, best: Points, slopes: Array, reach: Array) -> tuple[Array, float]:
    """The best points of the linear model in ever larger boxes, and the most that it promises."""
    nudges = np.r_[np.zeros((1, problem.dim)), _NUDGE * np.eye(problem.dim)]

    def cost(point: Array) -> tuple[float, Array]:
        u = point + nudges
        outputs = best.outputs + (u - best.u) @ slopes
        values = -bounded(problem.log_likelihood(u, outputs)) - log_normal(u)
        return values[0], (values[1:] - values[0]) / _NUDGE

    found = [best.u[0]]
    for radius in _RADII:
        box = best.u.T + np.outer(np.where(reach, radius, _RADII[-1]), [-1, 1])
        options = {"maxfun": _MOST_ITERATIONS, "maxcor": 30}
        found.append(minimize(cost, found[-1], jac=True, bounds=box, options=options).x)
    moved = np.abs(np.diff(found, axis=0))[:, reach].max(axis=1) > _SPANNED
    return np.array(found)[1:][moved], cost(found[0])[0] - cost(found[-1])[0]


def _reaching(emulation: Emulation, u: Array) -> Array:
    """(d,) which parameters reach a simulator."""
    moved = emulation.coordinates(u + np.eye(u.shape[1])) - emulation.coordinates(u)
    return np.abs(moved).max(axis=1) > _NUDGE
