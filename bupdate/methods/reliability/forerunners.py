"""PABQ's forerunners: its loop, on a Monte Carlo population and a point at a time."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bupdate import checks
from bupdate.methods.base import Task
from bupdate.methods.reliability import integration
from bupdate.methods.reliability.integration import Integral
from bupdate.methods.reliability.limits import Limit
from bupdate.methods.reliability.pabq import PABQ
from bupdate.points import Array
from bupdate.sampling.weights import log_normal


@dataclass(frozen=True, kw_only=True)
class ALPI(PABQ):
    """Active learning probabilistic integration: the largest contribution, among prior draws.

    Args:
        population: The number of draws. It needs about 1000 over the probability.
    """

    batch_size: int | None = 1
    emulate: bool | None = False
    population: int = 300_000

    _name = "alpi"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.whole("population", self.population, 1000)

    def _integrate(self, task: Task, limit: Limit, seed: int) -> Integral:
        u = np.random.default_rng(seed).standard_normal((self.population, task.problem.dim))
        return integration.by_population(u, limit)

    def _polish(self, task: Task, limit: Limit, integral: Integral) -> Integral:
        return integral

    def _worth(self, integral: Integral) -> Array:
        return np.log(super()._worth(integral) + 1e-300) + log_normal(integral.u)

    def _choose(
        self, task: Task, limit: Limit, integral: Integral, precise: bool
    ) -> tuple[Array, Array]:
        worth = (
            self._worth(integral)
            if integral.plausible
            else -integration.standardised(integral.opinion)
        )
        best = integral.u[np.argsort(-worth)[:1000]]
        fresh = cdist(best, task.driver.record()[0].u).min(axis=1) > 0
        batch = best[fresh][: task.batch_size]
        return batch, batch[:0]


@dataclass(frozen=True, kw_only=True)
class AKMCS(ALPI):
    """AK-MCS: the smallest U = |mean| / sd among prior draws, until none is below 2."""

    _name = "akmcs"

    def _is_precise(self, integral: Integral, error: float) -> bool:
        return bool(self._worth(integral).max() <= -2) and error < 3 * self.tolerance

    def _worth(self, integral: Integral) -> Array:
        u_function = np.minimum(
            np.abs(integration.standardised(integral.opinion)), 2 * np.abs(integral.opinion.margin)
        )
        return -np.where(integral.weights > 1e-3 * integral.weights.max(), u_function, np.inf)
