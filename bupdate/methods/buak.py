"""Bayesian updating with adaptive Kriging (Wang and Shafieezadeh 2020, algorithm 5).

The likelihood is a product of factors W_i (equation 22), each with an auxiliary variable and a
limit state g_i = log p_i - log c_i - log W_i. A point is accepted if it fails all of them (24).
Each round

1. fits a Gaussian process to each log W_i, all from the same runs;
2. draws candidates where acceptance is still plausible, by Monte Carlo or subset simulation;
3. runs those of smallest U (20), one for each cluster;
4. stops once few signs can be wrong (28), and a fresh batch was predicted well.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtr

from bupdate import checks
from bupdate.errors import SettingError
from bupdate.methods.base import Solution, Task, out_of_budget, sampler_doubts
from bupdate.methods.belief import Belief
from bupdate.methods.check import Check
from bupdate.methods.finish import sample_surrogate
from bupdate.methods.learning import (
    PLAUSIBLE,
    Learner,
    boundary_doubt,
    choose,
    explore,
    refuse_many_inputs,
)
from bupdate.points import Array, Asking, Points
from bupdate.sampling.asking import answer
from bupdate.sampling.subset import subset
from bupdate.surrogate.likelihood import relevant_depth

_MOST_FACTORS = 12


@dataclass(frozen=True, kw_only=True)
class BUAK(Learner):
    """Learns each factor of the likelihood by itself.

    Args:
        batch_size: Runs in each round. By default 4, or the number of workers if that is larger.
        initial: Runs in the first design. By default 12, or two for each parameter and 4 more.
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
        dim = task.problem.dim
        refuse_many_inputs(self._name, dim)
        self._split(task, task.problem.first)  # refuse now if the settings do not fit the model
        runs = yield from explore(task, self.initial or max(12, 2 * dim + 4))
        beliefs, check = self._fit(task, runs, []), Check()
        while True:
            u, doubt, psi, log_evidence = self._survey(task, beliefs)
            # Psi is about half the surrogates' error in log L, when that is small.
            error = min(2 * psi, 10) * check.surprise
            task.driver.note(log_evidence, error)
            settled = psi < self.tolerance and check.passes(0.1)
            if settled or not task.driver.affordable:
                return self._conclude(task, beliefs, error, check, settled)
            surrogate = beliefs[doubt.sum(axis=0).argmax()].surrogate
            batch = choose(surrogate, u, doubt.sum(axis=1), task.batch_size, task.rng)
            predicted = sum(belief.surrogate.median(batch) for belief in beliefs)
            sd = np.sqrt(sum(belief.surrogate.spread(batch) ** 2 for belief in beliefs))
            task.driver.expect(np.asarray(predicted), sd)
            fresh = yield batch
            floor = runs.log_likelihood.max() - relevant_depth(dim)
            check = check.after(np.asarray(predicted), sd, fresh.log_likelihood, floor)
            runs += fresh
            beliefs = self._fit(task, runs, beliefs)

    def _split(self, task: Task, runs: Points) -> Array:
        """(n, factors) logs, which are -inf for a failed run."""
        sites = task.problem.describe(runs.u[~runs.failed], runs.payload[~runs.failed]).pointwise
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

    def _fit(self, task: Task, runs: Points, previous: list[Belief]) -> list[Belief]:
        return [
            Belief.of(
                replace(runs, log_likelihood=logs), task.problem.uniform, *previous[i : i + 1]
            )
            for i, logs in enumerate(self._split(task, runs).T)
        ]

    def _survey(self, task: Task, beliefs: list[Belief]) -> tuple[Array, Array, float, float]:
        """Candidates, each factor's doubt of their sign, Psi, and a rough log evidence."""
        count, tops = len(beliefs), np.array([belief.top for belief in beliefs])
        # A given constant is overruled by a run that shows it to be too large.
        tops = tops + 0.5 if self.log_c is None else np.maximum(tops, -np.array(self.log_c))

        def system(points: Array) -> Points:
            logs = np.column_stack(
                [b.log_likelihood(points[:, count:], PLAUSIBLE) for b in beliefs]
            )
            return Points.of(points, (logs - tops - log_ndtr(points[:, :count])).min(axis=1))

        size = count + task.problem.dim
        if self.sampler == "mc":
            drawn = system(task.rng.standard_normal((200_000, size)))
            kept = max(int((drawn.log_likelihood >= 0).sum()), 100)
            points, log_share = (
                drawn[np.argsort(-drawn.log_likelihood)[:kept]],
                np.log(kept / len(drawn)),
            )
        else:
            level = answer(subset(size, 4000, lambda p: -p.log_likelihood, 0, task.rng), system)
            points, log_share = level.points, level.log_probability
        u, levels = points.u[:, count:], log_ndtr(points.u[:, :count]) + tops
        means, sds = np.transpose([belief.surrogate.latent(u) for belief in beliefs], (1, 2, 0))
        margins = means - np.column_stack(
            [b.surrogate.squash(x) for b, x in zip(beliefs, levels.T)]
        )
        boundary = np.min([belief.margin(u) for belief in beliefs], axis=0)
        accepted = ndtr(margins / sds).prod(axis=1) * ndtr(boundary)
        doubt = ndtr(margins / sds) * ndtr(-margins / sds)  # (28), with U = |margin| / sd
        # Where a factor should exceed its 1/c, acceptance is sure and yet the constant is wrong.
        ceilings = [b.surrogate.squash(top) for b, top in zip(beliefs, tops)]
        doubt += (means - ceilings).clip(0, 10) * accepted[:, None]
        # A boundary is costly to place, and is held only to the 0.1 that the other methods ask.
        across = 10 * self.tolerance * boundary_doubt(boundary)
        psi = (doubt.sum() + across.sum()) / (accepted.sum() + 1e-9)
        # When no doubt is left, runs that confirm it still go near the limit states.
        doubt += across[:, None] / count + ndtr(-np.abs(margins) / (sds + 0.02)) / 1000
        return u, doubt, psi, log_share + np.log(accepted.mean() + 1e-300) + tops.sum()

    def _conclude(
        self, task: Task, beliefs: list[Belief], error: float, check: Check, settled: bool
    ) -> Solution:
        pooled = sample_surrogate(
            task, lambda u: np.sum([belief.log_likelihood(u) for belief in beliefs], axis=0)
        )
        doubts = sampler_doubts(pooled, "The posterior may be too thin or too scattered for BUAK.")
        if not settled:
            doubts += (f'{out_of_budget(task)} Or use method="emulator".',)
        notes = [check.describe()]
        if self.log_c and any(b.top + log_c > 0.01 for b, log_c in zip(beliefs, self.log_c)):
            notes.append("A factor above its 1/c turned up, and its constant was lowered to suit.")
        log_se = float(np.hypot(pooled.log_se, error))
        return Solution(pooled.points, pooled.log_evidence, log_se, doubts, tuple(notes))
