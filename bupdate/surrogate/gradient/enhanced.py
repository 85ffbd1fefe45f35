"""A Gaussian process that is fitted to the Jacobians first, and then to what they leave of the
values. So a derivative that is a little off cannot overrule the values.

The second fit gives the members. With no Jacobians it is the whole surrogate, and unlike the
ordinary Gaussian process it needs no more runs than there are inputs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.surrogate.fitting import Training
from bupdate.surrogate.gradient.held_out import HeldOutError
from bupdate.surrogate.gradient.straightening import Straightening
from bupdate.surrogate.gradient.trend import Runs, Trend
from bupdate.surrogate.kriging import Kriging
from bupdate.surrogate.protocol import Examples, Members, remoteness_of
from bupdate.surrogate.response import ResponseSurrogate
from bupdate.surrogate.scaling import Columns


class _Range(NamedTuple):
    """Of some log parameters: where they start, and the steps in which they are tuned."""

    first: tuple[float, ...]
    steps: tuple[float, ...]


_OF_JACOBIANS = _Range((-2.0, -5.5, 0.0, 0.7), (0.7, 1.5, 0.7, 0.35))
_OF_VALUES = _Range((-2.0, -5.0, 3.0, 3.0, 0.35), (0.7, 1.2, 1.5, 1.5, 0.35))
_REACH = 4  # steps, that a parameter may lie from its first value
_HELD_SHARE = 0.2  # of the runs, the latest, whose Jacobians judge a fit to the others
_LEAST_HELD = 8
_TUNED_COMPONENTS = 12
_FAR_WEIGHT = 0.25  # a power. Far runs must be predicted too, or the fit invents modes among them
_PILOT_RUNS = 30  # at which a first fit to the values shows the slopes
_POWER = 0.85  # of the slopes' moments, in the metric of the values
_MOST_INEXACT = 0.05  # in log Z, that the derivatives' own error may cost
SHOWING_SLOPES = 7.0  # sds of the noise, by which runs lie off the data if values must show slopes
_CLEAR = 1.0  # sds of the noise from zero, within which an output is not taken in logarithms
_BOTH_SCALES = 100  # runs, until which outputs are tried both as they are and in logarithms


@dataclass
class GradientSurrogate:
    coordinates: Callable[[Tensor], Tensor]
    trend: Trend
    rest: ResponseSurrogate
    """Of what the trend leaves."""
    held_out: HeldOutError | None
    """If the trend was fitted to the Jacobians."""
    outputs: Columns
    """To units that the likelihood would just notice."""
    parameters: tuple[Array, Array]
    """Of the two fits, for the next to start from."""
    trusts_jacobians: bool
    loss: float
    """The mean log of its misses at runs that it had not seen."""
    width: int

    def mean(self, x: Tensor) -> Tensor:
        x = self.coordinates(x)
        return self.outputs.inverse(self.trend(x) + self.rest.mean(x))

    def members(self, scales: Array, rng: np.random.Generator) -> Members:
        parts = [part.members(scales, rng) for part in (self.rest, self.held_out) if part]

        def outputs(x: Tensor) -> Tensor:
            flat = self.coordinates(x.flatten(0, 1))
            trend, x = (own.unflatten(0, x.shape[:2]) for own in (self.trend(flat), flat))
            return self.outputs.inverse(sum((part(x) for part in parts), trend))

        return outputs


def fit_gradient(examples: Examples, previous: GradientSurrogate | None) -> GradientSurrogate:
    """Fit the outputs, or their logarithms if those predict the runs better."""
    scales = {False, examples.logs and bool(Columns.of(examples.y, True).sign.any())}
    if previous and len(examples.x) > _BOTH_SCALES:
        scales = scales & {bool(previous.outputs.sign.any())} or scales
    firsts = np.array(_OF_JACOBIANS.first), np.array(_OF_VALUES.first)
    fits = (_fit(examples, logs, previous.parameters if previous else firsts) for logs in scales)
    return min(fits, key=lambda fit: fit.loss)


def _fit(examples: Examples, logs: bool, start: tuple[Array, Array]) -> GradientSurrogate:
    outputs = _noticed(examples, logs)
    slopes = np.exp(outputs.log_slope(examples.y)) * np.where(outputs.sign, outputs.sign, 1)
    runs, coordinates, are_exact = _runs(
        examples, outputs(examples.y), slopes * (outputs.scale > 0)
    )
    trend, of_jacobians, moments = Trend.linear(runs), start[0], None
    spreads = np.ones(runs.x.shape[1]) if examples.spreads is None else examples.spreads
    if len((known := runs.with_jacobians).x) > 1:
        moments = trend.bending(runs)
        spreads = np.average((known.jacobians**2).sum(axis=1), axis=0, weights=known.weights)
        spreads += 1e-6 * spreads.mean() + TINY
        if are_exact and len(known.x) > max(3, _held(runs) + 1):
            of_jacobians = _tuned_on_the_latest(known, moments, start[0])
            trend = trend.curved(runs, moments, of_jacobians)
    values = _Values(runs, runs.y - trend(runs.x), spreads / spreads.sum(), moments)
    if moments is None:
        # A kernel that had to carry the linear part would flatten it away from the runs' centre.
        pilot = _jacobians_of(values.fit(start[1]), runs)
        trend = replace(trend, slopes=pilot.mean(axis=0).T)
        moments = np.tensordot(pilot, pilot, ((0, 1), (0, 1)))
        values = values._replace(y=runs.y - trend(runs.x), moments=moments)
    rest = values.fit(of_values := _tuned(values.loss, start[1], _OF_VALUES))
    held_out, misses, weights = None, rest.left_out, runs.remoteness**-_FAR_WEIGHT
    if trend.process:
        earlier, latest = runs.rows(slice(-_held(runs))), runs.rows(slice(-_held(runs), None))
        blind = Trend.linear(earlier).curved(earlier, moments, of_jacobians)
        fit = values._replace(runs=earlier, y=earlier.y - blind(earlier.x)).fit(of_values)
        errors = latest.y - blind(latest.x) - array(fit.mean(tensor(latest.x)))
        held_out, misses = HeldOutError.of(errors, runs, moments), np.linalg.norm(errors, axis=1)
    # Misses are compared between scales as those of the outputs themselves.
    sizes = np.linalg.norm(slopes, axis=1)
    loss = np.average(
        np.log((misses + TINY) / (sizes[-len(misses) :] + TINY)), weights=weights[-len(misses) :]
    )
    parameters, width = (of_jacobians, of_values), trend.width + rest.width
    return GradientSurrogate(
        coordinates, trend, rest, held_out, outputs, parameters, are_exact, loss, width
    )


def _held(runs: Runs) -> int:
    """Return how many of the latest runs judge a fit to the others."""
    return min(max(_LEAST_HELD, int(_HELD_SHARE * len(runs.x))), len(runs.x) // 2)


def _noticed(examples: Examples, logs: bool) -> Columns:
    """Return the scale on which a change of 1 matters at the focus, or else is an output's sd."""
    floor = np.minimum(_CLEAR / (examples.sensitivity + TINY), np.abs(examples.y).max(axis=0))
    columns = Columns.of(examples.y, logs, floor * (examples.sensitivity > 0))
    size = np.where(columns.sign, np.abs(examples.focus).mean(axis=0) + columns.floor, 1)
    importance = examples.sensitivity * columns.scale * size
    return replace(columns, scale=columns.scale / np.maximum(importance, 1))


def _runs(
    examples: Examples, y: Array, slopes: Array
) -> tuple[Runs, Callable[[Tensor], Tensor], bool]:
    """Return the runs; the map to their coordinates; and whether their Jacobians are exact enough
    to be fitted. Otherwise those only guide the fit. The `slopes` are of y by the outputs."""
    frame, are_exact = examples.frames[0], False
    x, jacobians = frame(examples.x), np.full((len(y), 1, 1), np.nan)
    if examples.jacobians is not None:
        jacobians = slopes[..., None] * frame.chained(examples.x, examples.jacobians)
        for latest in jacobians[np.isfinite(jacobians).all(axis=(1, 2))][-1:]:
            # The evidence goes by the volume that the data allow, in each direction that they fix.
            squares = np.linalg.svdvals(latest) ** 2
            are_exact = examples.inexactness * (squares / (1 + squares)).sum() < _MOST_INEXACT
    shortfall = np.zeros(len(y)) if examples.shortfall is None else examples.shortfall
    remoteness = remoteness_of(shortfall if are_exact else shortfall / SHOWING_SLOPES**2)
    runs, straightening = Runs(x, y, jacobians, remoteness), None
    if len((known := runs.with_jacobians).x) > 1 and examples.spreads is None:
        lengths = np.linalg.norm(known.jacobians, axis=1)
        straightening = Straightening.fit(known.x, lengths, known.remoteness**-0.5)
        x, stretching = straightening(x)
        jacobians = jacobians / stretching[:, None]
    centre = np.average(x, axis=0, weights=runs.weights)

    def coordinates(inputs: Tensor) -> Tensor:
        x = frame(inputs)
        return (straightening(x)[0] if straightening else x) - tensor(centre)

    return Runs(x - centre, y, jacobians, remoteness), coordinates, are_exact


def _tuned_on_the_latest(runs: Runs, bending: Array, start: Array) -> Array:
    """Return the parameters with which the earlier Jacobians best predict the latest."""
    held = _held(runs)
    earlier, latest = runs.rows(slice(-held)), runs.rows(slice(-held, None))
    trend = Trend.linear(earlier)
    trend = replace(trend, components=trend.components[:_TUNED_COMPONENTS])
    return _tuned(
        lambda logs: trend.curved(earlier, bending, logs).miss(latest), start, _OF_JACOBIANS
    )


class _Values(NamedTuple):
    """The fit to what a trend leaves of the values."""

    runs: Runs
    y: Array
    spreads: Array
    """(r,) how much each coordinate may matter."""
    moments: Array | None
    """(r, r) along which the response is thought to bend."""

    def fit(self, parameters: Array) -> ResponseSurrogate:
        """The parameters are the logs of the squared distance between runs, of the nugget, of the
        linear terms' variance, of the moments' share in the metric, and of the far runs' fading."""
        runs, (distance, nugget, linear, share, fading) = self.runs, np.exp(parameters)
        moments = np.diag(self.spreads)
        if self.moments is not None:
            moments = moments + share * self.moments / (np.trace(self.moments) + TINY)
        metric, inverse = runs.metric(moments, _POWER, distance)
        bend = (distance / (1 + distance)) ** 2
        to_linear = tensor(inverse.T * np.sqrt(linear * bend * self.spreads))
        data = Training(
            runs.x @ metric, self.y, "rational", "constant", runs.remoteness**fading - 1
        )
        logs = np.r_[np.zeros(len(metric)), np.full(2, np.log(nugget * bend))]
        kriging, ones = Kriging(data, logs, lambda x: x @ to_linear), np.ones(self.y.shape[1])
        near = runs.remoteness <= np.median(runs.remoteness)
        return ResponseSurrogate(
            kriging,
            lambda x: x @ tensor(metric),
            Columns(0 * ones, 0 * ones, ones),
            ones,
            near,
            True,
        )

    def loss(self, parameters: Array) -> float:
        logs = 2 * np.log(self.fit(parameters).left_out + TINY)
        return float(np.average(logs, weights=self.runs.remoteness**-_FAR_WEIGHT))


def _jacobians_of(fit: ResponseSurrogate, runs: Runs) -> Array:
    """Return a fit's (n, m, r) Jacobians at the latest of the nearest runs, by differences."""
    near = runs.x[::-1][np.argsort(runs.remoteness[::-1], stable=True)[:_PILOT_RUNS]]
    steps = 1e-4 * np.eye(near.shape[1])
    values = (array(fit.mean(tensor(np.r_[x[None], x + steps]))) for x in near)
    return np.array([(y[1:] - y[0]).T / 1e-4 for y in values])


def _tuned(loss: Callable[[Array], float], start: Array, allowed: _Range) -> Array:
    """Step along each axis in turn, while that pays. Each round goes on from the last."""
    best, least = start, loss(start)
    bounds = allowed.first + _REACH * np.outer([-1, 1], allowed.steps)
    for step in np.diag(allowed.steps):
        for sign in (1, -1):
            before = least
            for _ in range(_REACH - 1):
                trial = (best + sign * step).clip(*bounds)
                if not (value := loss(trial)) < least - 3e-3:
                    break
                best, least = trial, value
            if least < before:
                break
    return best
