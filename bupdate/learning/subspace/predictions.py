"""Deterministic sites that are computed from emulated outputs, and how far they can be trusted.

An engineer wants their tails, so runs go to a site's extremes as well as to where it is unsure.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from bupdate.core.numerics import ratio
from bupdate.core.points import Array, Points
from bupdate.learning.goals.sites import AS_LOG_ERROR, Sites, caution, in_sds
from bupdate.learning.loop import MOST_ERROR, Estimate
from bupdate.learning.stopping import AnswerError
from bupdate.model.marked import Marked
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.likelihood import relevant_depth

_DRAWS, _POINTS = 8, 300  # of the emulator's error, at each of so many points
_MOST_VALUES = 3_000_000
_LATEST = 4  # fresh runs on the posterior, that speak for the emulator as it now is
_LEARNT_SINCE = 0.5  # of the error at those runs, which may remain once it has been fitted to them

Errors = dict[str, Array]
"""(n, values) by site."""


@dataclass(frozen=True, kw_only=True)
class Samples(Estimate):
    u: Array
    share: Array
    """Each sample's part of the posterior."""
    weights: Array
    """Each sample's part of the error."""
    typical: float
    """The median log-likelihood."""
    answer: AnswerError = field(default_factory=AnswerError.unknown)

    def floor(self, u: Array) -> Array:
        """Return the (n,) log-likelihood below which a point has no part in the posterior.

        It is higher for points that lie farther out in the prior than the posterior does.
        """
        usual = np.quantile(log_normal(self.u), 0.1, weights=self.share, method="inverted_cdf")
        return self.typical - relevant_depth(u.shape[1]) + (usual - log_normal(u)).clip(0)


Weighed = TypeVar("Weighed", bound=Samples)


class Emulating(Protocol):
    def outputs(self, u: Array) -> Array: ...

    def drawn_outputs(self, u: Array, rng: np.random.Generator) -> Array: ...


@dataclass(frozen=True)
class Predictions:
    """Errors are in each value's posterior standard deviations. A site's is that of its worst."""

    problem: Marked
    learnt: tuple[str, ...]
    """Those that the user has asked for."""
    _checks: dict[bytes, tuple[Points, Array]] = field(default_factory=dict)
    """Each fresh run on the posterior, and the outputs that were predicted for it."""

    @property
    def checks(self) -> int:
        return len(self._checks)

    def check(self, emulation: Emulating, fresh: Points) -> None:
        """Of runs that lie where the draws do."""
        if self.problem.predicted_sites.size and len(fresh):
            for row, outputs in enumerate(emulation.outputs(fresh.u)):
                self._checks[fresh.u[row].tobytes()] = fresh[[row]], outputs

    def weighed(self, emulation: Emulating, samples: Weighed) -> Weighed:
        """With the sites' error in that of the answer, and in each sample's part of it."""
        if not self.learnt:
            return samples
        u, share, spreads = samples.u, samples.share, self._spreads(emulation, samples.u)
        expected = self._expected(emulation, u, spreads)
        seen = self._seen(emulation, spreads)
        errors = np.hstack([expected[site] for site in self.learnt])
        worst = (share @ errors**2).argmax()
        size = max(np.sqrt(share @ errors[:, worst] ** 2), *(seen[site] for site in self.learnt))
        error = min(AS_LOG_ERROR * size, MOST_ERROR)
        extreme = self._scores(u, emulation.outputs(u), spreads)[:, worst] ** 4
        parts = sum(ratio(share * part, share @ part) for part in (errors[:, worst] ** 2, extreme))
        weights = samples.weights + max(error, samples.error) * parts
        return replace(samples, error=max(samples.error, error), weights=weights)

    def errors(self, emulation: Emulating, draws: Array) -> dict[str, float]:
        if not (self.problem.groups and self.problem.predicted_sites.size):
            return {}
        spreads = self._spreads(emulation, draws)
        expected = self._expected(emulation, self._few(draws), spreads)
        seen = self._seen(emulation, spreads)
        return {site: max(_worst(errors), seen[site]) for site, errors in expected.items()}

    def notes(self, emulation: Emulating, draws: Array) -> tuple[str, ...]:
        """Of the sites that were not learnt, those whose error is not small."""
        return caution(self.errors(emulation, draws), self.learnt)

    def _seen(self, emulation: Emulating, spreads: Errors) -> dict[str, float]:
        """The error that real runs show: before the fit had the latest, or even now."""
        if not self._checks:
            return dict.fromkeys(spreads, 0.0)
        each, before = zip(*self._checks.values())
        runs = Points.join(each)
        actual, then, now = (
            self._values(runs.u, y)
            for y in (runs.outputs, np.array(before), emulation.outputs(runs.u))
        )
        return {
            site: max(
                _LEARNT_SINCE * _worst(in_sds(then[site] - actual[site], spread)[-_LATEST:]),
                _worst(in_sds(now[site] - actual[site], spread)),
            )
            for site, spread in spreads.items()
        }

    def _expected(self, emulation: Emulating, u: Array, spreads: Errors) -> Errors:
        rng, mean = np.random.default_rng(len(u)), self._values(u, emulation.outputs(u))
        draws = [self._values(u, emulation.drawn_outputs(u, rng)) for _ in range(_DRAWS)]
        squares = {s: [in_sds(d[s] - mean[s], spreads[s]) ** 2 for d in draws] for s in mean}
        return {site: np.sqrt(np.mean(own, axis=0)) for site, own in squares.items()}

    def _scores(self, u: Array, outputs: Array, spreads: Errors) -> Array:
        """(n, values) of the learnt sites, in their spreads from their mean."""
        values = {site: np.nan_to_num(own) for site, own in self._values(u, outputs).items()}
        return np.hstack(
            [in_sds(values[s] - values[s].mean(axis=0), spreads[s]) for s in self.learnt]
        )

    @property
    def _sites(self) -> Sites:
        return Sites(self.problem, (*self.problem.predicted_sites.shapes,))

    def _spreads(self, emulation: Emulating, u: Array) -> Errors:
        return self._sites.spreads(u := self._few(u), emulation.outputs(u))

    def _values(self, u: Array, outputs: Array) -> dict[str, Array]:
        return self._sites.values(u, outputs)

    def _few(self, u: Array) -> Array:
        most = np.clip(_MOST_VALUES // self.problem.plan.size, _DRAWS, _POINTS)
        return u[:: -(-len(u) // most)]


def _worst(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2, axis=0)).max())
