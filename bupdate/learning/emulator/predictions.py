"""Deterministic sites that are computed from emulated outputs, and how far they can be trusted.

An engineer wants their tails, so runs go to a site's extremes as well as to where it is unsure.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from bupdate.core.numerics import ratio, rms
from bupdate.core.points import Array, Points
from bupdate.learning.emulator.emulation import Focus, Measure
from bupdate.learning.emulator.locating import Samples
from bupdate.learning.loop import MOST_ERROR
from bupdate.model.marked import Marked

_AS_LOG_ERROR = 3.0  # an error of 0.033 posterior sds counts as one of 0.1 in the log evidence
_DOUBTFUL = 0.1  # of a site's posterior sd, from which its error is named
_DRAWS, _POINTS = 8, 300  # of the emulator's error, at each of so many points
_MOST_VALUES = 3_000_000
_LATEST = 4  # fresh runs on the posterior, that speak for the emulator as it now is
_LEARNT_SINCE = 0.5  # of the error at those runs, which may remain once it has been fitted to them
_ANCHORS = 8  # runs across a site's range, near which a fit must be accurate

Errors = dict[str, Array]
"""(n, values) by site."""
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

    def aims(self, emulation: Emulating, samples: Samples) -> tuple[Focus, Measure | None]:
        """What a fit should favour: the likelihood, and the sites over their whole range."""
        if not self.learnt or (self.problem.long_output and not self.problem.is_forward):
            return samples.focus, None
        spreads, focus = self._spreads(emulation, samples.u), samples.focus

        def measure(u: Array, outputs: Array) -> Array:
            values = self._values(u, outputs)
            changes = (_over(values[s] - values[s][0], spreads[s]) for s in self.learnt)
            squares = sum(np.square(_AS_LOG_ERROR * change).mean(axis=1) for change in changes)
            fit = 0 if self.problem.is_forward else self.problem.log_likelihood(u, outputs)
            return fit - np.asarray(squares) / 2

        if self._checks:
            runs = Points.join([run for run, _ in self._checks.values()])
            order = self._scores(runs.u, runs.outputs, spreads).mean(axis=1).argsort()
            runs = runs[np.unique(order[np.linspace(0, len(order) - 1, _ANCHORS).astype(int)])]
            focus = Focus(np.r_[focus.u, runs.u], np.r_[focus.outputs, runs.outputs])
        return focus, measure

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
        error = min(_AS_LOG_ERROR * size, MOST_ERROR)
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
        sizes = self.errors(emulation, draws)
        doubtful = [s for s, size in sizes.items() if size > _DOUBTFUL and s not in self.learnt][:6]
        if not doubtful:
            return ()
        listed = ", ".join(f"{sizes[site]:.0%} of the spread of {site!r}" for site in doubtful)
        return (
            "The emulator was not made to predict every deterministic site. Its error is about "
            f"{listed}. To rely on that, give predict={doubtful}.",
        )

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
                _LEARNT_SINCE * _worst(_over(then[site] - actual[site], spread)[-_LATEST:]),
                _worst(_over(now[site] - actual[site], spread)),
            )
            for site, spread in spreads.items()
        }

    def _expected(self, emulation: Emulating, u: Array, spreads: Errors) -> Errors:
        rng, mean = np.random.default_rng(len(u)), self._values(u, emulation.outputs(u))
        draws = [self._values(u, emulation.drawn_outputs(u, rng)) for _ in range(_DRAWS)]
        squares = {s: [_over(d[s] - mean[s], spreads[s]) ** 2 for d in draws] for s in mean}
        return {site: np.sqrt(np.mean(own, axis=0)) for site, own in squares.items()}

    def _scores(self, u: Array, outputs: Array, spreads: Errors) -> Array:
        """(n, values) of the learnt sites, in their spreads from their mean."""
        values = {site: np.nan_to_num(own) for site, own in self._values(u, outputs).items()}
        return np.hstack(
            [_over(values[s] - values[s].mean(axis=0), spreads[s]) for s in self.learnt]
        )

    def _spreads(self, emulation: Emulating, u: Array) -> Errors:
        """A value that hardly varies, beside its size or the rest of its site, is held to those."""
        u, spreads = self._few(u), {}
        for site, values in self._values(u, emulation.outputs(u)).items():
            sd = np.nan_to_num(values).std(axis=0)
            size = np.nan_to_num(np.abs(values)).mean(axis=0)
            spreads[site] = np.maximum(np.maximum(sd, 0.1 * rms(sd)), 1e-6 * size)
        return spreads

    def _values(self, u: Array, outputs: Array) -> dict[str, Array]:
        found = self.problem.deterministic(u, outputs, _MOST_VALUES)
        return {site: values.reshape(len(u), -1) for site, values in found.items() if values.size}

    def _few(self, u: Array) -> Array:
        most = np.clip(_MOST_VALUES // self.problem.plan.size, _DRAWS, _POINTS)
        return u[:: -(-len(u) // most)]


def _over(errors: Array, spread: Array) -> Array:
    return np.nan_to_num(ratio(errors.clip(-MOST_ERROR * spread, MOST_ERROR * spread), spread))


def _worst(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2, axis=0)).max())
