"""PBOQ with the settings and stopping rules of Kitahara, Dang and Beer (2023), section 3.4."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from bupdate.core.numerics import TINY
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.acquisition import upvc, values_of
from bupdate.learning.clustering import weighted_k_means
from bupdate.learning.emulator.eligibility import refuse_many_inputs
from bupdate.learning.likelihood.candidates import Candidates, find_candidates
from bupdate.learning.likelihood.first_points import known_points
from bupdate.learning.likelihood.learning_functions import BUSLimitState, log_expected_improvement
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.learning.loop import LearningSettings, Learnt
from bupdate.learning.validation import Validation
from bupdate.sampling.asking import answer
from bupdate.sampling.augmented import bus_limit_state
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.subset import Level, descend, next_threshold
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.likelihood import Frame, LikelihoodSurrogate, Squash
from bupdate.surrogate.posterior import marginals
from bupdate.surrogate.single_task import fit_single_task
from bupdate.task import Task

State = tuple[LearntLikelihood, Validation]

_CANDIDATES = 100_000  # N_1
_SAMPLES = 10_000  # N_2
_IMPROVEMENT = 0.01  # epsilon_1


def learn_as_published(
    task: Task, settings: LearningSettings
) -> Asking[Learnt[LearntLikelihood, Candidates, Validation]]:
    dim = task.problem.dim
    refuse_many_inputs("pboq", dim)
    task.problem.to_physical(task.problem.first.u)  # refuse now if draws would cost runs
    design = ndtri(qmc.LatinHypercube(dim, rng=task.rng).random((settings.initial or 10) - 1))
    yield design  # step 1.2
    learnt = _fit(task)  # step 1.3
    learnt, validation = yield from _optimise(task, learnt)
    learnt, validation = yield from _integrate(task, learnt, validation, settings.tolerance)
    # The paper's rules say when to stop. Whether that is convergence is judged by ours.
    found = find_candidates(task, learnt, validation.surprise)
    tolerance = LearningSettings.tolerance
    settled = found.error < tolerance and validation.passes(tolerance)
    return Learnt(learnt, replace(found, settled=settled), validation)


def _optimise(task: Task, learnt: LearntLikelihood) -> Asking[State]:
    candidates = task.rng.standard_normal((_CANDIDATES, task.problem.dim))  # step 1.1
    validation, successes = Validation(), 0
    while task.runs.affordable:
        improvement = np.exp(values_of(log_expected_improvement(learnt.surrogate), candidates))
        improvement *= ndtr(learnt.margin(candidates))
        spread = np.ptp(learnt.runs.log_likelihood[np.isfinite(learnt.runs.log_likelihood)])
        small = improvement.max() <= _IMPROVEMENT * spread + 1e-6  # (25)
        successes = successes + 1 if small else 0
        if successes == 2:
            break
        learnt, validation = yield from _enrich(
            task, learnt, validation, candidates, improvement
        )  # step 1.5
    return learnt, validation


def _integrate(
    task: Task, learnt: LearntLikelihood, validation: Validation, tolerance: float
) -> Asking[State]:
    def predict(augmented: Array) -> Points:
        return Points.of(augmented, learnt.log_likelihood(augmented[:, 1:]))

    level = Level(predict(task.rng.standard_normal((_SAMPLES, 1 + task.problem.dim))))  # step 2.1
    while task.runs.affordable:
        augmented = level.points.u
        level = replace(level, points=predict(augmented))
        threshold = max(next_threshold(bus_limit_state(level.points)), -learnt.top)  # step 2.4
        g, sd = marginals(BUSLimitState(learnt.surrogate, threshold), augmented)
        possible = np.isfinite(level.points.log_likelihood)
        weights = upvc(g, sd) * possible
        if weights.mean() > tolerance * (ndtr(-g / sd) * possible).mean():  # (36), (37), (39)
            learnt, validation = yield from _enrich(
                task, learnt, validation, augmented, weights
            )  # step 2.7
        elif threshold == -learnt.top or not threshold < level.threshold:
            break
        else:
            level = answer(descend(level, threshold, _SAMPLES, bus_limit_state, task.rng), predict)
    return learnt, validation


def _enrich(
    task: Task, learnt: LearntLikelihood, validation: Validation, points: Array, weights: Array
) -> Asking[State]:
    heavy = np.argsort(-weights)[:_SAMPLES]
    clusters = weighted_k_means(points[heavy], weights[heavy] + TINY, task.batch_size, task.rng)
    batch = clusters.cluster_centers_[:, -task.problem.dim :]
    fresh = yield batch
    return _fit(task, learnt), learnt.validated(task, fresh, validation)


def _fit(task: Task, previous: LearntLikelihood | None = None) -> LearntLikelihood:
    runs = known_points(task.runs.table)
    possible, dim = np.isfinite(runs.log_likelihood), runs.u.shape[1]
    if not possible.any():
        raise zero_likelihood(len(runs))
    shift = Squash(runs.log_likelihood.max(), knee=1, power=1)
    values = shift(runs.log_likelihood[possible])
    kriging = fit_single_task(
        runs.u[possible], values, previous.surrogate.model if previous else None
    )
    surrogate = LikelihoodSurrogate(kriging, shift, Frame.plain(np.zeros(dim, bool)))
    return LearntLikelihood(runs, surrogate, Feasibility.fit(runs.u, possible), task.problem)
