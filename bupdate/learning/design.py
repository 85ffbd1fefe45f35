"""The runs that no acquisition function chooses: the first design, stored runs, and gap fillers."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from bupdate.core.numerics import rms
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.emulator.emulation import Frames, pooled
from bupdate.model.inversion import points_behind
from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.weights import thin
from bupdate.task import Task

Design = Callable[[int, int, np.random.Generator], Array]
"""Makes so many points, in so many dimensions."""

BALL_RADIUS = 5.0  # in u, which reaches a probability of 3e-7
LEAST_DESIGN = 7  # beside the inspection's run
_CENTRAL_SPREAD = 0.7  # of the prior's
_TRIES_A_SWAP = 20  # of two points' coordinates, after which a hypercube gets no more even
_COVERING_DRAWS = 400
_SPARE_DRAWS, _CHOICES = 20_000, 4  # of points to replace those ruled out; and how many for each
_MOST_DESIGNS = 8  # while most runs of each fail
_LEAST_POSSIBLE = 4  # runs with a likelihood above zero, to fit a first surrogate to
_MOST_IMPOSSIBLE = 40  # beyond the design, before the likelihood is said to be zero everywhere
_MOST_STORED = 100  # runs that a surrogate of the likelihood takes from a store at once


def first_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube that reaches into the prior's tails."""
    engine = qmc.LatinHypercube(dim, optimization="random-cd", rng=rng)
    # SciPy can take rounding for progress, and then spends a second on a handful of points.
    with suppress(AttributeError, KeyError):
        limits = engine.optimization_method.keywords
        limits["n_iters"] = min(limits["n_iters"], _TRIES_A_SWAP * dim * size**2 // 2)
    cube = engine.random(size)
    centres = (np.floor(cube * size) + 0.5) / size
    return (2 * (centres + (cube - centres) / 2) - 1) * design_reach(dim)


def central_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """For many inputs: orthogonal columns, which fix a linear trend best, near the prior's centre.

    The full spread would spend runs far out, where a trend cannot reach.
    """
    drawn = rng.standard_normal((size, dim))
    left, _, right = np.linalg.svd(drawn - drawn.mean(axis=0), full_matrices=False)
    return _CENTRAL_SPREAD * np.sqrt(max(size, dim)) * left @ right


def ball_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """For rare events: a Latin hypercube, stretched to fill a ball far into the tails."""
    cube = first_design(size, dim, rng)
    stretch = np.abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1) / np.abs(cube).max()
    return cube * BALL_RADIUS * stretch[:, None]


def likelihood_design_size(dim: int) -> int:
    """Enough for a trend with a square in each parameter."""
    return max(LEAST_DESIGN, 2 * dim + 3)


def design_reach(dim: int) -> float:
    """In standard deviations of the prior: farther where a few points can cover more."""
    return 1.7 + 1.2 / dim


def farthest(candidates: Array, taken: Array, size: int) -> Array:
    """The indices of candidates that fill the largest gaps between the points taken."""
    gaps, chosen = cdist(candidates, taken).min(axis=1), []
    for _ in range(size):
        chosen.append(best := int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(candidates, candidates[best, None])[:, 0])
    return np.array(chosen, int)


def allowed(task: Task, design: Array) -> Array:
    """With other points, as widely spread, in place of those that the model rules out."""
    if not (out := task.problem.ruled_out(design)).any():
        return design
    spare = task.rng.uniform(-1, 1, (_SPARE_DRAWS, design.shape[1])) * np.sqrt(3) * rms(design)
    spare = spare[~task.problem.ruled_out(spare)][: _CHOICES * out.sum()]
    taken = np.r_[task.problem.first.u, design[~out]]
    return (
        np.r_[design[~out], spare[farthest(spare, taken, out.sum())]]
        if len(spare) >= out.sum()
        else design
    )


def first_points(task: Task, size: int) -> Asking[Points]:
    """To learn the likelihood from: those known, a first design, and more if few are possible."""
    task.problem.to_physical(task.problem.first.u)  # refuse now if draws would cost runs
    runs, dim = with_stored_points(task, task.problem.first), task.problem.dim
    if len(runs) <= size:
        count = task.beside_inspection(size + 1 - len(runs))
        runs += yield allowed(task, first_design(count, dim, task.rng))
    while (possible := np.isfinite(runs.log_likelihood).sum()) < _LEAST_POSSIBLE:
        if not task.driver.affordable or (not possible and len(runs) > _MOST_IMPOSSIBLE + size):
            break
        more = 1.5 * task.rng.standard_normal((task.whole_batches(LEAST_DESIGN), dim))
        runs += yield allowed(task, more)
    if not possible:
        raise zero_likelihood(len(runs))
    return runs


def with_stored_points(task: Task, runs: Points) -> Points:
    """The runs, and the stored ones that can be placed among this model's parameters."""
    stored, problem = task.driver.stored(), task.problem
    if not isinstance(problem, Marked) or not any(len(known.inputs) for known in stored):
        return runs
    points = points_behind(
        problem,
        stored,
        task.rng,
        rounded=bool(task.driver.archive and task.driver.archive.has_imports),
    )
    task.driver.consider(points)
    return runs + points[thin(np.argsort(-points.log_likelihood), _MOST_STORED)]


def first_runs(
    task: Task, problem: Marked, frames: Frames, size: int | None, design: Design = first_design
) -> Asking[tuple[list[SimulatorRuns], Points]]:
    """To emulate from: each call site's runs after a first design, and the points that ran."""
    inputs = max([0, *(min(choices[0].dim, problem.dim) for choices in frames.values())])
    points, runs = problem.first, with_stored_runs(task, frames, problem.runs_of(problem.first))
    wanted = (size or max(LEAST_DESIGN, inputs + 2)) if frames else 0
    groups, sharing = [group for group in problem.groups if group[0] in frames], problem.sharing
    for _ in range(_MOST_DESIGNS):
        known = [pooled(runs, group) for group in groups]
        tried = min([wanted + 1, *(len(each.inputs) for each in known)])
        fewest = min([wanted + 1, *(each.successes for each in known)])
        if (tried > wanted and fewest > wanted // 2) or not task.driver.affordable:
            break
        count = task.beside_inspection(math.ceil((wanted + 1 - fewest) / sharing))
        if sharing > 1 and design is first_design:
            fresh = yield allowed(task, _covering(problem, frames, groups[0], count, task.rng))
        else:
            fresh = yield allowed(task, design(count, problem.dim, task.rng))
        points, runs = points + fresh, problem.runs_of(fresh, runs)
    return runs, points[np.isfinite(points.payload).min(axis=1)]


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


def with_stored_runs(task: Task, frames: Frames, runs: list[SimulatorRuns]) -> list[SimulatorRuns]:
    """The runs, after those in the store that this model's inputs could come near."""
    runs = list(runs)
    for i, stored in enumerate(task.driver.stored()):
        if i in frames and len(stored.inputs):
            near = frames[i][0].covers(stored.inputs)
            runs[i] = SimulatorRuns(stored.inputs[near], stored.outputs[near]) + runs[i]
    return runs
