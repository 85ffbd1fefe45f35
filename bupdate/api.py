"""The two jobs: the posterior with its evidence, and the probability of failure."""

import math
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bupdate import checks, registry
from bupdate.assembly import contents, omission_note
from bupdate.errors import ConvergenceWarning, SettingError
from bupdate.model.discovery import bind
from bupdate.results.inference_data import to_arviz
from bupdate.results.probability import FailureProbability
from bupdate.results.summary import Evidence, Report, attributes, heavy_tail_note
from bupdate.runs.driver import Driver
from bupdate.runs.notes import failure_count, failure_note, store_note
from bupdate.runs.session import RunOptions, Session, open_session
from bupdate.task import Method, ReliabilityMethod, Settings, Task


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
        on_failure: "continue" counts a failed run as zero likelihood; "raise" stops.
        progress: Show a progress bar.

    Warns:
        ConvergenceWarning: The result should not be trusted; `report` says why.
    """
    started = time.perf_counter()
    checks.whole("draws", draws)
    checks.whole("chains", chains)
    options = RunOptions(seed, max_calls, workers, executor, store, retries, on_failure, progress)
    chosen = registry.updating(method)
    with open_session(bind(model, args, model_kwargs), options) as session:
        driver = session.driver
        chosen, fallback = (chosen, ()) if chosen else registry.automatic(driver.problem)
        _warn((), fallback)
        task, seed = _begin(session, chosen, draws, chains)
        solution = driver.drive(chosen._solve(task), chosen._bulk)
        driver.note(solution.log_evidence, solution.log_se)
        arrays = contents(task, solution)
        failures = failure_note(driver, solution.points.u, solution.fails, task.rng)
    notes = (
        *failures,
        *fallback,
        *heavy_tail_note(arrays.latent),
        *solution.notes,
        *omission_note(task, solution),
    )
    report = _report(driver, chosen, started, solution.doubts, notes)
    evidence = Evidence(solution.log_evidence, solution.log_se)
    idata = to_arviz(arrays, attributes(evidence, report, seed))
    _warn(solution.doubts, failures)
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
) -> FailureProbability:
    """The probability that g <= 0, given the data if the model has observed sites.

    Args:
        model: A Pyro model that records a scalar `pyro.deterministic("g", ...)`.
        limit_state: The name of that site.
        method: "pabq", "alpi", "akmcs", "subset" or "mc", or settings such as `PABQ(batch_size=5)`.
        draws: How many samples of the failure region to return.
        on_failure: "continue" counts a failed run as a failure of the structure; "raise" stops.

    The other options are those of `update`.

    Warns:
        ConvergenceWarning: The result should not be trusted, or is only an upper bound.
    """
    started = time.perf_counter()
    checks.whole("draws", draws)
    if not isinstance(limit_state, str):
        raise SettingError(f"limit_state must name a deterministic site, not {limit_state!r}.")
    options = RunOptions(seed, max_calls, workers, executor, store, retries, on_failure, progress)
    chosen = registry.reliability(method)
    with open_session(bind(model, args, model_kwargs), options, limit_state) as session:
        driver = session.driver
        task, seed = _begin(session, chosen, draws, chains=4, purpose=limit_state)
        found = driver.drive(chosen._solve(task, limit_state), chosen._bulk)
        driver.note(math.log(found.value), found.cov)
    failures = failure_count(driver.runner)
    result = FailureProbability._of(
        found.value,
        found.cov,
        found.upper_bound,
        _report(driver, chosen, started, found.doubts, (*failures, *found.notes)),
        [(e.calls, math.exp(e.log), e.log_se) for e in driver.estimates],
        driver.problem.plan.physical.split(found.samples),
    )
    _warn(found.doubts, failures)
    return result


def _begin(
    session: Session, method: Settings, draws: int, chains: int, purpose: str = ""
) -> tuple[Task, int]:
    """Settle the batch size, the budget and the seed."""
    driver, max_calls = session.driver, session.options.max_calls
    batch_size = getattr(method, "batch_size", None) or method._default_batch(
        driver.problem, session.workers
    )
    if max_calls is None and (points := method._points_allowed(driver.problem)):
        driver.runner.budget = max(points, 12 * batch_size) * driver.cost
    if driver.affordable < 1 + method._bulk:
        raise SettingError(f"max_calls={max_calls} leaves no runs once the model is inspected.")
    seed = session.begin((method, batch_size, purpose))
    return Task(driver, np.random.default_rng(seed), draws, chains, batch_size), seed


def _report(
    driver: Driver,
    method: Settings,
    started: float,
    doubts: tuple[str, ...],
    notes: tuple[str, ...],
) -> Report:
    runner = driver.runner
    return Report(
        method._name,
        runner.calls,
        driver.rounds,
        len(runner.failures),
        not doubts,
        time.perf_counter() - started,
        (*doubts, *notes, *store_note(runner)),
        runner.seconds,
    )


def _warn(doubts: tuple[str, ...], notes: tuple[str, ...]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if doubts:
        warnings.warn(" ".join(doubts), ConvergenceWarning, stacklevel=3)
