"""Forward analysis: a model's sites, at draws of its priors or of a posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bupdate.core.errors import ModelError
from bupdate.core.layout import Layout
from bupdate.core.points import Array, Asking
from bupdate.learning.emulator.eligibility import emulable, emulator_batch, points_allowed
from bupdate.learning.ensemble_loop.conclusion import surrogates_used
from bupdate.learning.ensemble_loop.surrogates import emulating
from bupdate.learning.goals.forecast_goal import ForecastGoal, Forecasts
from bupdate.learning.loop import LearningSettings, learn
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.sampling.sobol import REPEATS, indices, pick_and_freeze
from bupdate.task import Settings, Task

_MOST_POINTS = 600
_LEAST_POPULATION = 2000  # of draws, among which runs are chosen
_MOST_INPUTS = 200  # parameters, that get total indices
_SIZES = 2 ** np.arange(5, 12)  # of a pick and freeze design
_MOST_VALUES, _MOST_EVALUATIONS = 4e7, 300_000  # in all of those
_MOST_FAILING = 0.01  # of the draws, in a forecast that has converged
_LEAST_ALLOWED = 0.002  # of the prior, that a constraint must leave


@dataclass(frozen=True)
class Forecast:
    sites: dict[str, Array]
    """The latent ones and those that were asked for, with a row for each draw."""
    parameters: tuple[str, ...]
    """The latent sites that follow from no simulator."""
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    errors: dict[str, float] = field(default_factory=dict)
    """The emulator's at a draw, in each site's standard deviations."""
    indices: dict[str, Array] = field(default_factory=dict)
    """(repeats, 2, parameters, entries) by site, if the parameters are independent."""
    surrogates: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Emulated(LearningSettings):
    _name = "emulator"
    _streams = _predicts = True

    def _points_allowed(self, problem: Problem) -> int:
        return points_allowed(problem, _MOST_POINTS)

    def _default_batch(self, problem: Problem, workers: int) -> int:
        return emulator_batch(problem, workers)

    def _solve(self, task: Task) -> Asking[Forecast]:
        u, rows = _draws(task, task.chains * task.draws)
        population = u if len(u) >= _LEAST_POPULATION else _draws(task, _LEAST_POPULATION)[0]
        problem, goal = emulable(task.problem), ForecastGoal(task, population)
        state = (yield from learn(steps := emulating(self, goal, self.initial))).estimate
        assert isinstance(state.answers, Forecasts)
        learnt = state.ensemble.emulation
        fails = learnt.fails(u)
        sites = _chosen(task, problem.forecast(u, learnt.outputs(u)), rows, fails)
        doubts, notes = _on_gaps(sites, fails, ' Or give on_failure="missing".')
        errors = {
            s: state.widening * size for s, size in state.answers.by_site.items() if s in sites
        }
        if errors := errors if problem.groups else {}:
            worst = max(errors, key=errors.__getitem__)
            notes += (
                "The emulator's error at a draw is estimated at "
                f"{max(errors[worst], 1e-3):.1%} of the standard deviation of {worst!r}.",
            )
        sobol = {}
        if not fails.any() and (layout := _sobol_layout(task, sites)):
            sobol = _indices(
                task, layout, lambda u, seed: problem.forecast(u, learnt.outputs(u), seed)
            )
        doubts, used = doubts + steps.doubts(state), surrogates_used(task, state)
        return Forecast(sites, problem.parameters, doubts, notes, errors, sobol, used)


@dataclass(frozen=True)
class Direct(Settings):
    """A run for each draw."""

    _name = "mc"
    _bulk = True

    def _solve(self, task: Task) -> Asking[Forecast]:
        (u, rows), problem = _draws(task, task.chains * task.draws), task.problem
        points = yield u
        if len(points) < len(u):
            raise ModelError(
                f"Each of the {len(u):,} draws takes a run, and max_calls allows {len(points):,}. "
                "Ask for fewer draws, or have a marked simulator emulated."
            )
        described = problem.describe(u, points.outputs)
        latent = problem.plan.physical.split(points.physical)
        sites = _chosen(
            task, latent | described.deterministic | described.predictive, rows, points.failed
        )
        found = {}
        is_torch = not (isinstance(problem, Marked) or problem.unbatchable or points.failed.any())
        if is_torch and (layout := _sobol_layout(task, sites)):
            found = _indices(task, layout, lambda u, seed: problem.forecast(u, u[:, :0], seed))
        doubts, notes = _on_gaps(sites, points.failed)
        factors = [name for name in problem.plan.observed if name not in problem.data]
        if factors and not problem.call_sites:
            notes += (f"The factors {factors} count as data, and so rule nothing out.",)
        return Forecast(sites, problem.parameters, doubts, notes, {}, found)


def _draws(task: Task, size: int) -> tuple[Array, Array]:
    """(n, d) points that the model allows, and the row of the posterior that each has.

    The priors' draws are a Latin hypercube, which steadies the quantiles.
    """
    problem, taken = task.problem, task.problem.adopted
    count = max([1, *(len(own.draws) for own in taken.values())])
    u, rows = np.empty((size, problem.dim)), np.arange(size) * count // size
    wanting, cube = np.ones(size, bool), qmc.LatinHypercube(problem.dim, rng=task.rng)
    for _ in range(int(10 / _LEAST_ALLOWED)):
        u[wanting] = ndtri(cube.random(wanting.sum()))
        for name in taken.keys() & problem.plan.sites.keys():
            u[wanting, problem.plan.coordinates.columns[name]] = taken[name].coordinates[
                rows[wanting]
            ]
        wanting[wanting] = problem.ruled_out(u[wanting])
        if not wanting.any():
            return u, rows
        rows[wanting] = task.rng.integers(count, size=wanting.sum())
    raise ModelError("Before its simulator is called, the model rules out nearly all the draws.")


def _chosen(task: Task, found: dict[str, Array], rows: Array, fails: Array) -> dict[str, Array]:
    """With the posterior's very own values, and NaN where the solver fails."""
    problem, parameters = task.problem, task.problem.parameters
    wanted = [name for name in found if name in (*problem.plan.sites, *(task.predict or found))]
    sites = {name: np.array(found[name], float) for name in wanted}
    for name in sites.keys() - set(parameters):
        sites[name][fails] = np.nan
    return sites | {name: own.draws[rows] for name, own in problem.adopted.items() if name in sites}


def _on_gaps(
    sites: dict[str, Array], fails: Array, advice: str = ""
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The doubts and the notes, about predictions that are NaN."""
    said = {
        f"The solver fails at {{}} of the draws, which are NaN. Make it work there.{advice}": fails
    }
    for name, values in sites.items():
        gaps = np.isnan(values).reshape(len(fails), -1)
        # An entry that never has a value, as a masked reading, is not a gap.
        gaps = gaps[:, ~gaps.all(axis=0)].any(axis=1) & ~fails
        said[f"Site {name!r} is NaN at {{}} of the draws. Look for a root or a logarithm."] = gaps
    shares = {text.replace("{}", f"{own.mean():.1%}"): own.mean() for text, own in said.items()}
    doubts = tuple(text for text, share in shares.items() if share > _MOST_FAILING)
    return doubts, tuple(text for text, share in shares.items() if 0 < share <= _MOST_FAILING)


def _sobol_layout(task: Task, sites: dict[str, Array]) -> Layout | None:
    """Of the predicted sites, if each parameter has a coordinate to itself."""
    problem, plan = task.problem, task.problem.plan
    own = [plan.sites[name] for name in problem.parameters]
    if problem.adopted or any(site.dependent for site in own) or problem.dim > 10 * _MOST_INPUTS:
        return None
    u, columns = task.rng.standard_normal((1000, problem.dim)), _columns(problem, plan.coordinates)
    if len(columns) > _MOST_INPUTS or problem.ruled_out(u).any():
        return None
    values = plan.fixed(u[:1] + np.r_[0 * u[:1], np.eye(problem.dim)[columns]])
    moves = ~np.isclose(values[1:], values[0], 1e-12, 0)[:, _columns(problem, plan.physical)]
    shapes = {name: v.shape[1:] for name, v in sites.items() if name not in problem.parameters}
    return Layout(shapes) if shapes and np.array_equal(moves, np.eye(len(columns))) else None


def _columns(problem: Problem, layout: Layout) -> list[int]:
    return [i for name in problem.parameters for i in range(layout.size)[layout.columns[name]]]


def _indices(task: Task, layout: Layout, sites_at: Callable[[Array, int], Any]) -> dict[str, Array]:
    """The noise of a reading is the same in A and in its mixtures, as one more input would be."""
    problem, found = task.problem, []
    columns, width = _columns(problem, problem.plan.coordinates), layout.size + problem.plan.size
    most = min(_MOST_VALUES / width, _MOST_EVALUATIONS / (1 + 30 * problem.looped)) / REPEATS
    size = int(_SIZES[max((_SIZES * (len(columns) + 2) <= most).sum() - 1, 0)])
    for repeat in range(REPEATS):
        design = pick_and_freeze(size, problem.dim, columns, task.rng)
        each = (sites_at(u, 2 * repeat + (i == 1)) for i, u in enumerate(design))
        values = [np.hstack([own[s].reshape(size, -1) for s in layout.shapes]) for own in each]
        found.append(indices(np.array(values)))
    return {name: np.array(found)[..., where] for name, where in layout.columns.items()}
