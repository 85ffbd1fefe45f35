"""Hamiltonian trajectories for a whole population at once (Neal 2011).

They follow a thin ridge or a funnel to its end, which random steps do not. A wrong gradient costs
only acceptance: the leapfrog rule is reversible and keeps volume under any force.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bupdate.core.points import Array

ACCEPTANCE = 0.8  # above the best for one chain, for a particle that stays is a copy that lasts
_STEP_RANGE = (-0.9, 0.3)  # of each particle's log step, so that some suit a ridge's thinnest part
_DURATION = 1.5  # in the longest sd: a quarter of a period, which forgets the start
_DIVERGED = 100.0  # in u; a trajectory that gets this far is given up


class Trajectories(NamedTuple):
    ends: Array
    """(n, d), and NaN where a trajectory diverged."""
    log_ratio: Array
    """(n,) the kinetic energy at the start, less that at the end."""


def trajectories(
    u: Array,
    force: Callable[[Array], Array],
    step: float,
    most_steps: int,
    rng: np.random.Generator,
) -> Trajectories:
    """From (n, d) points, under the `force`: the gradient of the log density.

    The mass matrix is the mean outer product of the forces. Each half of the population takes it
    from the other, for particles that tune their own moves close in and raise the evidence.
    """
    pull, half = force(u), len(u) // 2
    frames = [_frame(pull[half:]), _frame(pull[:half])]

    def turned(vectors: Array, transposed: bool) -> Array:
        first, second = (frame.T if transposed else frame for frame in frames)
        return np.concatenate([vectors[:half] @ first, vectors[half:] @ second])

    steps = step * np.exp(rng.uniform(*_STEP_RANGE, (len(u), 1)))
    longest = np.linalg.norm(np.linalg.solve(frames[0], (u - u.mean(axis=0)).T), 2) / len(u) ** 0.5
    first = rng.standard_normal(u.shape)
    momentum, lost = first + steps / 2 * turned(pull, False), np.zeros(len(u), bool)
    for _ in range(int(np.clip(np.ceil(_DURATION * longest / steps.mean()), 2, most_steps))):
        u = u + steps * turned(momentum, True)
        lost |= ~(np.abs(u) < _DIVERGED).all(axis=1)
        u[lost] = momentum[lost] = 0
        kick = steps * turned(force(u), False)
        momentum += kick
    last = momentum - kick / 2
    return Trajectories(np.where(lost[:, None], np.nan, u), (first**2 - last**2).sum(axis=1) / 2)


def _frame(forces: Array) -> Array:
    """A square root of the inverse mass matrix. No direction is taken to be much wider than u's."""
    size, dim = forces.shape
    stiffness, axes = np.linalg.eigh(forces.T @ forces / size)
    return axes / np.sqrt(stiffness.clip(0) + 0.1 + dim / size)
