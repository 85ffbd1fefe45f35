"""The log-likelihood as a function of the outputs, with its gradient, at the least cost.

A model that holds a field is slow to execute. So the field is held still if the likelihood does
not read it, and a likelihood that proves to be Gaussian is not executed at all.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.core.numerics import TINY, bounded, leading
from bupdate.core.points import Array
from bupdate.core.tensors import array, in_chunks, tensor
from bupdate.learning.subspace.directions import MOST_DIRECTIONS
from bupdate.model.marked import Marked

Measure = Callable[[Marked, Tensor, Tensor], Tensor]
"""Of a model, at points and their outputs: its log-likelihood, or what stands for that."""

_MOST_GAUSSIAN = 600  # outputs, for their precision is a full matrix
_CHECKS, _CLOSE = 40, 1e-3  # points beside those that show the directions; and an error in log L


@dataclass(frozen=True)
class Score:
    problem: Marked
    measure: Measure
    direct: Array
    """(q, d) the directions that it reads itself, and not through a simulator."""
    gaussian: tuple[Array, float, Array, Array] | None = None
    """Some outputs, and there its value, its gradient and its precision."""

    @classmethod
    def of(
        cls, problem: Marked, measure: Measure, at: Array, y: Array, rng: np.random.Generator
    ) -> Score:
        """As it proves to be `at` some points with their outputs `y`, and around the prior."""
        u = rng.standard_normal((MOST_DIRECTIONS + _CHECKS, problem.dim))
        spread = y.std(axis=0) + 1e-6 * np.abs(y).max(axis=0) + TINY
        nudges = 0.01 * spread * rng.normal(size=(len(u), y.shape[1]))
        u, tried = np.r_[at, u], np.r_[y, y[rng.integers(len(y), size=len(u))] + nudges]
        values, slopes, _ = _with_gradients(lambda u, y: measure(problem, u, y), u, tried)
        slopes = slopes[slopes.any(axis=1)]
        direct = slopes
        if len(slopes):
            direct = leading(
                slopes / np.linalg.norm(slopes, axis=1, keepdims=True), MOST_DIRECTIONS
            )[1]
        score = cls(problem.reading((direct != 0).max(axis=0, initial=False)), measure, direct)
        if score.strays(u, tried, values).any():
            if problem.dim > MOST_DIRECTIONS:
                raise ModelError(
                    f"The likelihood reads over {MOST_DIRECTIONS} combinations of the parameters "
                    "other than through a simulator, or cuts them off at a hard edge. Build that "
                    "into the prior, or have the simulator return what is read."
                )
            return cls(problem, measure, np.eye(problem.dim))
        if len(direct) or y.shape[1] > _MOST_GAUSSIAN:
            return score
        steps = y[0] + np.r_[0 * y[:1], np.diag(spread)]
        (value, *_), _, slopes = score(np.empty((len(steps), 0)), steps)
        precision = (slopes[0] - slopes[1:]) / spread[:, None]
        if np.count_nonzero(precision) == np.count_nonzero(precision.diagonal()):
            precision = precision.diagonal()
        quick = replace(score, gaussian=(y[0], value, slopes[0], precision))
        return score if quick.strays(u, tried, values).any() else quick

    def strays(self, u: Array, y: Array, true: Array) -> Array:
        """(n,) where it is not the `true` measure."""
        with np.errstate(invalid="ignore"):
            return ~np.isclose(self(u @ self.direct.T, y)[0], true, 1e-7, _CLOSE)

    def __call__(self, b: Array, y: Array) -> tuple[Array, Array, Array]:
        """At (n, q) coordinates along `direct`: the values, and their gradients by both."""
        if self.gaussian:
            centre, value, slope, precision = self.gaussian
            pull = (y - centre) @ precision if precision.ndim > 1 else (y - centre) * precision
            return value + ((y - centre) * (slope - pull / 2)).sum(axis=1), b, slope - pull
        axes = tensor(self.direct)
        return _with_gradients(
            lambda b, y: self.measure(self.problem, b @ axes, y), b, y, self.problem.plan.size
        )

    def best_outputs(self, b: Array, y: Array, scale: Array) -> Array:
        """(m,) those near `y` that the likelihood likes best, which are usually the data."""

        def cost(change: Array) -> tuple[float, Array]:
            value, _, slope = self(b[None], y + scale * change[None])
            return -bounded(value)[0], -scale * slope[0]

        found = minimize(
            cost, np.zeros(len(y)), jac=True, method="L-BFGS-B", options={"maxfun": 60}
        )
        return y + scale * found.x


def _with_gradients(
    function: Callable[[Tensor, Tensor], Tensor], x: Array, y: Array, width: int = 1000
) -> tuple[Array, Array, Array]:
    def of_chunk(*given: Tensor) -> tuple[Tensor, ...]:
        with torch.inference_mode(False), torch.enable_grad():
            given = tuple(own.clone().requires_grad_() for own in given)
            values = function(*given)
            total = values.sum() + sum(0 * own.sum() for own in given)
            slopes = torch.autograd.grad(total, given)
        return values.detach(), *(own.nan_to_num(0, 0, 0) for own in slopes)

    return array(in_chunks(of_chunk, width, tensor(x), tensor(y)))
