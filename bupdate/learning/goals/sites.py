"""Sites that are computed from emulated outputs, and how far the members differ in them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.layout import Layout
from bupdate.core.numerics import ratio, rms
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.learning.ensemble import Ensemble, Measure
from bupdate.learning.loop import MOST_ERROR
from bupdate.model.marked import Marked

AS_LOG_ERROR = 3.0  # an error of 0.033 posterior sds counts as one of 0.1 in the log evidence
_DOUBTFUL = 0.1  # of a site's sd, from which the error of one that was not learnt is named
_MOST_VALUES = 3_000_000  # of the sites, or of the model, at all the points that are compared
_POINTS = 8, 1000  # the fewest and the most


class SiteErrors(NamedTuple):
    """Errors are in each value's standard deviations. A site's is that of its worst value."""

    by_site: dict[str, float]
    stakes: Array
    """(n,) each point's part in the error of the worst value of all. They sum to 1."""


@dataclass(frozen=True)
class Sites:
    problem: Marked
    names: tuple[str, ...]

    def values(self, u: Array, outputs: Array) -> dict[str, Array]:
        """Return each site's (n, values), unless it is too long to compare."""
        every = self.problem.deterministic(u, outputs, _MOST_VALUES).items()
        return {site: x.reshape(len(outputs), -1) for site, x in every if site in self.names}

    def few(self, u: Array) -> Array:
        """Return the rows of as many of the points as can be compared."""
        most = np.clip(_MOST_VALUES // self.problem.plan.size, *_POINTS)
        most = most // 10 + 1 if self.problem.looped else most
        return np.unique(np.linspace(0, len(u) - 1, most).astype(int))

    def spreads(self, u: Array, outputs: Array) -> dict[str, Array]:
        """Return each value's sd, but at least a small part of its size and of its site's sds."""
        spreads = {}
        for site, values in self.values(u, outputs).items():
            sd = np.ma.masked_invalid(values).std(axis=0).filled(0)
            size = np.nan_to_num(np.abs(values)).mean(axis=0)
            spreads[site] = np.maximum(np.maximum(sd, 0.1 * rms(sd)), 1e-6 * size)
        return spreads

    def measure(self, spreads: dict[str, Array], with_likelihood: bool) -> Measure:
        """Return a measure that falls as the sites move from their values at its first point."""

        def measure(u: Array, outputs: Array) -> Array:
            total = self.problem.log_likelihood(u, outputs) if with_likelihood else np.zeros(len(u))
            for site, values in self.values(u, outputs).items():
                change = AS_LOG_ERROR * in_sds(values - values[0], spreads[site])
                total = total - np.square(change).mean(axis=1) / 2
            return total

        return measure

    def errors(self, ensemble: Ensemble, u: Array, spreads: dict[str, Array]) -> SiteErrors:
        """Return how far the members lie from the mean emulator, at equally likely points."""
        layout = Layout({site: spread.shape for site, spread in spreads.items()})
        if not layout.size:
            return SiteErrors({}, np.full(len(u), 1 / len(u)))

        def flat(u: Tensor, outputs: Tensor) -> Tensor:
            values = self.values(array(u), ensemble.emulation.decode(array(outputs)))
            return tensor(np.hstack([values[site] for site in spreads]))

        values = ensemble.each(flat, u, self.problem.plan.size)[0]
        errors = in_sds(values[1:] - values[0], np.concatenate([*spreads.values()]))
        squares = np.mean(errors**2, axis=0)
        sizes = np.sqrt(squares.mean(axis=0))
        worst = np.sqrt(squares[:, sizes.argmax()]) + 1e-12
        by_site = {site: float(sizes[where].max()) for site, where in layout.columns.items()}
        return SiteErrors(by_site, worst / worst.sum())


def in_sds(errors: Array, spread: Array) -> Array:
    return np.nan_to_num(ratio(errors.clip(-MOST_ERROR * spread, MOST_ERROR * spread), spread))


def caution(errors: dict[str, float], learnt: tuple[str, ...]) -> tuple[str, ...]:
    """Name the sites that were not learnt, and whose error is not small."""
    doubtful = [site for site, size in errors.items() if size > _DOUBTFUL and site not in learnt]
    if not (doubtful := doubtful[:6]):
        return ()
    listed = ", ".join(f"{errors[site]:.0%} of the spread of {site!r}" for site in doubtful)
    return (
        "The emulator was not made to predict every deterministic site. Its error is about "
        f"{listed}. To rely on that, give predict={doubtful}.",
    )
