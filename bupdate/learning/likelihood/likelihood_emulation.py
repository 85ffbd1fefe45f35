"""Networks of the log-likelihood, with which PBOQ goes on when its Gaussian process has stalled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import HUGE, bounded
from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, differentiable
from bupdate.learning.ensemble import Aim, Emulation, Predictor
from bupdate.learning.likelihood.first_points import known_points
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.surrogate.feasibility import Feasibility, margin_of
from bupdate.surrogate.networks import Networks, fit_networks
from bupdate.surrogate.protocol import Examples
from bupdate.surrogate.scaling import Inputs
from bupdate.task import Solution

_HEADROOM = 4.0  # in log L, above the best run, as far as a network is believed
_PRIOR_DRAWS = 600


@dataclass(frozen=True)
class LikelihoodEmulation(Emulation):
    """Its one emulated output is the depth of the log-likelihood below `top`."""

    problem: Problem
    networks: Networks
    boundary: Feasibility | None
    top: float
    has_failed: bool

    @classmethod
    def fit(
        cls, problem: Problem, table: Table, aim: Aim, previous: Emulation | None
    ) -> LikelihoodEmulation:
        runs = known_points(table)
        runs = runs[~problem.ruled_out(runs.u)]
        possible = np.isfinite(runs.log_likelihood)
        prior = np.random.default_rng(0).standard_normal((_PRIOR_DRAWS, problem.dim))
        top = runs.log_likelihood.max() + _HEADROOM
        examples = Examples(
            problem.plan.fixed(runs.u[possible]),
            bounded(top - runs.log_likelihood[possible, None]),
            Inputs.choices(problem.plan.fixed(prior)),
            np.full((1, 1), _HEADROOM),
            np.ones(1),
        )
        earlier = previous.networks if isinstance(previous, cls) else None
        networks = fit_networks(examples, earlier, zoom=True)
        boundary = Feasibility.fit(runs.u, possible)
        return cls(problem, networks, boundary, top, bool(runs.failed.any()))

    @property
    def width(self) -> int:
        return self.networks.width

    @property
    def sensitivity(self) -> Array:
        return np.ones(1)

    @property
    def calls(self) -> Sequence[slice]:
        return [slice(None)]

    @differentiable
    def mean(self, u: Tensor) -> Tensor:
        return self.networks.mean(self.problem.plan.fixed(u))

    def members(self, scales: Array, rng: np.random.Generator) -> Predictor:
        depths = self.networks.members(scales, rng)
        boundaries = self.boundary.members(scales, rng) if self.boundary else None

        def predict(u: Tensor) -> tuple[Tensor, Tensor]:
            flat, shape = u.flatten(0, 1), u.shape[:2]
            works = np.ones((len(scales), 1), bool) if boundaries is None else boundaries(array(u))
            works = works & ~self.problem.ruled_out(array(flat)).reshape(shape)
            return depths(self.problem.plan.fixed(flat).unflatten(0, shape)), torch.tensor(works)

        return predict

    @differentiable
    def score(self, u: Tensor, outputs: Tensor) -> Tensor:
        return self.top - outputs[:, 0].clamp_min(0)

    def encode(self, points: Points) -> Array:
        values = points.log_likelihood[:, None]
        return np.where(np.isfinite(values), self.top - values, np.nan)

    def decode(self, outputs: Array) -> Array:
        return np.full((len(outputs), self.problem.first.outputs.shape[1]), np.nan)

    def margin(self, u: Array) -> Array:
        return np.where(self.problem.ruled_out(u), -HUGE, margin_of(self.boundary, u))

    def coordinates(self, u: Array) -> Array:
        return u

    def described(self, solution: Solution) -> Solution:
        if not self.has_failed:
            return solution
        return replace(solution, fails=lambda u: margin_of(self.boundary, u) < 0)
