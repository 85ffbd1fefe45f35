"""The directions of a field's standard normal coordinates that matter. The rest keep their prior.

With derivatives they are the leading right singular vectors of the runs' Jacobians (as in Cao,
O'Leary-Roseberry and Ghattas 2024). Without, they are those in which the inputs vary most.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.errors import ModelError, SettingError
from bupdate.core.numerics import TINY, bounded, leading
from bupdate.core.points import Array
from bupdate.core.tensors import array, gradient_of, tensor
from bupdate.learning.chain_rule import pulled_back
from bupdate.learning.ensemble import Measure
from bupdate.model.marked import Marked
from bupdate.model.problem import once_for_each

MOST_DIRECTIONS = 200
_MOST_OF_JACOBIANS = 128  # directions
_MOST_LOST = 0.01  # of the outputs' variance in the other directions, in units of the noise
_MOST_LEFT_OUT = 0.2  # of the inputs' variance, if there are no derivatives
_PROBES = 800
_MOST_ROWS = 1500  # of all the Jacobians together, beyond which they are sketched


class PriorDirections(NamedTuple):
    axes: Array
    """(r, d) orthonormal, the leading ones."""
    probes: Array
    """(p, d) gradients of random sums of the inputs, from which those were not found."""

    def spreads(self, axes: Array) -> Array:
        """Return the share of the inputs' variance that lies along each of some axes."""
        return ((self.probes @ axes.T) ** 2).sum(axis=0) / ((self.probes**2).sum() + TINY)


@once_for_each
def of_prior(problem: Marked) -> PriorDirections:
    """Each input counts against its own spread, and every argument counts alike."""
    rng = np.random.default_rng(0)
    sizes = [site.inputs.width(name) for site in problem.call_sites for name in site.inputs.shapes]
    scales = np.concatenate(problem.input_scales) * np.repeat(np.sqrt(sizes), sizes)
    weights = rng.standard_normal((_PROBES + _PROBES // 4, len(scales))) / scales
    # Near the centre, where no input's tail outweighs the rest, yet not where a square is flat.
    rows = pulled_back(problem, 0.2 * rng.standard_normal((len(weights), problem.dim)), weights)
    rows, fresh = np.split(np.nan_to_num(rows, posinf=0, neginf=0), [_PROBES])
    return PriorDirections(leading(rows, MOST_DIRECTIONS)[1], fresh)


def refuse_roughness(problem: Marked) -> None:
    prior = of_prior(problem)
    if (left_out := 1 - prior.spreads(prior.axes).sum()) > _MOST_LEFT_OUT:
        raise SettingError(
            f"The prior is too rough to do without derivatives: its {MOST_DIRECTIONS} leading "
            f"directions leave out {left_out:.0%} of the variance of the simulator's inputs. Have "
            "the simulator return derivatives (derivatives=True), or use a smoother prior or fewer "
            'cells. If runs are cheap, use method="abus".'
        )


def of_jacobians(jacobians: Array, rng: np.random.Generator) -> Array:
    """Return (r, d) axes, from (n, m, d) Jacobians in units of the noise, weighted already."""
    each, mean = max(_MOST_ROWS // len(jacobians), 2), jacobians.mean(axis=0)

    def sketch(matrix: Array, rows: int) -> Array:
        few = len(matrix) <= rows
        return matrix if few else rng.standard_normal((rows, len(matrix))) @ matrix / np.sqrt(rows)

    changes = [sketch(own - mean, each) / np.sqrt(len(jacobians)) for own in jacobians]
    spreads, axes = leading(
        np.vstack([sketch(mean, 2 * _MOST_OF_JACOBIANS), *changes]), MOST_DIRECTIONS
    )
    lost = spreads[::-1].cumsum()[::-1]
    kept = max(int((lost > min(_MOST_LOST, 1e-5 * spreads.sum())).sum()), 1)
    return axes[: min(kept, max(_MOST_OF_JACOBIANS, len(mean)))]


def read_directly(measure: Measure, u: Array, outputs: Array, rng: np.random.Generator) -> Array:
    """Return the (q, d) axes that a measure reads other than through a simulator, as a noise level.

    They are found at some runs, and at draws of the prior.
    """
    dim, drawn = u.shape[1], MOST_DIRECTIONS + MOST_DIRECTIONS // 5
    u = np.r_[u, rng.standard_normal((drawn, dim))]
    outputs = np.r_[outputs, outputs[rng.integers(len(outputs), size=drawn)]]

    def of_rows(rows: Tensor) -> Tensor:
        return measure(rows[:, :dim], rows[:, dim:]) + 0 * rows[:, 0]

    gradient = gradient_of(of_rows, dim + outputs.shape[1], dim)
    slopes = gradient(np.c_[u, outputs])[:, :dim] if gradient else u[:0]
    slopes = slopes[slopes.any(axis=1)]
    axes = leading(slopes / np.linalg.norm(slopes, axis=1, keepdims=True), MOST_DIRECTIONS)[1]
    true, projected = (
        bounded(array(measure(tensor(x), tensor(outputs)))) for x in (u, u @ axes.T @ axes)
    )
    if np.allclose(true, projected, 1e-7, 1e-3, equal_nan=True):
        return axes
    if dim <= MOST_DIRECTIONS:
        return np.eye(dim)
    raise ModelError(
        f"The likelihood reads over {MOST_DIRECTIONS} combinations of the parameters other than "
        "through a simulator, or cuts them off at a hard edge. Build that into the prior, or have "
        "the simulator return what is read."
    )


def extended(axes: Array, others: Array) -> Array:
    """Return orthonormal axes, and after them whatever the others add."""
    sizes, more = leading(others - others @ axes.T @ axes, len(others))
    return np.r_[axes, more[sizes > 1e-10]]
