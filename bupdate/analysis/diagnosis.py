"""Whether a solution fits the data, and what else its draws show."""

import numpy as np

from bupdate.core.points import Array
from bupdate.learning.likelihood.first_points import known_points
from bupdate.results import fit
from bupdate.results.inference_data import Contents, dataset, scalars
from bupdate.results.labels import Labels
from bupdate.results.multimodality import modes_note
from bupdate.task import Solution, Task

_DRAWS, _MOST_VALUES = 200, 4_000_000  # over which residuals are averaged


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


def _by_name(sites: dict[str, Array], labels: Labels) -> dict[str, Array]:
    """From (n, ...) by site to (n,) for each scalar, named as in the result."""
    variables = dataset(sites, ("draw",), labels).data_vars.values()
    return {name: values for variable in variables for name, values in scalars(variable, 1).items()}
