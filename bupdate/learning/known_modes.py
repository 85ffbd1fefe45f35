"""Offering a sampler the modes that real runs have found."""

import numpy as np

from bupdate.core.numerics import bounded
from bupdate.core.points import Asking
from bupdate.learning.design import farthest
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.moves import Population, independent_move, rejuvenate
from bupdate.sampling.proposal import Coordinates, Proposal
from bupdate.sampling.weights import even
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_CENTRES = 6  # good runs, around which points are proposed
_JUMPS = 2
_MOST_PASSES = 4  # of refitting the proposal and moving, while the likelihood still rises
_SETTLED = 0.3  # a rise of the mean log-likelihood, in one pass
_MEMORY = 0.2  # of their last place, that particles may keep in such a pass


def with_known_modes(task: Task, population: Population) -> Asking[Population]:
    """Let tempered particles jump to the best runs, and settle there if that is where they belong.

    Tempering can lose a narrow mode. Without this, the members lost the best fit of the kinetics
    benchmark in half of its rounds, and so never agreed.
    """
    rng, runs, kernel = task.rng, task.runs.table.points, population.kernel
    depth, neighbours = relevant_depth(runs.u.shape[1]), 2 * runs.u.shape[1] + 2
    best = runs.u[runs.log_likelihood > runs.log_likelihood.max() - 2 * depth]
    if len(best) <= neighbours:
        return population
    points, beta, parts = population.points, population.beta, []
    for centre in best[farthest(best, points.u, _CENTRES)]:
        around = best[np.argsort(np.linalg.norm(best - centre, axis=1))[:neighbours]]
        parts.append(Mixture.fit(around, even(neighbours), rng))
    parts.append(Mixture.fit(points.u, even(len(points)), rng))
    jumping = Population.of(points, beta, Proposal(Coordinates(), (Mixture.of(parts),)), kernel)
    for _ in range(_JUMPS):
        jumping = yield from independent_move(jumping, rng)
    moved = jumping.points
    for _ in range(_MOST_PASSES):
        proposal = Proposal.fit(moved.u, even(len(moved)), kernel.centring, kernel.awkward, rng)
        start = Population.of(moved, beta, proposal, population.kernel)
        population = yield from rejuvenate(start, _MEMORY, rng)
        rise = bounded(population.points.log_likelihood) - bounded(points.log_likelihood)
        points = moved = population.points
        if beta * rise.mean() < _SETTLED:
            break
    return population
