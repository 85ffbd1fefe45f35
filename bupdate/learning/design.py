"""The runs that no acquisition function chooses: the first design, and gap fillers."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from bupdate.core.numerics import rms
from bupdate.core.points import Array
from bupdate.task import Task

Design = Callable[[int, int, np.random.Generator], Array]
"""Makes so many points, in so many dimensions."""

BALL_RADIUS = 5.0  # in u, which reaches a probability of 3e-7
LEAST_DESIGN = 7  # beside the inspection's run
_FUTILE_SWAPS = 100  # in a row, after which a hypercube is as even as it will get
_MOST_WORK = 10**8  # terms of discrepancies, for swaps gain little in many dimensions
_PROGRESS = 1 - 1e-6  # of its discrepancy, which rounding cannot explain
_SPARE_DRAWS, _CHOICES = 20_000, 4  # of points to replace those ruled out; and how many for each


def first_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube that reaches into the prior's tails."""
    cube = _evened(qmc.LatinHypercube(dim, rng=rng).random(size), rng)
    centres = (np.floor(cube * size) + 0.5) / size
    return (2 * (centres + (cube - centres) / 2) - 1) * design_reach(dim)


def _evened(cube: Array, rng: np.random.Generator) -> Array:
    """By swaps of two points' coordinates that lower the discrepancy. SciPy's own search takes
    rounding for progress, and can then spend a second on a handful of points."""
    (size, dim), least, futile = cube.shape, qmc.discrepancy(cube), 0
    for _ in range(_MOST_WORK // (size**2 * dim) if min(size, dim) > 1 else 0):
        other, rows, column = cube.copy(), rng.integers(size, size=2), rng.integers(dim)
        other[rows, column] = other[rows[::-1], column]
        if (found := qmc.discrepancy(other)) < _PROGRESS * least:
            cube, least, futile = other, found, 0
        if (futile := futile + 1) == _FUTILE_SWAPS:
            break
    return cube


def orthogonal_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube, turned so that its columns fix a linear trend best.

    With many inputs it keeps near the prior's centre, for a trend cannot reach far.
    """
    cube = first_design(size, dim, rng)
    left, _, right = np.linalg.svd(cube - cube.mean(axis=0) * (size > 1), full_matrices=False)
    return (0.45 + 1.25 / np.sqrt(dim)) * np.sqrt(max(size, dim)) * left @ right


def prior_draws(size: int, dim: int, rng: np.random.Generator) -> Array:
    """For a surrogate that needs fewer runs than it has inputs, and judges itself by them."""
    return rng.standard_normal((size, dim))


def ball_design(size: int, dim: int, rng: np.random.Generator) -> Array:
    """For rare events: a Latin hypercube, stretched to fill a ball far into the tails."""
    cube = first_design(size, dim, rng)
    stretch = np.abs(cube).max(axis=1) / np.linalg.norm(cube, axis=1) / np.abs(cube).max()
    return cube * BALL_RADIUS * stretch[:, None]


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
