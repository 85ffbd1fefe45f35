"""Parallel adaptive Bayesian quadrature (Dang, Wei, Faes, Valdebenito and Beer 2022, section 3.4).

Each round

1. fits a Gaussian process, and integrates it for the failure probability (equation 22) and an
   upper bound on its standard deviation (23);
2. clusters the points by their contribution to that bound (28, algorithm 2), and runs one of each;
3. stops once the bound is small, a run has really failed, and validation runs were predicted well.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bupdate.core import checks
from bupdate.core.numerics import TINY, bounded, safe_log
from bupdate.core.points import Array, Asking, Points
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.acquisition import BOUND_OVER_SD, CONFIRMING_SHARE, upvc
from bupdate.learning.clustering import representatives
from bupdate.learning.derivative_check import gives_derivatives
from bupdate.learning.design import BALL_RADIUS, farthest
from bupdate.learning.emulator.eligibility import (
    MOST_EMULATED,
    emulator_batch,
    in_subspace,
    obstacle,
    points_allowed,
    refuse_many_inputs,
)
from bupdate.learning.final_sampling import sample_surrogate
from bupdate.learning.findings import Finding
from bupdate.learning.loop import Estimate, LearningSettings, Learnt, ScalarSteps, learn
from bupdate.learning.reliability import integration
from bupdate.learning.reliability.integration import Integral
from bupdate.learning.reliability.limit_states import UPPER_SDS, Limit, shows_failure
from bupdate.learning.validation import Validation
from bupdate.methods import emulated_probability
from bupdate.methods.pboq import PBOQ, PBOQSteps
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.sampling.weights import resample
from bupdate.task import (
    Probability,
    ReliabilityMethod,
    Solution,
    Task,
    bound,
    sampler_doubts,
    uncertain,
    unsolved,
)

_POSTERIOR_TOLERANCE = 0.05  # in log Z, which is half of the probability's
_SAMPLES, _FINAL_SAMPLES = 6000, 40_000  # of importance sampling
_MOST_CANDIDATES = 10_000
_HINTS = 500
_QUIET_RUNS = 12  # at the least safe points, before a limit state is said never to fail


@dataclass(frozen=True, kw_only=True)
class PABQ(LearningSettings, ReliabilityMethod):
    """Parallel adaptive Bayesian quadrature: rare failure probabilities from a few dozen runs.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 10, or 2 more than the parameters.
        tolerance: The upper bound on the coefficient of variation at which to stop.
        emulate: Learn the marked simulators' outputs, and not g itself. By default, whenever the
            model allows it.
    """

    emulate: bool | None = None

    _name = "pabq"
    _streams = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("emulate", self.emulate, (None, True, False))

    def _solve(self, task: Task, site: str) -> Asking[Probability]:
        problem = task.problem
        problem.to_physical(problem.first.u)  # refuse now if samples would cost runs
        worthwhile = bool(problem.plan.observed) or not problem.unbatchable
        if self.emulate or (self.emulate is None and worthwhile and not obstacle(problem)):
            is_usual = problem.plan.observed or in_subspace(problem) or gives_derivatives(problem)
            size = self.initial if is_usual else self._design_size(problem)
            return (yield from emulated_probability.probability(self, task, site, size))
        steps = self._steps(task, site)
        return _conclude(steps, (yield from learn(steps)))

    def _design_size(self, problem: Problem) -> int:
        return self.initial or max(10, min(problem.dim, MOST_EMULATED) + 2)

    def _points_allowed(self, problem: Problem) -> int:
        usual = super()._points_allowed(problem)
        return usual if self.emulate is False else points_allowed(problem, usual)

    def _default_batch(self, problem: Problem, workers: int) -> int:
        if self.emulate is False:
            return super()._default_batch(problem, workers)
        return emulator_batch(problem, workers)

    def _steps(self, task: Task, site: str) -> PABQSteps:
        return PABQSteps(self, task, site)


@dataclass(frozen=True)
class Fitted:
    limit: Limit
    posterior: Estimate | None
    """How the learning of the posterior ended, if there are data."""


@dataclass(frozen=True, kw_only=True)
class Integrated(Estimate):
    integral: Integral
    precise: bool


@dataclass(frozen=True)
class PABQSteps(ScalarSteps[PABQ, Fitted, Integrated]):
    site: str

    def start(self) -> Asking[Fitted]:
        task, site, problem = self.task, self.site, self.task.problem
        refuse_many_inputs("pabq", problem.dim, instead="subset")
        size = self.settings._design_size(problem)
        if not problem.plan.observed:
            return Fitted((yield from Limit.start(task, site, size)), None)
        updating = PBOQ(tolerance=_POSTERIOR_TOLERANCE, initial=self.settings.initial)
        learnt = yield from learn(PBOQSteps(updating, task))
        task.runs.next_stage()
        return Fitted((yield from Limit.given(task, site, size)), learnt.estimate)

    def locate(self, fitted: Fitted, validation: Validation, last: Integrated | None) -> Integrated:
        integral, posterior = self.integrate(fitted.limit), fitted.posterior
        error, log = integral.bound * validation.surprise, float(safe_log(integral.value))
        if posterior and posterior.draws and integral.plausible:  # whose evidence is less rough
            log += integral.log_evidence - posterior.draws.log_evidence
        precise = integral.plausible > 0 and self.is_precise(integral, error)
        hint = None
        if integral.value:
            shares = integral.weights * integral.failing / integral.value
            hint = integral.u[resample(shares / shares.sum(), _HINTS, np.random.default_rng(0))]
        return Integrated(
            log=log, error=error / BOUND_OVER_SD, hint=hint, integral=integral, precise=precise
        )

    def stop(self, fitted: Fitted, found: Integrated, validation: Validation) -> Integrated:
        task = self.task
        passes = validation.passes(self.settings.tolerance) and shows_failure(task, self.site)
        latest = [purpose.error for purpose in task.runs.table.purposes[-_QUIET_RUNS:]]
        if latest.count(0.0) == _QUIET_RUNS and not found.integral.plausible:
            return replace(found, abandoned=True, obstacle=Finding.NO_FAILURE_EXPECTED)
        return replace(found, settled=found.precise and passes)

    def select(self, fitted: Fitted, found: Integrated) -> Array:
        """A run's purpose has an error of zero if failure was plausible nowhere."""
        runs, batch = self.task.runs, self.choose(fitted.limit, found)
        others = _new_directions(self.task, batch, self._exploring(found))
        error = max(found.error, TINY) if found.integral.plausible else 0.0
        for reason, u in (Reason.ACQUISITION, batch), (Reason.EXPLORATION, others):
            runs.intend(u, [Purpose(reason, "", error, len(runs.table.points))] * len(u))
        return np.concatenate([batch, others])

    def choose(self, limit: Limit, found: Integrated) -> Array:
        task, integral = self.task, found.integral
        worth = self.worth(integral) if integral.plausible else np.ones(len(integral.u))
        heavy = np.argsort(-worth)[:_MOST_CANDIDATES]
        u, size = integral.u[heavy], task.batch_size - self._exploring(found)
        return u[representatives(u, worth[heavy], lambda i: limit.covariance(u[i]), size, task.rng)]

    def awaits_only_validation(self, found: Integrated) -> bool:
        return found.precise

    def validate(
        self, fitted: Fitted, found: Integrated, fresh: Points, validation: Validation
    ) -> Validation:
        """Errors in g and in log L, both as relative changes of the probability."""
        fresh, depth = fresh[self._on_target(fresh)], found.integral.depth
        if not len(fresh):
            return validation
        before = fitted.limit.predict(fresh.u)
        g = self.task.problem.limit_state(self.site, fresh)
        with np.errstate(invalid="ignore"):
            wrong = np.nan_to_num(before.log_likelihood - fresh.log_likelihood, posinf=0, neginf=0)
            unsure = np.nan_to_num(before.upper - before.log_likelihood, posinf=0) / UPPER_SDS
        errors = np.hypot((before.mean - g) / depth, wrong)
        return validation.after(0 * errors, np.hypot(before.sd / depth, unsure), errors, -np.inf)

    def refit(self, fitted: Fitted, found: Integrated, table: Table) -> Fitted:
        return replace(fitted, limit=Limit.fit(self.task, self.site, table, fitted.limit))

    def integrate(self, limit: Limit) -> Integral:
        if integral := integration.by_ball(self.task, limit):
            return integral
        rough = integration.by_subset(self.task, limit)
        return integration.refined(self.task, limit, rough, _SAMPLES) if rough.plausible else rough

    def polish(self, limit: Limit, integral: Integral) -> Integral:
        """The last integral, made so that sampling adds little to the error."""
        if not integral.plausible:
            return integral
        return integration.refined(self.task, limit, integral, _FINAL_SAMPLES)

    def is_precise(self, integral: Integral, error: float) -> bool:
        return error < self.settings.tolerance

    def worth(self, integral: Integral) -> Array:
        """Of a run at each point. When little doubt is left, it still lies near the limit state."""
        predicted = integral.predicted
        near = upvc(bounded(predicted.mean), predicted.sd + integral.depth / 5) * (
            predicted.margin > 0
        )
        return integral.doubt + CONFIRMING_SHARE * integral.weights * near

    def _on_target(self, fresh: Points) -> Array:
        """Runs that were sent to look for other regions validate nothing."""
        purposes = self.task.runs.table.purposes_of(fresh)
        return np.array([purpose.reason is not Reason.EXPLORATION for purpose in purposes], bool)

    def _exploring(self, found: Integrated) -> int:
        """A batch that only validates sends a quarter of its runs to look for other regions."""
        due = found.precise or not found.integral.plausible
        return self.task.batch_size // 4 if due and not self.task.problem.plan.observed else 0


def _new_directions(task: Task, batch: Array, count: int) -> Array:
    """As far out as the batch, in the directions that no run has taken."""
    if not count:
        return batch[:0]
    radius = min(np.linalg.norm(batch, axis=1).mean(), BALL_RADIUS)
    u = task.rng.standard_normal((300, batch.shape[1]))
    u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
    return u[farthest(u, np.concatenate([task.runs.table.points.u, batch]), count)]


def _conclude(steps: PABQSteps, learnt: Learnt[Fitted, Integrated, Validation]) -> Probability:
    task, limit, posterior = steps.task, learnt.fitted.limit, learnt.fitted.posterior
    integral, settled = steps.polish(limit, learnt.estimate.integral), learnt.estimate.settled
    doubts = steps.doubts(learnt.estimate)
    errors, given = [learnt.estimate.error], None
    if posterior:
        pooled = sample_surrogate(replace(task, draws=2000), limit.log_likelihood)
        integral = replace(integral, log_evidence=pooled.log_evidence)
        doubts += sampler_doubts(pooled)
        errors += [pooled.log_se, posterior.error]
        given = Solution(pooled.points, pooled.log_evidence, pooled.log_se)
    if not (shows_failure(task, steps.site) and integral.value):
        value = max(integral.plausible, ndtr(-BALL_RADIUS), integral.resolution)
        return bound(
            task, value, "which rests on the surrogate and on how far its runs reached", doubts
        )
    cov = float(np.linalg.norm([*errors, integral.sampling_cov]))
    doubts += uncertain(cov) if settled else ()
    notes: tuple[str, ...] = (
        learnt.validation.describe("near the limit state", "log probability"),
    )
    weights = integral.weights * integral.failing / integral.value
    if task.runs.table.points.failed.any() or (integral.predicted.margin <= 0).any():
        more, noted = unsolved(weights @ (integral.predicted.margin <= 0))
        doubts, notes = doubts + more, notes + noted
    failing = (integral.predicted.mean <= 0) | (integral.predicted.margin <= 0)
    rows = task.rng.permutation(resample(weights * (failing + 1e-9), task.draws, task.rng))
    samples = task.problem.to_physical(integral.u[rows])
    return Probability(min(integral.value, 1.0), cov, samples, False, doubts, notes, given)
