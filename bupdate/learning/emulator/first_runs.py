"""The runs from which an emulator starts."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.points import Array, Asking
from bupdate.learning.derivative_check import checked, gives_derivatives, with_twin
from bupdate.learning.design import (
    LEAST_DESIGN,
    Design,
    allowed,
    ball_design,
    orthogonal_design,
    prior_draws,
)
from bupdate.learning.emulator.eligibility import in_subspace
from bupdate.learning.emulator.emulation import Frames
from bupdate.model.call_sites import SimulatorRuns, pooled
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.task import Task

_COVERING_DRAWS = 400
_MOST_DESIGNS = 8  # while most runs of each fail


def known_runs(table: Table, problem: Marked, frames: Frames) -> list[SimulatorRuns]:
    """Each call site's: the stored ones that this model's inputs could come near, and its own."""
    runs = problem.runs_of(table.points)
    for i, own in enumerate(runs):
        stored = table.stored.runs[i] if table.stored and i in frames else own[:0]
        runs[i] = (
            stored[frames[i][0].covers(stored.inputs)] if len(stored.inputs) else stored
        ) + own
    return runs


def first_runs(
    task: Task,
    problem: Marked,
    frames: Frames,
    size: int | None,
    design: Design,
    stored: bool = True,
) -> Asking[None]:
    """Run a first design, towards which the `stored` runs may count. A field has no `frames`."""
    inputs = max([0, *(min(choices[0].dim, problem.dim) for choices in frames.values())])
    groups, sharing = [group for group in problem.groups if group[0] in frames], problem.sharing
    if is_field := in_subspace(problem):
        inputs, sharing = task.batch_size - 3, 1
    if (is_field or (gives_derivatives(problem) and inputs > LEAST_DESIGN)) and design in (
        orthogonal_design,
        ball_design,
    ):
        design = prior_draws
    usual = LEAST_DESIGN if gives_derivatives(problem) else max(LEAST_DESIGN, inputs + 2)
    wanted = (size or usual) if frames or is_field else 0
    for _ in range(_MOST_DESIGNS):
        table = task.runs.table if stored else replace(task.runs.table, stored=None)
        if is_field:
            worked = [problem.worked(table.known.outputs)]
        else:
            runs = known_runs(table, problem, frames)
            worked = [problem.call_sites[g[0]].worked(pooled(runs, g).outputs) for g in groups]
        tried = min([wanted + 1, *map(len, worked)])
        fewest = min([wanted + 1, *(int(own.sum()) for own in worked)])
        if (tried > wanted and fewest > wanted // 2) or not task.runs.affordable:
            break
        count = task.beside_inspection(math.ceil((wanted + 1 - fewest) / sharing))
        if sharing > 1 and design is orthogonal_design:
            u = _covering(problem, frames, groups[0], count, task.rng)
        else:
            u = design(count, problem.dim, task.rng)
        yield with_twin(task, problem, allowed(task, u))
    yield from checked(task, problem)


def _covering(
    problem: Marked, frames: Frames, group: list[int], size: int, rng: np.random.Generator
) -> Array:
    """Points whose calls, taken together, come nearest to all the inputs that the prior gives."""
    u = rng.standard_normal((_COVERING_DRAWS, problem.dim))
    inputs = problem.inputs(u)
    x = np.stack([frames[i][0](inputs[i]) for i in group])
    targets = x[np.arange(len(u)) % len(group), np.arange(len(u))]
    reach, gaps, chosen = np.min([cdist(own, targets) for own in x], axis=0), np.inf, []
    for _ in range(size):
        chosen.append(best := np.square(np.minimum(gaps, reach)).mean(axis=1).argmin())
        gaps = np.minimum(gaps, reach[best])
    return u[chosen]
