"""What a report says of failed and of stored runs."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.numerics import ratio
from bupdate.core.points import Array, Points
from bupdate.model.execution.causes import Cause, Causes
from bupdate.model.marked import Marked
from bupdate.runs.driver import Driver
from bupdate.runs.streaming import StreamingDriver
from bupdate.runs.workers.runner import Runner

_STEP = 0.3  # of the way to a draw nearby, which crosses an edge only from close beside it
_TOUCHING = 0.005  # of such steps: an edge this near cuts off about 2% of a normal posterior
_SLOW_SECONDS, _MUCH_IDLE = 0.005, 0.3  # of a run whose waiting matters; and a share of the time
_PROBES, _PROBED_VALUES = 1000, 10_000_000


def undefined_notes(
    driver: Driver, draws: Array, outputs: Callable[[Array], Array] | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The doubts and the notes, about points where the model gives no likelihood at all.

    Short steps from the draws show whether those touch the posterior. They are judged by the
    emulated `outputs`, or else by the nearest run.
    """
    problem, runs, causes = driver.problem, driver.record.runs, driver.record.causes
    flagged = causes.undefined | (causes.cause == Cause.OUT_OF_RANGE)
    if not (outputs or flagged.any()):
        return (), ()
    moved = _stepped(draws, min(_PROBES, _PROBED_VALUES // problem.plan.outputs.size + 2))
    if outputs and isinstance(problem, Marked):
        probes = problem.score(moved, outputs(moved))
        near = problem.causes(probes)
    else:
        rows = nearest_runs(moved, runs.u, draws)
        probes, near = runs[rows], Causes(causes.cause[rows], causes.site[rows])

    def first(wanted: Callable[[Causes], Array]) -> str:
        sources: list[tuple[Points, Causes]] = [(runs, causes), (probes, near)]
        for points, found in sources:
            for row in np.flatnonzero(wanted(found))[:1]:
                return (
                    f"At {wanted(causes).sum():,} of {len(runs):,} runs"
                    f"{', and at points between them' if points is probes else ''}, "
                    f"{found.describe(row)}, as at {problem.name_point(points.physical[row])}. "
                    "That counts as zero likelihood."
                )
        return ""

    ranges = first(lambda c: c.cause == Cause.OUT_OF_RANGE)
    undefined = first(lambda c: c.undefined)
    notes = (f"{ranges} If it is not meant, bound the priors.",) if ranges else ()
    if near.undefined.mean() > _TOUCHING:
        doubt = (
            f"{undefined} It cuts the posterior off. Look for a root, a logarithm or a quotient "
            "that has no value there. To rule the region out, bound the priors or use pyro.factor."
        )
        return (doubt,), notes
    return (), (*notes, f"{undefined} It lies clear of the posterior.") if undefined else notes


def _stepped(draws: Array, size: int) -> Array:
    rng = np.random.default_rng(0)
    sample = draws[rng.integers(len(draws), size=size)]
    scaled = ratio(sample, draws.std(axis=0))
    nearby = cdist(scaled, scaled).argsort(axis=1)[
        np.arange(size), rng.integers(size // 2, size=size)
    ]
    return sample + _STEP * (sample - sample[nearby])


def nearest_runs(points: Array, runs: Array, draws: Array) -> Array:
    """The index of a run for each point, among some thousands of them."""
    every, scale = len(runs) // 5000 + 1, draws.std(axis=0) + 1e-12
    return every * cdist(points / scale, runs[::every] / scale).argmin(axis=1)


def failure_count(runner: Runner) -> tuple[str, ...]:
    if not runner.first_failure:
        return ()
    count = f"{len(runner.failures)} of {runner.calls} runs failed."
    return (f"{count} The first failure: {shortened(runner.first_failure)}",)


def repeat_doubt(runner: Runner) -> tuple[str, ...]:
    return (runner.mismatch,) if runner.mismatch else ()


def store_notes(driver: Driver) -> tuple[str, ...]:
    runner, ledger, notes = driver.runner, driver.ledger, []
    if driver.import_check and driver.import_check.suspicion:
        notes.append(driver.import_check.suspicion)
    if runner.store and runner.reused:
        notes.append(f"{runner.reused} more runs came from the store {runner.store.path.name}.")
    if (
        ledger
        and not (ledger.in_rounds or isinstance(driver, StreamingDriver))
        and (lost := len(ledger.outstanding))
    ):
        notes.append(
            f"{lost} of the points that were asked for had no result in the store. If their runs "
            "failed, add them as NaN, for that tells where the solver fails."
        )
    return tuple(notes)


def workers_note(driver: Driver, streams: bool) -> tuple[str, ...]:
    """`streams`: the method could have been asynchronous."""
    runner, workers = driver.runner, driver.runner.pool.size
    if isinstance(driver, StreamingDriver):
        ended = runner.started - runner.calls
        return (f"{ended} runs were still going at the end, and were not needed.",) if ended else ()
    if workers == 1 or runner.busy_seconds < _SLOW_SECONDS * max(runner.calls, 1):
        return ()
    idle = max(1 - runner.busy_seconds / (workers * runner.seconds), 0)
    advice = " With asynchronous=True, a worker that finishes gets a new run at once."
    return (
        f"The {workers} workers stood idle for {idle:.0%} of the time spent waiting for runs."
        + (advice if streams and idle > _MUCH_IDLE else ""),
    )


def shortened(failure: str) -> str:
    """The inputs and the cause, without the body of a traceback."""
    lines = [line for line in failure.splitlines() if not line.startswith((" ", "Traceback"))]
    return ": ".join(lines[:2]) + "".join(f" {line}" for line in lines[2:3])
