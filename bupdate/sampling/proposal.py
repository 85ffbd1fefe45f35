"""A mixture proposal, in whichever coordinates make the particles most nearly Gaussian.

A funnel in u is round in the priors' own values, and a ridge that is curved in u is often straight
in their logarithms, or in the reciprocals of stiffnesses.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Protocol

import numpy as np

from bupdate.core.points import Array
from bupdate.sampling.mixture import MOST_COMPONENTS, Mixture
from bupdate.sampling.weights import effective_size, even, moments

_LEAST_GAIN = 0.5  # in log density, for which other coordinates are worth their cost
_COMPONENTS = {False: MOST_COMPONENTS, True: 20}  # more, once a posterior has proved awkward
_FARTHEST = 7.0  # in u; farther out, a distribution function has too few digits to invert
_HINTED_SHARE = 0.2
_MOST_BEYOND = 0.002  # of the particles


class Centring(Protocol):
    """The priors' maps from u to their values, for some of the sites."""

    @property
    def columns(self) -> list[slice]: ...
    @property
    def positive(self) -> tuple[bool, ...]: ...
    def forward(self, u: Array) -> tuple[Array, Array]: ...
    def inverse(self, x: Array, centred: Sequence[bool]) -> Array: ...


class Scale(IntEnum):
    """What stands for a site."""

    SCORE = 0
    VALUE = 1
    LOG = 2
    RECIPROCAL = 3


@dataclass(frozen=True)
class Coordinates:
    """A scale for each site of a centring. With none, these are u itself."""

    centring: Centring | None = None
    scales: tuple[Scale, ...] = ()

    @classmethod
    def best(cls, centring: Centring | None, u: Array, weights: Array) -> Coordinates:
        """Those in which a Gaussian fits best: first one scale for all, then site by site."""
        if centring is None or effective_size(weights) < 3 * u.shape[1]:
            return cls()
        mapped, beyond = centring.forward(u), np.abs(u) > _FARTHEST

        def fit(scales: list[Scale]) -> float:
            y, log_slope = cls(centring, tuple(scales))._from(u, *mapped)
            with np.errstate(all="ignore"):
                log_volume = np.linalg.slogdet(moments(y, weights)[1])[1] / 2
                log_density = weights @ log_slope - log_volume
            return log_density if np.isfinite(log_density) else -np.inf

        allowed = [
            [*Scale][
                : 2 + 2 * positive if weights @ beyond[:, columns].any(axis=1) < _MOST_BEYOND else 1
            ]
            for columns, positive in zip(centring.columns, centring.positive)
        ]
        scales = max(([min(scale, own[-1]) for own in allowed] for scale in Scale), key=fit)
        plain = fit([Scale.SCORE] * len(allowed))
        for i, own in enumerate(allowed):
            scales = max(([*scales[:i], scale, *scales[i + 1 :]] for scale in own), key=fit)
        return cls(centring, tuple(scales)) if fit(scales) > plain + _LEAST_GAIN else cls()

    def forward(self, u: Array) -> tuple[Array, Array]:
        """The (n, d) coordinates y, and (n,) log |dy / du|."""
        if self.centring is None:
            return u, np.zeros(len(u))
        return self._from(u, *self.centring.forward(u))

    def inverse(self, y: Array) -> Array:
        """To u, which is not finite for a point outside the priors' support."""
        if self.centring is None:
            return y
        x = y.copy()
        for columns, scale in zip(self.centring.columns, self.scales):
            with np.errstate(all="ignore"):
                if scale is Scale.LOG:
                    x[:, columns] = np.exp(y[:, columns])
                elif scale is Scale.RECIPROCAL:
                    x[:, columns] = np.where(y[:, columns] > 0, 1 / y[:, columns], np.nan)
        return self.centring.inverse(x, [scale is not Scale.SCORE for scale in self.scales])

    def _from(self, u: Array, x: Array, log_slopes: Array) -> tuple[Array, Array]:
        y, log_slope = u.copy(), np.zeros(len(u))
        sites = zip(self.centring.columns if self.centring else (), self.scales, log_slopes.T)
        with np.errstate(all="ignore"):
            for columns, scale, own in sites:
                if scale is Scale.VALUE:
                    y[:, columns], log_slope = x[:, columns], log_slope + own
                elif scale is not Scale.SCORE:
                    logs, power = np.log(x[:, columns]), -1 * (scale is Scale.RECIPROCAL)
                    y[:, columns] = 1 / x[:, columns] if power else logs
                    log_slope += own + (power - 1) * logs.sum(axis=1)
        return y, log_slope


@dataclass(frozen=True)
class Proposal:
    """As a `Mixture`, but of u through other coordinates. Its points may not be finite."""

    coordinates: Coordinates
    mixtures: tuple[Mixture, ...]
    """One for each equal block of a population's rows."""

    @classmethod
    def fit(
        cls,
        u: Array,
        weights: Array,
        centring: Centring | None,
        awkward: bool,
        rng: np.random.Generator,
    ) -> Proposal:
        """For the particles once resampled. Each half may be given the other's.

        Under a proposal that was fitted to themselves, `awkward` particles leave a thin tail more
        easily than they enter it, and those too few for their covariance close in on themselves.
        Resampling keeps their order, so the halves share few ancestors.
        """
        u, weights = u[weights > 0], weights[weights > 0]
        coordinates = Coordinates.best(centring, u, weights)
        y, first = coordinates.forward(u)[0], weights.cumsum() - weights / 2 < 0.5
        crossed = awkward or effective_size(weights) < u.shape[1] ** 2
        parts = (~first, first) if crossed and 0 < first.sum() < len(u) else (weights > 0,)
        mixtures = (
            Mixture.fit(y[rows], weights[rows] / weights[rows].sum(), rng, _COMPONENTS[awkward])
            for rows in parts
        )
        return cls(coordinates, tuple(mixtures))

    @classmethod
    def around(
        cls,
        clouds: Sequence[Array],
        centring: Centring | None,
        awkward: bool,
        rng: np.random.Generator,
    ) -> Proposal:
        """With an equal share for each cloud of particles. The first chooses the coordinates."""
        coordinates = Coordinates.best(centring, clouds[0], even(len(clouds[0])))
        mixtures = [
            Mixture.fit(coordinates.forward(cloud)[0], even(len(cloud)), rng, _COMPONENTS[awkward])
            for cloud in clouds
        ]
        return cls(coordinates, (Mixture.of(mixtures),))

    def reaching(self, clouds: Sequence[Array], rng: np.random.Generator) -> Proposal:
        """Give a share of the draws to some clouds of points, and half of that to the first."""
        if not clouds:
            return self
        y = self.coordinates.forward(np.concatenate(clouds))[0]
        if not np.isfinite(y).all():
            return self
        parts = np.split(y, np.cumsum([len(cloud) for cloud in clouds])[:-1])
        first, *others = (Mixture.fit(part, even(len(part)), rng) for part in parts)
        hinted = Mixture.of([first, Mixture.of(others)]) if others else first
        shares = [1 - _HINTED_SHARE, _HINTED_SHARE]
        return replace(self, mixtures=tuple(Mixture.of([m, hinted], shares) for m in self.mixtures))

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        blocks = self._blocks(np.arange(size))
        return self.coordinates.inverse(np.vstack([m.sample(len(rows), rng) for m, rows in blocks]))

    def step(self, u: Array, size: float, rng: np.random.Generator) -> Array:
        blocks = self._blocks(self.coordinates.forward(u)[0])
        with np.errstate(invalid="ignore"):
            return self.coordinates.inverse(np.vstack([m.step(y, size, rng) for m, y in blocks]))

    def log_density(self, u: Array) -> Array:
        y, log_slope = self.coordinates.forward(u)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.concatenate([m.log_density(y) for m, y in self._blocks(y)]) + log_slope

    def _blocks(self, rows: Array) -> Iterator[tuple[Mixture, Array]]:
        return zip(self.mixtures, np.array_split(rows, len(self.mixtures)))
