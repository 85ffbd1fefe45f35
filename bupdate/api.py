"""`update`: a Pyro model in, ArviZ data out."""

import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from bupdate import checks
from bupdate.assembly import contents
from bupdate.errors import ConvergenceWarning, SettingError
from bupdate.methods.base import Method, Task
from bupdate.methods.buak import BUAK
from bupdate.methods.bus import ABUS, BUS
from bupdate.methods.emulator import Emulator, obstacle
from bupdate.methods.gpvc import GPVC
from bupdate.methods.pboq import PBOQ
from bupdate.methods.rejection import Rejection
from bupdate.methods.tmcmc import TMCMC
from bupdate.model.discovery import bind
from bupdate.model.marked import Marked
from bupdate.model.unmarked import Unmarked
from bupdate.results.inference_data import to_arviz
from bupdate.results.summary import Evidence, Report, attributes
from bupdate.runs.notes import failure_note, store_note
from bupdate.runs.session import RunOptions, open_session

_METHODS: dict[str, type[Method]] = {
    kind._name: kind for kind in (Emulator, PBOQ, TMCMC, ABUS, BUS, Rejection, BUAK, GPVC)
}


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
    chosen = settings_of(method)
    with open_session(bind(model, args, model_kwargs), options) as session:
        driver, runner = session.driver, session.driver.runner
        chosen, notes = (chosen, ()) if chosen else _automatic(driver.problem)
        batch_size = getattr(chosen, "batch_size", None) or max(4, session.workers)
        if max_calls is None and (points := chosen._points_allowed(driver.problem)):
            runner.budget = max(points, 12 * batch_size) * driver.cost
        if driver.affordable < 1 + chosen._bulk:
            raise SettingError(f"max_calls={max_calls} leaves no runs once the model is inspected.")
        seed = session.begin((chosen, batch_size))
        task = Task(driver, np.random.default_rng(seed), draws, chains, batch_size)
        solution = driver.drive(chosen._solve(task), chosen._bulk)
        driver.note(solution.log_evidence, solution.log_se)
        arrays = contents(task, solution)
        failures = failure_note(driver, solution.points.u, solution.fails, task.rng)
    report = Report(
        chosen._name,
        runner.calls,
        driver.rounds,
        len(runner.failures),
        not solution.doubts,
        time.perf_counter() - started,
        (*solution.doubts, *failures, *notes, *solution.notes, *store_note(runner)),
        runner.seconds,
    )
    evidence = Evidence(solution.log_evidence, solution.log_se)
    idata = to_arviz(arrays, attributes(evidence, report, seed))
    for note in failures:
        warnings.warn(note, stacklevel=2)
    if solution.doubts:
        warnings.warn(" ".join(solution.doubts), ConvergenceWarning, stacklevel=2)
    return idata


def _automatic(problem: Marked | Unmarked) -> tuple[Method, tuple[str, ...]]:
    """The method that "auto" stands for, and a note if it is not the one a user would expect."""
    if not isinstance(problem, Marked):
        return PBOQ(), ()
    if not (reason := obstacle(problem)):
        return Emulator(), ()
    note = f"Falling back to PBOQ, which needs more runs. The model cannot be emulated: {reason}."
    warnings.warn(note, stacklevel=3)
    return PBOQ(), (note,)


def settings_of(method: object) -> Method | None:
    """None stands for "auto", which is decided once the model is known."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise SettingError(f"method must be an instance: write {method.__name__}().")
    checks.one_of("method", method, ["auto", *_METHODS])
    return None if method == "auto" else _METHODS[str(method)]()
