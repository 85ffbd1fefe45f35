"""A forecast under every member: the sites at draws of the priors or of a posterior.

Where the solver fails, the sites are NaN.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import rankdata
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.purposes import Reason
from bupdate.learning.design import Design, farthest
from bupdate.learning.emulator.eligibility import marked
from bupdate.learning.ensemble import Aim, Emulation, Ensemble, Focus
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import Answers, Effort, Goal, part_of, working
from bupdate.learning.goals.sites import Sites

_CHOICES = 8  # draws, for each point of the first design
_FOCI = 4
_LEAST_RUNS = 32
"""Members cannot differ about a feature that no run has touched. So many runs, spread evenly along
every input, leave no band of a tenth of the draws untouched."""
_NAN_COUNTS = 2.0  # in sds, for a draw that one member gives a value and another does not


@dataclass(frozen=True, kw_only=True)
class Forecasts(Answers):
    by_site: dict[str, float]
    """The error at a draw, in each site's standard deviations."""


@dataclass(frozen=True)
class ForecastGoal(Goal):
    draws: Array
    """(n, d)"""

    aims = Reason.DISAGREEMENT, Reason.EXPLORATION  # for its exploration keeps to the draws

    @cached_property
    def sites(self) -> Sites:
        problem = marked(self.task.problem)
        return Sites(problem, self.task.predict or (*problem.predicted_sites.shapes,))

    @property
    def design(self) -> Design:
        def spread_over_draws(size: int, dim: int, rng: np.random.Generator) -> Array:
            some = rng.permutation(self.draws)[: _CHOICES * size]
            return some[np.unique(farthest(some, self.task.runs.table.points.u, size))]

        return spread_over_draws

    def reads(self, u: Tensor, outputs: Tensor) -> Tensor:
        return 0 * outputs[:, 0]  # for it has no sampler

    def first_aim(self) -> Aim:
        runs = self.sites.problem.whole(self.task.runs.table.points)
        return self._aim(runs.u, runs.outputs, self.sites.spreads(runs.u, runs.outputs))

    def solve(self, ensemble: Ensemble, effort: Effort) -> Forecasts:
        emulation, sites = ensemble.emulation, self.sites
        every = self.task.rng.permutation(self.draws)
        every = every[sites.few(every)]
        works = ensemble.each(lambda u, outputs: outputs[:, :0], every)[1]
        disputed = np.mean(works[1:] != works[0], axis=0)
        rows = works[0] if works[0].any() else slice(None)
        outputs = emulation.outputs(u := every[rows])
        errors = sites.errors(ensemble, u, spreads := sites.spreads(u, outputs))
        error = max([0.0, *errors.by_site.values()])
        stakes = _NAN_COUNTS * disputed / len(every)
        stakes[rows] += (error + TINY) * errors.stakes
        runs = len(self.taken(emulation, u[:0])) * sites.problem.sharing
        return Forecasts(
            log=np.nan,
            error=error + _NAN_COUNTS * float(disputed.mean()),
            u=every,
            stakes=stakes / stakes.sum(),
            aim=self._aim(u, outputs, spreads),
            obstacle=Finding.UNEXPLORED if emulation.calls and runs < _LEAST_RUNS else None,
            by_site=errors.by_site,
        )

    def exploring(self, answers: Answers, size: int) -> int:
        if answers.obstacle:
            return part_of(size, 3 / 4, len(self.task.runs.table.points))
        return super().exploring(answers, size)

    def unexplored(self, answers: Answers) -> Array:
        return self.draws

    def explore(self, emulation: Emulation, answers: Answers, batch: Array, count: int) -> Array:
        """Send a third to the outermost draws, where a corner may lie, and fill gaps with the rest.

        With no runs in the gaps, a band that held a tenth of the draws was missed by 32 others.
        """
        explored = len(self.task.runs.table.made_for(Reason.EXPLORATION))
        outer = super().explore(emulation, answers, batch, part_of(count, 1 / 3, explored))
        u = working(emulation, self.draws, count)
        taken = self.taken(emulation, np.r_[batch, outer])
        ranks = rankdata(np.r_[taken, emulation.coordinates(u)], axis=0)
        rows = _filling_each_axis(ranks[len(taken) :], ranks[: len(taken)], count - len(outer))
        return np.r_[outer, u[rows]]

    def _aim(self, u: Array, outputs: Array, spreads: dict[str, Array]) -> Aim:
        measure = self.sites.measure(spreads, with_likelihood=False)
        return Aim(Focus(u[:_FOCI], outputs[:_FOCI]), measure, everywhere=True)


def _filling_each_axis(candidates: Array, taken: Array, size: int) -> Array:
    """Return the rows of candidates that lie in wide gaps along each axis by itself."""
    gaps = np.full(candidates.shape, np.inf)
    for point in taken:
        gaps = np.minimum(gaps, np.abs(candidates - point))
    chosen = []
    for _ in range(size):
        chosen.append(best := (gaps**2).sum(axis=1).argmax())
        gaps = np.minimum(gaps, np.abs(candidates - candidates[best]))
    return np.unique(np.array(chosen, int))
