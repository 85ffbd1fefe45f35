"""The surrogates of a simulator's outputs, among which held-out error chooses."""

from functools import partial

from bupdate.core.points import Asking
from bupdate.learning.emulator.eligibility import emulable, input_frames
from bupdate.learning.emulator.emulation import OutputEmulation
from bupdate.learning.emulator.first_runs import known_runs
from bupdate.learning.ensemble import Aim
from bupdate.learning.ensemble_loop.steps import EnsembleSteps
from bupdate.learning.goals.goal import Goal
from bupdate.learning.loop import LearningSettings
from bupdate.runs.source import Table
from bupdate.surrogate.local import fit_with_local
from bupdate.surrogate.networks import fit_networks
from bupdate.surrogate.protocol import Fitter

SURROGATES: dict[str, Fitter] = {
    "Gaussian process": fit_with_local,
    "neural networks": fit_networks,
}
"""The cheapest first."""


def emulating(settings: LearningSettings, goal: Goal, initial: int | None) -> EnsembleSteps:
    """Return the loop's steps for a goal, on the outputs of the model's marked simulators."""
    problem = emulable(goal.task.problem)
    frames = input_frames(problem, goal.task.rng)

    def fit(
        fitter: Fitter, table: Table, aim: Aim, previous: OutputEmulation | None
    ) -> OutputEmulation:
        runs = known_runs(table, problem, frames)
        return OutputEmulation.fit(problem, frames, runs, aim, fitter, previous)

    def first_runs() -> Asking[object]:
        return goal.first_runs(problem, frames, initial)

    fitters = {name: partial(fit, fitter) for name, fitter in SURROGATES.items()}
    return EnsembleSteps(settings, goal.task, goal, fitters, first_runs)
