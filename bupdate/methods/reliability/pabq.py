"""Parallel adaptive Bayesian quadrature (Dang, Wei, Faes, Valdebenito and Beer 2022, section 3.4).

Each round

1. fits a Gaussian process, and integrates it for the failure probability (equation 22) and an
   upper bound on its standard deviation (23);
2. clusters the points by their contribution to that bound (28, algorithm 2), and runs one of each;
3. stops once the bound is small, a run has really failed, and a fresh batch was predicted well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bupdate import checks
from bupdate.methods.base import Task, out_of_budget, sampler_doubts
from bupdate.methods.check import Check
from bupdate.methods.emulable import obstacle
from bupdate.methods.finish import Verdict, sample_surrogate
from bupdate.methods.learning import MOST_INPUTS, LearningSettings
from bupdate.methods.reliability import integration
from bupdate.methods.reliability.base import (
    MOST_COV,
    Probability,
    ReliabilityMethod,
    bound,
    unsolved,
)
from bupdate.methods.reliability.integration import Integral
from bupdate.methods.reliability.limits import DirectLimit, EmulatedLimit, Limit, Opinion
from bupdate.points import Array, Asking
from bupdate.sampling.weights import resample
from bupdate.surrogate.batches import BALL_RADIUS, farthest, representatives
from bupdate.surrogate.learning import upvc

_QUIET_RUNS = 12  # at the least safe points, before a limit state is said never to fail


@dataclass(frozen=True, kw_only=True)
class PABQ(LearningSettings, ReliabilityMethod):
    """Rare failure probabilities from a few dozen runs, before or after the data.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 10, or 2 more than the parameters.
        tolerance: The upper bound on the coefficient of variation at which to stop.
        emulate: Learn the marked simulators' outputs, and not g itself. By default, whenever the
            model allows it.
    """

    emulate: bool | None = None

    _name = "pabq"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("emulate", self.emulate, (None, True, False))

    def _solve(self, task: Task, site: str) -> Asking[Probability]:
        limit, posterior = yield from self._start(task, site)
        check, confirmed, quiet = Check(), False, 0
        seed = int(task.rng.integers(2**63))
        while True:
            integral = self._integrate(task, limit, seed)
            error = integral.bound * check.surprise
            task.driver.note(_log_probability(integral, posterior), error / 1.6)
            precise = integral.plausible > 0 and self._is_precise(integral, error)
            exact = isinstance(limit, EmulatedLimit) and not limit.emulation.surrogates
            settled = precise and (exact or (confirmed and check.passes(self.tolerance)))
            if settled or exact or quiet >= _QUIET_RUNS or not task.driver.affordable:
                integral = self._polish(task, limit, integral)
                verdict = Verdict(error, check, settled)
                return _conclude(task, limit, integral, posterior, verdict, confirmed or exact)
            batch, scouts = self._choose(task, limit, integral, precise)
            before = limit.opinion(batch)
            fresh = yield np.concatenate([batch, scouts])
            g = task.problem.limit_state(site, fresh)
            confirmed |= bool((~(g > 0)).any())
            quiet = 0 if integral.plausible else quiet + len(fresh)
            check = _checked(check, before, g, fresh.log_likelihood, integral.depth)
            limit = limit.refit(task, fresh, batch, integral.depth)

    def _start(self, task: Task, site: str) -> Asking[tuple[Limit, Verdict | None]]:
        """The first surrogate and, if there are data, how the learning of the posterior ended."""
        problem, emulate = task.problem, self.emulate
        problem.to_physical(problem.first.u)  # refuse now if samples would cost runs
        if emulate is None:
            worthwhile = bool(problem.plan.observed) or not problem.unbatchable
            emulate = worthwhile and not obstacle(problem)
        size = self.initial or max(10, min(problem.dim, MOST_INPUTS) + 2)
        started = yield from (EmulatedLimit if emulate else DirectLimit).start(task, site, size)
        task.driver.estimates.clear()  # those so far were of the evidence
        return started

    def _integrate(self, task: Task, limit: Limit, seed: int) -> Integral:
        if integral := integration.by_ball(task, limit):
            return integral
        rough = integration.by_subset(task, limit)
        return integration.refined(task, limit, rough, 6000) if rough.plausible else rough

    def _polish(self, task: Task, limit: Limit, integral: Integral) -> Integral:
        """The last integral, made so that sampling adds little to the error."""
        if not integral.plausible:
            return integral
        return integration.refined(task, limit, integral, 40_000)

    def _is_precise(self, integral: Integral, error: float) -> bool:
        return error < self.tolerance

    def _worth(self, integral: Integral) -> Array:
        """Of a run at each point. When little doubt is left, it still lies near the limit state."""
        opinion = integral.opinion
        near = upvc(opinion.mean.clip(-1e100, 1e100), opinion.sd + integral.depth / 5)
        return integral.doubt + integral.weights * near * (opinion.margin > 0) / 100

    def _choose(
        self, task: Task, limit: Limit, integral: Integral, precise: bool
    ) -> tuple[Array, Array]:
        """A batch that only confirms sends a quarter of its runs to look for other regions."""
        scouting = (precise or not integral.plausible) and not task.problem.plan.observed
        count = task.batch_size // 4 * scouting
        worth = self._worth(integral) if integral.plausible else np.ones(len(integral.u))
        heavy = np.argsort(-worth)[:10_000]
        u, worth = integral.u[heavy], worth[heavy] / (worth.max() + 1e-300)
        x, size = limit.coordinates(u), task.batch_size - count
        batch = u[representatives(x, worth, lambda i: limit.correlation(u[i]), size, task.rng)]
        return batch, _scouts(task, limit, batch, count) if count else batch[:0]


def _log_probability(integral: Integral, posterior: Verdict | None) -> float:
    """For the history. An integral's own evidence is rough, so the audit's replaces it."""
    log = float(np.log(integral.value + 1e-300))
    if posterior and posterior.audited and integral.plausible:
        return log + integral.log_evidence - posterior.audited.log_evidence
    return log


def _scouts(task: Task, limit: Limit, batch: Array, count: int) -> Array:
    """As far out as the batch, in the directions that no run has taken."""
    radius = min(np.linalg.norm(batch, axis=1).mean(), BALL_RADIUS)
    u = task.rng.standard_normal((300, batch.shape[1]))
    u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
    taken = limit.coordinates(np.concatenate([task.driver.record()[0].u, batch]))
    return u[farthest(limit.coordinates(u), taken, count)]


def _checked(check: Check, before: Opinion, g: Array, log_likelihood: Array, depth: float) -> Check:
    """Errors in g and in log L, both as relative changes of the probability."""
    made = slice(min(len(g), len(before.mean)))
    with np.errstate(invalid="ignore"):
        wrong = np.nan_to_num(
            before.log_likelihood[made] - log_likelihood[made], posinf=0, neginf=0
        )
        unsure = np.nan_to_num(before.upper - before.log_likelihood, posinf=0)[made] / 2
    errors = np.hypot((before.mean[made] - g[made]) / depth, wrong)
    return check.after(0 * errors, np.hypot(before.sd[made] / depth, unsure), errors, floor=-np.inf)


def _conclude(
    task: Task,
    limit: Limit,
    integral: Integral,
    posterior: Verdict | None,
    verdict: Verdict,
    confirmed: bool,
) -> Probability:
    doubts: tuple[str, ...] = ()
    if not (verdict.settled or task.driver.affordable):
        doubts += (out_of_budget(task),)
    errors = [verdict.error / 1.6]  # for small errors, the bound is 1.6 standard deviations
    if posterior:
        pooled = sample_surrogate(replace(task, draws=2000), limit.log_likelihood)
        integral = replace(integral, log_evidence=pooled.log_evidence)
        doubts += sampler_doubts(pooled, "The posterior may be too thin or too scattered.")
        errors += [pooled.log_se, posterior.error]
    if not (confirmed and integral.value):
        value = max(integral.plausible, ndtr(-BALL_RADIUS), integral.resolution)
        return bound(
            task, value, "which rests on the surrogate and on how far its runs reached", doubts
        )
    cov = float(np.linalg.norm([*errors, integral.sampling_cov]))
    if verdict.settled and cov > MOST_COV:
        doubts += (
            f'The probability is uncertain by {cov:.0%}. For a rare event use method="pabq", '
            'or "subset" if there are many parameters.',
        )
    notes: tuple[str, ...] = (verdict.check.describe("near the limit state", "log probability"),)
    weights = integral.weights * integral.failing / integral.value
    if task.driver.met_failures or (integral.opinion.margin <= 0).any():
        more, noted = unsolved(weights @ (integral.opinion.margin <= 0))
        doubts, notes = doubts + more, notes + noted
    failing = (integral.opinion.mean <= 0) | (integral.opinion.margin <= 0)
    rows = task.rng.permutation(resample(weights * (failing + 1e-9), task.draws, task.rng))
    samples = task.problem.to_physical(integral.u[rows])
    return Probability(min(integral.value, 1.0), cov, samples, False, doubts, notes)
