"""What a solution means: whether it fits the data, and what its runs could not have seen."""

from contextlib import suppress

import numpy as np
from scipy.spatial import KDTree

from bupdate.core.errors import ModelError
from bupdate.core.points import Array
from bupdate.learning.emulator.eligibility import in_subspace
from bupdate.learning.likelihood.first_points import known_points
from bupdate.model.marked import Marked
from bupdate.results import fit
from bupdate.results.inference_data import Contents, dataset, scalars
from bupdate.results.labels import Labels
from bupdate.results.multimodality import modes_note
from bupdate.runs.driver import Driver
from bupdate.task import Solution, Task

_DRAWS, _MOST_VALUES = 200, 4_000_000  # over which residuals are averaged
_PRIOR_DRAWS = 1000


def residuals(task: Task, solution: Solution) -> dict[str, Array]:
    """Each reading's, averaged over the posterior. A surrogate of the likelihood knows nothing of
    the readings, so there they are those of its best run."""
    problem, points = task.problem, solution.points
    rows = np.linspace(0, len(points) - 1, np.clip(_MOST_VALUES // problem.plan.size, 4, _DRAWS))
    if points.physical.shape[1]:
        points = points[rows.astype(int)]
    else:
        runs = known_points(task.runs.table)
        points = runs[[runs.log_likelihood.argmax()]]
    outputs = solution.outputs(points.u) if solution.outputs else points.outputs
    return {site: each.mean(axis=0) for site, each in problem.residuals(points.u, outputs).items()}


def diagnose(task: Task, solution: Solution, contents: Contents, converged: bool) -> fit.Verdict:
    plan, labels = task.problem.plan, contents.labels
    posterior = _by_name({site: np.concatenate(v) for site, v in contents.latent.items()}, labels)
    scores = plan.coordinates.split(solution.points.u.mean(axis=0)[None])
    scores = {site: u for site, u in scores.items() if u.shape[1:] == plan.physical.shapes[site]}
    prior_scores = {name: float(u[0]) for name, u in _by_name(scores, labels).items()}
    verdict = fit.judge(dataset(contents.residuals, (), labels), prior_scores, converged)
    notes = fit.bound_notes(posterior, _by_name(task.problem.prior_limits(), labels))
    notes += modes_note(np.column_stack(list(posterior.values())))
    return verdict._replace(messages=(*verdict.messages, *notes)) if converged else verdict


def gap_note(driver: Driver) -> tuple[str, ...]:
    """How narrow a feature could lie between a surrogate's runs."""
    problem, runs = driver.problem, driver.record.runs.u
    if in_subspace(problem):
        return ()
    prior = np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, problem.dim))
    prior = prior[~problem.ruled_out(prior)]
    if isinstance(problem, Marked):
        if not problem.groups:
            return ()
        with suppress(ModelError):
            prior, runs = _as_inputs(driver, problem, prior, runs)
    if not (prior.size and runs.size):
        return ()
    gap = np.quantile(KDTree(runs).query(prior)[0], 0.9)
    return (
        f"A tenth of the prior lies over {gap:.2g} of its standard deviations from every run. A "
        "feature narrower than that, such as a resonance, could have gone unseen; a larger "
        "first design (initial=) would look closer.",
    )


def _as_inputs(driver: Driver, problem: Marked, prior: Array, runs: Array) -> tuple[Array, Array]:
    """Of the simulator that has the most, whitened so that the prior has a unit spread."""
    group = max(problem.groups, key=lambda group: problem.call_sites[group[0]].inputs.size)
    prior, runs = (np.vstack([problem.inputs(u)[i] for i in group]) for u in (prior, runs))
    if stored := driver.table.stored:
        runs = np.vstack([runs, *(stored.runs[i].inputs for i in group)])
    prior, runs = (
        x[np.isfinite(x).all(axis=1)] / problem.input_scales[group[0]] for x in (prior, runs)
    )
    sizes, axes = np.linalg.svd(prior - prior.mean(axis=0), full_matrices=False)[1:]
    kept = np.flatnonzero(sizes > 1e-6 * sizes[0])[: problem.dim]
    whitening = axes[kept].T / sizes[kept] * np.sqrt(len(prior))
    return prior @ whitening, runs @ whitening


def _by_name(sites: dict[str, Array], labels: Labels) -> dict[str, Array]:
    """From (n, ...) by site to (n,) for each scalar, named as in the result."""
    variables = dataset(sites, ("draw",), labels).data_vars.values()
    return {name: values for variable in variables for name, values in scalars(variable, 1).items()}
