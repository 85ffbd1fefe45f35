"""A model whose simulators are replaced by one emulator, in the directions that matter.

What the emulator misses of runs that it has not seen is taken as noise, with coordinates of its
own beside the parameters'. So the directions that are left out widen the posterior as they should.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bupdate.core.numerics import TINY, leading
from bupdate.core.points import Array
from bupdate.core.tensors import CHUNK_VALUES
from bupdate.learning.subspace.directions import Directions
from bupdate.learning.subspace.scoring import Score
from bupdate.sampling.annealing import Target
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.ridge import Ridge, Runs

_MOST_NOISES = 48
MOST_NOISE = 5.0  # in all. Larger misses would only slow the approach, so they fade out
_LEAST_CHUNK = 400


class Scale(NamedTuple):
    """Of the outputs: in units that the likelihood would just notice, from those it likes best."""

    centre: Array
    unit: Array
    logged: Array
    wide: bool = False
    """They span decades."""

    def encode(self, y: Array) -> Array:
        relative = np.log(np.where(self.logged, y / np.where(self.logged, self.centre, 1), 1))
        return np.where(self.logged, self.centre * relative, y - self.centre) / self.unit

    def decode(self, values: Array, straight: bool = False) -> tuple[Array, Array]:
        """The outputs and their slopes. If `straight`, logarithms are undone by their tangent."""
        y = self.centre + self.unit * values
        if straight or not self.logged.any():
            return y, self.unit
        growth = np.exp(
            (values * (self.logged * self.unit / np.where(self.logged, self.centre, 1))).clip(
                -50, 50
            )
        )
        return np.where(self.logged, self.centre * growth, y), self.unit * growth

    def slopes(self, y: Array) -> Array:
        """Of the encoded values, by the outputs."""
        return np.where(self.logged, self.centre / np.where(self.logged, y, 1), 1) / self.unit


class Misses(NamedTuple):
    """Of the latest runs, by a fit that has not seen them, on the emulator's scale."""

    values: Array
    """(h, m)"""
    slopes: Array | None
    """(h, m, r), if those were fitted too."""
    behind: float
    """How many runs on the posterior the whole fit rests on."""
    inexactness: float
    """The relative error of the Jacobians that were fitted."""


class Boundary(NamedTuple):
    """Of the region in which the solver fails."""

    feasibility: Feasibility
    centre: Array
    """In the leading coordinates, in which it lies."""

    def margin(self, x: Array) -> Array:
        return self.feasibility.margin(x[:, : len(self.centre)] - self.centre)


@dataclass(frozen=True)
class Reduced:
    score: Score
    directions: Directions
    scale: Scale
    ridge: Ridge
    runs: Runs
    misses: Misses
    boundary: Boundary | None = None
    """Beyond it the likelihood is zero."""
    lacking: Array | bool = False
    """(m,) outputs that some runs did not give, and that the likelihood does not need."""
    typical: Array | None = None
    """(d,) the mean of the last round's draws."""

    @cached_property
    def noise(self) -> Array:
        """(z, m)"""
        sizes, axes = leading(self.misses.values + TINY, _MOST_NOISES)
        sizes = sizes / len(self.misses.values)
        return (np.sqrt(sizes) * min(1, MOST_NOISE**2 / sizes.sum()))[:, None] * axes

    @property
    def dim(self) -> int:
        return len(self.directions.axes) + len(self.noise)

    @property
    def path(self) -> list[Target]:
        """By way of a simpler likelihood, where the true one would be slow to temper.

        Far from the data it may be flat, and the misfit of logarithms is not. And an unknown noise
        would first grow to explain the misfit, and then have a long way back, so it is held still.
        """
        possible = np.isfinite(self.score(self._anchor[None], self.scale.centre[None])[0][0])
        detour = possible and (self.scale.wide or len(self.score.direct))
        return [lambda x: self.target(x, True), self.target] if detour else [self.target]

    def target(self, x: Array, straight: bool = False) -> tuple[Array, Array]:
        """The log-likelihood and its gradient, by the directions' coordinates and the noise's."""
        return self.scored(x, straight)[:2]

    def scored(self, x: Array, straight: bool = False) -> tuple[Array, Array, Array, Array]:
        """Those; its gradient by the encoded outputs; and the outputs."""
        if len(x) > (step := max(CHUNK_VALUES // self.ridge.width, _LEAST_CHUNK)):
            parts = (self.scored(x[i : i + step], straight) for i in range(0, len(x), step))
            return tuple(map(np.concatenate, zip(*parts)))  # type: ignore[return-value]
        r, (a, z) = len(self.directions.spreads), np.split(x, [len(self.directions.axes)], axis=1)
        encoded, pullback = self.ridge(a[:, :r])
        y, slopes = self.scale.decode(encoded + z @ self.noise, straight)
        b = np.tile(self._anchor, (len(x), 1)) if straight else a @ self._direct
        values, by_direct, by_outputs = self.score(b, y)
        by_direct = by_direct * (not straight)
        by_outputs = by_outputs * slopes
        gradient = np.hstack([by_direct @ self._direct.T, by_outputs @ self.noise.T])
        gradient[:, :r] += pullback(by_outputs)
        if self.boundary:
            values = np.where(self.boundary.margin(a) > 0, values, -np.inf)
        return np.nan_to_num(values, nan=-np.inf, neginf=-np.inf), gradient, by_outputs, y

    def points(self, x: Array, rng: np.random.Generator) -> Array:
        """(n, d), with the other directions drawn from their prior."""
        axes = self.directions.axes
        u = rng.standard_normal((len(x), axes.shape[1]))
        u += (x[:, : len(axes)] - u @ axes.T) @ axes
        return u

    def coordinates(self, u: Array) -> Array:
        """(n, dim), with no noise."""
        return np.c_[u @ self.directions.axes.T, np.zeros((len(u), len(self.noise)))]

    def outputs(self, u: Array) -> Array:
        return self.scored(self.coordinates(u))[3]

    def drawn_outputs(self, u: Array, rng: np.random.Generator) -> Array:
        x = self.coordinates(u)
        x[:, len(self.directions.axes) :] = rng.standard_normal((len(u), len(self.noise)))
        return self.scored(x)[3]

    @cached_property
    def _anchor(self) -> Array:
        direct = self.score.direct
        return np.zeros(len(direct)) if self.typical is None else direct @ self.typical

    @cached_property
    def _direct(self) -> Array:
        return self.directions.axes @ self.score.direct.T
