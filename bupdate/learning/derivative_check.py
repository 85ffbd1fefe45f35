"""Holding a simulator's derivatives to its outputs.

Two runs of the first design lie close together, and the change between them must be what the mean
of their Jacobians foresees. If it is not, each argument is moved by itself, to find the culprit.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.errors import ModelError
from bupdate.core.numerics import TINY
from bupdate.core.points import Array, Asking, Points
from bupdate.core.purposes import Reason
from bupdate.learning.chain_rule import by_inputs
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.task import Task

_STEP, _PROBE = 0.02, 0.15  # in each coordinate. A probe is longer, so that noise does not pass
_SUSPECT, _WRONG = 0.03, 0.25  # for a fault. Relative errors
_JUMP = 0.4  # of an output's range in the design: over a step, that is noise or a discontinuity
_DIGITS = 1e-3  # of an output, within which rounding may be to blame
_PROBES, _TRIES, _SAMPLES, _MOST_BLOCKS = 3, 3, 16, 128


class Agreement(NamedTuple):
    """Of each output, between two runs."""

    actual: Array
    foreseen: Array
    usual: Array
    """The size of the change, over steps in all directions."""
    bend: Array
    """What the change of slope could explain."""

    def errors(self, lenience: float) -> Array:
        excess = np.abs(self.actual - self.foreseen) - lenience * self.bend
        return excess.clip(0) / (np.maximum(self.usual, np.abs(self.actual)) + TINY)


def gives_derivatives(problem: Problem) -> bool:
    varying = [site.first.simulator for site in problem.call_sites if site.inputs.size]
    return bool(varying) and all(simulator._derivatives for simulator in varying)


def with_twin(task: Task, problem: Marked, design: Array) -> Array:
    """Led by a close neighbour of its first point, in the place of its last."""
    if not gives_derivatives(problem) or len(design) < 2:
        return design
    return np.r_[_beside(design[:1], _STEP, task.rng), design[:-1]]


def checked(task: Task, problem: Marked) -> Asking[None]:
    """Raise if a derivative is wrong."""
    for attempt in range(_TRIES + 1 if gives_derivatives(problem) else 0):
        runs = _with_derivatives(task, problem)
        if pair := _twins(runs):
            found = _compared(task, problem, pair, _STEP)
            smooth = (np.abs(found.actual) < _JUMP * np.ptp(runs.outputs, axis=0)) | (len(runs) < 4)
            if ((found.errors(1) > _SUSPECT) & smooth).any() and task.runs.affordable:
                yield from _blame(task, problem, pair[:1], smooth)
            return
        if not len(runs) or attempt == _TRIES or not task.runs.affordable:
            return
        yield _beside(runs.u[[-1 - attempt % len(runs)]], _STEP, task.rng)


def inexactness(task: Task, problem: Marked) -> float:
    """Return their mean relative error in that check, or infinity if they could not be checked."""
    if not (gives_derivatives(problem) and (pair := _twins(_with_derivatives(task, problem)))):
        return np.inf
    found = _compared(task, problem, pair, _STEP)
    ranges = np.maximum(found.usual, np.abs(found.actual)) / _STEP
    varies = np.minimum(ranges / (_DIGITS * np.abs(pair.outputs[0]) + TINY), 1) ** 2
    return float(np.average(found.errors(0.1), weights=varies + TINY))


def _with_derivatives(task: Task, problem: Marked) -> Points:
    """Return the runs of the first design that gave any."""
    runs = problem.whole(task.runs.table.points[task.runs.table.made_for(Reason.DESIGN)])
    given = [by_inputs(problem, task.runs, runs[[i]]) is not None for i in range(len(runs))]
    return runs[np.array(given, bool)]


def _twins(runs: Points) -> Points:
    """Return the latest two that lie a step apart, or none."""
    gaps = cdist(runs.u, runs.u, "chebyshev")
    return runs[np.argwhere((gaps > _STEP / 2) & (gaps < 2 * _STEP))[-1:].ravel()]


def _beside(u: Array, step: Array | float, rng: np.random.Generator) -> Array:
    return u + step * rng.choice([-1.0, 1.0], u.shape)


def _compared(task: Task, problem: Marked, pair: Points, step: Array | float) -> Agreement:
    others = _beside(np.repeat(pair.u[:1], _SAMPLES, axis=0), step, np.random.default_rng(0))
    x = np.hstack(problem.inputs(np.r_[pair.u, others]))
    both = [by_inputs(problem, task.runs, pair[[i]]) for i in (0, 1)]
    first, second = (np.nan_to_num(x[1:] - x[0]) @ np.transpose(own) for own in both)  # type: ignore[arg-type]
    usual = np.sqrt(np.mean(first[1:] ** 2, axis=0)) + 1e-12 * np.abs(pair.outputs).max()
    actual = pair.outputs[1] - pair.outputs[0]
    return Agreement(actual, (first[0] + second[0]) / 2, usual, np.abs(second[0] - first[0]) / 2)


def _blame(task: Task, problem: Marked, base: Points, smooth: Array) -> Asking[None]:
    moves = [(name, _PROBE * mask) for name, mask in _coordinates_of_arguments(problem, base.u)]
    rng = np.random.default_rng(0)  # so that a later start finds the same probes among its runs
    counts = [1 if np.count_nonzero(step) == 1 else _PROBES for _, step in moves]
    probes = [_beside(base.u.repeat(n, axis=0), step, rng) for n, (_, step) in zip(counts, moves)]
    every = np.unique(np.vstack(probes), axis=0)
    is_new = cdist(every, task.runs.table.points.u, "chebyshev").min(axis=1) >= _PROBE / 3
    if is_new.any():
        yield every[is_new]
    runs = problem.whole(task.runs.table.points)
    for (argument, step), u in zip(moves, probes):
        gaps = cdist(u, runs.u, "chebyshev")
        made = [runs[[row]] for row in gaps.argmin(axis=1)[gaps.min(axis=1) < _PROBE / 3]]
        made = [run for run in made if by_inputs(problem, task.runs, run) is not None]
        if len(made) < min(len(u), 2):
            continue
        found = [_compared(task, problem, base + run, step) for run in made]
        misses = np.array([np.abs(own.actual - own.foreseen) for own in found])
        clear = smooth & (misses > _DIGITS * np.abs(base.outputs[0]))
        errors = np.array([own.errors(1) for own in found]) * clear
        if (usual := np.median(errors, axis=0)).max() > _WRONG:
            worst = int(usual.argmax())
            raise _wrong(problem, argument, worst, found[errors[:, worst].argmax()])


def _coordinates_of_arguments(problem: Marked, u: Array) -> Iterator[tuple[str, Array]]:
    """For each name, the (d,) coordinates that move it, and if possible no other."""
    blocks = np.array_split(np.arange(problem.dim), min(problem.dim, _MOST_BLOCKS))
    masks = np.array([np.isin(np.arange(problem.dim), block) for block in blocks])
    if problem.dim > _MOST_BLOCKS:
        columns = problem.plan.coordinates.columns.values()
        masks = np.array([np.isin(np.arange(problem.dim), np.r_[own]) for own in columns])
    moved: dict[str, Array] = {}
    for site, x in zip(problem.call_sites, problem.inputs(np.r_[u, u + _PROBE * masks])):
        for name, where in site.inputs.columns.items():
            changes = ~np.isclose(x[1:, where], x[0, where], 1e-10, 0).all(axis=1)
            moved[name] = moved.get(name, False) | changes
    shared = np.sum([*moved.values()], axis=0) > 1
    for name, own in moved.items():
        alone = own & ~shared
        others = [repr(k) for k, v in moved.items() if k != name and (v & own).any()]
        if own.any():
            label = " or ".join([repr(name), *([] if alone.any() else others)])
            yield label, masks[alone if alone.any() else own].max(axis=0)


def _wrong(problem: Marked, argument: str, column: int, found: Agreement) -> ModelError:
    site = next(own for own in problem.call_sites if column < own.columns.stop)
    places = problem.responses(np.arange(len(found.actual))[None])
    name, where = next(
        (k, np.argwhere(v[0] == column)) for k, v in places.items() if (v == column).any()
    )
    index = f"[{', '.join(map(str, where[0]))}]" if where.size else ""
    actual, foreseen = found.actual[column], found.foreseen[column]
    hint = "Look for a missing factor of the chain rule, other units, or a transpose."
    if abs(actual + foreseen) < _WRONG * abs(actual):
        hint = "Its sign seems to be wrong."
    return ModelError(
        f"Simulator {site.first.simulator.name!r} gives a wrong derivative of output "
        f"{name}{index} by {argument}. Over a small step that output changed by {actual:.3g}, and "
        f"the derivatives foresaw {foreseen:.3g}. {hint} They must be by the argument as the "
        "simulator gets it."
    )
