"""From the table of runs to a `Reduced` model."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bupdate.core.numerics import TINY, bounded, leading, rms
from bupdate.core.points import Array, Points
from bupdate.learning.chain_rule import Jacobians
from bupdate.learning.derivative_check import Agreement
from bupdate.learning.emulator.influence import sensitivity_to, spread_of
from bupdate.learning.ensemble import Focus
from bupdate.learning.subspace.directions import of_jacobians, of_prior
from bupdate.learning.subspace.reduced import Boundary, Misses, Reduced, Scale
from bupdate.learning.subspace.scoring import Score
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.ridge import Ridge, Runs, Tuning, fit_ridge

_HELD_SHARE, _LEAST_HELD = 0.2, 8  # of the runs, the latest, that judge a fit to the others
_DEPTH, _LEAST_NEAR = 12.0, 2  # in log L; and runs beside the best quarter, that count as near
NEAR, _MOST_REMOTE = 3, 1e4
_CLEAR = 5  # times its noise: an output that lies nearer to zero is otherwise not logged
_DECADES = 10  # the ratio of an output's values over the runs, from which it is always logged
KICK = 7.0
"""In the data's noise: how far runs go from the posterior, if the values must show the slopes."""
_LEAST_SLOPED = 4  # runs, for their Jacobians to show the directions
_MOST_INEXACT = 0.05  # in log Z; beyond that, Jacobians only guide a fit to the values
_BOUNDARY_AXES, _FOR_A_REGION = 40, 3.0  # and the log odds by which it must beat chance


@dataclass
class Training:
    """It remembers its tuning from one fit to the next."""

    problem: Marked
    score: Score
    jacobians: Jacobians
    agreement: Agreement | None
    designed: int
    """The first so many points were not drawn from a posterior."""
    rng: np.random.Generator
    inexactness: float = 0.0
    _tunings: dict[bool, Tuning] = field(default_factory=lambda: {False: Tuning(), True: Tuning()})
    """For plain outputs and for logarithms, while both are in the running."""

    def fit(self, table: Table) -> Reduced:
        """On the outputs or on their logarithms, whichever predicts the latest runs better."""
        own = table.points
        every = table.stored.points + own if table.stored else own
        runs, chosen = self.problem.whole(every), len(self.problem.whole(own[self.designed :]))
        held = min(max(_LEAST_HELD, int(_HELD_SHARE * len(own))), len(runs) // 2)
        held = min(held, chosen) if chosen > 2 else held
        lacking = np.isnan(every.outputs[self.problem.worked(every.outputs)]).max(axis=0)
        runs = replace(runs, outputs=np.where(lacking, runs.outputs[0], runs.outputs))
        scales = self._scales(runs, held)
        tried = [logs for logs in self._tunings if logs in scales] or [*scales]
        fits = {logs: self._on(scales[logs], logs, runs, held, lacking) for logs in tried}
        logs = min(fits, key=lambda logs: _loss(fits[logs], runs.outputs[-held:]))
        if held > _LEAST_HELD and rms(fits[logs].misses.values) < 1:
            self._tunings = {logs: self._tunings[logs]}
        cuts = not self.problem.failures_are_missing
        return replace(fits[logs], boundary=self.boundary(table, fits[logs]) if cuts else None)

    def boundary(self, table: Table, reduced: Reduced) -> Boundary | None:
        """If chosen runs have failed, and their places explain that better than chance."""
        runs = table.points[~self.problem.ruled_out(table.points.u)]
        worked = self.problem.worked(runs.outputs)
        if worked[self.designed :].all():
            return None
        x = runs.u @ reduced.directions.axes[:_BOUNDARY_AXES].T
        centre = x[worked].mean(axis=0)
        fitted = Feasibility.fit(x - centre, worked)
        by_chance = np.log(np.where(worked, worked.mean(), 1 - worked.mean())).sum()
        is_region = fitted and fitted.score > by_chance + _FOR_A_REGION
        return Boundary(fitted, centre) if fitted and is_region else None

    def _scales(self, runs: Points, held: int) -> dict[bool, Scale]:
        score, y = self.score, runs.outputs
        b = runs.u @ score.direct.T
        best = np.argsort(-score(b, y)[0])[:_LEAST_HELD]
        focus, spread = Focus(b[best], y[best]), spread_of(y[-3 * held :], y[best[0]])
        noticed = sensitivity_to(lambda b, y: score(b, y)[0], focus, slice(None), spread)
        widest = np.where(np.ptp(y, axis=0) > 0, np.ptp(y, axis=0), 1)
        unit = np.minimum(1 / (noticed + TINY), widest)
        centre = score.best_outputs(b[best[0]], y[best[0]], unit)
        signs = np.sign(y[0]) * (np.sign(y) == np.sign(y[0])).all(axis=0)
        spans = np.abs(y).max(axis=0) > _DECADES * np.abs(y).min(axis=0)
        wide = bool(np.mean((signs != 0) & spans) > 0.5)
        signs = signs * (wide | (signs * centre > _CLEAR * unit))
        size = np.maximum(signs * centre, np.minimum(unit, np.abs(y).max(axis=0)))
        logged = Scale(np.where(signs, signs * size, centre), unit, signs != 0, wide)
        plain = {} if wide else {False: Scale(centre, unit, np.zeros(len(unit), bool))}
        return plain | ({True: logged} if signs.any() else {})

    def _remoteness(self, runs: Points, depth: float, outputs: Array) -> Array:
        """(n,) how much worse than the best few runs the latest n would fit, with these outputs.

        On the posterior it is below `NEAR`.
        """
        b = runs.u @ self.score.direct.T
        values = np.sort(bounded(self.score(b, runs.outputs)[0]))[::-1]
        top = values[len(runs) // 10]
        usual = max(depth, top - values[_LEAST_NEAR - 1 + len(runs) // 4])
        deficits = top - bounded(self.score(b[-len(outputs) :], outputs)[0])
        return 1 + (deficits / usual).clip(0, _MOST_REMOTE)

    def _on(self, scale: Scale, logs: bool, runs: Points, held: int, lacking: Array) -> Reduced:
        y = scale.encode(runs.outputs)
        factors = (scale.slopes(runs.outputs) * ~lacking)[..., None]
        given = {
            i: own * factors[i] for i, own in enumerate(self.jacobians.at(runs)) if own is not None
        }
        self.inexactness = self.agreement.inexactness(scale.unit) if self.agreement else np.inf
        strengths = leading(given[max(given)], y.shape[1])[0] if given else np.ones(1)
        exact = self.inexactness * (strengths / (1 + strengths)).sum() < _MOST_INEXACT
        depth = _DEPTH if exact else _DEPTH * KICK**2
        remoteness = self._remoteness(runs, depth, runs.outputs)
        directions = (
            of_prior(self.problem)
            if len(given) < _LEAST_SLOPED
            else of_jacobians([own / remoteness[i] for i, own in given.items()], self.rng)
        )
        axes = directions.axes
        slopes = np.full((*y.shape, len(axes) if given else 1), np.nan)
        for i, own in given.items():
            slopes[i] = own @ axes.T
        fitted = Runs(
            runs.u @ axes.T, y, np.broadcast_to(slopes, (*y.shape, len(axes))), remoteness
        )
        separate = directions.separate and len(runs) > self.designed  # a prior's runs may mislead
        tuning = self._tunings.get(logs, Tuning())
        ridge, unaware, self._tunings[logs] = fit_ridge(
            fitted, held, directions.spreads, tuning, exact, separate
        )
        latest = fitted.rows(slice(-held, None))
        foreseen = self._remoteness(runs, depth, scale.decode(unaware(latest.a)[0])[0])
        misses = Misses(
            *_missed(unaware, latest, foreseen, bool(ridge.by_slopes)),
            float((remoteness < NEAR).sum()),
            self.inexactness if ridge.by_slopes else 0.0,
        )
        return Reduced(
            self.score,
            directions.beside(self.score.direct),
            scale,
            ridge,
            fitted,
            misses,
            None,
            lacking,
        )


def _missed(
    unaware: Ridge, latest: Runs, foreseen: Array, with_slopes: bool
) -> tuple[Array, Array | None]:
    """Of the values and the slopes.

    Runs are sent to the outskirts far more often than the posterior goes there. So a run counts
    for less if it lies out there, and was `foreseen` to: one that was not shows a real fault.
    """
    remoteness = np.minimum(latest.remoteness, foreseen)
    weights = np.minimum(1, np.median(remoteness) / remoteness) ** 2
    weights /= rms(weights)
    values = weights[:, None] * (latest.y - unaware(latest.a)[0])
    if not with_slopes or len(latest.sloped) < len(latest.a):
        return values, None
    slopes = latest.slopes - np.array([*map(unaware.jacobian, latest.a)])
    return values, weights[:, None, None] * slopes


def _loss(reduced: Reduced, latest: Array) -> float:
    """Of the misses in the outputs' own terms, so that scales can be compared."""
    misses = reduced.misses.values / reduced.scale.slopes(latest) / reduced.scale.unit
    return float(np.log((misses**2).sum(axis=1) + TINY).mean())
