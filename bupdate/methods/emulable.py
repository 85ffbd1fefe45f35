"""Whether a model can be emulated, and the runs that its emulators start from."""

import warnings

import numpy as np

from bupdate.errors import ModelError
from bupdate.methods.base import Task
from bupdate.methods.learning import MOST_INPUTS
from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.model.unmarked import Unmarked
from bupdate.points import Asking, Points
from bupdate.surrogate.batches import Design, first_design
from bupdate.surrogate.scaling import Inputs


def input_frames(problem: Marked, rng: np.random.Generator) -> dict[int, list[Inputs]]:
    """The rival scalings of the inputs, for each slot whose inputs vary."""
    u, frames = rng.standard_normal((600, problem.dim)), {}
    for i, (bulk, tails) in enumerate(zip(problem.inputs(u), problem.inputs(2.5 * u))):
        # An input that is clipped may vary only far out in the prior.
        x = tails if ((np.ptp(bulk, axis=0) == 0) & (np.ptp(tails, axis=0) > 0)).any() else bulk
        if (x != x[0]).any():
            frames[i] = Inputs.rivals(x)
    return frames


def obstacle(problem: Marked | Unmarked) -> str | None:
    """Why a model cannot be emulated, or None if it can."""
    if not isinstance(problem, Marked):
        return "it calls no function marked with @bupdate.simulator"
    if len(problem.stages) > 1:
        name = problem.slots[problem.stages[1][0]].name
        return (
            f"the arguments of {name!r} depend on another simulator's output "
            "(mark one function that runs both)"
        )
    for i, rivals in input_frames(problem, np.random.default_rng(0)).items():
        if (dim := min(rival.dim for rival in rivals)) > MOST_INPUTS:
            return (
                f"{problem.slots[i].name!r} has {dim} independent inputs, and the limit is "
                f"{MOST_INPUTS} (pass it the parameters, and not a field computed from them)"
            )
    return None


def emulable(problem: Marked | Unmarked) -> Marked:
    if (reason := obstacle(problem)) or not isinstance(problem, Marked):
        raise ModelError(
            f'The model cannot be emulated: {reason}. Or use method="pboq" or "tmcmc".'
        )
    if problem.unbatchable:
        warnings.warn(
            f"The model cannot be batched, so the emulator is much slower: {problem.unbatchable}. "
            "Keep the code around the simulator in torch, with torch.where in place of branches.",
            stacklevel=1,
        )
    return problem


def first_runs(
    task: Task,
    problem: Marked,
    frames: dict[int, list[Inputs]],
    size: int | None,
    design: Design = first_design,
) -> Asking[tuple[list[SimulatorRuns], Points]]:
    """Each slot's runs after the first design, and the points that succeeded."""
    inputs = max([0, *(min(rivals[0].dim, problem.dim) for rivals in frames.values())])
    points, runs = problem.first, with_stored(task, frames, problem.runs_of(problem.first))
    wanted = (size or max(8, inputs + 2)) if frames else 0
    for _ in range(8):  # again while most of a design fails
        tried = min([wanted + 1, *(len(runs[i].inputs) for i in frames)])
        fewest = min([wanted + 1, *(runs[i].successes for i in frames)])
        if (tried > wanted and fewest > wanted // 2) or not task.driver.affordable:
            break
        fresh = yield design(task.whole_batches(wanted + 1 - fewest), problem.dim, task.rng)
        points, runs = points + fresh, problem.runs_of(fresh, runs)
    return runs, points[np.isfinite(points.payload).min(axis=1)]


def with_stored(
    task: Task, frames: dict[int, list[Inputs]], runs: list[SimulatorRuns]
) -> list[SimulatorRuns]:
    """The runs, after those in the store that this model's inputs could come near."""
    runs = list(runs)
    for i, stored in enumerate(task.driver.stored()):
        if i in frames and len(stored.inputs):
            near = frames[i][0].covers(stored.inputs)
            runs[i] = SimulatorRuns(stored.inputs[near], stored.outputs[near]) + runs[i]
    return runs
