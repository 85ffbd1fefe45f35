"""A mixture of Student's t distributions, fitted to weighted particles, as a proposal.

scikit-learn's mixtures take no weights, and a fit is needed at every stage of every sampler.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from bupdate.core.points import Array
from bupdate.sampling.weights import effective_size, moments

MOST_COMPONENTS = 8
_LEAST_LOG = -200  # of a responsibility; smaller ones would be slow denormal numbers
_ITERATIONS = 8  # a proposal need only be good, and not the best
_TWINS_SHARE = 0.2  # of the proposal, in wider components that reach beyond the particles


@dataclass(frozen=True)
class Mixture:
    shares: Array  # (k,)
    centres: Array  # (k, d)
    factors: Array  # (k, d, d): each times its transpose is a scale matrix

    @classmethod
    def fit(
        cls, u: Array, weights: Array, rng: np.random.Generator, most: int = MOST_COMPONENTS
    ) -> Mixture:
        """A few steps of weighted expectation-maximisation, from k-means++ seeds."""
        u, weights = u[weights > 1e-9], weights[weights > 1e-9]
        dim, size = u.shape[1], effective_size(weights)
        centre, scatter = moments(u, weights)
        if size < dim + 2:  # too few to say anything about shape
            scatter = np.eye(dim) * max(np.trace(scatter) / dim, 0.1 / size)
        frame = np.linalg.cholesky(scatter + np.eye(dim) * (1e-12 * np.trace(scatter) + 1e-28))
        white = np.linalg.solve(frame, (u - centre).T).T
        # Too many components would fit the noise, and the particles would close in on themselves.
        count = int(np.clip(size / (24 + 6 * dim + dim**2), 1, most))
        fitted = cls(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])
        if count > 1:
            membership = _seeded_membership(white, weights, count, rng)
            for _ in range(_ITERATIONS):
                fitted = cls._maximise(white, membership * weights, size)
                membership = fitted._membership(white)[0]
        factors = frame @ fitted.factors
        return cls(
            np.r_[(1 - _TWINS_SHARE) * fitted.shares, _TWINS_SHARE * fitted.shares],
            np.tile(centre + fitted.centres @ frame.T, (2, 1)),
            np.r_[factors, (1 + 1.4 / np.sqrt(dim)) * factors],
        )

    @classmethod
    def of(cls, mixtures: list[Mixture], shares: list[float] | None = None) -> Mixture:
        """Join several mixtures, by default in equal shares."""
        parts = zip(mixtures, shares or [1 / len(mixtures)] * len(mixtures))
        return cls(
            np.concatenate([mixture.shares * share for mixture, share in parts]),
            np.concatenate([mixture.centres for mixture in mixtures]),
            np.concatenate([mixture.factors for mixture in mixtures]),
        )

    @classmethod
    def _maximise(cls, u: Array, weights: Array, size: float) -> Mixture:
        dim, shares = u.shape[1], weights.sum(axis=1)
        keep = shares * size > 2
        weights, shares = weights[keep] / shares[keep, None], shares[keep]
        centres = weights @ u
        offsets = u - centres[:, None]
        scatter = (offsets * weights[..., None]).mT @ offsets
        # A component that rests on few particles is drawn towards a ball of its own size.
        shrinkage = (dim / (dim + shares * size)) ** 3
        ball = shrinkage * np.einsum("kii->k", scatter) / dim + 1e-10
        factors = np.linalg.cholesky(scatter + ball[:, None, None] * np.eye(dim))
        return cls(shares / shares.sum(), centres, factors)

    @property
    def dim(self) -> int:
        return self.centres.shape[1]

    @property
    def freedom(self) -> float:
        """Tails heavy enough to be safe, yet with radii near a Gaussian's in many dimensions."""
        return 5.0 + 2 * self.dim

    def log_density(self, u: Array) -> Array:
        return self._membership(u)[1]

    def gradient(self, u: Array) -> Array:
        """Return that of the log density."""
        (membership, _, distance), inverses = self._membership(u), self._whitening[0]
        pulls = membership * (self.freedom + self.dim) / (self.freedom + distance)
        return np.einsum(
            "kn,knd->nd", pulls, (self.centres[:, None] - u) @ (inverses.mT @ inverses)
        )

    def widened(self, factor: float) -> Mixture:
        return Mixture(self.shares, self.centres, factor * self.factors)

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        component = rng.choice(len(self.shares), size, p=self.shares)
        spread = np.sqrt(self.freedom / rng.chisquare(self.freedom, size))
        return self.centres[component] + self._noise(component, spread, rng)

    def step(self, u: Array, size: float, rng: np.random.Generator) -> Array:
        """A Crank-Nicolson step of `size` in (0, 1], reversible with respect to the mixture.

        Each point draws its component and its t scale given where it is, and moves within them.
        """
        membership, _, distance = self._membership(u)
        component = (membership.cumsum(axis=0)[:-1] < rng.random(len(u))).sum(axis=0)
        squares = self.freedom + distance[component, np.arange(len(u))]
        spread = np.sqrt(squares / rng.chisquare(self.freedom + self.dim, len(u)))
        centres = self.centres[component]
        kept = np.sqrt(1 - size**2) * (u - centres)
        return centres + kept + self._noise(component, size * spread, rng)

    def _noise(self, component: Array, spread: Array, rng: np.random.Generator) -> Array:
        noise = rng.standard_normal((len(component), self.dim)) * spread[:, None]
        for k, factor in enumerate(self.factors):
            noise[component == k] = noise[component == k] @ factor.T
        return noise

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        nu, dim = self.freedom, self.dim
        constant = (
            gammaln((nu + dim) / 2) - gammaln(nu / 2) + (nu * np.log(nu) - dim * np.log(np.pi)) / 2
        )
        heights = np.log(self.shares) - np.linalg.slogdet(self.factors)[1] + constant
        return np.linalg.inv(self.factors), heights[:, None]

    def _membership(self, u: Array) -> tuple[Array, Array, Array]:
        """(k, n) responsibilities, (n,) log density, and (k, n) squared distances."""
        inverses, heights = self._whitening
        white = (inverses.reshape(-1, self.dim) @ u.T).reshape(-1, self.dim, len(u))
        white -= inverses @ self.centres[..., None]
        distance = np.einsum("kin,kin->kn", white, white)
        terms = np.log(distance + self.freedom)  # in place from here on, for this is the hot spot
        terms *= -(self.freedom + self.dim) / 2
        terms += heights
        top = terms.max(axis=0)
        terms -= top
        total = np.exp(terms.clip(_LEAST_LOG, out=terms), out=terms).sum(axis=0)
        return np.divide(terms, total, out=terms), top + np.log(total), distance


def _seeded_membership(u: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """(k, n) indicators of each point's nearest k-means++ seed."""
    distances: list[Array] = []
    chance = weights
    while len(distances) < count and chance.sum() > 0:
        distances.append(((u - u[rng.choice(len(u), p=chance / chance.sum())]) ** 2).sum(axis=1))
        chance = weights * np.min(distances, axis=0)
    return np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]
