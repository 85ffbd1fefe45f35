"""The guards against infinity, zero and singularity, for all the numerical layers."""

from typing import Any

import numpy as np
from scipy import linalg

TINY = 1e-300
"""Stands for zero, where a logarithm or a quotient must stay finite."""
HUGE = 1e100
"""Stands for infinity, and can still be squared."""


def bounded(values: Any) -> Any:
    """Without infinities, so that two impossible log-likelihoods differ by 0 and not by NaN."""
    return values.clip(-HUGE, HUGE)


def is_jump(change: Any) -> Any:
    """Whether a difference of `bounded` values is one between the possible and the impossible."""
    return abs(change) > HUGE / 10


def safe_log(values: Any) -> Any:
    return np.log(values + TINY)


def ratio(above: Any, below: Any) -> Any:
    """For a denominator that is never negative. Zero over zero is zero."""
    return above / (below + TINY)


def svd(matrix: Any) -> Any:
    """The thin one. NumPy's faster algorithm sometimes fails on a matrix of deficient rank."""
    return linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def leading(rows: Any, most: int) -> tuple[Any, Any]:
    """The squared singular values of a matrix and its right vectors, from the largest."""
    wide = rows.shape[1] > len(rows)
    sizes, axes = np.linalg.eigh(rows @ rows.T if wide else rows.T @ rows)
    kept = np.flatnonzero(sizes > 1e-12 * sizes.max(initial=0))[::-1][:most]
    axes = axes[:, kept].T
    return sizes[kept], axes @ rows / np.sqrt(sizes[kept])[:, None] if wide else axes


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if np.size(values) else 0.0


def skew(values: Any) -> Any:
    """Its size, for each column. A constant has none."""
    offsets = values - values.mean(axis=0)
    return ratio(np.abs((offsets**3).mean(axis=0)), offsets.std(axis=0) ** 3)
