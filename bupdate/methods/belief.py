"""A surrogate of the log-likelihood, together with where it can be believed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bupdate.methods.learning import (
    PLAUSIBLE,
)
from bupdate.points import Array, Points
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.likelihood import LikelihoodSurrogate, fit_likelihood, relevant_depth


@dataclass(frozen=True)
class Belief:
    """What the runs so far say of the log-likelihood, and of where it is -inf."""

    runs: Points
    surrogate: LikelihoodSurrogate
    feasibility: Feasibility | None

    @classmethod
    def of(cls, runs: Points, uniform: Array, previous: Belief | None = None) -> Belief:
        possible = np.isfinite(runs.log_likelihood)
        u, log_likelihood = runs.u[possible], runs.log_likelihood[possible]
        surrogate = fit_likelihood(
            u, log_likelihood, uniform, previous.surrogate if previous else None
        )
        return cls(runs, surrogate, Feasibility.fit(runs.u, possible))

    @property
    def top(self) -> float:
        """The best log-likelihood seen."""
        return self.surrogate.squash.top

    @property
    def ceiling(self) -> float:
        """-log c. It leaves some room, for the best value seen is not the maximum."""
        return self.top + 1

    def margin(self, u: Array) -> Array:
        return self.feasibility.margin(u) if self.feasibility else np.full(len(u), np.inf)

    def log_likelihood(self, u: Array, sds: float = 0) -> Array:
        """The surrogate's median, or its quantile so many `sds` higher."""
        value = self.surrogate.quantile(u, sds) if sds else self.surrogate.median(u)
        possible = _within_reach(u, self.runs.u) & (self.margin(u) > -sds * 2 / 3)
        # A trend can climb without end. Above 1/c, which a survey does not see, it must be sure.
        if not sds and (above := value > self.ceiling).any():
            value[above] = self.surrogate.quantile(u[above], -PLAUSIBLE).clip(self.ceiling)
        return np.where(possible, np.minimum(value, self.top + relevant_depth(u.shape[1])), -np.inf)


def _within_reach(u: Array, runs: Array) -> Array:
    """Whether points are near enough to the runs for a trend to be believed."""
    return (np.abs(u) < np.maximum(6, np.abs(runs).max(axis=0) + 2)).all(axis=1)
