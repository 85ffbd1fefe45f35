"""The answers of the emulator and PABQ, where they work in the directions that matter.

A failure probability is a second evidence: that of the likelihood times a smoothed step at g = 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array, Asking, Points
from bupdate.core.tensors import log_ndtr
from bupdate.learning.derivative_check import gives_derivatives
from bupdate.learning.loop import LearningSettings, Learnt, coverage_note, learn
from bupdate.learning.subspace.error_budget import volume_error
from bupdate.learning.subspace.reduced import Reduced
from bupdate.learning.subspace.rounds import FINAL_MIXING, LEAST_MIXING, Drawn, Fit, SubspaceSteps
from bupdate.learning.validation import Validation
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.sampling.annealing import Swarm, anneal, mixed
from bupdate.sampling.pooling import Pooled, disagreement
from bupdate.sampling.weights import resample
from bupdate.task import MOST_COV, Probability, Solution, Task, bound, sampler_doubts

SURROGATES = ("subspace Gaussian process",)
_LOG_SE, _PROBABILITY_SE, _MOST_REPEATS = 0.08, 0.04, 2  # of the sampler, which goes on till then
_SD_ERROR = 0.03
_USUAL_RUNS = 100
_MOST_FAILING = 0.25  # of the latest runs, where no region explains them
_STEP_WIDTH = 0.15  # of the spread of g


def points_allowed(problem: Problem) -> int:
    return 800 if gives_derivatives(problem) else 1500


def posterior(settings: LearningSettings, task: Task) -> Asking[Solution]:
    learnt = yield from learn(steps := SubspaceSteps(settings, task))
    found, swarm, doubts = _concluded(steps, learnt, _LOG_SE)
    reduced, training, problem = learnt.fitted.reduced, learnt.fitted.training, steps.problem
    x = _draws(reduced, swarm, task.chains * task.draws, task.rng)
    u, (values, _, _, y) = reduced.points(x, task.rng), reduced.scored(x)
    rows = {key: row for row, key in enumerate(u[:, 0].tolist())}

    def outputs(at: Array) -> Array:
        """A draw's include its noise."""
        known = np.array([rows.get(key, -1) for key in at[:, 0].tolist()], int)
        found = y[known] if (known >= 0).all() else reduced.outputs(at)
        return np.where(reduced.lacking, np.nan, found)

    def fails(at: Array) -> Array:
        return boundary.margin(reduced.coordinates(at)) < 0 if boundary else np.zeros(len(at), bool)

    boundary = training.boundary(task.runs.table, reduced)
    notes = (
        *_derivative_notes(steps, learnt.fitted),
        *coverage_note(problem.dim),
        found.answer.describe("The emulator's error"),
    )
    error = found.answer.log_evidence if found.settled else found.error
    return Solution(
        replace(Points.of(u, values), physical=problem.to_physical(u, y)),
        swarm.log_evidence,
        float(np.linalg.norm([swarm.log_se, error, volume_error(reduced, x)])),
        doubts,
        notes,
        outputs,
        fails if task.runs.table.points.failed.any() else None,
        bridged=problem.failures_are_missing,
        cautions=steps.predictions.notes(reduced, u),
        surrogates=SURROGATES,
    )


def probability(settings: LearningSettings, task: Task, site: str) -> Asking[Probability]:
    steps, log_evidence, errors = SubspaceSteps(settings, task), 0.0, []
    problem, doubts = steps.problem, tuple[str, ...]()
    if problem.plan.observed:
        learnt = yield from learn(steps)
        found, swarm, doubts = _concluded(steps, learnt, _PROBABILITY_SE)
        log_evidence, errors = swarm.log_evidence, [swarm.log_se, found.answer.log_evidence]
        fit, g = (
            learnt.fitted,
            problem.assess(site, found.u, learnt.fitted.reduced.outputs(found.u))[:, 1],
        )
        task.runs.next_stage()
    else:
        fit = yield from steps.start()
        g = problem.limit_state(site, task.runs.table.points)
    width = _STEP_WIDTH * np.nanstd(g) + TINY

    def stepped(model: Marked, u: Tensor, y: Tensor) -> Tensor:
        log_likelihood, g = model.assess(site, u, y).T
        return log_likelihood + log_ndtr((-g / width).clamp(-1e8, 1e8))

    learnt = yield from learn(steps := replace(steps, measure=stepped, earlier=fit))
    found, swarm, more = _concluded(steps, learnt, _PROBABILITY_SE)
    reduced, runs = learnt.fitted.reduced, task.runs.table.points
    x = swarm.flat[:: len(swarm.x) // len(found.swarm.x)]
    u, y = reduced.points(x, task.rng), reduced.scored(x)[3]
    g, ratio = problem.assess(site, u, y)[:, 1], np.exp(swarm.log_evidence - log_evidence)
    weights, doubts = (g <= 0) / ndtr(np.maximum(-g, 0) / width), more or doubts
    if not (weights.any() and (problem.limit_state(site, runs) <= 0).any()):
        return bound(task, 2 * ratio + TINY, "which rests on the surrogate", doubts, SURROGATES)
    sampling = weights.std() / weights.mean() / np.sqrt(len(weights))
    cov = float(np.linalg.norm([*errors, swarm.log_se, found.answer.log_evidence, sampling]))
    notes = _derivative_notes(steps, learnt.fitted) + coverage_note(
        problem.dim, "another way to fail"
    )
    if cov > MOST_COV and not doubts:
        doubts += (f"The probability is uncertain by {cov:.0%}. Lower the tolerance.",)
    if runs[learnt.fitted.training.designed :].failed.any() and not problem.failures_are_missing:
        doubts += (
            "Runs near the limit state failed, and are left out. Make the solver work there.",
        )
    rows = task.rng.permutation(resample(weights / weights.sum(), task.draws, task.rng))
    samples = problem.to_physical(u[rows], y[rows])
    return Probability(
        min(ratio * weights.mean(), 1.0), cov, samples, False, doubts, notes, surrogates=SURROGATES
    )


def _concluded(
    steps: SubspaceSteps, learnt: Learnt[Fit, Drawn, Validation], log_se: float
) -> tuple[Drawn, Swarm, tuple[str, ...]]:
    """The last estimate; its swarm, with more groups if its evidence is unsure; and the doubts."""
    task, reduced, found = steps.task, learnt.fitted.reduced, learnt.estimate
    doubts: tuple[str, ...] = ()
    if not found.settled:
        doubts, found = (
            (steps.shortfall(found) + _remedy(steps),),
            steps.final(learnt.fitted, sure=False),
        )
    swarm = found.swarm
    for _ in range(_MOST_REPEATS * found.settled):
        if swarm.log_se > log_se or swarm.sd_error > _SD_ERROR:
            more = anneal(reduced.path, found.swarm.x.shape, task.rng)
            swarm = swarm.joined(mixed(more, reduced.target, FINAL_MIXING, task.rng))
    points = Points.of(swarm.flat, reduced.target(swarm.flat)[0])
    said = disagreement(points, len(swarm.x), swarm.log_se)
    if swarm.sd_error > 2 * _SD_ERROR:
        said += (f"a standard deviation is uncertain by {swarm.sd_error:.0%}",)
    pooled = Pooled(points, swarm.log_evidence, swarm.log_se, swarm.finished, said)
    doubts += sampler_doubts(pooled)
    failing = task.runs.table.points[-3 * len(reduced.misses.values) :].failed.mean()
    if failing > _MOST_FAILING and not reduced.boundary:
        doubts += (f"Of the latest runs, {failing:.0%} failed. Make the solver work there.",)
    return found, swarm, doubts


def _draws(reduced: Reduced, swarm: Swarm, size: int, rng: np.random.Generator) -> Array:
    """Group by group, so that chains are independent. The swarm moves on if it has too few."""
    sets = [swarm.x]
    while len(sets) * len(swarm.flat) < size:
        sets.append((swarm := mixed(swarm, reduced.target, LEAST_MIXING, rng)).x)
    x = np.concatenate([rng.permutation(group) for group in np.concatenate(sets, axis=1)])
    return x[np.arange(size) * len(x) // size]


def _remedy(steps: SubspaceSteps) -> str:
    if not gives_derivatives(steps.problem):
        return " With derivatives from the simulator it would take far fewer."
    many = len(steps.task.runs.table.points) > _USUAL_RUNS
    return " A response with kinks, or far from linear, takes many. Narrow the prior." * many


def _derivative_notes(steps: SubspaceSteps, fit: Fit) -> tuple[str, ...]:
    if not gives_derivatives(steps.problem) or fit.reduced.ridge.by_slopes:
        return ()
    if not len(fit.reduced.runs.sloped):
        return ("No run gave derivatives that are numbers. With them it takes fewer runs.",)
    off = fit.training.inexactness
    how = f"miss {off:.1%} of a usual change" if np.isfinite(off) else "could not be checked"
    return (f"The derivatives {how}, so they only guided the fit. Exact ones save runs.",)
