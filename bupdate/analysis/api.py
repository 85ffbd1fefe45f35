"""The two jobs: the posterior with its evidence, and the probability of failure."""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bupdate.analysis import registry
from bupdate.analysis.assembly import contents, omission_note, origin
from bupdate.analysis.diagnosis import diagnose
from bupdate.analysis.failures import failure_notes, gap_notes
from bupdate.analysis.opening import Question, open_analysis
from bupdate.analysis.verdict import all_doubts, report_of, warn
from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.model.execution.binding import bind
from bupdate.results.inference_data import to_arviz
from bupdate.results.labels import Labels
from bupdate.results.probability import FailureProbability
from bupdate.results.summary import Evidence, attributes, heavy_tail_note
from bupdate.runs.driver import Driver
from bupdate.runs.notes import (
    failure_count,
    undefined_notes,
)
from bupdate.runs.options import RunOptions
from bupdate.sampling.weights import normalised, resample
from bupdate.task import Method, Probability, ReliabilityMethod, Task


def update(
    model: Callable[..., Any],
    *args: Any,
    method: str | Method = "auto",
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    max_calls: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    retries: int = 2,
    on_failure: str = "continue",
    progress: bool = True,
    model_kwargs: dict[str, Any] | None = None,
    asynchronous: bool = False,
    predict: Sequence[str] = (),
    coords: Mapping[str, Any] | None = None,
    dims: Mapping[str, str | Sequence[str | None]] | None = None,
) -> Any:
    """The posterior and the evidence of `model(*args, **model_kwargs)`, as ArviZ data.

    Args:
        model: A Pyro model with continuous priors and at least one observed site.
        method: A method's name, or its settings, such as `PBOQ(batch_size=8)`.
        draws: Posterior draws in each chain.
        chains: Independent runs of the sampler.
        seed: With the batch size, this fixes the result, however the runs are executed.
        max_calls: The most runs to make. A surrogate method has a limit of its own by default.
        workers: Processes that run each batch.
        executor: A `concurrent.futures.Executor` or a Dask client, to run batches instead.
        store: A file that keeps every run of a marked simulator, so that none is made twice.
        retries: How often a failed run is tried again.
        on_failure: "continue" counts a failed run as zero likelihood; "missing" takes it to say
            nothing of its parameters; "raise" stops.
        progress: Show a progress bar, or in a log file a line for each round.
        model_kwargs: Keyword arguments for the model.
        asynchronous: Give a worker that finishes a new run at once. The seed then no longer fixes
            the result.
        predict: Deterministic sites that the emulator is to learn and check, as it does the
            likelihood. That may take more runs.
        coords: Labels along named axes, such as `{"storey": ["ground", "first"]}`.
        dims: The names of each site's axes, such as `{"k": ["storey"]}`.

    Warns:
        ConvergenceWarning: The result should not be trusted; `report` says why.
    """
    started = time.perf_counter()
    checks.whole("draws", draws)
    checks.whole("chains", chains)
    options = RunOptions(
        seed, max_calls, workers, executor, store, retries, on_failure, progress, asynchronous
    )
    given, labels = registry.updating(method), Labels.of(coords, dims)
    question = Question(given, draws, chains, predict=checks.names("predict", predict))
    with open_analysis(bind(model, args, model_kwargs), question, options) as analysis:
        problem = analysis.inspect()
        labels.check(problem.site_shapes)
        fallback = () if given else registry.automatic(problem)[1]
        warn((), (*fallback, *problem.remarks))
        start, solution = analysis.solve(problem)
        task, driver = start.task, start.driver
        driver.note(solution.log_evidence, solution.log_se)
        arrays = contents(task, driver, solution, labels)
        cuts, failures = failure_notes(task, driver, solution)
        failures += gap_notes(driver, arrays)
        doubts, undefined = undefined_notes(driver, solution.points.u, solution.outputs)
        doubts = all_doubts(analysis, start, solution, *cuts, *doubts)
    verdict = diagnose(task, solution, arrays, converged=not doubts)
    notes = (
        *verdict.messages,
        *solution.cautions,
        *failures,
        *undefined,
        *analysis.seed_note,
        *fallback,
        *problem.remarks,
        *heavy_tail_note(arrays.latent),
        *solution.notes,
        *omission_note(task, solution),
    )
    report = replace(report_of(start, solution, started, doubts, notes), fits=verdict.fits)
    evidence = Evidence(solution.log_evidence, solution.log_se)
    how = {"origin": origin(analysis, start)}
    idata = to_arviz(arrays, attributes(evidence, report, analysis.seed) | how)
    warn(doubts, (*failures, *undefined, *analysis.seed_note))
    return idata


def failure_probability(
    model: Callable[..., Any],
    *args: Any,
    limit_state: str = "g",
    method: str | ReliabilityMethod = "auto",
    draws: int = 1000,
    seed: int | None = None,
    max_calls: int | None = None,
    workers: int = 1,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    retries: int = 2,
    on_failure: str = "continue",
    progress: bool = True,
    model_kwargs: dict[str, Any] | None = None,
    asynchronous: bool = False,
) -> FailureProbability:
    """The probability that g <= 0, given the data if the model has observed sites.

    Args:
        model: A Pyro model that records a scalar `pyro.deterministic("g", ...)`.
        limit_state: The name of that site.
        method: "pabq", "alpi", "akmcs", "subset" or "mc", or settings such as `PABQ(batch_size=5)`.
        draws: How many samples of the failure region to return.
        on_failure: "continue" counts a failed run as a failure of the structure; "missing" takes
            it to say nothing of its parameters; "raise" stops.

    The other options are those of `update`.

    Warns:
        ConvergenceWarning: The result should not be trusted, or is only an upper bound.
    """
    started = time.perf_counter()
    checks.whole("draws", draws)
    if not isinstance(limit_state, str):
        raise SettingError(f"limit_state must name a deterministic site, not {limit_state!r}.")
    options = RunOptions(
        seed, max_calls, workers, executor, store, retries, on_failure, progress, asynchronous
    )
    chosen = registry.reliability(method)
    question = Question(chosen, draws, site=limit_state)
    with open_analysis(bind(model, args, model_kwargs), question, options) as analysis:
        problem = analysis.inspect()
        warn((), remarks := problem.remarks)
        start, found = analysis.solve(problem)
        driver = start.driver
        driver.note(math.log(found.value), found.cov)
        doubts, undefined = _undefined_given_data(start.task, driver, found)
        doubts = all_doubts(analysis, start, found, *doubts)
    failures = (*failure_count(driver.runner), *undefined, *analysis.seed_note)
    result = FailureProbability._of(
        found.value,
        found.cov,
        found.upper_bound,
        report_of(start, found, started, doubts, (*failures, *remarks, *found.notes)),
        [(e.calls, math.exp(e.log), e.log_se) for e in driver.record.estimates],
        driver.problem.plan.physical.split(found.samples),
    )
    warn(doubts, failures)
    return result


def _undefined_given_data(
    task: Task, driver: Driver, found: Probability
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if found.posterior:
        return undefined_notes(driver, found.posterior.points.u, found.posterior.outputs)
    if not task.problem.plan.observed:
        return (), ()
    runs = driver.record.runs
    best = runs.u[resample(normalised(runs.log_likelihood), len(runs), task.rng)]
    return undefined_notes(driver, best, None)
