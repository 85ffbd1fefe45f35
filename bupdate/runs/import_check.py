"""Holding runs that were made elsewhere to fresh ones."""

import numpy as np

from bupdate.core.numerics import bounded, rms
from bupdate.core.points import Array, Points
from bupdate.runs.store.database import SUSPICION
from bupdate.runs.store.ledger import Ledger
from bupdate.runs.workers.runner import Runner

_SUSPECT, _SURPRISE = 0.5, 2.0  # an error in log L, and that over the error expected
_HARMLESS = 0.1  # in log L, were two runs at one point to differ as much on the posterior


class ImportCheck:
    """Fresh runs that surprise a surrogate cast doubt on the imported runs behind it.

    Making one of those again settles the matter. By hand, the doubt can only be put on record.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.archive, self.settled = ledger, ledger.archive, False
        self.suspicion: str | None = self.archive.store.noted(SUSPICION)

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
            self.archive.store.note(SUSPICION, self.suspicion)

    def settle(self, runner: Runner, points: Points) -> None:
        """Judged as if the difference were at the best of the points."""
        problem, found = self.archive.problem, self._runs()
        if self.settled or not self.suspicion or found is None or not runner.left:
            return
        (index, inputs, outputs), best = found, points.log_likelihood.argmax()
        best_u, best_outputs = points.u[best], points.outputs[best]
        site, self.settled = problem.call_sites[index], True
        row = np.linalg.norm(
            (inputs - problem.inputs(best_u[None])[index]) / problem.input_scales[index], axis=1
        ).argmin()
        if (again := runner.once_more(call := site.call(inputs[row]))) is None:
            return
        shift = np.zeros((3, len(best_outputs)))
        shift[:, site.columns] = np.c_[[0, 1, -1]] * np.nan_to_num(call.flat(again) - outputs[row])
        here, *moved = bounded(
            problem.log_likelihood(np.tile(best_u, (3, 1)), best_outputs + shift)
        )
        self.suspicion = None
        self.archive.store.note(SUSPICION, None)
        if here - np.mean(moved) > _HARMLESS:
            worst = np.abs(shift[1, site.columns]).argmax()
            runner.mismatch = (
                f"Fresh runs disagree with the imported ones: {call} was imported with "
                f"{outputs[row, worst]:.6g}, and gives "
                f"{outputs[row, worst] + shift[1, site.columns][worst]:.6g}. They may come from "
                "another version of the simulator, or have other units. Take them out with "
                "remove_runs, or start a new store."
            )

    def _runs(self) -> tuple[int, Array, Array] | None:
        """A call site, and the inputs and outputs that were imported for it unasked."""
        requested = self.ledger.requested
        runs = [r for r in self.archive.store.runs(imported=True) if r.id not in requested]
        for index, own in enumerate(self.archive.sort([r for r in runs if r.output is not None])):
            if len(own.ids) and own.runs.inputs.size:
                return index, own.runs.inputs, own.runs.outputs
        return None
