"""From a method's solution and the driver's record to the arrays of a result."""

import json
from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import PurePath
from typing import Any

import numpy as np

import bupdate
from bupdate.analysis.diagnosis import residuals
from bupdate.analysis.opening import Analysis, Start
from bupdate.core.errors import ModelError
from bupdate.core.points import Array
from bupdate.model.marked import Marked
from bupdate.model.problem import Description
from bupdate.results.inference_data import Arrays, Contents
from bupdate.results.labels import Labels
from bupdate.runs.driver import Driver
from bupdate.task import Solution, Task

_MOST_VALUES = 100_000_000  # in one emulated group: 0.8 GB
_PACKAGES = ("numpy", "scipy", "torch", "pyro-ppl")
_AT_ONCE = 16  # draws of a long output


def contents(task: Task, driver: Driver, solution: Solution, labels: Labels) -> Contents:
    problem, points = task.problem, solution.points
    sites = problem.plan.physical

    def by_chain(arrays: Arrays) -> dict[str, Array]:
        return {k: v.reshape(task.chains, task.draws, *v.shape[1:]) for k, v in arrays.items()}

    # The points of a surrogate of the likelihood carry nothing but their coordinates.
    whole = points.physical.shape[1] > 0
    physical = points.physical if whole else problem.to_physical(points.u)
    described = _described(task, solution) if whole else Description({}, {}, {}, {})
    prior = {}
    with suppress(ModelError):  # prior draws that would cost runs are left out
        prior = sites.split(
            problem.to_physical(task.rng.standard_normal((task.draws, problem.dim)))[None]
        )
    return Contents(
        latent=by_chain(sites.split(physical)),
        observed=problem.data,
        prior=prior,
        deterministic=by_chain(described.deterministic),
        # A factor has no data to leave out, so it has no place among the pointwise terms.
        pointwise=by_chain(
            {site: described.pointwise[site] for site in problem.data if described.pointwise}
        ),
        predictive=by_chain(described.predictive),
        responses=by_chain(described.responses),
        emulated=solution.outputs is not None,
        residuals=residuals(task, solution),
        present=problem.present,
        labels=labels,
        **_marginals(task, solution),
        **record_of(driver),
    )


def omission_note(task: Task, solution: Solution) -> tuple[str, ...]:
    if not _is_too_long(task, solution):
        return ()
    return (
        "The response, the predictions, the pointwise likelihood and any long deterministic site "
        f"are left out, for each would hold over {_MOST_VALUES:,} numbers. Fewer draws keep them.",
    )


def _is_too_long(task: Task, solution: Solution) -> bool:
    values = task.problem.plan.outputs.size * len(solution.points)
    return solution.outputs is not None and values > _MOST_VALUES


def _described(task: Task, solution: Solution) -> Description:
    problem, u, outputs = task.problem, solution.points.u, solution.outputs
    if not (_is_too_long(task, solution) and outputs and isinstance(problem, Marked)):
        return problem.describe(u, outputs(u) if outputs else solution.points.outputs)

    def short_sites(u: Array) -> Arrays:
        return problem.deterministic(u, outputs(u), _MOST_VALUES // len(solution.points))

    if not (names := short_sites(u[:1])):
        return Description({}, {}, {}, {})
    parts = [short_sites(u[start : start + _AT_ONCE]) for start in range(0, len(u), _AT_ONCE)]
    return Description(
        {name: np.concatenate([part[name] for part in parts]) for name in names}, {}, {}, {}
    )


def _marginals(task: Task, solution: Solution) -> dict[str, Any]:
    """Closed-form densities in the user's units, for sites with one coordinate an entry."""
    if solution.marginals is None:
        return {}
    problem, (grid, density) = task.problem, solution.marginals
    coordinates, physical = problem.plan.coordinates, problem.plan.physical
    diagonal = np.repeat(grid[:, None], problem.dim, axis=1)
    values = problem.to_physical(diagonal)
    slopes = (problem.to_physical(diagonal + 1e-5) - problem.to_physical(diagonal - 1e-5)) / 2e-5
    corners = (0.3 + step * np.eye(problem.dim) for step in (0, 1))
    before, after = map(problem.to_physical, corners)
    moves = ~np.isclose(before, after, atol=0)
    places, densities = {}, {}
    for name, shape in physical.shapes.items():
        own, columns = coordinates.columns[name], physical.columns[name]
        if np.array_equal(moves[:, columns], np.eye(problem.dim)[:, own]):
            places[name] = values[:, columns].reshape(-1, *shape)
            densities[name] = (density[:, own] / np.abs(slopes[:, columns])).reshape(-1, *shape)
    return {"marginal_values": places, "marginal_densities": densities}


def record_of(driver: Driver) -> dict[str, Any]:
    runs, batch, predicted = driver.record.runs, driver.record.rounds, driver.record.predictions
    failures, estimates = driver.runner.failures, driver.record.estimates
    return {
        "runs": driver.problem.plan.physical.split(runs.physical),
        "run_stats": {
            "round": batch,
            "log_likelihood": runs.log_likelihood,
            "failed": runs.failed.astype(np.int8),
            "predicted": predicted[:, 0],
            "predicted_sd": predicted[:, 1],
        },
        "failures": {
            "inputs": np.array([failure.inputs for failure in failures], object),
            "cause": np.array([failure.cause for failure in failures], object),
        },
        "history": {
            "calls": np.array([estimate.calls for estimate in estimates]),
            "log_evidence": np.array([estimate.log for estimate in estimates]),
            "log_se": np.array([estimate.log_se for estimate in estimates]),
        },
    }


def origin(analysis: Analysis, start: Start) -> str:
    """How to repeat an analysis, as JSON. It holds neither the data nor any path."""
    model, task, method = analysis.model, start.task, start.method
    function = getattr(model.function, "func", model.function)
    name = _name_of(function)
    if hasattr(method, "batch_size") and not task.grows:
        method = replace(method, batch_size=task.at_once)
    settings = f"bupdate.{method!r}"
    if settings.startswith("bupdate.Published"):
        settings = f"bupdate.PBOQ.published(batch_size={task.at_once})"
    if forward := task.problem.is_forward:
        settings = "'mc'" if method._bulk else settings.replace("Emulated", "Emulator")
    if fit := getattr(method, "surrogate", None):
        settings = f"{settings[:-1]}, surrogate={_name_of(fit)})"
    given = {
        "draws": task.draws,
        "chains": task.chains,
        "seed": analysis.seed,
        "max_calls": analysis.options.max_calls,
        "workers": analysis.workers if task.grows and analysis.workers > 1 else None,
        "on_failure": "missing" if task.problem.failures_are_missing else None,
        "sites" if forward else "predict": list(task.predict) or None,
    }
    words = [name, *(["*data"] if model.args else []), f"method={settings}"]
    words += [f"{key}={value!r}" for key, value in given.items() if value is not None]
    words += ["posterior=..."] * bool(task.problem.adopted)
    if model.kwargs:
        words.append(f"model_kwargs=dict({', '.join(f'{key}=...' for key in model.kwargs)})")
    versions = [f"bupdate {bupdate.__version__}", *(f"{p} {version(p)}" for p in _PACKAGES)]
    return json.dumps(
        {
            "model": name,
            "file": PurePath(getattr(getattr(function, "__code__", None), "co_filename", "")).name,
            "call": f"bupdate.{'predict' if forward else 'update'}({', '.join(words)})",
            "versions": ", ".join(versions),
            "repeatable": not (analysis.streams or analysis.runner.reused),
        }
    )


def _name_of(function: Any) -> str:
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)
