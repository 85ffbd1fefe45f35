"""Weighted samples."""

import numpy as np

from bupdate.core.points import Array


def log_mean(log_values: Array) -> float:
    top = log_values.max()
    return float(top + np.log(np.exp(log_values - top).mean())) if np.isfinite(top) else float(top)


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    """Of normalised weights."""
    return float(1 / (weights @ weights))


def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean and the covariance of (n, d) values, under normalised weights."""
    mean = weights @ values
    return mean, (values - mean).T * weights @ (values - mean)


def even(size: int) -> Array:
    return np.full(size, 1 / size)


def resample(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Systematic resampling. Copies stay adjacent, where a chain diagnostic can see them."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(size) + rng.random()) / size * cumulative[-1])


def log_normal(u: Array) -> Array:
    """The standard normal log density of (n, d) points."""
    return -0.5 * (np.einsum("ij,ij->i", u, u) + u.shape[1] * np.log(2 * np.pi))


def thin(ranked: Array, size: int) -> Array:
    """At most `size` of them: all of the first few, and ever fewer of the later ones."""
    if len(ranked) <= size:
        return ranked
    return ranked[np.unique(np.geomspace(1, len(ranked), size).astype(int)) - 1]


def whitening(x: Array) -> Array:
    """Return a matrix that makes (n, d) points uncorrelated, with variances near 1."""
    scale = x.std(axis=0) + 1e-12
    standard = (x - x.mean(axis=0)) / scale
    variances, axes = np.linalg.eigh(standard.T @ standard / len(x))
    # Few points make some directions look thinner than they are.
    return axes / scale[:, None] / np.sqrt(variances.clip(0) + (x.shape[1] / len(x)) ** 2)
