"""The surrogates of a simulator's outputs, among which held-out error chooses."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bupdate.core.points import Array
from bupdate.learning.chain_rule import Jacobians
from bupdate.learning.derivative_check import gives_derivatives, inexactness
from bupdate.learning.emulator.directions import refuse_roughness
from bupdate.learning.emulator.eligibility import emulable, in_subspace, input_frames
from bupdate.learning.emulator.emulation import Derivatives, Frames, OutputEmulation, input_count
from bupdate.learning.emulator.fields import fit_field
from bupdate.learning.emulator.first_runs import known_runs
from bupdate.learning.ensemble import Aim
from bupdate.learning.ensemble_loop import learning_rate
from bupdate.learning.ensemble_loop.steps import EnsembleSteps, Fits
from bupdate.learning.goals.goal import Goal
from bupdate.learning.loop import LearningSettings
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.surrogate.gradient.enhanced import GradientSurrogate, fit_gradient
from bupdate.surrogate.local import fit_with_local
from bupdate.surrogate.networks import fit_networks
from bupdate.surrogate.protocol import Fitter

PROCESS = "Gaussian process"
NETWORKS = "neural networks"
GRADIENT = "gradient-enhanced Gaussian process"
SUBSPACE = "subspace Gaussian process"
"""The gradient-enhanced one in the directions of a field that matter, with derivatives or not."""
SURROGATES: dict[str, Fitter] = {
    PROCESS: fit_with_local,
    NETWORKS: fit_networks,
    GRADIENT: fit_gradient,
}


def emulating(settings: LearningSettings, goal: Goal, initial: int | None) -> EnsembleSteps:
    """Return the loop's steps for a goal, on the outputs of the model's marked simulators."""
    task, problem = goal.task, emulable(goal.task.problem)
    if in_subspace(problem) and not gives_derivatives(problem):
        refuse_roughness(problem)
    frames = {} if in_subspace(problem) else input_frames(problem, task.rng)
    first_runs = partial(goal.first_runs, problem, frames, initial)
    return EnsembleSteps(settings, task, goal, _Surrogates(goal, problem, frames).fit, first_runs)


def worth_trying(problem: Marked, inputs: int, table: Table) -> list[str]:
    """Return the surrogates to fit. The first serves until fresh runs have judged them."""
    names = [PROCESS]
    if gives_derivatives(problem) and inputs:
        shows_a_trend = len(table.points) * problem.sharing > inputs + 2
        names = [GRADIENT, PROCESS] if shows_a_trend else [GRADIENT]
    recent = {purpose.surrogate for purpose in table.purposes[len(table.points) * 2 // 3 :]}
    tries_networks = PROCESS in names and (learning_rate.is_slow(table) or NETWORKS in recent)
    return [*names, NETWORKS] if tries_networks else names


def derivative_notes(fits: Fits) -> tuple[str, ...]:
    """Say why the simulator's derivatives were not fitted, if they were not."""
    emulation = fits.get(GRADIENT) or fits.get(SUBSPACE)
    if not (isinstance(emulation, OutputEmulation) and gives_derivatives(emulation.problem)):
        return ()
    for fit in emulation.fits:
        jacobians, error = fit.examples.jacobians, fit.examples.inexactness
        if jacobians is None or np.isnan(jacobians).all():
            return ("No run gave derivatives that are numbers. With them it takes fewer runs.",)
        if isinstance(fit.surrogate, GradientSurrogate) and not fit.surrogate.trusts_jacobians:
            how = f"miss {error:.1%} of a usual change" if error < np.inf else "were not checked"
            return (f"The derivatives {how}, so they only guided the fit. Exact ones save runs.",)
    return ()


@dataclass(frozen=True)
class _Surrogates:
    goal: Goal
    problem: Marked
    frames: Frames

    def fit(self, table: Table, aim: Aim, previous: Fits) -> Fits:
        problem, frames = self.problem, self.frames
        if in_subspace(problem):
            given, last = (self._jacobians, self._inexactness), previous.get(SUBSPACE)
            return {SUBSPACE: fit_field(problem, table.known, *given, self.goal.reads, aim, last)}
        runs, fits = known_runs(table, problem, frames), {}
        for name in worth_trying(problem, input_count(frames), table):
            derivatives = Derivatives(self._of, self._inexactness) if name == GRADIENT else None
            fitter, last = SURROGATES[name], previous.get(name)
            fits[name] = OutputEmulation.fit(problem, frames, runs, aim, fitter, last, derivatives)
        return {**fits}

    @cached_property
    def _jacobians(self) -> Jacobians:
        return Jacobians(self.problem, self.goal.task.runs)

    @cached_property
    def _inexactness(self) -> float:
        return inexactness(self.goal.task, self.problem)

    def _of(self, site: int, runs: SimulatorRuns) -> Array:
        """Return the (n, m, k) Jacobians of some runs, by their inputs."""
        source, call_site = self.goal.task.runs, self.problem.call_sites[site]
        jacobians = np.full((*runs.outputs.shape, runs.inputs.shape[1]), np.nan)
        for row, (x, y) in enumerate(zip(runs.inputs, runs.outputs)):
            if (given := source.derivatives(call_site, x, y)) is not None:
                jacobians[row] = given
        return jacobians
