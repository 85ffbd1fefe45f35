"""Parallel adaptive Bayesian quadrature (Dang, Wei, Faes, Valdebenito and Beer 2022, section 3.4).

Each round

1. fits a Gaussian process, and integrates it for the failure probability (equation 22) and an
   upper bound on its standard deviation (23);
2. clusters the points by their contribution to that bound (28, algorithm 2), and runs one of each;
3. stops once the bound is small, a run has really failed, and validation runs were predicted well.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr

from bupdate.core import checks
from bupdate.core.numerics import bounded, safe_log
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.acquisition import BOUND_OVER_SD, CONFIRMING_SHARE, upvc
from bupdate.learning.clustering import representatives
from bupdate.learning.design import BALL_RADIUS, farthest
from bupdate.learning.emulator.eligibility import (
    MOST_EMULATED,
    emulator_batch,
    in_subspace,
    obstacle,
    refuse_many_inputs,
)
from bupdate.learning.final_sampling import sample_surrogate
from bupdate.learning.loop import Estimate, LearningSettings, Learnt, Steps, learn
from bupdate.learning.reliability import integration
from bupdate.learning.reliability.integration import Integral
from bupdate.learning.reliability.limit_states import UPPER_SDS, DirectLimit, EmulatedLimit, Limit
from bupdate.learning.validation import Validation
from bupdate.methods import subspace
from bupdate.methods.emulator import Emulator
from bupdate.methods.pboq import PBOQ, PBOQSteps
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.sampling.weights import resample
from bupdate.task import (
    MOST_COV,
    Probability,
    ReliabilityMethod,
    Solution,
    Task,
    bound,
    sampler_doubts,
    unsolved,
)

_POSTERIOR_TOLERANCE = 0.05  # in log Z, which is half of the probability's
_SAMPLES, _FINAL_SAMPLES = 6000, 40_000  # of importance sampling
_MOST_CANDIDATES = 10_000
_HINTS = 500
_MOST_IN_A_BALL = 20  # parameters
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
        if self._in_subspace(task.problem):
            return (yield from subspace.probability(self, task, site))
        steps = self._steps(task, site)
        return _conclude(steps, (yield from learn(steps)))

    def _in_subspace(self, problem: Problem) -> bool:
        """Not if a ball of runs can still look for other ways to fail."""
        return self.emulate is not False and problem.dim > _MOST_IN_A_BALL and in_subspace(problem)

    def _points_allowed(self, problem: Problem) -> int:
        if self._in_subspace(problem):
            return subspace.points_allowed(problem)
        return super()._points_allowed(problem)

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
    has_failed: bool = False
    """A run has, or else nothing varies and the surrogate is exact."""
    quiet: int = 0
    """Runs since failure was last plausible anywhere."""


@dataclass(frozen=True, kw_only=True)
class Integrated(Estimate):
    integral: Integral
    precise: bool


@dataclass(frozen=True)
class PABQSteps(Steps[PABQ, Fitted, Integrated]):
    site: str
    explorers: set[bytes] = field(default_factory=set)
    """The points that were sent to look for other regions, and that validate nothing."""

    def start(self) -> Asking[Fitted]:
        task, site, problem, emulate = (
            self.task,
            self.site,
            self.task.problem,
            self.settings.emulate,
        )
        problem.to_physical(problem.first.u)  # refuse now if samples would cost runs
        if emulate is None:
            worthwhile = bool(problem.plan.observed) or not problem.unbatchable
            emulate = worthwhile and not obstacle(problem)
        if not emulate:
            refuse_many_inputs("pabq", problem.dim, instead="subset")
        size = self.settings.initial or max(10, min(problem.dim, MOST_EMULATED) + 2)
        limit: Limit
        if not problem.plan.observed:
            limit = yield from (EmulatedLimit if emulate else DirectLimit).start(task, site, size)
            return Fitted(
                limit, None, _is_exact(limit) or self._shows_failure(task.runs.table.points)
            )
        learnt: Learnt
        if emulate:
            learnt = yield from learn(Emulator(tolerance=_POSTERIOR_TOLERANCE)._steps(task))
            task.runs.next_stage()
            limit = EmulatedLimit.given(task, site, learnt.fitted)
        else:
            learnt = yield from learn(PBOQSteps(PBOQ(tolerance=_POSTERIOR_TOLERANCE), task))
            task.runs.next_stage()
            limit = yield from DirectLimit.given(task, site, size)
        return Fitted(limit, learnt.estimate, _is_exact(limit))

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
        exact = _is_exact(fitted.limit)
        passes = exact or (fitted.has_failed and validation.passes(self.settings.tolerance))
        abandoned = exact or fitted.quiet >= _QUIET_RUNS
        return replace(found, settled=found.precise and passes, abandoned=abandoned)

    def select(self, fitted: Fitted, found: Integrated) -> Array:
        task, limit, integral = self.task, fitted.limit, found.integral
        worth = self.worth(integral) if integral.plausible else np.ones(len(integral.u))
        if isinstance(limit, EmulatedLimit):
            worth = worth * ndtr(limit.emulation.reach(integral.u))
        heavy = np.argsort(-worth)[:_MOST_CANDIDATES]
        u, size = integral.u[heavy], task.batch_size - self._exploring(found)
        x = limit.coordinates(u)
        batch = u[
            representatives(x, worth[heavy], lambda i: limit.correlation(u[i]), size, task.rng)
        ]
        others = _new_directions(task, limit, batch, self._exploring(found))
        self.explorers.update(point.tobytes() for point in others)
        return np.concatenate([batch, others])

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
        task, fresh = self.task, table.latest
        on_target = self._on_target(fresh)
        focus = fresh.u[on_target] if on_target.any() else fresh.u
        fresh = fresh[~task.problem.ruled_out(fresh.u)]
        return Fitted(
            fitted.limit.refit(task, table, focus, found.integral.depth),
            fitted.posterior,
            fitted.has_failed or self._shows_failure(fresh),
            0 if found.integral.plausible else fitted.quiet + len(fresh),
        )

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

    def _shows_failure(self, runs: Points) -> bool:
        problem = self.task.problem
        g = problem.limit_state(self.site, runs[~problem.ruled_out(runs.u)])
        return bool((g <= 0).any() if problem.failures_are_missing else not (g > 0).all())

    def _on_target(self, fresh: Points) -> Array:
        return np.array([point.tobytes() not in self.explorers for point in fresh.u], bool)

    def _exploring(self, found: Integrated) -> int:
        """A batch that only validates sends a quarter of its runs to look for other regions."""
        due = found.precise or not found.integral.plausible
        return self.task.batch_size // 4 if due and not self.task.problem.plan.observed else 0


def _is_exact(limit: Limit) -> bool:
    return isinstance(limit, EmulatedLimit) and not limit.emulation.surrogates


def _new_directions(task: Task, limit: Limit, batch: Array, count: int) -> Array:
    """As far out as the batch, in the directions that no run has taken."""
    if not count:
        return batch[:0]
    radius = min(np.linalg.norm(batch, axis=1).mean(), BALL_RADIUS)
    u = task.rng.standard_normal((300, batch.shape[1]))
    u *= radius / np.linalg.norm(u, axis=1, keepdims=True)
    taken = limit.coordinates(np.concatenate([task.runs.table.points.u, batch]))
    return u[farthest(limit.coordinates(u), taken, count)]


def _conclude(steps: PABQSteps, learnt: Learnt[Fitted, Integrated]) -> Probability:
    task, limit, posterior = steps.task, learnt.fitted.limit, learnt.fitted.posterior
    integral, settled = steps.polish(limit, learnt.estimate.integral), learnt.estimate.settled
    doubts: tuple[str, ...] = ()
    if not (settled or task.runs.affordable):
        doubts += (task.runs.shortfall,)
    errors, given = [learnt.estimate.error], None
    if posterior:
        pooled = sample_surrogate(replace(task, draws=2000), limit.log_likelihood)
        integral = replace(integral, log_evidence=pooled.log_evidence)
        doubts += sampler_doubts(pooled)
        errors += [pooled.log_se, posterior.error]
        outputs = limit.emulation.outputs if isinstance(limit, EmulatedLimit) else None
        given = Solution(pooled.points, pooled.log_evidence, pooled.log_se, outputs=outputs)
    if not (learnt.fitted.has_failed and integral.value):
        value = max(integral.plausible, ndtr(-BALL_RADIUS), integral.resolution)
        return bound(
            task, value, "which rests on the surrogate and on how far its runs reached", doubts
        )
    cov = float(np.linalg.norm([*errors, integral.sampling_cov]))
    if settled and cov > MOST_COV:
        doubts += (
            f'The probability is uncertain by {cov:.0%}. For a rare event use method="pabq", '
            'or "subset" if there are many parameters.',
        )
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
