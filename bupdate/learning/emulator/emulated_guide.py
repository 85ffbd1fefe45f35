"""Networks of the outputs, as the guide by which an analysis finishes on real runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.learning.emulator.emulation import Emulation
from bupdate.learning.emulator.first_runs import known_runs
from bupdate.learning.emulator.locating import focus_on, log_working
from bupdate.learning.emulator.predictions import Predictions
from bupdate.runs.source import Table
from bupdate.surrogate.networks import MEMBERS, fit_networks
from bupdate.task import Solution


@dataclass(frozen=True)
class EmulatedGuide:
    emulation: Emulation

    def likely(self, u: Array) -> Array:
        return self.emulation.where_it_works(u)

    @differentiable
    def rivals(self, u: Tensor) -> Tensor:
        """Under the members' mean, and under each."""
        each = [np.eye(MEMBERS + 1, rank, -1) for rank in self.emulation.ranks.values()]
        z = tensor(np.hstack(each) * np.sqrt(MEMBERS))[:, None].expand(-1, len(u), -1)
        *values, margin, _ = self.emulation.with_errors(u, *z)
        return torch.stack(values) + tensor(log_working(array(margin)))

    def margin(self, u: Array) -> Array:
        return self.emulation.margin(u)

    def coordinates(self, u: Array) -> Array:
        return self.emulation.coordinates(u)

    def refit(self, table: Table, posterior: Array) -> EmulatedGuide:
        last = self.emulation
        runs, focus = known_runs(table, last.problem, last.frames), focus_on(last, posterior)
        return EmulatedGuide(
            Emulation.fit(last.problem, last.frames, runs, focus, last, fitter=fit_networks)
        )

    def described(self, solution: Solution) -> Solution:
        return emulated(solution, self.emulation, Predictions(self.emulation.problem, ()))


def emulated(solution: Solution, emulation: Emulation, predictions: Predictions) -> Solution:
    """With all that an emulation says of its own draws."""
    u, notes = solution.points.u, solution.notes
    if emulation.sentinel:
        sign = (
            f"The output {emulation.sentinel:g} is taken as a sign of failure, as NaN would be. "
            "Return NaN for that."
        )
        notes = (sign, *notes)
    pairs = zip(emulation.problem.call_sites, emulation.runs)
    failed = emulation.boundaries or not all(site.worked(own.outputs).all() for site, own in pairs)
    margin = emulation.reach if emulation.voids else emulation.margin
    return replace(
        solution,
        points=replace(solution.points, physical=emulation.physical(u)),
        notes=notes,
        outputs=emulation.outputs_with_gaps,
        fails=(lambda u: margin(u) < 0) if failed or emulation.voids else None,
        bridged=bool(emulation.voids),
        cautions=predictions.notes(emulation, u),
    )
