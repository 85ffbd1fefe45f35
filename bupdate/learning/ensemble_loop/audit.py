"""Holding the final draws to the members of the ensemble.

The final sampler searches harder than the members' do. It can find a mode that the mean emulator
has by accident, far from any run. Without this audit, 2 of 8 pushover curves converged with such a
mode, and with a standard deviation that was up to 93% too large.

With other numbers of chains or draws than the default, a fresh sample of the same emulator is
returned, so that those numbers decide no runs.
"""

from dataclasses import replace

import numpy as np

from bupdate.core.numerics import bounded, ratio
from bupdate.core.points import Array
from bupdate.learning.ensemble_loop.assessment import Assessment
from bupdate.learning.ensemble_loop.selecting import spread_over
from bupdate.learning.final_sampling import examining, sample_emulation
from bupdate.learning.findings import Finding
from bupdate.learning.goals.posterior_goal import Posteriors
from bupdate.learning.stopping import AnswerError, Leverage
from bupdate.sampling.weights import even
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task


def audited(task: Task, state: Assessment, tolerance: float) -> Assessment:
    """Add the final draws to a settled state, or unsettle it if the members dispute them.

    A draw is disputed if most members put it outside their posteriors.
    """
    answers, emulation = state.answers, state.ensemble.emulation
    if not (state.settled and isinstance(answers, Posteriors) and emulation.calls):
        return state
    if task.problem.looped:  # it would be executed for every member at every draw
        return state
    draws = sample_emulation(examining(task), emulation, state.hint)
    u = draws.points.u
    log_densities = bounded(state.ensemble.log_likelihoods(u)) - answers.log_evidences[:, None]
    below_mean = log_densities[0] - np.median(log_densities[1:], axis=0)
    disputed = below_mean > relevant_depth(task.problem.dim)
    parts = effect_of(disputed, np.c_[u, emulation.physical(u)])
    if parts.combined < tolerance:
        return replace(state, draws=draws)
    return replace(
        state,
        answers=replace(answers, parts=parts, error=parts.combined),
        error=parts.combined,
        settled=False,
        obstacle=Finding.FAR_DRAWS,
        hiding_places=spread_over(task, state, u[disputed]),
    )


def effect_of(disputed: Array, values: Array) -> AnswerError:
    """Return how far the answer would move, if the disputed rows of (n, D) values were left out."""
    if disputed.all():
        return AnswerError.unknown()
    every, rest = (Leverage.of(values, weights) for weights in (even(len(values)), 1.0 - disputed))
    mean, sd = ratio(every.mean - rest.mean, every.sd), ratio(every.sd - rest.sd, every.sd)
    return AnswerError(float(disputed.mean()), float(np.abs(mean).max()), float(np.abs(sd).max()))
