"""A surrogate of the log-likelihood, chosen among rivals by how it predicts the best runs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bupdate.points import Array
from bupdate.surrogate.kriging import Kernel, Kriging, Trend, supports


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


class Recipe(NamedTuple):
    power: float
    trend: Trend
    kernel: Kernel
    whitened: bool


@dataclass(frozen=True)
class LikelihoodSurrogate:
    """A Gaussian process on the squashed log-likelihood, over (u - centre) @ axes."""

    kriging: Kriging
    squash: Squash
    centre: Array
    axes: Array
    rivals: dict[Recipe, Array] = field(default_factory=dict)
    """The fitted parameters of every recipe tried, the best first."""

    def coordinates(self, u: Array) -> Array:
        return (u - self.centre) @ self.axes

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
    u: Array, log_likelihood: Array, previous: LikelihoodSurrogate | None = None
) -> LikelihoodSurrogate:
    """Fit rival recipes to finite log-likelihoods, and keep the one that predicts best."""
    dim, top = u.shape[1], log_likelihood.max()
    knee = relevant_depth(dim)
    # The runs that matter: those on the posterior, and at least the better half.
    near = log_likelihood >= min(top - 2 * knee, np.median(log_likelihood))
    frames = {False: (np.zeros(dim), np.eye(dim)), True: _whitening(u, log_likelihood)}
    starts = previous.rivals if previous else {}
    scored = []
    for recipe in _recipes(u, starts):
        squash, (centre, axes) = Squash(top, knee, recipe.power), frames[recipe.whitened]
        y = squash(log_likelihood)
        beyond = np.maximum(-y - knee, 0)
        remoteness = (beyond / max(beyond.max(), knee)) ** 2
        x, start = (u - centre) @ axes, starts.get(recipe)
        kriging = Kriging.fit(x, y[:, None], recipe.kernel, recipe.trend, remoteness, start)
        densities = left_out_density(kriging)[:, 0] + squash.log_slope(log_likelihood)
        score = np.nan_to_num(densities @ np.where(near, 1, 0.2), nan=-np.inf)
        scored.append((score, recipe, kriging, squash))
    scored.sort(key=lambda entry: -entry[0])
    rivals = {recipe: kriging.parameters for _, recipe, kriging, _ in scored}
    _, recipe, kriging, squash = scored[0]
    return LikelihoodSurrogate(kriging, squash, *frames[recipe.whitened], rivals)


def left_out_density(kriging: Kriging) -> Array:
    """(n, m) log densities of the leave-one-out errors, under a t that forgives one surprise."""
    error, sd = kriging.left_out()
    sd = sd[:, None] * kriging.scale * np.exp(1 / kriging.freedom)
    return -np.log(sd) - 3 * np.log1p((error / sd) ** 2 / 5)


def _recipes(u: Array, ranked: dict[Recipe, Array]) -> list[Recipe]:
    """All of them while fits are cheap; later, the last round's best and a few others in turn."""
    curved: list[Trend] = ["quadratic", "squares"]
    trends: list[Trend] = ["constant", *[t for t in curved if supports(u, t)][: 2 if u.shape[1] > 3 else 1]]
    kernels: list[Kernel] = ["gaussian", "matern"]
    frames = (False, True) if u.shape[1] > 1 and len(u) > 3 * u.shape[1] + 4 else (False,)
    recipes = [Recipe(*parts) for parts in itertools.product((1, 0.5, 0), trends, kernels, frames)]
    recipes = [r for r in recipes if not (r.whitened and r.trend == "squares")]
    if len(u) < 60 or not ranked:
        return recipes
    best = [recipe for recipe in ranked if recipe in recipes][:4]
    others = [recipe for recipe in recipes if recipe not in best]
    turn = np.random.default_rng(len(u)).permutation(len(others))[:4]
    return best + [others[i] for i in turn]


def _whitening(u: Array, log_likelihood: Array) -> tuple[Array, Array]:
    """A centre and axes in which the best runs are uncorrelated, with unit variance."""
    dim = u.shape[1]
    best = u[np.argsort(-log_likelihood)[: max(len(u) // 3, 2 * dim + 2)]]
    offsets = best - best.mean(axis=0)
    variances, directions = np.linalg.eigh(offsets.T @ offsets / len(best))
    return best.mean(axis=0), directions / np.sqrt(variances.clip(1e-8 * variances.max() + 1e-20))
