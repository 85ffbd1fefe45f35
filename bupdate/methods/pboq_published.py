"""PBOQ with the settings and stopping rules of Kitahara, Dang and Beer (2023), section 3.4."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri
from scipy.stats import qmc

from bupdate.methods.base import Solution, Task
from bupdate.methods.belief import Belief
from bupdate.methods.check import Check
from bupdate.methods.finish import Verdict
from bupdate.methods.learning import refuse_many_inputs
from bupdate.methods.pboq import PBOQ, conclude, run_and_check, survey_of
from bupdate.points import Array, Asking, Points
from bupdate.sampling.asking import answer
from bupdate.sampling.bus import bus_limit_state
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.subset import Level, descend, next_threshold
from bupdate.surrogate.batches import weighted_k_means
from bupdate.surrogate.botorch import expected_improvement, fit_single_task
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.learning import upvc
from bupdate.surrogate.likelihood import Frame, LikelihoodSurrogate, Squash

_CANDIDATES = 100_000  # N_1
_SAMPLES = 10_000  # N_2
_IMPROVEMENT = 0.01  # epsilon_1


@dataclass(frozen=True, kw_only=True)
class PublishedPBOQ(PBOQ):
    """Made by `PBOQ.published()`. Its `tolerance` is the paper's epsilon_2."""

    def _solve(self, task: Task) -> Asking[Solution]:
        dim = task.problem.dim
        refuse_many_inputs(self._name, dim)
        task.problem.to_physical(task.problem.first.u)  # refuse now if draws would cost runs
        design = ndtri(qmc.LatinHypercube(dim, rng=task.rng).random((self.initial or 10) - 1))
        belief = _fit(task.problem.first + (yield design))  # steps 1.2 and 1.3
        belief, check = yield from _optimise(task, belief)
        belief, check = yield from _integrate(task, belief, check, self.tolerance)
        # The paper's rules say when to stop. Whether that is convergence is judged by ours.
        error = survey_of(task, belief).error * check.surprise
        return conclude(task, belief, Verdict(error, check, error < 0.1 and check.passes(0.1)))


def _optimise(task: Task, belief: Belief) -> Asking[tuple[Belief, Check]]:
    candidates = task.rng.standard_normal((_CANDIDATES, task.problem.dim))  # step 1.1
    check, successes = Check(), 0
    while task.driver.affordable:
        improvement = expected_improvement(belief.surrogate, candidates)
        improvement *= ndtr(belief.margin(candidates))
        spread = np.ptp(belief.runs.log_likelihood[np.isfinite(belief.runs.log_likelihood)])
        small = improvement.max() <= _IMPROVEMENT * spread + 1e-6  # (25)
        successes = successes + 1 if small else 0
        if successes == 2:
            break
        belief, check = yield from _enrich(task, belief, check, candidates, improvement)  # step 1.5
    return belief, check


def _integrate(
    task: Task, belief: Belief, check: Check, tolerance: float
) -> Asking[tuple[Belief, Check]]:
    def predict(augmented: Array) -> Points:
        return Points.of(augmented, belief.log_likelihood(augmented[:, 1:]))

    level = Level(predict(task.rng.standard_normal((_SAMPLES, 1 + task.problem.dim))))  # step 2.1
    while task.driver.affordable:
        augmented = level.points.u
        level = replace(level, points=predict(augmented))
        threshold = max(next_threshold(bus_limit_state(level.points)), -belief.top)  # step 2.4
        mean, sd = belief.surrogate.latent(augmented[:, 1:])
        g = log_ndtr(augmented[:, 0]) - belief.top - mean - threshold
        possible = np.isfinite(level.points.log_likelihood)
        weights = upvc(g, sd) * possible
        if weights.mean() > tolerance * (ndtr(-g / sd) * possible).mean():  # (36), (37), (39)
            belief, check = yield from _enrich(task, belief, check, augmented, weights)  # step 2.7
        elif threshold == -belief.top or not threshold < level.threshold:
            break
        else:
            level = answer(descend(level, threshold, _SAMPLES, bus_limit_state, task.rng), predict)
    return belief, check


def _enrich(
    task: Task, belief: Belief, check: Check, points: Array, weights: Array
) -> Asking[tuple[Belief, Check]]:
    heavy = np.argsort(-weights)[:_SAMPLES]
    clusters = weighted_k_means(points[heavy], weights[heavy] + 1e-300, task.batch_size, task.rng)
    batch = clusters.cluster_centers_[:, -task.problem.dim :]
    fresh, check = yield from run_and_check(task, belief, check, batch)
    return _fit(belief.runs + fresh, belief), check


def _fit(runs: Points, previous: Belief | None = None) -> Belief:
    possible, dim = np.isfinite(runs.log_likelihood), runs.u.shape[1]
    if not possible.any():
        raise zero_likelihood(len(runs))
    shift = Squash(runs.log_likelihood.max(), knee=1, power=1)
    values = shift(runs.log_likelihood[possible])
    kriging = fit_single_task(
        runs.u[possible], values, previous.surrogate.kriging if previous else None
    )
    surrogate = LikelihoodSurrogate(kriging, shift, Frame.plain(np.zeros(dim, bool)))
    return Belief(runs, surrogate, Feasibility.fit(runs.u, possible))
