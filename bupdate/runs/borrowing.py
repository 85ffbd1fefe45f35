"""Inspecting a model with a run that the store already has."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bupdate.core.errors import ModelError
from bupdate.core.outputs import Output, flattened, shape_of
from bupdate.model.adapter import make_problem
from bupdate.model.execution.binding import Bound
from bupdate.model.inversion import points_behind
from bupdate.model.marked import Marked
from bupdate.runs.store.archive import Archive, fits_call
from bupdate.runs.store.run_store import Store
from bupdate.runs.workers.runner import Runner
from bupdate.simulators.mark import Call
from bupdate.simulators.values import is_numeric

_CANDIDATES = 16  # of the earliest runs, one of which takes the inspection's place


class NotYetRun(Exception):
    """The inspection needs these calls."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls = calls


@dataclass
class _Lender:
    """A host for the inspection that runs no marked simulator. It may lend any stored output."""

    runner: Runner
    lent: Output | None = None
    lends: bool = False
    found: int = 0

    @property
    def first_failure(self) -> str | None:
        return self.runner.first_failure

    def executed(self, seconds: float, failure: str | None) -> None:
        self.runner.executed(seconds, failure)

    def try_once(self, calls: Sequence[Call]) -> list[Output | None]:
        store = self.runner.store
        known = [store.find(call) if store else None for call in calls]
        self.found += sum(map(bool, known))
        if all(known):
            return [outcome.given for outcome in known if outcome]
        if not (store and self.lends):
            raise NotYetRun(calls)
        return [own.given if own else self._borrow(store, c) for own, c in zip(known, calls)]

    def _borrow(self, store: Store, call: Call) -> Output:
        numbers = [name for name, value in call.arguments.items() if is_numeric(value)]
        runs = [
            run for run in store.runs() if run.output is not None and fits_call(run, call, numbers)
        ]
        if not runs:
            raise NotYetRun([call])
        # One whose fixed arguments agree will agree in the most.
        runs.sort(key=lambda run: np.isnan(flattened(run.output)).sum())
        best = max(runs, key=lambda r: sum(fits_call(r, call, set(numbers) - {n}) for n in numbers))
        self.lent = best.output
        return best.output


def from_store(model: Bound, runner: Runner, site: str | None) -> Marked | None:
    """The problem, from stored runs alone. Another run may stand for the inspection's own.

    Raises `NotYetRun` if the inspection needs a run.
    """
    # An analysis that makes its own rounds must find its own run, to come to the same result.
    others = "SELECT 1 FROM imported UNION SELECT 1 FROM requests WHERE round IS NULL"
    lends = bool(runner.store and runner.store.rows(others))
    host = _Lender(runner, lends=lends)
    try:
        problem = make_problem(model, host, site)
    except ModelError as error:
        if host.lent is None:
            raise
        raise ModelError(
            f"{error}\nThat output, of shape {shape_of(host.lent)}, came from the store. If it was "
            "imported in another shape than the simulator's, add it to a new store in the right "
            "one."
        ) from error
    if host.lent is None or (isinstance(problem, Marked) and _adopt_first(problem, runner)):
        runner.reused += host.found
        return problem  # type: ignore[return-value]
    return None


def _adopt_first(problem: Marked, runner: Runner) -> bool:
    """Put a point that was really run in the place of the inspection's."""
    assert runner.store
    known = Archive(runner.store, problem).sort(runner.store.runs())
    known = [own[site.worked(own.runs.outputs)] for site, own in zip(problem.call_sites, known)]
    for site, own in zip(problem.call_sites, known):
        if not len(own.ids) or not (
            site.inputs.size
            or np.array_equal(own.runs.outputs[0], problem.first.outputs[0, site.columns])
        ):
            return False
    earliest = [own[np.arange(len(own.ids))[: _CANDIDATES * problem.sharing]].runs for own in known]
    points = points_behind(problem, earliest, np.random.default_rng(0), rounded=True)
    if not len(points := points[~problem.ruled_out(points.u)]):
        return False
    problem.first = first = points[[np.abs(points.u).max(axis=1).argmin()]]
    adopted = set()
    for site, own in zip(problem.call_sites, known):
        same = np.isclose(own.runs.outputs, first.outputs[0, site.columns], 0, 0, True).all(axis=1)
        gaps = np.abs(
            own.runs.inputs - problem.inputs(first.u)[problem.call_sites.index(site)]
        ).sum(axis=1)
        adopted.add(int(own.ids[np.where(same, gaps, np.inf).argmin()]))
    runner.store.met |= adopted
    runner.reused += len(adopted)
    return True
