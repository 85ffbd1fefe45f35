"""From the end of the loop to the draws and the evidence."""

from dataclasses import replace
from functools import partial

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.learning.ensemble import Emulation, Ensemble
from bupdate.learning.ensemble_loop.assessment import Assessment
from bupdate.learning.ensemble_loop.calibration import Calibration
from bupdate.learning.ensemble_loop.steps import EnsembleSteps, Fits
from bupdate.learning.final_sampling import examined_draws, sample_emulation
from bupdate.learning.goals.goal import CONFIRMING
from bupdate.learning.goals.members import sample_members
from bupdate.learning.loop import MOST_ERROR, Learnt
from bupdate.learning.starting import Start
from bupdate.learning.weighting.weighing import WeightedRuns
from bupdate.sampling.weights import normalised, resample
from bupdate.task import Solution, Task, sampler_doubts

Ended = Learnt[Fits, Assessment, Calibration]

_DENSITY_ERROR = 0.04  # in log Z, of the densities by which runs are weighted
_WORTH_STATING = 1.0  # an error, below which its parts are stated
_POOLED_PARTICLES = 100, 300  # the fewest and the most for each member


def surrogates_used(task: Task, state: Assessment) -> tuple[str, ...]:
    """Return their names in the order of their last use. The last gave the answer."""
    names = [purpose.surrogate for purpose in task.runs.table.purposes if purpose.surrogate]
    names += [state.surrogate, *["weighted runs"] * bool(state.weighted)]
    return tuple(dict.fromkeys(names[::-1]))[::-1]


def posterior_of(steps: EnsembleSteps, ended: Ended) -> Solution:
    """Return the mean emulator's posterior, or all the members' if they have not come to agree.

    In many dimensions only the mean's is ever sampled.
    """
    task, state = steps.task, ended.estimate
    emulation = state.ensemble.emulation
    if state.weighted:
        solution = _of_real_runs(task, state.weighted)
        solution = replace(solution, fails=emulation.described(solution).fails)
    else:
        is_pooled = emulation.members_overlap and not state.settled
        solution = _pooled(task, state.ensemble) if is_pooled else _of_mean(task, state)
        missed = ("the outputs", " standard deviations of the noise")
        missed = ("the log-likelihood", "") if steps.takes_over else missed
        checked = ended.validation.describe(state.surrogate, "on the posterior", *missed)
        notes = [checked] if emulation.calls else []
        parts = state.answers.parts.times(state.widening)
        if emulation.calls and state.error < _WORTH_STATING:
            notes.append(parts.describe("The emulator's error"))
        log_se = float(np.hypot(solution.log_se, state.error))
        if not steps.takes_over:
            solution = replace(solution, uncut=partial(_uncut, emulation, solution.points.u))
        solution = emulation.described(replace(solution, log_se=log_se, notes=tuple(notes)))
    doubts = (*solution.doubts, *steps.doubts(state))
    return replace(solution, doubts=doubts, surrogates=surrogates_used(task, state))


def _of_mean(task: Task, state: Assessment) -> Solution:
    pooled = examined_draws(task, state) or sample_emulation(
        task, state.ensemble.emulation, state.hint, insists=state.settled
    )
    return Solution(pooled.points, pooled.log_evidence, pooled.log_se, sampler_doubts(pooled))


def _uncut(emulation: Emulation, hint: Array, task: Task) -> Array:
    return sample_emulation(task, emulation, hint, insists=False, cut=False).points.u


def _pooled(task: Task, ensemble: Ensemble) -> Solution:
    """Return equally many draws of each member, which are wider by the emulator's error."""
    size = task.chains * task.draws
    particles = int(np.clip(size // ensemble.size + 1, *_POOLED_PARTICLES))
    effort = CONFIRMING._replace(particles=particles)
    chain = sample_members(task, ensemble, effort, Start.of(task), until_parted=False)
    assert chain.log_evidences is not None
    points: Points = chain.points[np.isfinite(chain.points.log_likelihood)]
    logs = chain.log_evidences[np.isfinite(chain.log_evidences)]
    rows = np.arange(size) * len(points) // size
    return Solution(points[rows], float(np.median(logs)), float(min(logs.std(), MOST_ERROR)))


def _of_real_runs(task: Task, weighted: WeightedRuns) -> Solution:
    # Copies stay together, where an effective sample size can see them.
    order = task.rng.permutation(len(weighted.runs))
    weights = normalised(weighted.log_weights[order])
    rows = order[resample(weights, task.chains * task.draws, task.rng)]
    note = (
        f"The draws are copies of {len(order)} real runs, weighted by their likelihood, which are "
        f"worth {weighted.effective:.0f} independent draws."
    )
    log_se = float(np.hypot(weighted.error.log_evidence, _DENSITY_ERROR))
    notes = weighted.error.describe("Sampling"), note
    return Solution(weighted.runs[rows], weighted.log, log_se, notes=notes)
