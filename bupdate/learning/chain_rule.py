"""From derivatives by a simulator's arguments to derivatives by the standard normal coordinates."""

import numpy as np
import torch

from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, in_chunks, tensor
from bupdate.model.marked import Marked
from bupdate.runs.source import Source

_NUDGE = 1e-5


def pulled_back(problem: Marked, u: Array, weights: Array) -> Array:
    """(n, d) gradients of (n, k) weighted sums of all the call sites' inputs, at (n, d) points."""

    def of_chunk(u: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            u = u.clone().requires_grad_()
            total = (torch.cat(problem.inputs(u), dim=1) * weights).sum()
            return torch.autograd.grad(total, u)[0]

    return array(in_chunks(of_chunk, max(problem.dim // 8, 1), tensor(u), tensor(weights)))


def is_differentiable(problem: Marked) -> bool:
    """Whether autograd gives the change of the inputs over a small step."""
    rng = np.random.default_rng(0)
    u, step = rng.standard_normal((2, problem.dim)) * [[0.5], [_NUDGE]]
    change = np.diff(np.hstack(problem.inputs(np.array([u - step, u + step]))), axis=0)[0] / 2
    weights = change / np.concatenate(problem.input_scales) ** 2
    try:
        foreseen = pulled_back(problem, u[None], weights[None])[0] @ step
    except RuntimeError:
        return False
    return bool(np.isclose(foreseen, weights @ change, 1e-3, 0))


def by_inputs(problem: Marked, source: Source, point: Points) -> Array | None:
    """(m, k) of all the outputs by all the call sites' inputs, if every run gave its part."""
    inputs, start = problem.inputs(point.u), 0
    slopes = np.zeros((problem.plan.outputs.size, sum(x.shape[1] for x in inputs)))
    for site, x in zip(problem.call_sites, inputs):
        if x.size:
            if (own := source.derivatives(site, x[0], point.outputs[0, site.columns])) is None:
                return None
            slopes[site.columns, start : (start := start + x.shape[1])] = own
    return slopes


class Jacobians:
    """(m, d) at each point. They are worked out once."""

    def __init__(self, problem: Marked, source: Source) -> None:
        self._problem, self._source, self._known = problem, source, dict[bytes, Array | None]()

    def at(self, points: Points) -> list[Array | None]:
        for row, u in enumerate(points.u):
            if u.tobytes() not in self._known:
                self._known[u.tobytes()] = self._of(points[[row]])
        return [self._known[u.tobytes()] for u in points.u]

    def _of(self, point: Points) -> Array | None:
        if (slopes := by_inputs(self._problem, self._source, point)) is None:
            return None
        is_long = len(slopes) > slopes.shape[1]
        weights = np.eye(slopes.shape[1]) if is_long else slopes
        found = pulled_back(self._problem, np.repeat(point.u, len(weights), axis=0), weights)
        found = slopes @ found if is_long else found
        return found if np.isfinite(found).all() else None
