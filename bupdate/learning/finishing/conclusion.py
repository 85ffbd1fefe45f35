"""From the finish on real runs to the draws and the evidence."""

from dataclasses import replace

import numpy as np

from bupdate.core.points import Array, Asking
from bupdate.learning.final_sampling import final_sample
from bupdate.learning.finishing.steps import Finished, FinishingSteps, Guide
from bupdate.learning.loop import LearningSettings, learn
from bupdate.sampling.weights import normalised, resample
from bupdate.task import Solution, Task, sampler_doubts

_LADDER_ERROR = 0.04  # in log Z, of the densities by which the runs are weighted


def finish(settings: LearningSettings, task: Task, guide: Guide, hint: Array) -> Asking[Solution]:
    """The `hint` is where the posterior was last thought to be."""
    steps = FinishingSteps(settings, task, guide, hint)
    learnt = yield from learn(steps)
    found = learnt.estimate
    doubts: tuple[str, ...] = ()
    if found.abandoned:
        doubts = (steps.noise.complaint(task),)
    elif not found.settled:
        doubts = (steps.shortfall(found),)
    if found.guided:
        return learnt.fitted.guide.described(_guided(task, learnt.fitted.guide, found, doubts))
    weighed = found.weighed
    assert weighed
    # Copies stay together, where an effective sample size can see them.
    order = task.rng.permutation(len(weighed.real))
    rows = order[resample(normalised(weighed.real[order]), task.chains * task.draws, task.rng)]
    note = (
        f"The draws are copies of {len(order)} real runs, weighted by their likelihood, which are "
        f"worth {weighed.effective:.0f} independent draws."
    )
    log_se = float(np.hypot(found.answer.log_evidence, _LADDER_ERROR))
    notes = found.answer.describe("Sampling"), note
    solution = Solution(weighed.runs[rows], found.log, log_se, doubts, notes)
    return replace(solution, fails=learnt.fitted.guide.described(solution).fails)


def _guided(task: Task, guide: Guide, found: Finished, doubts: tuple[str, ...]) -> Solution:
    pooled = final_sample(task, guide.likely, found)
    doubts += sampler_doubts(pooled)
    log_se = float(np.hypot(pooled.log_se, found.answer.log_evidence))
    if not (found.weighed and found.error < 1):
        return Solution(pooled.points, pooled.log_evidence, log_se, doubts)
    correction, checks = found.weighed.correction, len(found.weighed.real)
    note = (
        f"The draws are those of a surrogate. Weighting {checks} fresh runs checked them, and "
        f"moved the log evidence by {correction:+.2f}."
    )
    notes = found.answer.describe("The surrogate's error"), note
    log_se = float(np.hypot(log_se, correction / 2))  # for runs by hand have no exact density
    return Solution(pooled.points, pooled.log_evidence + correction, log_se, doubts, notes)
