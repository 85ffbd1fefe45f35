"""Emulating a simulator of a field, in the directions that matter."""

from __future__ import annotations

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.learning.chain_rule import Jacobians
from bupdate.learning.emulator import directions
from bupdate.learning.emulator.emulation import Derivatives, Frames, OutputEmulation
from bupdate.learning.emulator.influence import sensitivity_to, shortfall_of, spread_of
from bupdate.learning.ensemble import Aim, Emulation, Focus, Measure
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.marked import Marked
from bupdate.model.subspace import Projected
from bupdate.surrogate.gradient.enhanced import fit_gradient
from bupdate.surrogate.protocol import remoteness_of
from bupdate.surrogate.scaling import Inputs

_LEAST_JACOBIANS = 4  # for them to show the directions
_FOR_FAILURES = 30  # of the prior's directions, along which a solver's failures may also depend
_PROBED_RUNS = 60  # the latest, at which the directions that the model reads are looked for


def fit_field(
    problem: Marked,
    points: Points,
    jacobians: Jacobians,
    inexactness: float,
    reads: Measure,
    aim: Aim,
    previous: Emulation | None,
) -> OutputEmulation:
    """Choose the directions afresh, and fit to the runs along them.

    The model `reads` the points and the outputs through this measure.
    """
    rng, prior = np.random.default_rng(len(points)), directions.of_prior(problem)
    points = points[~problem.ruled_out(points.u)]
    given = jacobians.at(points)
    rows = np.flatnonzero([own is not None for own in given])
    known, axes = np.array([given[row] for row in rows]), prior.axes
    if len(rows) >= _LEAST_JACOBIANS:
        weights = _weights(problem, problem.filled(points.outputs[rows]), aim)
        axes = directions.of_jacobians(weights[..., None] * known, rng)
        if not problem.worked(points.outputs).all():
            axes = directions.extended(axes, prior.axes[:_FOR_FAILURES])
    latest = problem.whole(points)[-_PROBED_RUNS:]
    direct = directions.read_directly(reads, latest.u, latest.outputs, rng)
    projected = Projected(problem, directions.extended(axes, direct), len(axes), direct)

    x, derivatives = points.u @ axes.T, None
    if len(rows):
        slopes = np.full((*points.outputs.shape, len(axes)), np.nan)
        slopes[rows] = [own @ axes.T for own in known]
        sites = problem.call_sites
        derivatives = Derivatives(lambda i, runs: slopes[:, sites[i].columns], inexactness)
    runs = [SimulatorRuns(x, points.outputs[:, site.columns]) for site in problem.call_sites]
    frames: Frames = {i: [Inputs.standard(len(axes))] for (i,) in projected.groups}
    return OutputEmulation.fit(
        projected, frames, runs, aim, fit_gradient, previous, derivatives, prior.spreads(axes)
    )


def _weights(problem: Marked, outputs: Array, aim: Aim) -> Array:
    """Return how much each of (n, m) outputs matters. Those of far runs matter less."""
    focus = Focus(aim.focus.u, problem.filled(aim.focus.outputs))
    measure, spread = aim.measure or problem.log_likelihood, spread_of(outputs, focus.outputs[0])
    sensitivity = sensitivity_to(measure, focus, slice(None), spread)
    # An output that nothing reads is still to be predicted roughly.
    sensitivity = np.maximum(sensitivity, 1 / np.where(spread > 0, spread, np.inf))
    if aim.everywhere:
        return np.tile(sensitivity, (len(outputs), 1))
    return sensitivity / remoteness_of(shortfall_of(measure, focus, slice(None), outputs))[:, None]
