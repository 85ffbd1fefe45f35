"""Rejection sampling: BUS by plain Monte Carlo (Betz, Papaioannou and Straub 2014, section 2.1)."""

import math
from dataclasses import dataclass

import numpy as np

from bupdate.core import checks
from bupdate.core.points import Asking
from bupdate.methods.bus import constant_doubts
from bupdate.model.problem import Problem
from bupdate.sampling.pooling import MOST_LOG_SE, zero_likelihood
from bupdate.sampling.weights import log_mean, normalised
from bupdate.task import Method, Solution, Task

_MOST_BATCH = 50_000


@dataclass(frozen=True, kw_only=True)
class Rejection(Method):
    """Independent draws, for very cheap models whose posterior is not far from their prior.

    Args:
        log_c: Minus the largest log-likelihood, or anything lower. By default the largest met so
            far is used, and earlier draws are thinned whenever it rises.
    """

    log_c: float | None = None

    _name = "rejection"
    _bulk = True

    def __post_init__(self) -> None:
        checks.between("log_c", self.log_c, -math.inf, optional=True)

    def _points_allowed(self, problem: Problem) -> int:
        return 16_000_000 // max(problem.dim, 4)

    def _solve(self, task: Task) -> Asking[Solution]:
        wanted, dim = task.draws * task.chains, task.problem.dim
        kept, bounds, log_likelihood = task.problem.first[:0], np.empty(0), np.empty(0)
        while len(kept) < wanted and task.runs.affordable:
            needed = 1.1 * (wanted - len(kept)) * (len(log_likelihood) + 1) / (len(kept) + 1)
            most = _MOST_BATCH * 100 // max(task.problem.plan.size, 100)
            fresh = yield task.rng.standard_normal((int(min(max(needed, 1000), most)), dim))
            log_likelihood = np.r_[log_likelihood, fresh.log_likelihood]
            top = log_likelihood.max() if self.log_c is None else -self.log_c
            # A point is accepted for any 1/c up to L / p: equation 6.
            bounds = np.r_[bounds, fresh.log_likelihood + task.rng.standard_exponential(len(fresh))]
            accepted = (bounds >= min(top, bounds.max())) & (bounds > -np.inf)
            kept, bounds = (kept + fresh)[accepted], bounds[accepted]
            if not len(kept) and len(log_likelihood) >= 100_000:
                break
        if not len(kept):
            raise zero_likelihood(len(log_likelihood))
        doubts = constant_doubts(self.log_c, log_likelihood.max())
        if len(kept) < wanted:
            doubts += (
                f'Only {len(kept)} draws were accepted; try method="abus". {task.runs.shortfall}',
            )
        # The mean likelihood is the acceptance rate over c (equation 7), without the noise of p.
        weights = normalised(log_likelihood)
        log_se = float(np.sqrt(max(weights @ weights - 1 / len(weights), 0)))
        if log_se > MOST_LOG_SE:
            doubts += (f"The log evidence is uncertain by {log_se:.2g}. Ask for more draws.",)
        points = kept[np.arange(wanted) * min(len(kept), wanted) // wanted]
        return Solution(points, log_mean(log_likelihood), log_se, doubts)
