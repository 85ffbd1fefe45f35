"""What failed runs have done to a posterior."""

from dataclasses import replace

import numpy as np

from bupdate.core.points import Array
from bupdate.results.inference_data import Contents
from bupdate.runs.driver import Driver
from bupdate.runs.notes import nearest_runs, shortened
from bupdate.sampling.weights import log_normal
from bupdate.task import Solution, Task

_NEGLIGIBLE = 0.02  # of a posterior; a normal one that loses that much gets 6% narrower
_PEAK = 0.1  # the share of the draws, the best, whose mean stands for the mode
_CHAINS, _DRAWS = 2, 1000


def failure_notes(
    task: Task, driver: Driver, solution: Solution
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The doubts and the notes."""
    runner, runs, fails = driver.runner, driver.record.runs, solution.fails
    if not (runner.failures or (fails and runner.reused) or runs.failed.any()):
        return (), ()
    first = f" The first failure: {shortened(str(runner.failures[0]))}" if runner.failures else ""
    count = f"{len(runner.failures)} of {runner.calls} runs" if first else "Stored runs had"
    if not fails and not runs.failed.any():
        gaps = task.problem.call_sites and np.isnan(runs.outputs).any()
        sequel = (
            "the likelihood reads nothing that they lack" if gaps else "other runs made up for them"
        )
        return (), (f"{count} failed, and {sequel}.{first}",)
    if fails and runs.failed.any() and not fails(runs.u).any():
        return (), (
            f"{count} failed. They seem to fail by chance, so no region is ruled out.{first}",
        )
    if fails and solution.bridged:
        return (), (
            f"{count} failed, and count as missing. About {fails(solution.points.u).mean():.0%} of "
            f"the posterior lies where runs fail, and rests on the runs beside it.{first}",
        )
    share = _removed(task, driver, solution)
    cut = (
        f"{count} failed. Where the simulator fails, the likelihood is taken to be zero. About "
        f"{share:.0%} of the posterior is removed by that"
        f"{', or more' if share > 0.4 and not solution.uncut else ''}."
    )
    if share > _NEGLIGIBLE and runner.unfinished:
        return (
            f"{cut} But a timeout or an outage is no property of the structure: "
            f"{shortened(str(runner.unfinished[0]))} Raise the timeout, or mend the cause. With "
            "store=, the same call then makes only those runs again.",
        ), ()
    if share > _NEGLIGIBLE and task.problem.failures_are_missing:
        return (
            f'{cut} Despite on_failure="missing", nothing here could stand in for those runs. Make '
            f"the solver work there, or use the emulator on outputs that are smooth.{first}",
        ), ()
    advice = ' If the solver is at fault, and not the structure, give on_failure="missing".'
    return (), (f"{cut}{advice if share > _NEGLIGIBLE else ''}{first}",)


def gap_notes(driver: Driver, contents: Contents) -> tuple[str, ...]:
    """Of deterministic sites that lack an output at some draws."""
    runs, sites = driver.record.runs, contents.deterministic.items()
    shares = {
        s: np.isnan(v).reshape(*v.shape[:2], -1).any(axis=2).mean() for s, v in sites if v.size
    }
    listed = [f"{site!r} at {share:.0%}" for site, share in shares.items() if share][:6]
    whole = not (driver.runner.reused or np.isnan(runs.outputs).any()) and runs.outputs.size
    if whole or not listed or not driver.problem.spare.any():
        return ()
    return (
        f"Where a simulator fails to give an output, the sites that need it are NaN: "
        f"{', '.join(listed)} of the draws. The likelihood does not need it, so the posterior is "
        "not cut there.",
    )


def _removed(task: Task, driver: Driver, solution: Solution) -> float:
    """The share of the posterior that would lie where runs fail, if they worked there too.

    An emulator extrapolates to that place. Otherwise the draws are mirrored about their mode.
    """
    runs, draws = driver.record.runs, solution.points

    def fails(u: Array) -> Array:
        return (
            solution.fails(u) if solution.fails else runs.failed[nearest_runs(u, runs.u, draws.u)]
        )

    if solution.uncut:
        brief = replace(task, chains=_CHAINS, draws=_DRAWS)
        return float(fails(solution.uncut(brief)).mean())
    best = np.argsort(-draws.log_likelihood - log_normal(draws.u))[: int(_PEAK * len(draws)) + 1]
    sample = draws.u[task.rng.integers(len(draws), size=_DRAWS)]
    odds = fails(2 * draws.u[best].mean(axis=0) - sample).mean()
    return float(odds / (1 + odds))
