"""BUS and adaptive BUS by subset simulation (Betz, Papaioannou and Straub 2014, 2.2 and 2.3)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.core.points import Asking
from bupdate.sampling.asking import together
from bupdate.sampling.augmented import sample_posterior, without_auxiliary
from bupdate.sampling.pooling import pool
from bupdate.sampling.subset import LEAST_LOG_PROBABILITY, Level
from bupdate.sampling.tempering import Chain
from bupdate.sampling.weights import log_mean, normalised, resample
from bupdate.task import Method, Solution, Task, sampler_doubts

HARMLESS_EXCESS = 0.01  # in log c: it flattens too little of the peak to matter


@dataclass(frozen=True, kw_only=True)
class ABUS(Method):
    """Adaptive `BUS`, which learns c. Its runs do not grow with the number of parameters.

    Args:
        samples: In each level of each chain. Never fewer than the draws asked for.
    """

    samples: int = 4000

    _name = "abus"
    _bulk = True

    def __post_init__(self) -> None:
        checks.whole("samples", self.samples, 50)

    def _solve(self, task: Task) -> Asking[Solution]:
        return (yield from _by_subset_simulation(task, self.samples, None))


@dataclass(frozen=True, kw_only=True)
class BUS(Method):
    """Bayesian updating with structural reliability methods, given a c for which c L <= 1.

    Args:
        log_c: Minus the largest log-likelihood, or anything lower.
        samples: In each level of each chain. Never fewer than the draws asked for.
    """

    log_c: float | None = None
    samples: int = 4000

    _name = "bus"
    _bulk = True

    def __post_init__(self) -> None:
        if self.log_c is None:
            raise SettingError(
                "BUS needs its constant c: pass BUS(log_c=minus the largest log-likelihood), "
                'or use method="abus", which learns it.'
            )
        checks.between("log_c", self.log_c, -math.inf)
        checks.whole("samples", self.samples, 50)

    def _solve(self, task: Task) -> Asking[Solution]:
        solution = yield from _by_subset_simulation(task, self.samples, self.log_c)
        largest = task.runs.table.points.log_likelihood.max()
        return replace(solution, doubts=constant_doubts(self.log_c, largest) + solution.doubts)


def constant_doubts(log_c: float | None, largest: float) -> tuple[str, ...]:
    if log_c is None or log_c + largest <= HARMLESS_EXCESS:
        return ()
    return (
        f"A likelihood above 1/c turned up: log L reached {largest:.6g}, and log_c is {log_c:.6g}, "
        f"so the peak of the posterior is cut off. Use a log_c below {-largest:.6g}, "
        'or method="abus".',
    )


def _by_subset_simulation(task: Task, samples: int, log_c: float | None) -> Asking[Solution]:
    samples, rngs = max(samples, task.draws), task.rng.spawn(task.chains)
    levels = yield from without_auxiliary(
        together([sample_posterior(task.problem.dim, samples, log_c, rng) for rng in rngs])
    )
    pooled = pool([_chain(level, task.draws, task.rng) for level in levels], task.draws)
    doubts = sampler_doubts(pooled, f"Try more chains, or samples={4 * samples}.")
    if not pooled.finished:
        stalled = 'The levels stopped short of the posterior. Try method="tmcmc".'
        doubts += (stalled if task.runs.affordable else task.runs.shortfall,)
    points = replace(pooled.points, u=pooled.points.u[:, 1:])
    return Solution(points, pooled.log_evidence, pooled.log_se, doubts)


def _chain(level: Level, draws: int, rng: np.random.Generator) -> Chain:
    variance, points = level.variance, level.points
    if not np.isfinite(points.log_likelihood).any():
        return Chain(points, -np.inf, np.inf, finished=False)
    if not level.interrupted and level.log_probability > LEAST_LOG_PROBABILITY:
        log_evidence = level.log_probability - level.threshold  # (7)
        return Chain(level.draws(draws), log_evidence, variance, finished=True)
    # The level follows prior x min(1, c L), so importance weights take it the rest of the way.
    log_weights = np.maximum(points.log_likelihood, -level.threshold)
    weights = normalised(log_weights)
    log_evidence = level.log_probability + log_mean(log_weights)
    drawn = points[resample(weights, draws, rng)]
    return Chain(drawn, log_evidence, variance + weights @ weights, finished=False)
