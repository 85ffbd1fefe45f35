"""When a search for the best fit starts, and from which run.

The first starts once the members have failed to close in on the posterior, from the best run. So a
problem that the ensemble solves by itself pays nothing. Others start from good runs that lie away
from the fits found so far, for a search ends at the first fit that it meets.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from bupdate.core.points import Array
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.chain_rule import Jacobians
from bupdate.learning.derivative_check import gives_derivatives
from bupdate.learning.descent.linear_model import Objective
from bupdate.learning.descent.search import Runs, Search
from bupdate.learning.emulator.directions import MOST_DIRECTIONS
from bupdate.learning.emulator.eligibility import emulated_inputs, in_subspace
from bupdate.learning.ensemble import Measure
from bupdate.learning.loop import allowance
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_CLOSING_IN = 4
"""The power of the likelihood at which the members part should grow as the runs to this power, and
reach 1 within their `allowance`. On the demanding random families it grows faster."""
_PROMISING = (6.0, 6.0, 0.0, 0.0, 0.0)
"""For each search after the first: the depths of a posterior by which its start may lie below the
best fit. There are no more searches than these, unless a run far outdoes them all."""
_HOPE = 10.0  # times the gain that its next step promises, that a lesser search may yet make
_ELSEWHERE = 1.0  # in prior sds: how far it must start from the runs of earlier searches


def has_descended(table: Table) -> bool:
    return any(purpose.search for purpose in table.purposes)


def is_lost(task: Task) -> bool:
    """Say whether the members have parted too early in each of the last two rounds."""
    table = task.runs.table
    powers = {p.chosen_after: p.power for p in table.purposes if p.reason is not Reason.DESIGN}
    expected = (len(table.points) / allowance(emulated_inputs(task.problem))) ** _CLOSING_IN
    latest = np.array([*powers.values()][-2:])
    return len(latest) == 2 and bool((latest < min(expected, 1)).all())


class Proposal(NamedTuple):
    search: int
    reason: Reason
    u: Array


def next_runs(task: Task) -> list[Proposal]:
    """Return the runs that the searches want in this round. They take it for themselves."""
    problem = task.problem
    if not isinstance(problem, Marked) or in_subspace(problem) or problem.dim > MOST_DIRECTIONS:
        return []
    if not (has_descended(task.runs.table) or is_lost(task)):
        return []
    runs, rng = _runs(task, problem), task.rng
    searches = _on_record(runs)
    going = {number: search for number, search in searches.items() if _goes_on(search, searches)}
    if searches and not going:
        number, leader = max(searches.items(), key=lambda item: item[1].height)
        if len(u := leader.sidesteps(rng)):
            return [Proposal(number, Reason.SIDESTEP, u)]
    if not going:
        starts = enumerate(_starts(runs, [*searches.values()]), max(searches, default=0) + 1)
        going = {number: Search(runs, np.array([row])) for number, row in starts}
    steps = [Proposal(n, *part) for n, search in going.items() for part in search.next_steps(rng)]
    if not (steps := [step for step in steps if len(step.u)]):
        fits = {n: own for n, own in searches.items() if not _is_outdone(own, searches, own.height)}
        steps = [Proposal(n, Reason.LAPLACE, fit.laplace_draws(rng)) for n, fit in fits.items()]
    return [step for step in steps if len(step.u)]


def intended(task: Task, proposals: list[Proposal]) -> Array:
    """Return the points of some proposals, and put their purposes on record."""
    for search, reason, u in proposals:
        purpose = Purpose(reason, chosen_after=len(task.runs.table.points), search=search)
        task.runs.intend(u, [purpose] * len(u))
    return np.concatenate([each.u for each in proposals])[: None if task.grows else task.batch_size]


def _on_record(runs: Runs) -> dict[int, Search]:
    """Return the searches by number. Each started at the run beside its first difference."""
    numbers, searches = np.array([purpose.search for purpose in runs.purposes]), {}
    could_start = runs.worked & ~runs.made_for(Reason.DIFFERENCE)
    for number in np.unique(numbers[numbers > 0]).tolist():
        rows = np.flatnonzero(numbers == number)
        first = rows[runs.made_for(Reason.DIFFERENCE)[rows].argmax()]
        distances = np.where(could_start, np.linalg.norm(runs.offsets(first), axis=1), np.inf)
        searches[number] = Search(runs, np.r_[distances[: rows[0]].argmin(), rows])
    return searches


def _goes_on(search: Search, searches: dict[int, Search]) -> bool:
    if search.is_finished:
        return False
    gain = search.model.step(np.inf)[1] - search.height if search.model else np.inf
    return not _is_outdone(search, searches, search.height + _HOPE * gain)


def _is_outdone(search: Search, searches: dict[int, Search], hope: float) -> bool:
    """Say whether it has come to a better search's fit, or can hope for nothing near that."""
    depth = relevant_depth(len(search.point))
    return any(
        hope < other.height - depth or (other.model and other.model.explains(search.point[None])[0])
        for other in searches.values()
        if other.height > search.height and other.is_finished
    )


def _starts(runs: Runs, ended: list[Search]) -> list[int]:
    """Return the row of a run that far outdoes every search, or those of good runs elsewhere."""
    heights, depth = np.full(len(runs.u), -np.inf), relevant_depth(runs.u.shape[1])
    rows = runs.worked & ~runs.made_for(Reason.DIFFERENCE)
    heights[rows] = runs.objective(runs.u[rows], runs.outputs[rows])
    best = max((search.height for search in ended), default=-np.inf)
    if heights.max() > best + depth:
        return [int(heights.argmax())]

    def far_from(row: int) -> Array:
        return np.abs(runs.offsets(row)).max(axis=1) > _ELSEWHERE

    is_start = np.isfinite(heights) & ~runs.made_for(Reason.DESCENT)
    for search in ended:
        is_start &= far_from(search.rows[0]) & far_from(search.best)
        if search.model:
            is_start &= ~search.model.explains(runs.u)
    starts: list[int] = []
    has_mapped = runs.made_for(Reason.LAPLACE).any()
    for depths in _PROMISING[len(ended) - 1 :]:
        depths *= not has_mapped
        if not (is_start & (heights > best - depths * depth)).any():
            break
        starts.append(int(np.where(is_start, heights, -np.inf).argmax()))
        is_start &= far_from(starts[-1])
    return starts


def _runs(task: Task, problem: Marked) -> Runs:
    """Return the stored runs, and then the analysis's own."""
    table = task.runs.table
    points = table.known
    stored = len(points) - len(table.points)
    purposes = [p._replace(chosen_after=p.chosen_after + stored) for p in table.purposes]
    worked = problem.worked(points.outputs)
    outputs = np.where(worked[:, None], problem.filled(points.outputs), np.nan)
    measure: Measure = problem.log_likelihood
    weights = None
    if problem.long_output:
        basis = problem.long_output.basis(outputs[worked])
        measure, outputs = basis.log_likelihood, basis.encode(outputs)
        weights = basis.axes * basis.output.weights
    jacobians = Jacobians(problem, task.runs) if gives_derivatives(problem) else None

    def given(row: int) -> Array | None:
        jacobian = jacobians.at(points[[row]])[0] if jacobians else None
        return None if jacobian is None else (jacobian if weights is None else weights @ jacobian).T

    objective = Objective(measure, problem.reaching)
    return Runs(points.u, outputs, [Purpose()] * stored + purposes, objective, given)
