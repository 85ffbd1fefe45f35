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
from bupdate.learning.loop import LearningSettings, Learnt, learn
from bupdate.learning.subspace.reduced import Reduced
from bupdate.learning.subspace.steps import Drawn, Fit, SubspaceSteps
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.sampling.annealing import Swarm, anneal, mixed
from bupdate.sampling.pooling import disagreement
from bupdate.sampling.weights import resample
from bupdate.task import MOST_COV, Probability, Solution, Task, bound

_LOG_SE, _PROBABILITY_SE, _MOST_REPEATS = 0.08, 0.04, 3  # of the sampler, which goes on till then
_MIXING = 20
_MOST_FAILING = 0.25  # of the latest runs, where no region explains them
_STEP_WIDTH = 0.3  # of the spread of g over the runs
_UNSEEN = "These runs cannot cover the prior. Another {}, of which they show no sign, cannot be ruled out."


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
        known = [rows.get(key) for key in at[:, 0].tolist()]
        return np.where(reduced.lacking, np.nan, reduced.outputs(at) if None in known else y[known])

    def fails(at: Array) -> Array:
        return boundary.margin(reduced.coordinates(at)) < 0 if boundary else np.zeros(len(at), bool)

    boundary = training.boundary(task.runs.table, reduced)
    notes = (
        *_method_notes(steps, learnt.fitted),
        _UNSEEN.format("mode"),
        found.answer.describe("The emulator's error"),
        "The response, deterministic sites, predictions and pointwise likelihood are emulated.",
    )
    return Solution(
        replace(Points.of(u, values), physical=problem.to_physical(u, y)),
        swarm.log_evidence,
        float(np.hypot(swarm.log_se, found.answer.log_evidence if found.settled else found.error)),
        doubts,
        notes,
        outputs,
        fails if task.runs.table.points.failed.any() else None,
        bridged=problem.failures_are_missing,
        cautions=steps.predictions.notes(reduced, u),
    )


def probability(settings: LearningSettings, task: Task, site: str) -> Asking[Probability]:
    steps, log_evidence, errors = SubspaceSteps(settings, task), 0.0, []
    doubts: tuple[str, ...] = ()
    if task.problem.plan.observed:
        learnt = yield from learn(steps)
        found, swarm, doubts = _concluded(steps, learnt, _PROBABILITY_SE)
        log_evidence, errors = swarm.log_evidence, [swarm.log_se, found.answer.log_evidence]
        steps = replace(steps, earlier=learnt.fitted)
        task.runs.next_stage()
    else:
        steps = replace(steps, earlier=(yield from steps.start()))
    problem, runs = steps.problem, task.runs.table.points
    width = _STEP_WIDTH * np.nanstd(problem.limit_state(site, runs[-2 * task.batch_size :])) + TINY

    def stepped(model: Marked, u: Tensor, y: Tensor) -> Tensor:
        log_likelihood, g = model.assess(site, u, y).T
        return log_likelihood + log_ndtr((-g / width).clamp(-1e8, 1e8))

    learnt = yield from learn(steps := replace(steps, measure=stepped))
    found, swarm, more = _concluded(steps, learnt, _PROBABILITY_SE)
    reduced, runs = learnt.fitted.reduced, task.runs.table.points
    u, y = reduced.points(swarm.flat, task.rng), reduced.scored(swarm.flat)[3]
    g = problem.assess(site, u, y)[:, 1]
    weights, ratio = (
        (g <= 0) / ndtr(np.maximum(-g, 0) / width),
        np.exp(swarm.log_evidence - log_evidence),
    )
    doubts = tuple(dict.fromkeys(doubts + more))
    if not (weights.any() and (problem.limit_state(site, runs) <= 0).any()):
        return bound(task, 2 * ratio, "which rests on the surrogate", doubts)
    sampling = weights.std() / weights.mean() / np.sqrt(len(weights))
    cov = float(np.linalg.norm([*errors, swarm.log_se, found.answer.log_evidence, sampling]))
    notes = (*_method_notes(steps, learnt.fitted), _UNSEEN.format("way to fail"))
    if cov > MOST_COV and not doubts:
        doubts += (f"The probability is uncertain by {cov:.0%}. Lower the tolerance.",)
    if runs[learnt.fitted.training.designed :].failed.any() and not problem.failures_are_missing:
        doubts += (
            "Runs near the limit state failed, and the probability leaves them out. Make the solver work there.",
        )
    rows = task.rng.permutation(resample(weights / weights.sum(), task.draws, task.rng))
    samples = problem.to_physical(u[rows], y[rows])
    return Probability(min(ratio * weights.mean(), 1.0), cov, samples, False, doubts, notes)


def _concluded(
    steps: SubspaceSteps, learnt: Learnt[Fit, Drawn], log_se: float
) -> tuple[Drawn, Swarm, tuple[str, ...]]:
    """The last estimate; its swarm, with more groups while its evidence is unsure; and the doubts."""
    task, reduced, found = steps.task, learnt.fitted.reduced, learnt.estimate
    doubts = []
    if not found.settled:
        doubts.append(f"{steps.shortfall(found)} {_remedy(steps)}")
        found = steps.final(reduced)
    swarm = found.swarm
    for _ in range(_MOST_REPEATS * found.settled):
        if swarm.log_se > log_se:
            swarm = swarm.joined(anneal(reduced.path, found.swarm.x.shape, task.rng))
    x = found.swarm.flat
    if said := disagreement(Points.of(x, reduced.target(x)[0]), len(found.swarm.x), swarm.log_se):
        doubts.append(
            f"The sampler has not settled: {' and '.join(said)}. The posterior may be too thin or too scattered."
        )
    latest = task.runs.table.points[-3 * len(reduced.misses.values) :]
    if (failing := latest.failed.mean()) > _MOST_FAILING and not reduced.boundary:
        doubts.append(
            f"Of the latest runs on the posterior, {failing:.0%} failed. Make the solver work there."
        )
    return found, replace(swarm, x=found.swarm.x), tuple(doubts)


def _draws(reduced: Reduced, swarm: Swarm, size: int, rng: np.random.Generator) -> Array:
    """Group by group, so that chains are independent. The swarm moves on if it has too few."""
    sets = [swarm.x]
    while len(sets) * len(swarm.flat) < size:
        sets.append((swarm := mixed(swarm, reduced.target, _MIXING, rng)).x)
    x = np.concatenate([rng.permutation(group) for group in np.concatenate(sets, axis=1)])
    return x[np.arange(size) * len(x) // size]


def _remedy(steps: SubspaceSteps) -> str:
    if gives_derivatives(steps.problem):
        return (
            "A response far from linear takes many: narrow the prior, or compare smoother features."
        )
    return "With derivatives from the simulator it would take far fewer."


def _method_notes(steps: SubspaceSteps, fit: Fit) -> tuple[str, ...]:
    directions, inexactness = fit.reduced.directions, fit.training.inexactness
    notes = []
    if len(directions.axes) < steps.problem.dim:
        notes.append(
            f"The emulator works in the {len(directions.axes)} directions that matter, of "
            f"{steps.problem.dim:,}. What the others do to the outputs counts as noise, and in the error."
        )
    if gives_derivatives(steps.problem) and not fit.reduced.ridge.by_slopes:
        how = (
            f"are off by about {inexactness:.1%}"
            if np.isfinite(inexactness)
            else "could not be checked"
        )
        notes.append(f"The derivatives {how}, so they only guided the fit. Exact ones save runs.")
    return tuple(notes)
