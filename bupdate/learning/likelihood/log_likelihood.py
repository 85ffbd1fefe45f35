"""A surrogate of the log-likelihood, together with where it can be believed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import HUGE
from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, differentiable
from bupdate.learning.loop import PLAUSIBLE
from bupdate.learning.validation import Validation
from bupdate.model.problem import Problem
from bupdate.surrogate.custom import Fit, fit_custom
from bupdate.surrogate.feasibility import Feasibility, margin_of
from bupdate.surrogate.likelihood import LikelihoodSurrogate, fit_likelihood, relevant_depth
from bupdate.task import Task

_HEADROOM = 1.0  # in log L, for the best value seen is not the maximum
_REACH, _BEYOND_RUNS = 6, 2  # in u: a trend is believed this far out, or this far beyond the runs
_FAILURE_SDS = 2 / 3  # of the classifier, for each sd of optimism about the likelihood


@dataclass(frozen=True)
class LearntLikelihood:
    """What the runs so far say of the log-likelihood, and of where it is -inf."""

    runs: Points
    surrogate: LikelihoodSurrogate
    feasibility: Feasibility | None
    problem: Problem

    @classmethod
    def fit(
        cls,
        runs: Points,
        problem: Problem,
        previous: LearntLikelihood | None = None,
        custom: Fit | None = None,
    ) -> LearntLikelihood:
        runs = runs[~problem.ruled_out(runs.u)]  # that edge is known exactly
        possible = np.isfinite(runs.log_likelihood)
        u, values = runs.u[possible], runs.log_likelihood[possible]
        if custom:
            surrogate = fit_custom(custom, u, values)
        else:
            surrogate = fit_likelihood(
                u, values, problem.uniform, previous.surrogate if previous else None
            )
        return cls(runs, surrogate, Feasibility.fit(runs.u, possible), problem)

    @property
    def top(self) -> float:
        """The best log-likelihood seen."""
        return self.surrogate.squash.top

    @property
    def ceiling(self) -> float:
        """-log c."""
        return self.top + _HEADROOM

    def margin(self, u: Array) -> Array:
        return np.where(self.problem.ruled_out(u), -HUGE, margin_of(self.feasibility, u))

    @differentiable
    def log_likelihood(self, u: Tensor, sds: float = 0) -> Tensor:
        """The surrogate's median, or its quantile so many `sds` higher."""
        value = self.surrogate.quantile(u, sds) if sds else self.surrogate.median(u)
        # A trend can climb without end. Above 1/c, where no candidate lies, it must be sure.
        if not sds and (above := value > self.ceiling).any():
            sure = self.surrogate.quantile(u[above], -PLAUSIBLE).clamp_min(self.ceiling)
            value = value.masked_scatter(above, sure)
        reach = np.maximum(_REACH, np.abs(self.runs.u).max(axis=0) + _BEYOND_RUNS)
        possible = (np.abs(array(u)) < reach).all(axis=1)
        possible &= self.margin(array(u)) > -sds * _FAILURE_SDS
        highest = self.top + relevant_depth(u.shape[1])
        return torch.where(torch.from_numpy(possible), value.clamp_max(highest), -torch.inf)

    def validated(self, task: Task, fresh: Points, validation: Validation) -> Validation:
        predicted, sd = self.surrogate.median(fresh.u), self.surrogate.spread(fresh.u)
        task.runs.note_prediction(fresh, predicted, sd)
        floor = self.top - relevant_depth(task.problem.dim)
        return validation.after(predicted, sd, fresh.log_likelihood, floor)
