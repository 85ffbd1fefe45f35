"""PABQ's forerunners: its loop, on a Monte Carlo population and a point at a time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core import checks
from bupdate.core.numerics import safe_log
from bupdate.core.points import Array
from bupdate.learning.reliability import integration
from bupdate.learning.reliability.integration import Integral
from bupdate.learning.reliability.limit_states import Limit
from bupdate.methods.pabq import PABQ, Integrated, PABQSteps
from bupdate.sampling.weights import log_normal
from bupdate.task import Task

_LEAST_U = 2  # at which AK-MCS takes a sign to be known
_LEAST_WEIGHT = 1e-3  # relative, of a draw that the data have not ruled out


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

    def _steps(self, task: Task, site: str) -> PABQSteps:
        return ALPISteps(self, task, site)


@dataclass(frozen=True, kw_only=True)
class AKMCS(ALPI):
    """Active learning by Kriging with Monte Carlo simulation: until no |mean| / sd is below 2."""

    _name = "akmcs"

    def _steps(self, task: Task, site: str) -> PABQSteps:
        return AKMCSSteps(self, task, site)


class ALPISteps(PABQSteps):
    settings: ALPI

    @cached_property
    def population(self) -> Array:
        return self.task.rng.standard_normal((self.settings.population, self.task.problem.dim))

    def integrate(self, limit: Limit) -> Integral:
        return integration.by_population(self.population, limit)

    def polish(self, limit: Limit, integral: Integral) -> Integral:
        return integral

    def worth(self, integral: Integral) -> Array:
        return safe_log(super().worth(integral)) + log_normal(integral.u)

    def choose(self, limit: Limit, found: Integrated) -> Array:
        integral = found.integral
        safety = integration.standardised(integral.predicted)
        best = integral.u[
            np.argsort(-self.worth(integral) if integral.plausible else safety)[:1000]
        ]
        fresh = cdist(best, self.task.runs.table.points.u).min(axis=1) > 0
        return best[fresh][: self.task.batch_size]

    def _exploring(self, found: Integrated) -> int:
        return 0


class AKMCSSteps(ALPISteps):
    def is_precise(self, integral: Integral, error: float) -> bool:
        return bool(self.worth(integral).max() <= -_LEAST_U) and error < 3 * self.settings.tolerance

    def worth(self, integral: Integral) -> Array:
        predicted, weights = integral.predicted, integral.weights
        u_function = np.minimum(abs(integration.standardised(predicted)), 2 * abs(predicted.margin))
        return -np.where(weights > _LEAST_WEIGHT * weights.max(), u_function, np.inf)
