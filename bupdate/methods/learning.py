"""What the methods that learn a surrogate have in common."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bupdate import checks
from bupdate.errors import SettingError
from bupdate.methods.base import Method, Settings, Task
from bupdate.model.locating import locate
from bupdate.model.marked import Marked
from bupdate.model.unmarked import Unmarked
from bupdate.points import Array, Asking, Points
from bupdate.sampling.asking import answer, together
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.pooling import Pooled, pool, rhat, zero_likelihood
from bupdate.sampling.tempering import collect, temper
from bupdate.surrogate.batches import first_design, representatives, thin
from bupdate.surrogate.likelihood import LikelihoodSurrogate

MOST_INPUTS = 40
AUDIT_SLACK = 1.5  # on the tolerance: an audit is there for what a survey missed, not its noise
MOST_AUDITED_SPREAD = 10.0  # so that a few stray draws do not fail it
_AUDITED = (4, 1000)  # chains and draws
_CHECKED = 3  # the fewest fresh runs that can confirm a surrogate


@dataclass(frozen=True, kw_only=True)
class LearningSettings(Settings):
    """The settings that every surrogate method has."""

    batch_size: int | None = None
    initial: int | None = None
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        checks.whole("batch_size", self.batch_size, optional=True)
        checks.whole("initial", self.initial, 3, optional=True)
        checks.between("tolerance", self.tolerance, 0, 1)

    def _points_allowed(self, problem: Marked | Unmarked) -> int:
        return min(100 + 30 * problem.dim, 600)


class Learner(LearningSettings, Method):
    """A surrogate method for the posterior."""


def refuse_many_inputs(method: str, count: int, instead: str = "abus") -> None:
    if count > MOST_INPUTS:
        raise SettingError(
            f"Method {method!r} fits a Gaussian process, which cannot learn {count} inputs from an "
            f'affordable number of runs; its limit is {MOST_INPUTS}. Use method="{instead}".'
        )


def explore(task: Task, size: int) -> Asking[Points]:
    """The runs to start from: those known, a first design, and more if too few are possible."""
    task.problem.to_physical(task.problem.first.u)  # refuse now if draws would cost runs
    runs, dim = with_stored_points(task, task.problem.first), task.problem.dim
    if len(runs) <= size:
        runs += yield first_design(task.whole_batches(size + 1 - len(runs)), dim, task.rng)
    while np.isfinite(runs.log_likelihood).sum() < 4 and task.driver.affordable:
        if len(runs) > 40 + size and not np.isfinite(runs.log_likelihood).any():
            break
        runs += yield 1.5 * task.rng.standard_normal((task.whole_batches(8), dim))
    if not np.isfinite(runs.log_likelihood).any():
        raise zero_likelihood(len(runs))
    return runs


def with_stored_points(task: Task, runs: Points) -> Points:
    """The runs, and the stored ones that can be placed among this model's parameters."""
    stored, problem = task.driver.stored(), task.problem
    if not isinstance(problem, Marked) or not any(len(slot.inputs) for slot in stored):
        return runs
    points = locate(problem, stored, task.rng)
    return runs + points[thin(np.argsort(-points.log_likelihood), 100)]


def choose(
    surrogate: LikelihoodSurrogate, u: Array, weights: Array, size: int, rng: np.random.Generator
) -> Array:
    """One of the candidates `u` for each weighted cluster."""
    x = surrogate.coordinates(u)
    return u[representatives(x, weights, lambda rows: surrogate.covariance(u[rows]), size, rng)]


def sample_to_audit(task: Task, log_likelihood: Callable[[Array], Array], hint: Array) -> Pooled:
    """Draws to check before stopping. Their number is fixed, so that it decides no runs."""
    chains, draws = _AUDITED
    return sample_surrogate(replace(task, chains=chains, draws=draws), log_likelihood, hint)


def final_sample(task: Task, log_likelihood: Callable[[Array], Array], verdict: Verdict) -> Pooled:
    """The very draws that were audited, if they are as many as were asked for."""
    if verdict.audited and (task.chains, task.draws) == _AUDITED:
        return verdict.audited
    return sample_surrogate(task, log_likelihood, verdict.hint)


def sample_surrogate(
    task: Task, log_likelihood: Callable[[Array], Array], hint: Array | None = None
) -> Pooled:
    """The final draws and evidence: independent chains, finished by importance sampling.

    Tempering can lose a mode of a few per cent. So the last proposal is fitted to every chain,
    and to the `hint`, which is where the method last thought that the posterior might lie.
    """
    particles = population(task, 500 + 150 * task.problem.dim)
    pooled = _sample(task, log_likelihood, hint, particles)
    # More particles cost no runs, so an answer is never doubted for want of trying them.
    return _sample(task, log_likelihood, hint, 5 * particles) if pooled.doubts else pooled


def _sample(
    task: Task, log_likelihood: Callable[[Array], Array], hint: Array | None, particles: int
) -> Pooled:
    def evaluate(u: Array) -> Points:
        return Points.of(u, log_likelihood(u))

    rngs = task.rng.spawn(task.chains)
    chains = answer(
        together([temper(task.problem.dim, particles, 0, rng) for rng in rngs]), evaluate
    )
    found = [chain for chain in chains if np.isfinite(chain.log_evidence)]
    if not found:
        raise zero_likelihood(sum(len(chain.points) for chain in chains))
    clouds = [chain.points.u for chain in found] + ([] if hint is None else [hint])
    proposal = Mixture.of([Mixture.around(u, task.rng) for u in clouds])
    collected = [
        collect(found[i % len(found)], proposal, task.draws, 0.1, rng) for i, rng in enumerate(rngs)
    ]
    pooled = pool(answer(together(collected), evaluate), task.draws)
    # Chains that had found different things may all have missed others.
    if len(found) < len(chains) or rhat(Points.join([c.points for c in found]), len(found)) > 1.3:
        pooled = replace(pooled, doubts=(*pooled.doubts, "its chains found different modes"))
    return pooled


def population(task: Task, wanted: int) -> int:
    """Particles on a surrogate. There are fewer if the model must be executed for each in turn."""
    looped = isinstance(task.problem, Marked) and task.problem.unbatchable
    return min(wanted, 4000) // (3 if looped else 1)


def within_reach(u: Array, runs: Array) -> Array:
    """Whether points are near enough to the runs for a trend to be believed."""
    return (np.abs(u) < np.maximum(6, np.abs(runs).max(axis=0) + 2)).all(axis=1)


def leverage(physical: Array, weights: Array) -> Array:
    """How much an error at each sample would matter: about 1 in the bulk of the posterior.

    A far tail adds little to the evidence, and may still decide a standard deviation.
    """
    weights = (weights + 1e-300) / (weights + 1e-300).sum()
    squares = np.nan_to_num(physical - weights @ np.nan_to_num(physical)).clip(-1e100, 1e100) ** 2
    return np.maximum(1, (squares / (weights @ squares + 1e-300)).max(axis=1).clip(max=400) / 6)


def boundary_doubt(margin: Array) -> Array:
    """The error in log evidence that a point stands for, if it may lie across a failure boundary.

    That is its chance of being on the wrong side, with room for a boundary less flat than it seems.
    It counts several times over, for a cut through the posterior moves its mean and spread too.
    """
    return 4 * ndtr(-np.abs(margin) / 1.3)


@dataclass(frozen=True)
class Check:
    """How the latest fresh runs compared with what was predicted before they were made."""

    errors: tuple[float, ...] = ()
    """Of the log-likelihood."""
    sds: tuple[float, ...] = ()
    """What the surrogate had expected of those errors."""

    def after(self, predicted: Array, sd: Array, actual: Array, floor: float) -> Check:
        """Take in a batch. Only runs that were predicted, or found, above the `floor` count."""
        predicted, sd = predicted[: len(actual)], sd[: len(actual)]  # the budget may have cut it
        matters = np.isfinite(actual) & (np.maximum(predicted, actual) > floor)
        errors = (np.maximum(predicted, floor - 2) - np.maximum(actual, floor - 2))[matters]
        kept = slice(-max(_CHECKED, len(errors)), None)
        return Check((*self.errors, *errors)[kept], (*self.sds, *sd[matters])[kept])

    @property
    def surprise(self) -> float:
        """The errors over those expected, if they are larger. Stated errors are widened by it."""
        return max(1.0, _rms(np.array(self.errors) / np.hypot(self.sds, 0.01)))

    def passes(self, tolerance: float) -> bool:
        """The runs go where the surrogate is least sure, so they may err more than the whole.

        A surrogate that expected large errors and made none was lucky, and does not pass.
        """
        enough = len(self.errors) >= _CHECKED
        return enough and _rms(self.errors) < 5 * tolerance and _rms(self.sds) < 8 * tolerance

    def describe(self, where: str = "on the posterior", what: str = "log-likelihood") -> str:
        if not self.errors:
            return f"No fresh run {where} has checked the surrogate."
        return (
            f"Checked against {len(self.errors)} fresh runs {where}, the predicted "
            f"{what} was off by {_rms(self.errors):.2g} (root mean square), where "
            f"{_rms(self.sds):.2g} was expected."
        )


class Verdict(NamedTuple):
    """How the learning ended."""

    error: float
    """The surrogate's, in the log evidence."""
    check: Check
    settled: bool
    hint: Array | None = None
    """Samples of where the posterior may lie."""
    audited: Pooled | None = None


def _rms(values: Sequence[float] | Array) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if len(values) else 0.0
