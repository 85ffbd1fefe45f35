"""Matching computed modes to measured ones."""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from bupdate.core.errors import SettingError
from bupdate.core.points import Array


def pair_modes(measured_shapes: Any, frequencies: Any, shapes: Any) -> tuple[Array, Array]:
    """The computed frequencies and shapes, in the order and with the signs of the measured modes.

    An eigensolver sorts modes by frequency and signs them at will, so its output jumps where two
    modes cross. Call this inside a simulator to keep each output on one mode. Pairs are chosen to
    give the largest sum of the modal assurance criterion, and no mode is used twice.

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
    products = measured @ computed.T
    sizes = (measured**2).sum(axis=1)[:, None] * (read @ computed.T**2)
    assurance = np.divide(products**2, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    rows, chosen = linear_sum_assignment(assurance, maximize=True)
    return frequencies[chosen], computed[chosen] * np.where(products[rows, chosen] < 0, -1, 1)[
        :, None
    ]
