"""Comparing mode shapes, and matching computed modes to measured ones."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from bupdate.core.errors import SettingError
from bupdate.core.labelling import Labelling
from bupdate.core.points import Array

_ROUNDING = 1e-8  # of the largest mode, below which an eigensolver's shape is its own error


def mac(shapes: Any, other_shapes: Any) -> Array:
    """The modal assurance criterion of each pair of modes: 1 if they are alike, 0 if orthogonal.

    Args:
        shapes: (m, s), a row for each mode and a column for each sensor. They may be complex. NaN
            marks a reading that is missing, and a pair is compared where both have one.
        other_shapes: (n, s), at the same sensors.

    Returns:
        An (m, n) table, which has 0 for a shape of zeros.
    """
    _check_sensors(shapes, other_shapes)
    one, other = (np.atleast_2d(np.asarray(v) * 1.0) for v in (shapes, other_shapes))
    if one.ndim != 2 or other.ndim != 2 or one.shape[1] != other.shape[1]:
        raise SettingError(
            f"mac got the shapes {one.shape} and {other.shape}. They must be (m, s) and (n, s): a "
            "row a mode, and a column a sensor. An eigensolver gives a column a mode, so pass "
            "vectors[sensors].T."
        )
    if np.isinf(one).any() or np.isinf(other).any():
        raise SettingError("The shapes hold infinity. Write NaN for a reading that is missing.")
    a, b = _scaled(one), _scaled(other)
    sizes = (abs(a) ** 2 @ ~np.isnan(other).T) * (~np.isnan(one) @ abs(b.T) ** 2)
    products = abs(a.conj() @ b.T) ** 2
    return np.divide(products, sizes, out=np.zeros_like(sizes), where=sizes > 0).clip(max=1)


def pair_modes(measured_shapes: Any, frequencies: Any, shapes: Any) -> tuple[Array, Array]:
    """The computed frequencies and shapes, in the order and with the signs of the measured modes.

    An eigensolver sorts modes by frequency and signs them at will, so its output jumps where two
    modes cross. Call this inside a simulator to keep each output on one mode. Pairs are chosen to
    give the largest sum of the modal assurance criterion, and no mode is used twice. A mode that
    moves the sensors only by rounding error, beside the others, matches nothing.

    Args:
        measured_shapes: (m, s), a row for each measured mode and a column for each sensor. NaN
            marks a reading that is missing.
        frequencies: (n,) computed ones, with n at least m. Eigenvalues will do as well.
        shapes: (n, s), a row for each computed mode, at the same sensors. Their scale is kept.

    Returns:
        (m,) frequencies and (m, s) shapes.
    """
    if any(map(np.iscomplexobj, (measured_shapes, frequencies, shapes))):
        raise SettingError("pair_modes takes real modes. Turn complex ones to real ones first.")
    _check_sensors(measured_shapes, shapes)
    measured, computed = (np.atleast_2d(np.asarray(v, float)) for v in (measured_shapes, shapes))
    frequencies = np.atleast_1d(np.asarray(frequencies, float))
    if measured.ndim != 2 or computed.shape != (*frequencies.shape, measured.shape[1]):
        raise SettingError(
            f"pair_modes got measured_shapes {measured.shape}, frequencies {frequencies.shape} and "
            f"shapes {computed.shape}. They must be (m, s), (n,) and (n, s): a row a mode, and a "
            "column a sensor. An eigensolver gives a column a mode, so pass vectors[sensors].T."
        )
    if len(computed) < len(measured):
        raise SettingError(
            f"{len(measured)} modes were measured, and only {len(computed)} computed. Compute more."
        )
    read, measured = np.isfinite(measured), np.where(np.isfinite(measured), measured, 0)
    if not measured.any(axis=1).all():
        raise SettingError(f"Measured mode {measured.any(axis=1).argmin()} has no reading but 0.")
    if not np.isfinite(computed).all():
        raise SettingError("The computed shapes hold NaN or infinity.")
    sizes = (read[:, None] * abs(computed)).max(axis=2)
    moves = sizes > _ROUNDING * sizes.max(axis=1, keepdims=True)
    assurance = np.where(moves, mac(np.where(read, measured, np.nan), computed), -1)
    chosen = linear_sum_assignment(assurance, maximize=True)[1]
    opposed = (_scaled(measured) * _scaled(computed[chosen])).sum(axis=1) < 0
    return frequencies[chosen], computed[chosen] * np.where(opposed, -1, 1)[:, None]


def _check_sensors(one: Any, other: Any) -> None:
    names = (Labelling({tuple(getattr(own, "columns", ()))}) for own in (one, other))
    if orders := next(names).other_order(next(names)):
        raise SettingError(f"The sensors are {orders[0]} and {orders[1]}. Give both one order.")


def _scaled(shapes: Array) -> Array:
    """To a largest value of 1, so that squares neither vanish nor overflow; and with 0 for NaN."""
    shapes = np.nan_to_num(shapes)
    largest = abs(shapes).max(axis=1, keepdims=True, initial=0)
    return shapes / np.where(largest > 0, largest, 1)
