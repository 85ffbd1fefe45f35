"""What a report says of failed and of stored runs."""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.points import Array
from bupdate.runs.driver import Driver
from bupdate.runs.runner import Runner


def failure_note(
    driver: Driver, draws: Array, fails: Callable[[Array], Array] | None, rng: np.random.Generator
) -> tuple[str, ...]:
    """With an estimate of how much posterior lies beside failures.

    That is the share of draws which one random step of the posterior's own size takes to where
    the simulator `fails`, or, if that was not learnt, nearer to a failed run than to any other.
    """
    runner = driver.runner
    if not (runner.failures or fails or driver.met_failures):
        return ()
    first = (
        f" The first failure: {_shortened(runner.first_failure)}" if runner.first_failure else ""
    )
    count = (
        f"{len(runner.failures)} of {runner.calls} runs failed"
        if runner.failures
        else "Stored runs had failed"
    )
    if not fails and not driver.met_failures:
        return (f"{count}, and other runs made up for them.{first}",)
    sample = draws[rng.integers(len(draws), size=1000)]
    moved = sample + (sample - rng.permutation(sample)) / np.sqrt(2)
    if fails:
        beside = fails(moved).mean()
    else:
        runs = driver.record()[0]
        runs, scale = runs[:: len(runs) // 5000 + 1], draws.std(axis=0) + 1e-12
        beside = runs.failed[cdist(moved / scale, runs.u / scale).argmin(axis=1)].mean()
    return (
        f"{count}. Where the simulator fails, the likelihood is taken to be zero. "
        f"About {beside:.0%} of the posterior lies beside failures; if that is not small, and the "
        f"failures are the solver's and not the structure's, the answer is biased.{first}",
    )


def failure_count(runner: Runner) -> tuple[str, ...]:
    if not runner.first_failure:
        return ()
    count = f"{len(runner.failures)} of {runner.calls} runs failed."
    return (f"{count} The first failure: {_shortened(runner.first_failure)}",)


def store_note(runner: Runner) -> tuple[str, ...]:
    if not (runner.store and runner.reused):
        return ()
    return (f"{runner.reused} more runs came from the store {runner.store.path.name}.",)


def _shortened(failure: str) -> str:
    """The inputs and the cause, without the body of a traceback."""
    lines = [line for line in failure.splitlines() if not line.startswith((" ", "Traceback"))]
    return ": ".join(lines[:2]) + "".join(f" {line}" for line in lines[2:3])
