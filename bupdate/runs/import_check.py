"""Using runs that were made elsewhere: to inspect the model, and under the check of fresh ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bupdate.core.errors import ModelError
from bupdate.core.numerics import bounded, rms
from bupdate.core.outputs import Output, flattened, shape_of
from bupdate.core.points import Array
from bupdate.model.adapter import make_problem
from bupdate.model.execution.binding import Bound
from bupdate.model.inversion import points_behind
from bupdate.model.marked import Marked
from bupdate.runs.store.archive import Archive, fits_call
from bupdate.runs.store.run_store import Store
from bupdate.runs.workers.runner import Runner
from bupdate.simulators.mark import Call, is_numeric

_CANDIDATES = 16  # of the earliest runs, one of which takes the inspection's place
_SUSPECT, _SURPRISE = 0.5, 2.0  # an error in log L, and that over the error expected
_SUSPICION = "suspicion of imported runs"
_HARMLESS = 0.1  # in log L, were two runs at one point to differ as much on the posterior


class NotYetRun(Exception):
    """The inspection needs these calls."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self.calls = calls


@dataclass
class Stored:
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
            return [outcome.output for outcome in known if outcome]
        if not (store and self.lends):
            raise NotYetRun(calls)
        return [own.output if own else self._borrow(store, c) for own, c in zip(known, calls)]

    def _borrow(self, store: Store, call: Call) -> Output:
        numbers = [name for name, value in call.arguments.items() if is_numeric(value)]
        runs = [
            run for run in store.runs() if run.output is not None and fits_call(run, call, numbers)
        ]
        if not runs:
            raise NotYetRun([call])
        # One whose fixed arguments agree will agree in the most.
        best = max(runs, key=lambda r: sum(fits_call(r, call, set(numbers) - {n}) for n in numbers))
        self.lent = best.output
        return best.output


def from_store(model: Bound, runner: Runner, site: str | None, lends: bool) -> Marked | None:
    """The problem, from stored runs alone. Another run may stand for the inspection's own."""
    host = Stored(runner, lends=lends)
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
    known = [own[np.isfinite(own.runs.outputs[:, 0])] for own in known]
    for site, own in zip(problem.call_sites, known):
        if not len(own.ids) or not (
            site.inputs.size
            or np.array_equal(own.runs.outputs[0], problem.first.payload[0, site.columns])
        ):
            return False
    earliest = [own[np.arange(len(own.ids))[: _CANDIDATES * problem.sharing]].runs for own in known]
    points = points_behind(problem, earliest, np.random.default_rng(0), rounded=True)
    if not len(points := points[~problem.ruled_out(points.u)]):
        return False
    problem.first = first = points[[np.abs(points.u).max(axis=1).argmin()]]
    for site, own in zip(problem.call_sites, known):
        same = (own.runs.outputs == first.payload[0, site.columns]).all(axis=1)
        gaps = np.abs(
            own.runs.inputs - problem.inputs(first.u)[problem.call_sites.index(site)]
        ).sum(axis=1)
        runner.store.met.add(int(own.ids[np.where(same, gaps, np.inf).argmin()]))
    runner.reused += 1
    return True


@dataclass
class ImportCheck:
    """Fresh runs that surprise a surrogate cast doubt on the imported runs behind it.

    Making one of those again settles the matter. By hand, the doubt can only be put on record.
    """

    archive: Archive
    requested: set[int]
    """Imported runs that the analysis had asked for."""
    doubt: str | None = None
    suspicion: str | None = None
    settled: bool = False

    def __post_init__(self) -> None:
        self.suspicion = self.archive.store.noted(_SUSPICION)

    def consider(self, errors: Array, sds: Array) -> None:
        usable = np.isfinite(errors + sds)
        made, expected = rms(errors[usable]), rms(sds[usable])
        surprised = made > max(_SUSPECT, _SURPRISE * expected)
        if surprised and not (self.settled or self.suspicion) and self._runs() is not None:
            self.suspicion = (
                f"Fresh runs disagree with the imported ones: their log-likelihood was {made:.2g} "
                f"from what was predicted, where {expected:.2g} was expected. Check that both come "
                "from the same simulator, with the same units and order of outputs."
            )
            self.archive.store.note(_SUSPICION, self.suspicion)

    def settle(self, runner: Runner, best_u: Array, best_outputs: Array) -> None:
        """Judged as if the difference were at the best point so far."""
        problem, found = self.archive.problem, self._runs()
        if self.settled or not self.suspicion or found is None or not runner.left:
            return
        index, inputs, outputs = found
        site, self.settled = problem.call_sites[index], True
        row = np.linalg.norm(
            (inputs - problem.inputs(best_u[None])[index]) / problem.input_scales[index], axis=1
        ).argmin()
        if (again := runner.once_more(call := site.call(inputs[row]))) is None:
            return
        shift = np.zeros((3, len(best_outputs)))
        shift[:, site.columns] = np.c_[[0, 1, -1]] * (flattened(again, call.shape) - outputs[row])
        here, *moved = bounded(
            problem.log_likelihood(np.tile(best_u, (3, 1)), best_outputs + shift)
        )
        self.suspicion = None
        self.archive.store.note(_SUSPICION, None)
        if here - np.mean(moved) > _HARMLESS:
            worst = np.abs(shift[1, site.columns]).argmax()
            self.doubt = (
                f"Fresh runs disagree with the imported ones: {call} was imported with "
                f"{outputs[row, worst]:.6g}, and gives "
                f"{outputs[row, worst] + shift[1, site.columns][worst]:.6g}. They may come from "
                "another version of the simulator, or have other units. Start a new store."
            )

    def _runs(self) -> tuple[int, Array, Array] | None:
        """A call site, and the inputs and outputs that were imported for it unasked."""
        runs = [r for r in self.archive.store.runs(imported=True) if r.id not in self.requested]
        for index, own in enumerate(self.archive.sort([r for r in runs if r.output is not None])):
            if len(own.ids) and own.runs.inputs.size:
                return index, own.runs.inputs, own.runs.outputs
        return None
