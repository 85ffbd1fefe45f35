"""Outputs that some runs lack. If the likelihood does not read them, those runs still count."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.numerics import ratio
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.model.call_sites import CallSite, SimulatorRuns, pooled
from bupdate.model.marked import Marked
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.protocol import Examples
from bupdate.surrogate.response import fit_response
from bupdate.surrogate.scaling import Inputs
from bupdate.surrogate.sentinels import sentinels

_LEAST_WHOLE = 4  # runs, from which the others' gaps are filled by a fit
_FINE = 100  # over an output's spread, as its sensitivity in that fit


@dataclass(frozen=True)
class Gaps:
    """Of one call site's runs that worked."""

    runs: SimulatorRuns
    frames: list[Inputs]

    def filled(self, runs: SimulatorRuns, site: CallSite) -> SimulatorRuns:
        """Smoothly, so that one emulator can be fitted to all the outputs."""
        x, y = self.runs.inputs, self.runs.outputs
        lacking, guess = np.isnan(y).any(axis=0), np.zeros_like(runs.outputs)
        guess[:] = ratio(np.nansum(y, axis=0), np.isfinite(y).sum(axis=0) * 1.0)
        lacking &= np.isfinite(y).any(axis=0)
        if (
            whole := np.isfinite(y[:, lacking]).all(axis=1)
        ).sum() >= _LEAST_WHOLE and lacking.any():
            x, y = x[whole], y[whole][:, lacking]
            sensitivity = ratio(np.full(y.shape[1], _FINE * 1.0), y.std(axis=0))
            fit = fit_response(Examples(x, y, self.frames, y[-1:], sensitivity, False), None)
            guess[:, lacking] = array(fit.mean(tensor(runs.inputs)))
        gaps = np.isnan(runs.outputs) & np.c_[site.worked(runs.outputs)]
        return SimulatorRuns(runs.inputs, np.where(gaps, guess, runs.outputs))

    def at(self, inputs: Array) -> Array:
        """(n, m) where the runs suggest that there would be gaps."""
        x, known = self.frames[0](inputs), self.frames[0](self.runs.inputs)
        gaps = np.isnan(self.runs.outputs)
        whole = ~gaps.max(axis=1)
        nearest = gaps[~whole][cdist(x, known[~whole]).argmin(axis=1)]
        if not whole.any():
            return nearest
        boundary = Feasibility.fit(known, whole)
        return nearest & np.c_[boundary.margin(x) < 0] if boundary else nearest & False


def without_gaps(
    problem: Marked, frames: dict[int, list[Inputs]], runs: list[SimulatorRuns]
) -> tuple[list[SimulatorRuns], dict[int, Gaps]]:
    """Each run is then whole, or has failed."""
    runs, found = list(runs), dict[int, Gaps]()
    for group in (group for group in problem.groups if group[0] in frames):
        known, site = pooled(runs, group), problem.call_sites[group[0]]
        if np.isnan((known := known[site.worked(known.outputs)]).outputs).any():
            found |= dict.fromkeys(group, gaps := Gaps(known, frames[group[0]]))
            for i in group:
                runs[i] = gaps.filled(runs[i], site)
    return runs, found


def without_sentinels(
    problem: Marked, runs: list[SimulatorRuns], focus: Array
) -> tuple[list[SimulatorRuns], float | None]:
    """With NaN in their place; and one of them."""
    cleaned, sentinel = [], None
    for site, (x, y) in zip(problem.call_sites, ((own.inputs, own.outputs) for own in runs)):
        if (found := sentinels(y, focus[:, site.columns])).any():
            y, sentinel = np.where(found, np.nan, y), float(y[found][0])
        cleaned.append(SimulatorRuns(x, y))
    return cleaned, sentinel
