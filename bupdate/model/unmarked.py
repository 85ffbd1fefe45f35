"""A model with no marked simulator: every execution of it is an expensive run."""

import time
import warnings

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.model.execution.replay import Query, Replay, replay
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.problem import Description, Problem, Workers, depends_on_expensive_code

_CHEAP_SECONDS = 0.05  # for the thousands of draws that pass through `to_physical`


class Unmarked(Problem):
    """The outputs of its points are the details of their executions."""

    _detailed = (*Problem._detailed, "residuals")  # for they cannot be had later

    def __init__(self, found: Inspection) -> None:
        super().__init__(found)
        details = [
            value.detach().numpy().ravel()
            for group in self._details
            for value in getattr(found, group).values()
        ]
        row = np.concatenate([self._first_row, *details])
        self.width = len(row)
        """Of the rows that `execute` returns with details."""
        self._dependent = {name for name, site in found.sites.items() if site.dependent}
        self._doubtful = {name for name, site in found.sites.items() if site.doubtful}
        self.fed_sites = found.readings if self.is_forward else ()
        self._compared, self._checked = 0, False
        self.first = self.points(found.u[None], row[None], np.array([False]))

    @property
    def unsure_of_priors(self) -> bool:
        """Whether too few runs have been seen to tell if the doubtful priors are constant."""
        return bool(self._doubtful - self._dependent) and self._compared < 4

    def evaluate(self, u: Array, workers: Workers, bulk: bool = False) -> Points:
        if bulk and not (self.unbatchable or self._checked):
            started, self._checked = time.perf_counter(), True
            self._check_batching(self.first.u, self._first_row[None], details=True)
            workers.executed(time.perf_counter() - started, None)
            u = u[: int(min(len(u), workers.left))]
        return workers.execute(self, u, bulk and not self.unbatchable)

    def execute(self, u: Array, details: bool, batched: bool) -> tuple[Array, dict[int, str]]:
        """Expensive. Rows for `points`, and the traceback of each that raised."""
        return replay(self.plan, self._scoring(details), u, np.empty((len(u), 0)), batched)

    def undefined_site(self, row: Array) -> str:
        """Whose log-likelihood is not a number, in one of those rows."""
        terms = self.describe(row[None, :0], row[None, 1 + self.plan.physical.size :]).pointwise
        return next((name for name in terms if not terms[name].sum() < np.inf), "")

    def points(self, u: Array, rows: Array, failed: Array) -> Points:
        """Also learns from these real runs whether a doubtful prior is dependent."""
        points = self._points(u, rows, failed, rows[:, 1 + self.plan.physical.size :])
        if doubtful := self._doubtful - self._dependent:
            same = np.isclose(points.physical, self.plan.fixed(u), 1e-12, 0, equal_nan=True)
            columns = self.plan.physical.columns
            self._dependent |= {name for name in doubtful if not same[:, columns[name]].all()}
            self._compared += int((~failed).sum())
        return points

    def to_physical(self, u: Array) -> Array:
        if not self._dependent:
            return self.plan.fixed(u)
        last = [name for name in self.plan.sites if name in self._dependent][-1]
        site = self.plan.sites[last]
        query = Query(Replay.latent, self.plan.physical.size, until=last)
        if self._is_slow(last):
            raise depends_on_expensive_code(last)
        if site.doubtful and len(u):
            warnings.warn(
                f"The prior of site {last!r} depends on earlier sites, so the code before it runs "
                "for every draw and is not counted in `calls`. If that code is expensive, mark it "
                "with @bupdate.simulator, or sample the site first.",
                stacklevel=1,
            )
        return replay(self.plan, query, u, np.empty((len(u), 0)), batched=not site.doubtful)[0]

    def _priors_are_cheap(self) -> bool:
        sites = self.plan.sites
        last = [name for name, site in sites.items() if site.dependent and not site.doubtful][-1:]
        return not any(self._is_slow(name) for name in last)

    def _is_slow(self, site: str) -> bool:
        """A first execution may only have been loading torch, so a short one is timed again."""
        seconds, query = self.plan.sites[site].seconds, Query(lambda played: [], 0, until=site)
        if not _CHEAP_SECONDS < seconds < 100 * _CHEAP_SECONDS:
            return seconds > _CHEAP_SECONDS
        started = time.perf_counter()
        replay(self.plan, query, self.first.u, np.empty((1, 0)), batched=False)
        return time.perf_counter() - started > _CHEAP_SECONDS

    def describe(self, u: Array, outputs: Array) -> Description:
        return self._description(outputs, {})

    def residuals(self, u: Array, outputs: Array) -> dict[str, Array]:
        return self._by_group(outputs)["residuals"]

    def limit_state(self, site: str, points: Points) -> Array:
        return self._description(points.outputs, {}).deterministic[site].reshape(len(points))
