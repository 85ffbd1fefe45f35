"""A failure probability by the default method, from emulated outputs."""

import numpy as np
from scipy.special import ndtr

from bupdate.core.numerics import TINY
from bupdate.core.points import Asking
from bupdate.learning.design import BALL_RADIUS
from bupdate.learning.emulator.eligibility import emulated_inputs
from bupdate.learning.ensemble import Ensemble
from bupdate.learning.ensemble_loop.conclusion import surrogates_used
from bupdate.learning.ensemble_loop.surrogates import derivative_notes, emulating
from bupdate.learning.final_sampling import sample_emulation
from bupdate.learning.goals.probability_goal import (
    TOLERANCE_IN_SDS,
    Probabilities,
    ProbabilityGoal,
)
from bupdate.learning.loop import LearningSettings, coverage_note, learn
from bupdate.learning.reliability.limit_states import shows_failure
from bupdate.sampling.weights import normalised, resample
from bupdate.task import Probability, Solution, Task, bound, sampler_doubts, uncertain, unsolved

_UNIT = " of what would change the probability at that place by a factor of e"


def probability(
    settings: LearningSettings, task: Task, site: str, initial: int | None
) -> Asking[Probability]:
    goal = ProbabilityGoal(task, site)
    ended = yield from learn(steps := emulating(settings, goal, initial))
    state, emulation = ended.estimate, ended.estimate.ensemble.emulation
    doubts, errors, given = steps.doubts(state), [state.error / TOLERANCE_IN_SDS], None
    log_evidence = np.zeros(1)
    if goal.has_data:
        hint = state.answers.posterior.u if state.answers.posterior else None
        pooled = sample_emulation(task, emulation, hint, state.settled, cut=False)
        given = Solution(pooled.points, pooled.log_evidence, pooled.log_se)
        given, log_evidence = emulation.described(given), np.array([pooled.log_evidence])
        doubts, errors = doubts + sampler_doubts(pooled), [*errors, pooled.log_se]

    mean = Ensemble.draw(emulation, 0, 1.0, task.rng)
    failures = goal.integrator.final(mean, log_evidence)
    log_terms, used = failures.log_terms[0], surrogates_used(task, state)
    is_positive = failures.log_probabilities[0] > np.log(TINY)
    if not (is_positive and (shows_failure(task, site) or not emulation.calls)):
        logs = [*failures.log_probabilities, np.log(ndtr(-BALL_RADIUS))]
        if isinstance(state.answers, Probabilities):
            logs += [*state.answers.failures.log_probabilities]
        basis = "which rests on the surrogate and on how far its runs reached"
        return bound(task, float(np.exp(min(max(logs), 0))), basis, doubts, used)

    shares = normalised(log_terms)
    cov = float(
        np.linalg.norm(
            [*errors, failures.log_se, np.sqrt(max(shares @ shares - 1 / len(shares), 0))]
        )
    )
    notes: tuple[str, ...] = (
        *derivative_notes(ended.fitted),
        *coverage_note(emulated_inputs(task.problem), "another way to fail"),
        ended.validation.describe(state.surrogate, "near the limit state", "the outputs", _UNIT),
    )
    unsolvable = np.isneginf(failures.g[0])
    if task.runs.table.points.failed.any() or unsolvable.any():
        more, noted = unsolved(shares @ unsolvable)
        doubts, notes = doubts + more, notes + noted
    rows = task.rng.permutation(resample(shares, task.draws, task.rng))
    value = min(float(np.exp(failures.log_probabilities[0])), 1.0)
    samples = emulation.physical(failures.u[rows])
    return Probability(value, cov, samples, False, doubts or uncertain(cov), notes, given, used)
