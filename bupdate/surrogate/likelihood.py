"""A surrogate of the log-likelihood, chosen among rivals by how it predicts the best runs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from bupdate.points import Array
from bupdate.surrogate.kriging import Kernel, Kriging, Trend, shortlist, supports


def relevant_depth(dim: int) -> float:
    """How far below its peak the log-likelihood reaches on nearly all of a posterior."""
    return 2 + dim / 2 + 2 * np.sqrt(dim)


@dataclass(frozen=True)
class Squash:
    """Compresses log-likelihoods far below the `top`, by a Box-Cox transform of their depth.

    A `power` of 1 changes nothing; 1/2 turns a parabola into a cone; 0 takes logarithms.
    """

    top: float
    knee: float
    power: float

    def __call__(self, log_likelihood: Array) -> Array:
        depth = (self.top - log_likelihood) / self.knee
        grown = np.log1p(np.maximum(depth, 0))
        squashed = np.expm1(self.power * grown) / self.power if self.power else grown
        return -self.knee * np.where(depth > 0, squashed, depth)

    def inverse(self, value: Array) -> Array:
        squashed = -value / self.knee
        below = np.maximum(squashed, 0)
        grown = np.log1p(self.power * below) / self.power if self.power else below
        return self.top - self.knee * np.where(squashed > 0, np.expm1(grown.clip(max=60)), squashed)

    def log_slope(self, log_likelihood: Array) -> Array:
        return (self.power - 1) * np.log1p(np.maximum(self.top - log_likelihood, 0) / self.knee)


@dataclass(frozen=True)
class Frame:
    """The inputs of the Gaussian process, as a function of standard normal coordinates."""

    flat: Array
    """Coordinates that are taken back to their uniform prior, which undoes the stretched tails."""
    centre: Array
    axes: Array

    @classmethod
    def plain(cls, flat: Array) -> Frame:
        return cls(flat, np.zeros(len(flat)), np.eye(len(flat)))

    def __call__(self, u: Array) -> Array:
        x = np.where(self.flat, np.sqrt(12) * (ndtr(u) - 0.5), u) if self.flat.any() else u
        return (x - self.centre) @ self.axes

    def whitened(self, best: Array) -> Frame:
        """Turned and scaled so that these runs are uncorrelated, with unit variance."""
        x = Frame.plain(self.flat)(best)
        offsets = x - x.mean(axis=0)
        variances, directions = np.linalg.eigh(offsets.T @ offsets / len(x))
        sds = np.sqrt(variances.clip(1e-8 * variances.max() + 1e-20))
        return Frame(self.flat, x.mean(axis=0), directions / sds)


class Recipe(NamedTuple):
    power: float
    trend: Trend
    kernel: Kernel
    flat: bool
    whitened: bool


@dataclass(frozen=True)
class LikelihoodSurrogate:
    """A Gaussian process on the squashed log-likelihood."""

    kriging: Kriging
    squash: Squash
    coordinates: Frame
    rivals: dict[Recipe, Array] = field(default_factory=dict)
    """The fitted parameters of every recipe tried, the best first."""

    def latent(self, u: Array) -> tuple[Array, Array]:
        """The (n,) mean and sd of the squashed log-likelihood."""
        prediction = self.kriging.predict(self.coordinates(u))
        variance = prediction.sd**2 + self.kriging.nugget
        return prediction.mean[:, 0], np.sqrt(variance) * self.kriging.scale[0]

    def median(self, u: Array) -> Array:
        return self.squash.inverse(self.kriging.mean(self.coordinates(u))[:, 0])

    def quantile(self, u: Array, sds: float) -> Array:
        mean, sd = self.latent(u)
        return self.squash.inverse(mean + sds * sd)

    def spread(self, u: Array) -> Array:
        """The sd of the log-likelihood itself."""
        mean, sd = self.latent(u)
        return (self.squash.inverse(mean + sd) - self.squash.inverse(mean - sd)) / 2

    def covariance(self, u: Array) -> Array:
        return self.kriging.covariance(self.coordinates(u))


def fit_likelihood(
    u: Array, log_likelihood: Array, uniform: Array, previous: LikelihoodSurrogate | None = None
) -> LikelihoodSurrogate:
    """Fit rival recipes to finite log-likelihoods, and keep the one that predicts best."""
    dim, top = u.shape[1], log_likelihood.max()
    knee = relevant_depth(dim)
    # The runs that matter: those on the posterior, and at least the better half.
    near = log_likelihood >= min(top - 2 * knee, np.median(log_likelihood))
    best = u[np.argsort(-log_likelihood)[: max(len(u) // 3, 2 * dim + 2)]]
    starts = previous.rivals if previous else {}
    scored = []
    for recipe in shortlist(_recipes(u, bool(uniform.any())), list(starts), len(u)):
        squash, frame = Squash(top, knee, recipe.power), Frame.plain(uniform & recipe.flat)
        frame = frame.whitened(best) if recipe.whitened else frame
        x, y = frame(u), squash(log_likelihood)
        if recipe.trend != "constant" and not supports(x, recipe.trend):
            continue
        beyond = np.maximum(-y - knee, 0)
        remoteness = (beyond / max(beyond.max(), knee)) ** 2
        kriging = Kriging.fit(
            x, y[:, None], recipe.kernel, recipe.trend, remoteness, starts.get(recipe)
        )
        densities = kriging.left_out_density()[:, 0] + squash.log_slope(log_likelihood)
        score = np.nan_to_num(densities @ np.where(near, 1, 0.2), nan=-np.inf)
        scored.append((score, recipe, LikelihoodSurrogate(kriging, squash, frame)))
    scored.sort(key=lambda entry: -entry[0])
    return replace(scored[0][2], rivals={r: fit.kriging.parameters for _, r, fit in scored})


def _recipes(u: Array, any_uniform: bool) -> list[Recipe]:
    size, dim = u.shape
    curved: list[Trend] = ["quadratic", "squares"]
    trends: list[Trend] = ["constant", *[t for t in curved if supports(u, t)][: 1 + (dim > 3)]]
    kernels: list[Kernel] = ["gaussian", "matern"]
    whitened = {False, dim > 1 and size > 3 * dim + 4}
    parts = itertools.product((1, 0.5, 0), trends, kernels, {False, any_uniform}, whitened)
    return [
        r for r in itertools.starmap(Recipe, parts) if not (r.whitened and r.trend == "squares")
    ]
