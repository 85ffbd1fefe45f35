"""Networks of the log-likelihood, as the guide by which PBOQ finishes on real runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import HUGE, bounded
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.learning.emulator.locating import log_working
from bupdate.learning.likelihood.first_points import known_points
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.surrogate.feasibility import Feasibility, margin_of
from bupdate.surrogate.networks import MEMBERS, Networks, fit_networks
from bupdate.surrogate.protocol import Examples
from bupdate.surrogate.scaling import Inputs
from bupdate.task import Solution

_HEADROOM = 4.0  # in log L, above the best run, as far as a network is believed
_PRIOR_DRAWS = 600


@dataclass(frozen=True)
class LikelihoodGuide:
    problem: Problem
    networks: Networks | None = None
    feasibility: Feasibility | None = None
    top: float = 0.0
    """The networks learn the depth of log L below this."""
    has_failed: bool = False

    @differentiable
    def likely(self, u: Tensor) -> Tensor:
        return torch.where(tensor(self.margin(array(u))) > 0, self._members(u)[0], -torch.inf)

    @differentiable
    def rivals(self, u: Tensor) -> Tensor:
        return self._members(u) + tensor(log_working(self.margin(array(u))))

    def margin(self, u: Array) -> Array:
        return np.where(self.problem.ruled_out(u), -HUGE, margin_of(self.feasibility, u))

    def coordinates(self, u: Array) -> Array:
        return u

    def refit(self, table: Table, posterior: Array) -> LikelihoodGuide:
        problem, runs = self.problem, known_points(table)
        runs = runs[~problem.ruled_out(runs.u)]
        possible = np.isfinite(runs.log_likelihood)
        prior = np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, problem.dim))
        top = runs.log_likelihood.max() + _HEADROOM
        frames = Inputs.choices(problem.plan.fixed(prior))
        depths = bounded(top - runs.log_likelihood[possible, None])
        x, focus = problem.plan.fixed(runs.u[possible]), np.full((1, 1), _HEADROOM)
        networks = fit_networks(
            Examples(x, depths, frames, focus, np.ones(1)), self.networks, zoom=True
        )
        feasibility = Feasibility.fit(runs.u, possible)
        return LikelihoodGuide(problem, networks, feasibility, top, bool(runs.failed.any()))

    def described(self, solution: Solution) -> Solution:
        if not self.has_failed:
            return solution
        return replace(solution, fails=lambda u: margin_of(self.feasibility, u) < 0)

    def _members(self, u: Tensor) -> Tensor:
        """(1 + k, n) the mean, and each."""
        assert self.networks
        predicted = self.networks.predict(self.problem.plan.fixed(u))
        errors = tensor(np.eye(MEMBERS + 1, MEMBERS, -1) * np.sqrt(MEMBERS))
        values = torch.stack([predicted.sample(z.expand(len(u), -1))[:, 0] for z in errors])
        return self.top - values.clamp_min(0)
