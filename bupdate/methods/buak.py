"""Bayesian updating with adaptive Kriging (Wang and Shafieezadeh 2020, algorithm 5).

The likelihood is a product of factors W_i (equation 22), each with an auxiliary variable and a
limit state g_i = log p_i - log c_i - log W_i. A point is accepted if it fails all of them (24).
Each round

1. fits a Gaussian process to each log W_i, all from the same runs;
2. draws candidates where acceptance is still plausible, by Monte Carlo or subset simulation;
3. runs those of smallest U (20), one for each cluster;
4. stops once few signs can be wrong (28), and the validation runs were predicted well.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from bupdate.core import checks
from bupdate.core.errors import SettingError
from bupdate.core.numerics import TINY, safe_log
from bupdate.core.points import Array, Asking, Points
from bupdate.core.tensors import tensor
from bupdate.learning.acquisition import boundary_doubt
from bupdate.learning.clustering import choose
from bupdate.learning.emulator.eligibility import refuse_many_inputs
from bupdate.learning.final_sampling import examined_draws, sample_surrogate
from bupdate.learning.likelihood.candidates import LEAST_SD, SAMPLES
from bupdate.learning.likelihood.first_points import first_points, known_points
from bupdate.learning.likelihood.log_likelihood import LearntLikelihood
from bupdate.learning.loop import (
    MOST_ERROR,
    PLAUSIBLE,
    Estimate,
    LearningSettings,
    ScalarSteps,
    learn,
)
from bupdate.learning.stopping import confirmed, leverage
from bupdate.learning.validation import Validation
from bupdate.methods.bus import HARMLESS_EXCESS
from bupdate.runs.source import Table
from bupdate.sampling.asking import answer
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.subset import subset
from bupdate.sampling.weights import even
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.surrogate.posterior import marginals
from bupdate.task import Method, Solution, Task, sampler_doubts

_MOST_FACTORS = 12
_HEADROOM = 0.5  # of each learnt -log c, above the best value seen
_POPULATION, _LEAST_KEPT = 200_000, 100  # by Monte Carlo
_CONFIRMING_SHARE = 1e-3  # the weight of lying near a limit state, when no doubt is left


@dataclass(frozen=True, kw_only=True)
class BUAK(LearningSettings, Method):
    """Bayesian updating with adaptive Kriging, which learns each factor of the likelihood.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 11, or two for each parameter and 3 more.
        tolerance: The paper's threshold on Psi, the share of signs that may be wrong.
        factors: "elements" of the observed sites, or whole "sites". By default, elements if
            there are at most 12.
        log_c: Minus the largest log of each factor, in the model's order. By default, learnt.
        sampler: How candidates are drawn: "subset", or "mc" if acceptance is not rare.
    """

    tolerance: float = 1e-3
    factors: str = "auto"
    log_c: Sequence[float] | None = None
    sampler: str = "subset"

    _name = "buak"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("factors", self.factors, ("auto", "elements", "sites"))
        checks.one_of("sampler", self.sampler, ("subset", "mc"))
        if self.log_c is not None:
            object.__setattr__(self, "log_c", tuple(np.ravel(self.log_c).tolist()))
            for value in self.log_c:
                checks.between("log_c", value, -math.inf)

    def _solve(self, task: Task) -> Asking[Solution]:
        learnt = yield from learn(BUAKSteps(self, task))
        factors, estimate = learnt.fitted.factors, learnt.estimate
        log_likelihood = learnt.fitted.log_likelihood
        pooled = examined_draws(task, estimate) or sample_surrogate(task, log_likelihood)
        doubts = sampler_doubts(pooled)
        if not estimate.settled:
            doubts += (f'{task.runs.shortfall} Or use method="emulator".',)
        notes = [learnt.validation.describe()]
        if any(f.top + log_c > HARMLESS_EXCESS for f, log_c in zip(factors, self.log_c or ())):
            notes.append("A factor above its 1/c turned up, and its constant was lowered to suit.")
        log_se = float(np.hypot(pooled.log_se, estimate.error))
        return Solution(pooled.points, pooled.log_evidence, log_se, doubts, tuple(notes))

    def _split(self, task: Task, runs: Points) -> Array:
        """(n, factors) logs, which are -inf for a failed run."""
        sites = task.problem.describe(runs.u[~runs.failed], runs.outputs[~runs.failed]).pointwise
        columns = [terms.reshape(len(terms), -1) for terms in sites.values()]
        many = sum(terms.shape[1] for terms in columns) > _MOST_FACTORS
        if self.factors == "sites" or (self.factors == "auto" and many):
            columns = [terms.sum(axis=1, keepdims=True) for terms in columns]
        terms = np.hstack(columns)
        if self.factors == "auto" and terms.shape[1] > _MOST_FACTORS:
            terms = np.column_stack(
                [part.sum(1) for part in np.array_split(terms, _MOST_FACTORS, 1)]
            )
        if terms.shape[1] > 4 * _MOST_FACTORS:
            raise SettingError(
                f'{terms.shape[1]} factors are too many for BUAK. Use factors="auto".'
            )
        if self.log_c is not None and len(self.log_c) != terms.shape[1]:
            raise SettingError(f"log_c has {len(self.log_c)} values, for {terms.shape[1]} factors.")
        logs = np.full((len(runs), terms.shape[1]), -np.inf)
        logs[~runs.failed] = np.where(np.isfinite(terms), terms, -np.inf)
        return logs


class Product(NamedTuple):
    runs: Points
    factors: list[LearntLikelihood]

    def log_likelihood(self, u: Any) -> Any:
        return sum(factor.log_likelihood(u) for factor in self.factors)


@dataclass(frozen=True, kw_only=True)
class Signs(Estimate):
    u: Array
    doubt: Array
    """(n, factors) of the sign of each limit state."""
    psi: float


class BUAKSteps(ScalarSteps[BUAK, Product, Signs]):
    def start(self) -> Asking[Product]:
        task, dim = self.task, self.task.problem.dim
        refuse_many_inputs("buak", dim)
        self.settings._split(task, task.problem.first)  # refuse settings that do not fit the model
        runs = yield from first_points(task, self.settings.initial or max(11, 2 * dim + 3))
        return self._fit(runs, [])

    def locate(self, product: Product, validation: Validation, last: Signs | None) -> Signs:
        factors, log_c = product.factors, self.settings.log_c
        tops = np.array([factor.top for factor in factors])
        # A given constant is overruled by a run that shows it to be too large.
        tops = tops + _HEADROOM if log_c is None else np.maximum(tops, -np.array(log_c))
        points, log_share = self._plausible(factors, tops)
        u, levels = points[:, len(tops) :], log_ndtr(points[:, : len(tops)]) + tops
        means, sds = np.transpose([marginals(f.surrogate, u) for f in factors], (1, 2, 0))
        margins = means - np.column_stack(
            [f.surrogate.squash(x) for f, x in zip(factors, levels.T)]
        )
        boundary = np.min([factor.margin(u) for factor in factors], axis=0)
        accepted = ndtr(margins / sds).prod(axis=1) * ndtr(boundary)
        doubt = ndtr(margins / sds) * ndtr(-margins / sds)  # (28), with U = |margin| / sd
        # Where a factor should exceed its 1/c, acceptance is sure and yet the constant is wrong.
        ceilings = tops - [factor.top for factor in factors]
        doubt += (means - ceilings).clip(0, MOST_ERROR) * accepted[:, None]
        # A boundary is costly to place, and is held only to the tolerance of the other methods.
        across = self.settings.tolerance / LearningSettings.tolerance * boundary_doubt(boundary)
        psi = (doubt.sum() + across.sum()) / (accepted.sum() + 1e-9)
        doubt += across[:, None] / len(tops)
        doubt += _CONFIRMING_SHARE * ndtr(-np.abs(margins) / (sds + LEAST_SD))
        # Psi is about half the surrogates' error in log L, when that is small.
        error = min(2 * psi, MOST_ERROR) * validation.surprise
        log = log_share + safe_log(accepted.mean()) + tops.sum()
        return Signs(log=log, error=error, u=u, doubt=doubt, psi=psi)

    def stop(self, product: Product, signs: Signs, validation: Validation) -> Signs:
        passes = validation.passes(LearningSettings.tolerance)
        if not (signs.psi < self.settings.tolerance and passes):
            return signs

        def examine(draws: Pooled) -> Signs:
            """The sampler may find a remote mode of the surrogates, which no candidate has."""
            u = np.unique(draws.points.u, axis=0)
            spreads = np.transpose([factor.surrogate.spread(u) for factor in product.factors])
            doubt = spreads.clip(0, MOST_ERROR) * (leverage(u, even(len(u)))[:, None] - 1) + TINY
            return replace(signs, error=float(doubt.sum(axis=1).mean()), u=u, doubt=doubt)

        tolerance = LearningSettings.tolerance
        return confirmed(self.task, signs, tolerance, product.log_likelihood, examine)

    def select(self, product: Product, signs: Signs) -> Array:
        task, worst = self.task, product.factors[signs.doubt.sum(axis=0).argmax()].surrogate
        weights = signs.doubt.sum(axis=1)
        return signs.u[choose(worst, tensor(signs.u), weights, task.batch_size, task.rng)]

    def validate(
        self, product: Product, signs: Signs, fresh: Points, validation: Validation
    ) -> Validation:
        predicted = np.sum([f.surrogate.median(fresh.u) for f in product.factors], axis=0)
        sd = np.linalg.norm([f.surrogate.spread(fresh.u) for f in product.factors], axis=0)
        self.task.runs.note_prediction(fresh, predicted, sd)
        floor = product.runs.log_likelihood.max() - relevant_depth(self.task.problem.dim)
        return validation.after(predicted, sd, fresh.log_likelihood, floor)

    def refit(self, product: Product, signs: Signs, table: Table) -> Product:
        return self._fit(known_points(table), product.factors)

    def _fit(self, runs: Points, previous: list[LearntLikelihood]) -> Product:
        columns, problem = self.settings._split(self.task, runs).T, self.task.problem
        factors = [
            LearntLikelihood.fit(replace(runs, log_likelihood=logs), problem, earlier)
            for logs, earlier in zip_longest(columns, previous)
        ]
        return Product(runs, factors)

    def _plausible(self, factors: list[LearntLikelihood], tops: Array) -> tuple[Array, float]:
        """Augmented points that every factor may accept, and the log of their probability."""
        count, size, rng = len(tops), len(tops) + self.task.problem.dim, self.task.rng

        def system(points: Array) -> Points:
            logs = np.column_stack(
                [f.log_likelihood(points[:, count:], PLAUSIBLE) for f in factors]
            )
            return Points.of(points, (logs - tops - log_ndtr(points[:, :count])).min(axis=1))

        if self.settings.sampler == "subset":
            level = answer(subset(size, SAMPLES, lambda p: -p.log_likelihood, 0, rng), system)
            return level.points.u, level.log_probability
        drawn = system(rng.standard_normal((_POPULATION, size)))
        kept = max(int((drawn.log_likelihood >= 0).sum()), _LEAST_KEPT)
        return drawn.u[np.argsort(-drawn.log_likelihood)[:kept]], np.log(kept / _POPULATION)
