"""An emulator of the outputs in r coordinates, tuned on the latest runs and judged by them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import TINY, leading
from bupdate.core.points import Array
from bupdate.surrogate.sloped import FromSlopes, FromValues, Pullback
from bupdate.surrogate.straightening import Straightening

_MOST_COMPONENTS, _TUNED_COMPONENTS, _KEPT = 64, 12, 0.9999  # of the outputs' nonlinear part
_MOST_SLOPED = 400  # runs, the latest
_FLOOR = 1e-4  # of a metric's largest stretch
_FIRST_SLOPED, _FIRST_VALUED = (-2.0, -5.5, 0.0, 0.7), (-2.0, -5.0, 3.0, 3.0, 0.35)
_STEPS_SLOPED, _STEPS_VALUED = (0.7, 1.5, 0.7, 0.35), (0.7, 1.2, 1.5, 1.5, 0.35)
_FAR_WEIGHT = 0.25  # far runs must be predicted too, or the fit would invent modes among them
_PILOT_RUNS, _POWER = 30, 0.85  # and the power of the slopes' moments that is the values' metric
_NUDGE = 1e-3
_REACH = 4  # steps, that a tuning may lie from its first value


class Runs(NamedTuple):
    """Outputs are in units that the likelihood would just notice."""

    a: Array
    """(n, r)"""
    y: Array
    """(n, m)"""
    slopes: Array
    """(n, m, r), and NaN for a run that has none."""
    remoteness: Array
    """(n,) 1 on the posterior, and more far from it."""

    @property
    def sloped(self) -> Array:
        return np.flatnonzero(~np.isnan(self.slopes[:, 0, 0]))

    @property
    def nearness(self) -> Array:
        return self.remoteness**-2.0

    def rows(self, rows: Array | slice) -> Runs:
        return Runs(*(column[rows] for column in self))


class Tuning(NamedTuple):
    """In logarithms."""

    sloped: tuple[float, ...] = _FIRST_SLOPED
    """The squared distance between runs, the nugget, the metric's power, and how far runs fade."""
    valued: tuple[float, ...] = _FIRST_VALUED
    """That distance, the nugget, the linear term's variance, the slopes' share of the metric, and
    that fading."""


@dataclass(frozen=True)
class Ridge:
    centre: Array
    trend: Array
    """(r, m)"""
    components: Array
    """(c, m) in which the Jacobians vary."""
    by_slopes: tuple[Array, FromSlopes] | None = None
    by_values: tuple[Array, FromValues] | None = None
    """Each with its (r, r) metric."""
    straightening: Straightening | None = None

    def __call__(self, a: Array) -> tuple[Array, Pullback]:
        a, stretching = self._mapped(a)
        y = a @ self.trend
        if self.by_slopes:
            more, by_slopes = self.by_slopes[1](a @ self.by_slopes[0])
            y += more @ self.components
        if self.by_values:
            more, by_values = self.by_values[1](a, a @ self.by_values[0])
            y += more

        def pullback(weights: Array) -> Array:
            gradient = weights @ self.trend.T
            if self.by_slopes:
                gradient += by_slopes(weights @ self.components.T) @ self.by_slopes[0].T
            if self.by_values:
                linear, curved = by_values(weights)
                gradient += linear + curved @ self.by_values[0].T
            return gradient * stretching

        return y, pullback

    def jacobian(self, a: Array) -> Array:
        """(m, r) at one point, by central differences if those are fewer."""
        r, m = self.trend.shape
        if m <= 2 * r:
            return self(np.tile(a, (m, 1)))[1](np.eye(m))
        return (self(a + _NUDGE * np.eye(r))[0] - self(a - _NUDGE * np.eye(r))[0]).T / (2 * _NUDGE)

    def correlation(self, a: Array) -> Array:
        """(n, n) between the errors of the fit to the values."""
        assert self.by_values
        a = self._mapped(a)[0]
        return self.by_values[1].correlation(a, a @ self.by_values[0])

    def _mapped(self, a: Array) -> tuple[Array, Array | float]:
        a, slopes = self.straightening(a) if self.straightening else (a, 1.0)
        return a - self.centre, slopes

    @property
    def width(self) -> int:
        """The numbers that a prediction at one point handles."""
        sloped = self.by_slopes[1].weights[..., 0].size if self.by_slopes else 0
        return (
            sloped
            + sum(self.trend.shape)
            + (len(self.by_values[1].weights) if self.by_values else 0)
        )


class Judged(NamedTuple):
    ridge: Ridge
    """Fitted to all the runs."""
    unaware: Ridge
    """And to all but the latest."""
    tuning: Tuning


def fit_ridge(
    runs: Runs, held: int, spreads: Array, tuning: Tuning, exact: bool, separate: bool
) -> Judged:
    """The last so many runs are `held` out. `spreads` say how much each coordinate may matter.

    Jacobians that are not `exact` give the trend and the metric, and no more. Coordinates that
    are `separate` parameters are straightened first.
    """
    straightening = None
    if separate and len(known := runs.sloped) > 1:
        lengths = np.linalg.norm(runs.slopes[known], axis=1)
        straightening = Straightening.fit(runs.a[known], lengths, runs.remoteness[known] ** -0.5)
        a, slopes = straightening(runs.a)
        runs = runs._replace(a=a, slopes=runs.slopes / slopes[:, None])
    centre = np.average(runs.a, axis=0, weights=runs.nearness)
    runs, earlier = runs._replace(a=runs.a - centre), slice(None, -held)
    ridges = [_trend(own) for own in (runs, runs.rows(earlier))]
    stretch = _stretch(runs, ridges[0]) if len(runs.sloped) > 1 else None
    latest = runs.rows(runs.sloped[runs.sloped >= len(runs.a) - held])
    if exact and stretch is not None and 0 < len(latest.a) < len(runs.sloped) - 1:
        few = replace(ridges[1], components=ridges[1].components[:_TUNED_COMPONENTS])

        def loss(logs: Array) -> float:
            return _miss(_with_slopes(few, runs.rows(earlier), stretch, logs), latest)

        tuning = tuning._replace(sloped=_descend(loss, tuning.sloped, _FIRST_SLOPED, _STEPS_SLOPED))
        ridges = [
            _with_slopes(ridge, own, stretch, tuning.sloped)
            for ridge, own in zip(ridges, (runs, runs.rows(earlier)))
        ]
    fit = _Values(runs, ridges[0], spreads, stretch, tuning.valued)
    tuning = tuning._replace(valued=_descend(fit.loss, tuning.valued, _FIRST_VALUED, _STEPS_VALUED))
    others = _Values(runs.rows(earlier), ridges[1], spreads, stretch, tuning.valued)
    ridge, unaware = (
        replace(own.ridge(tuning.valued), centre=centre, straightening=straightening)
        for own in (fit, others)
    )
    return Judged(ridge, unaware, tuning)


def _trend(runs: Runs) -> Ridge:
    """The mean Jacobian."""
    _, m, r = runs.slopes.shape
    if not len((runs := runs.rows(runs.sloped)).a):
        return Ridge(np.zeros(r), np.zeros((r, m)), np.empty((0, m)))
    mean = np.average(runs.slopes, axis=0, weights=runs.nearness)
    changes = np.hstack([*((runs.slopes - mean) / runs.remoteness[:, None, None])])
    sizes, components = leading(changes.T, _MOST_COMPONENTS)
    kept = (sizes.cumsum() < _KEPT * sizes.sum()).sum() + 1
    return Ridge(np.zeros(r), mean.T, components[:kept] if len(sizes) else np.eye(1, m))


def _stretch(runs: Runs, ridge: Ridge) -> Array:
    """(r, r) the second moment of the changes of slope."""
    runs = runs.rows(runs.sloped)
    changes = (runs.slopes - ridge.trend.T) / runs.remoteness[:, None, None]
    return np.tensordot(changes, changes, ((0, 1), (0, 1)))


def _metric(stretch: Array, power: float, runs: Runs, distance: float) -> tuple[Array, Array]:
    """And its inverse. Under it, near runs lie at this squared `distance` from their centre."""
    sizes, axes = np.linalg.eigh(stretch)
    roots = np.sqrt((sizes.clip(0) / (sizes[-1] + TINY)) ** power + _FLOOR)
    usual = np.average(((runs.a @ axes * roots) ** 2).sum(axis=1), weights=runs.nearness)
    roots *= np.sqrt(distance / (usual + TINY))
    return axes * roots, axes / roots


def _with_slopes(ridge: Ridge, runs: Runs, stretch: Array, logs: Array | tuple) -> Ridge:
    runs, (distance, nugget, power, fading) = runs.rows(runs.sloped[-_MOST_SLOPED:]), np.exp(logs)
    metric, inverse = _metric(stretch, power / 2, runs, distance)
    slopes = ridge.components @ (runs.slopes - ridge.trend.T) @ inverse
    fitted = FromSlopes.fit(runs.a @ metric, slopes, nugget * distance * runs.remoteness**fading)
    return replace(ridge, by_slopes=(metric, fitted))


def _miss(ridge: Ridge, runs: Runs) -> float:
    """Of the Jacobians, in the components that are fitted."""
    count = len(ridge.components)
    weights = np.tile(ridge.components, (len(runs.a), 1))
    slopes = ridge(np.repeat(runs.a, count, axis=0))[1](weights).reshape(len(runs.a), count, -1)
    sizes = ((slopes - ridge.components @ runs.slopes) ** 2).sum(axis=(1, 2))
    return float(np.average(np.log(sizes + TINY), weights=runs.nearness))


class _Values:
    """The fit to what the Jacobians leave of the values."""

    def __init__(
        self, runs: Runs, ridge: Ridge, spreads: Array, stretch: Array | None, logs: tuple
    ) -> None:
        """With no Jacobians, those of a pilot fit give the trend and the metric.

        A kernel that had to carry the trend would flatten it away from the runs' centre.
        """
        self._runs, self._ridge, self._rest = runs, ridge, runs.y - ridge(runs.a)[0]
        self._spreads = spreads / spreads.sum()
        self._stretch = np.diag(self._spreads) if stretch is None else stretch
        if stretch is None:
            near = runs.a[::-1][np.argsort(runs.remoteness[::-1], stable=True)[:_PILOT_RUNS]]
            slopes = np.array([*map(self.ridge(logs).jacobian, near)])
            self._ridge = replace(ridge, trend=slopes.mean(axis=0).T)
            self._rest = runs.y - self._ridge(runs.a)[0]
            self._stretch = np.tensordot(slopes, slopes, ((0, 1), (0, 1)))

    def loss(self, logs: Array) -> float:
        sizes = (self._fit(logs)[1].left_out ** 2).sum(axis=1)
        return float(np.average(np.log(sizes + TINY), weights=self._runs.remoteness**-_FAR_WEIGHT))

    def ridge(self, logs: Array | tuple) -> Ridge:
        return replace(self._ridge, by_values=self._fit(logs))

    def _fit(self, logs: Array | tuple) -> tuple[Array, FromValues]:
        runs, (distance, nugget, linear, share, fading) = self._runs, np.exp(logs)
        stretch = np.diag(self._spreads) + share * self._stretch / (np.trace(self._stretch) + TINY)
        metric, bend = _metric(stretch, _POWER, runs, distance)[0], (distance / (1 + distance)) ** 2
        spreads, nuggets = linear * bend * self._spreads, nugget * bend * runs.remoteness**fading
        return metric, FromValues.fit(runs.a, runs.a @ metric, self._rest, spreads, nuggets)


def _descend(
    loss: Callable[[Array], float], start: tuple, first: tuple, steps: tuple
) -> tuple[float, ...]:
    """Along each axis in turn, while that pays. Each round goes on from the last."""
    best, least = np.array(start), loss(np.array(start))
    bounds = first + _REACH * np.outer([-1, 1], steps)
    for step in np.diag(steps):
        for sign in (1, -1):
            moves = 0
            while (
                moves < 3
                and (found := loss(trial := (best + sign * step).clip(*bounds))) < least - 3e-3
            ):
                best, least, moves = trial, found, moves + 1
            if moves:
                break
    return tuple(best.tolist())
