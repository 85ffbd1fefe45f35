"""Weighted samples of wherever the members of an ensemble fail a limit state.

Where the solver fails, nothing shows that the structure is safe. So that counts as failure.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import logsumexp
from torch import Tensor

from bupdate.core.numerics import HUGE, bounded
from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, differentiable, log_ndtr
from bupdate.learning.emulator.eligibility import MOST_INPUTS, in_subspace, marked
from bupdate.learning.ensemble import Emulation, Ensemble
from bupdate.learning.final_sampling import examining, sample_roughly, sample_surrogate
from bupdate.learning.goals.goal import STEERING
from bupdate.learning.starting import Start
from bupdate.model.marked import Marked
from bupdate.sampling.asking import answer
from bupdate.sampling.pooling import Pooled
from bupdate.sampling.rare import ball, ball_radius, descend_to_failure, importance
from bupdate.task import Task

MOST_LOG_RATIO = 3.0  # of two members' probabilities, beyond which they simply disagree
_FINAL_SAMPLES = 40_000  # so that importance sampling adds little to the error
_LEVEL_SAMPLES = 2000  # in each level of subset simulation
_BALL_POINTS = 512
_BEYOND_BALL = 1e-12  # the probability outside it
_STEP_WIDTH = 0.15  # of the spread of g
_MOST_WIDTHS = 100.0  # from the step, beyond which it is level


class Failures(NamedTuple):
    """Weighted samples of wherever any member fails, and what each member says of them."""

    u: Array
    g: Array
    """(k, n), and -inf where the solver fails."""
    log_weights: Array
    """(k, n) which make a sum over the samples into an expectation under a member's posterior."""
    log_se: float = 0.0
    """Of a factor that all the weights share."""

    @property
    def log_terms(self) -> Array:
        return np.where(self.g <= 0, self.log_weights, -np.inf)

    @property
    def log_probabilities(self) -> Array:
        return logsumexp(bounded(self.log_terms), axis=1)


@dataclass(frozen=True)
class Integrator:
    """Its `log_evidences` are each member's, or zero if there are no data."""

    task: Task
    site: str
    has_data: bool

    @property
    def problem(self) -> Marked:
        return marked(self.task.problem)

    def final(self, ensemble: Ensemble, log_evidences: Array) -> Failures:
        return self.failures(ensemble, log_evidences, _FINAL_SAMPLES)

    def failures(self, ensemble: Ensemble, log_evidences: Array, size: int) -> Failures:
        """Draw about `size` samples. If no member fails, they are the least safe points."""
        emulation, start = ensemble.emulation, Start.of(self.task)
        assess = partial(self._assess, ensemble, log_evidences)
        is_large = in_subspace(self.problem) or self.problem.dim > MOST_INPUTS
        if emulation.members_overlap or not (self.has_data or is_large):
            if not start.reference and (failures := self._by_subsets(assess, size)):
                return failures
            start = Start.around_the_fits(self.task)
        pooled = self._tempered(emulation, start, size)
        log_densities, g = assess(pooled.points.u)
        log_prior = pooled.log_evidence - pooled.points.log_likelihood - np.log(len(g[0]))
        return Failures(pooled.points.u, g, log_densities + log_prior, pooled.log_se)

    def _by_subsets(
        self, assess: Callable[[Array], tuple[Array, Array]], size: int
    ) -> Failures | None:
        """Find every member's region by subset simulation, and sample them all by importance.

        Return None if that has missed the posterior, as it does a very narrow one.
        """
        task = self.task

        def worst(u: Array) -> Points:
            log_densities, g = assess(u)
            return Points.of(u, log_densities.max(axis=0), bounded(g.min(axis=0)))

        fewer = STEERING.members if self.problem.looped else 1
        levels = descend_to_failure(
            self.problem.dim, _LEVEL_SAMPLES // fewer, self.has_data, task.rng
        )
        descent = answer(levels, worst)
        if descent.log_evidence < -MOST_LOG_RATIO:  # over the members' own
            return None
        points = descent.level.points
        log_prior = descent.level.log_probability + descent.log_weights - np.log(len(points))
        log_prior += descent.log_evidence - bounded(points.log_likelihood)
        # A limit state that is level around the prior's centre stops subset simulation. So a ball
        # of evenly spread points takes half of the weight.
        dim = self.problem.dim
        spread, log_spread = ball(dim, ball_radius(dim, _BEYOND_BALL), _BALL_POINTS, task.rng)
        log_densities, g = assess(u := np.r_[points.u, spread])
        rough = Failures(u, g, log_densities + np.r_[log_prior, log_spread] - np.log(2))
        if not np.isfinite(rough.log_terms).any():
            least_safe = slice(len(points))
            return Failures(points.u, g[:, least_safe], rough.log_weights[:, least_safe])

        # Each member gets an equal share of the samples, however small its probability.
        logs = rough.log_probabilities
        logs = logs.clip(logs.max() - 2 * MOST_LOG_RATIO)[:, None]

        def log_mixture(u: Array) -> Array:
            log_densities, g = assess(u)
            return logsumexp(np.where(g <= 0, log_densities - logs, -np.inf), axis=0)

        log_weights = logsumexp(rough.log_terms - logs, axis=0)
        u, log_prior = importance(rough.u, log_weights, log_mixture, size // fewer, task.rng)
        log_densities, g = assess(u)
        refined = Failures(u, g, log_densities + log_prior)
        return refined if np.isfinite(refined.log_terms).any() else rough

    def _tempered(self, emulation: Emulation, start: Start, size: int) -> Pooled:
        """Sample the mean emulator's posterior times a smoothed step at g = 0.

        Subset simulation cannot follow a posterior that is thin in many directions, and from the
        prior it does not find a narrow one. It is a far tail of the posterior that fails, so no
        enclosure holds the sampler.
        """
        task, reduced, start = self.task, emulation.reduced, replace(start, enclosure=None)
        problem = marked(reduced.problem)

        @differentiable
        def assessed(x: Tensor) -> tuple[Tensor, Tensor]:
            log_likelihood, g = problem.assess(self.site, x, reduced.decode(reduced.mean(x))).T
            is_unsolved = g.isnan() | torch.tensor(reduced.fails(array(x)))
            return log_likelihood, g.masked_fill(is_unsolved, -HUGE)

        typical = sample_roughly(task, problem, lambda x: assessed(x)[0], start, 1).points.u
        g = assessed(typical)[1]
        width = _STEP_WIDTH * (np.std(g[g > -HUGE]) if (g > -HUGE).any() else 1.0) + 1 / HUGE

        @differentiable
        def stepped(x: Tensor) -> Tensor:
            log_likelihood, g = assessed(x)
            return log_likelihood + log_ndtr((-g / width).clamp(-_MOST_WIDTHS, _MOST_WIDTHS))

        if size < _FINAL_SAMPLES:
            chain = sample_roughly(task, problem, stepped, start, size // 2)
            pooled = Pooled(chain.points, chain.log_evidence, 0.0, chain.finished, ())
        else:
            pooled = sample_surrogate(
                replace(examining(task), problem=problem), stepped, start=start
            )
        u = emulation.problem.complete(pooled.points.u, task.rng)
        return replace(pooled, points=replace(pooled.points, u=u))

    def _assess(self, ensemble: Ensemble, log_evidences: Array, u: Array) -> tuple[Array, Array]:
        """Return each member's (k, n) log of the posterior over the prior, and its g."""

        def measure(u: Tensor, outputs: Tensor) -> Tensor:
            decoded = ensemble.emulation.decode(outputs.numpy())
            return self.problem.assess(self.site, u, decoded)

        values, works = ensemble.each(measure, u, self.problem.plan.outputs.size // 4)
        log_likelihood, g = np.moveaxis(values, -1, 0)
        return log_likelihood - log_evidences[:, None], np.where(works & ~np.isnan(g), g, -np.inf)
