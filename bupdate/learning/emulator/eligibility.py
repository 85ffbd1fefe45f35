"""Whether a surrogate can be learnt for a model, and on which scales of its inputs."""

import math
import warnings

import numpy as np

from bupdate.core.errors import ModelError, SettingError
from bupdate.learning.chain_rule import is_differentiable
from bupdate.learning.derivative_check import gives_derivatives
from bupdate.learning.emulator.emulation import Frames, input_count
from bupdate.learning.loop import weighting_budget
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem, once_for_each
from bupdate.runs.source import LEAST_BATCH
from bupdate.surrogate.scaling import Inputs

MOST_INPUTS = 40  # of a likelihood or a limit state
MOST_EMULATED = 100  # of a simulator
_MOST_OUTPUTS = 50_000  # each costs time at every point that a sampler tries
_MOST_LONG_OUTPUTS = 2_000_000  # each costs 8 bytes a run, several times over
_PRIOR_DRAWS = 600
_FIELD_BATCH = 24  # runs, without derivatives
_MOST_WITH_DERIVATIVES = 8
_FIELD_BUDGETS = {True: 800, False: 1500}  # with derivatives, and without


def refuse_many_inputs(method: str, count: int, instead: str = "abus") -> None:
    if count > MOST_INPUTS:
        raise SettingError(
            f"Method {method!r} fits a Gaussian process, which cannot learn {count} inputs from an "
            f'affordable number of runs; its limit is {MOST_INPUTS}. Use method="{instead}".'
        )


def input_frames(problem: Marked, rng: np.random.Generator) -> Frames:
    frames: Frames = {}
    u = rng.standard_normal((_PRIOR_DRAWS, problem.dim))
    usual, far = problem.inputs(u), problem.inputs(2.5 * u)
    for group in problem.groups:
        bulk, tails = (np.concatenate([inputs[i] for i in group]) for inputs in (usual, far))
        # An input that is clipped may vary only far out in the prior.
        x = tails if ((np.ptp(bulk, axis=0) == 0) & (np.ptp(tails, axis=0) > 0)).any() else bulk
        if (x != x[0]).any():
            behind = problem.plan.fixed(u) if len(group) == 1 and x is bulk else None
            frames |= dict.fromkeys(group, Inputs.choices(x, behind))
    return dict(sorted(frames.items()))


def emulated_inputs(problem: Problem) -> int:
    """How many independent inputs its largest simulator has, or 0 if it cannot be emulated."""
    if not isinstance(problem, Marked) or obstacle(problem):
        return 0
    return problem.dim if in_subspace(problem) else _input_count(problem)


def emulator_batch(problem: Problem, workers: int) -> int:
    """Points in a round: with many inputs half as many, so that rounds do not grow with them."""
    if in_subspace(problem) and not gives_derivatives(problem):
        return max(workers, _FIELD_BATCH)
    inputs = emulated_inputs(problem)
    most = _MOST_WITH_DERIVATIVES if gives_derivatives(problem) else inputs
    runs = max(LEAST_BATCH, workers, min((inputs - 1) // 2, most))
    return math.ceil(runs / problem.sharing) if inputs else runs


def points_allowed(problem: Problem, usual: int) -> int:
    """Return the default budget, which for a field is what its surrogate can take."""
    if not in_subspace(problem):
        return usual
    return min(_FIELD_BUDGETS[gives_derivatives(problem)], weighting_budget(problem))


def obstacle(problem: Problem) -> str | None:
    """Why a model cannot be emulated, or None if it can."""
    if not isinstance(problem, Marked):
        return "it calls no function marked with @bupdate.simulator"
    if len(problem.stages) > 1:
        name = problem.call_sites[problem.stages[1][0]].name
        return (
            f"the arguments of {name!r} depend on another simulator's output "
            "(mark one function that runs both)"
        )
    outputs = problem.plan.outputs.size
    if outputs > _MOST_OUTPUTS and (outputs > _MOST_LONG_OUTPUTS or not problem.long_output):
        return (
            f"its simulators return {outputs:,} numbers, and the limit is {_MOST_OUTPUTS:,}, or "
            f"{_MOST_LONG_OUTPUTS:,} that are the mean of one Normal site (return fewer)"
        )
    if not in_subspace(problem) and (inputs := _input_count(problem)) > MOST_EMULATED:
        remedy = "pass it the parameters, and not a field computed from them"
        if problem.dim > MOST_INPUTS:
            remedy = problem.unbatchable or "autograd cannot pass through its priors"
            remedy = f"more need a model in plain torch code, but {remedy}"
        return f"its simulator has {inputs} inputs, and the limit is {MOST_EMULATED} ({remedy})"
    return None


@once_for_each
def in_subspace(problem: Problem) -> bool:
    """Say whether its inputs are so many that it is emulated in the directions that matter."""
    if not isinstance(problem, Marked) or len(problem.stages) > 1 or problem.unbatchable:
        return False
    widest = max(site.inputs.size for site in problem.call_sites)
    suits = problem.dim > 2 * MOST_EMULATED and widest > MOST_EMULATED
    if not suits and problem.dim > MOST_INPUTS:
        suits = _input_count(problem) > MOST_EMULATED
    return suits and is_differentiable(problem)


@once_for_each
def _input_count(problem: Marked) -> int:
    return input_count(input_frames(problem, np.random.default_rng(0)))


def emulable(problem: Problem) -> Marked:
    if (reason := obstacle(problem)) or not isinstance(problem, Marked):
        raise ModelError(
            f'The model cannot be emulated: {reason}. Or use method="pboq" or "tmcmc".'
        )
    warn_if_looped(problem)
    return problem


def marked(problem: Problem) -> Marked:
    """Return a problem that is known to have marked simulators, as one that has."""
    assert isinstance(problem, Marked)
    return problem


def warn_if_looped(problem: Problem) -> None:
    if problem.looped:
        warnings.warn(
            "The model cannot be batched, which makes the analysis much slower: "
            f"{problem.unbatchable}",
            stacklevel=1,
        )
