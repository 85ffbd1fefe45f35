"""The directions of the standard normal coordinates that matter. The rest keep their prior."""

from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import TINY, leading
from bupdate.core.points import Array
from bupdate.learning.chain_rule import pulled_back
from bupdate.model.marked import Marked
from bupdate.model.problem import once_for_each

MOST_DIRECTIONS = 200
_MOST_SLOPED, _HELD = 128, 1 - 1e-5  # directions from Jacobians, and the share of them to hold
_PROBES, _MOST_ROWS = 800, 1500


class Directions(NamedTuple):
    axes: Array
    """(r, d) orthonormal."""
    spreads: Array
    """(r,) how much each matters."""
    left_out: float = 0.0
    """The share of the inputs' variance that lies in other directions."""
    separate: bool = False
    """Each is one coordinate."""

    def beside(self, others: Array) -> "Directions":
        """With whatever those (q, d) axes add, which does not reach a simulator."""
        rest = others - others @ self.axes.T @ self.axes
        sizes, more = leading(rest, len(rest)) if len(rest) else (np.empty(0), rest)
        more = more[sizes > 1e-10]
        return self._replace(axes=np.r_[self.axes, more])


@once_for_each
def of_prior(problem: Marked) -> Directions:
    """In which the inputs vary most, each against its own spread. Every argument counts alike."""
    rng = np.random.default_rng(0)
    sizes = [site.inputs.width(name) for site in problem.call_sites for name in site.inputs.shapes]
    scales = np.concatenate(problem.input_scales) * np.repeat(np.sqrt(sizes), sizes)
    weights = rng.standard_normal((_PROBES + _PROBES // 8, len(scales))) / scales
    # Near the centre, where no input's tail outweighs the rest, yet not where a square is flat.
    rows = pulled_back(problem, 0.2 * rng.standard_normal((len(weights), problem.dim)), weights)
    rows, fresh = np.split(np.nan_to_num(rows, posinf=0, neginf=0), [_PROBES])
    spreads, axes = leading(rows, MOST_DIRECTIONS)
    return Directions(axes, spreads, 1 - ((fresh @ axes.T) ** 2).sum() / ((fresh**2).sum() + TINY))


def of_jacobians(jacobians: list[Array], rng: np.random.Generator) -> Directions:
    """The leading right singular vectors of (m, d) matrices, which are weighted already."""
    if (dim := jacobians[0].shape[1]) <= MOST_DIRECTIONS:
        spreads = np.mean([(own**2).sum(axis=0) for own in jacobians], axis=0)
        order = np.argsort(-spreads)[: max(np.count_nonzero(spreads), 1)]
        return Directions(np.eye(dim)[order], spreads[order] + TINY, separate=True)
    each = max(_MOST_ROWS // len(jacobians), 2)
    mean = np.mean(jacobians, axis=0)

    def sketch(matrix: Array, rows: int) -> Array:
        few = len(matrix) <= rows
        return matrix if few else rng.standard_normal((rows, len(matrix))) @ matrix / np.sqrt(rows)

    changes = [sketch(own - mean, each) / np.sqrt(len(jacobians)) for own in jacobians]
    rows = np.vstack([sketch(mean, 2 * _MOST_SLOPED), *changes])
    spreads, axes = leading(rows, MOST_DIRECTIONS)
    # What the likelihood would notice is kept, however little it is beside the rest.
    lost = spreads[::-1].cumsum()[::-1]
    kept = max(int((lost > min(0.01, (1 - _HELD) * spreads.sum())).sum()), 1)
    kept = min(kept, max(_MOST_SLOPED, len(mean)))
    return Directions(axes[:kept], spreads[:kept])
