"""Places where another mode could hide, although the members agree.

Fresh runs have checked the members' spread only where they were made, and a few dozen members
seldom pass through the data by chance. So two searches look beyond them before the stop. Among
many inputs no affordable runs could follow those up, and the report says so instead.
"""

from itertools import permutations

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.numerics import bounded
from bupdate.core.points import Array
from bupdate.core.purposes import Reason
from bupdate.learning.emulator.eligibility import marked
from bupdate.learning.ensemble import Emulation, Ensemble
from bupdate.learning.ensemble_loop.assessment import Assessment
from bupdate.learning.ensemble_loop.selecting import spread_over
from bupdate.learning.goals.goal import STEERING, Answers, Effort, Goal
from bupdate.learning.goals.members import sample_members
from bupdate.learning.loop import is_vast
from bupdate.learning.starting import Start, runs_from_the_prior
from bupdate.model.inversion import invert
from bupdate.sampling.weights import log_normal, normalised, resample
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_UNEXPLORED = 0.5  # in prior sds, from the nearest run
_FLANK_SCALES = np.geomspace(2, 200, 36)
"""Factors on the members' errors. A bump's top can be 200 times as high as a run on its flank."""
_FLANK_EFFORT = Effort(members=len(_FLANK_SCALES), particles=24)
_FLANK_RUNS = 8  # for a response that is rough everywhere never runs out of flanks
_LEAST_SHARE = 0.02  # of the posterior, or of those members' particles, that is worth a run
_RELABELLED_RUNS = 24
_UNSURE = 2.0  # a spread, in sds of the noise; with less, the members find a mode themselves
_RULED_OUT = 10.0  # a distance from the data, over the members' spread


def hiding_places(goal: Goal, state: Assessment) -> Array:
    """Return the points to run in such places, or none."""
    task, emulation = goal.task, state.ensemble.emulation
    posterior, places = state.answers.posterior, state.answers.u[:0]
    taken = goal.taken(emulation, places)
    if posterior is None or not emulation.calls or is_vast(min(taken.shape[1], task.problem.dim)):
        return places
    made = len(task.runs.table.made_for(Reason.OTHER_MODE))
    if made < _RELABELLED_RUNS:
        places = _relabelled(task, emulation, posterior, taken)
    if (
        emulation.members_overlap
        and made < _FLANK_RUNS
        and len(places) < task.batch_size
        and runs_from_the_prior(task) != 0
    ):
        flanks = _flanks(task, emulation, posterior.u, goal.taken(emulation, places))
        places = np.r_[places, spread_over(task, state, flanks) if len(flanks) else flanks]
    return places


def _relabelled(task: Task, emulation: Emulation, posterior: Answers, taken: Array) -> Array:
    """Return the best fit with pairs of inputs exchanged, where the emulator cannot rule that out.

    Parts of a model that play the same role can swap their labels. Without this, a sum of two
    exponentials with vague priors converged on one of its two equal modes.
    """
    problem, best = marked(task.problem), posterior.aim.focus.u[:1]
    sites = [i for i, site in enumerate(problem.call_sites) if site.inputs.size]
    x = np.hstack(problem.inputs(best))[0]
    if is_vast(len(x)) or not len(wanted := x[_exchanges(len(x))]):
        return best[:0]
    u = invert(problem, sites, wanted, np.repeat(best, len(wanted), axis=0))
    u = u[np.isclose(np.hstack(problem.inputs(u)), wanted, rtol=1e-3, atol=0).all(axis=1)]
    u = u[log_normal(u) > log_normal(best) + np.log(_LEAST_SHARE)]
    if not len(u := u[cdist(emulation.coordinates(u), taken).min(axis=1) > _UNEXPLORED / 5]):
        return u
    ensemble = Ensemble.draw(emulation, STEERING.members, 1.0, task.rng)
    spread = np.median(np.linalg.norm(bounded(ensemble.deviations(u)), axis=2), axis=0)
    offsets = bounded((emulation.mean(u) - emulation.mean(best)) * emulation.sensitivity)
    distance = np.linalg.norm(offsets, axis=1)
    return u[(spread > _UNSURE) & (distance < _RULED_OUT * spread)]


def _exchanges(size: int) -> Array:
    """Return every order of so many things that exchanges one or more pairs of them."""
    orders = np.array([*permutations(range(size))], int)[1:]  # the first changes nothing
    return orders[(np.take_along_axis(orders, orders, axis=1) == np.arange(size)).all(axis=1)]


def _flanks(task: Task, emulation: Emulation, known: Array, taken: Array) -> Array:
    """Sample where members with far larger errors fit the data, on unexplored ground.

    A run on the flank of a narrow feature leaves a small trace, of which a surrogate makes no
    more. Without this, the `hidden` benchmark is often wrong yet converged. The smaller the error
    that a place needs, the more samples it gets.
    """
    members = emulation.members(_FLANK_SCALES, task.rng)
    ensemble = Ensemble(emulation, len(_FLANK_SCALES), members)
    points = sample_members(
        task, ensemble, _FLANK_EFFORT, Start.of(task), until_parted=False
    ).points
    possible = np.isfinite(points.log_likelihood)
    u, scales = points.u[possible], np.resize(_FLANK_SCALES, len(points))[possible]
    there, usual = (bounded(emulation.log_likelihood(x)) + log_normal(x) for x in (u, known))
    ruled_out = there < np.median(usual) - 2 * relevant_depth(task.problem.dim)
    unexplored = cdist(emulation.coordinates(u), taken).min(axis=1) > _UNEXPLORED
    if (count := (hidden := ruled_out & unexplored).sum()) < _LEAST_SHARE * len(points):
        return known[:0]
    return u[hidden][resample(normalised(-2 * np.log(scales[hidden])), count, task.rng)]
