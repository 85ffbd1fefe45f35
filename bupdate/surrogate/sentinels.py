"""Numbers such as -9999, which a simulator returns to say that it has failed."""

import numpy as np

from bupdate.core.points import Array

_FAR = 30  # times the largest value that an output has otherwise taken
_DIGITS = 3


def sentinels(outputs: Array, focus: Array) -> Array:
    """Which of (n, m) outputs are sentinels. The `focus` rows hold none.

    A response that varies smoothly may be large, but is then not also a round number.
    """
    found, sizes = np.zeros(outputs.shape, bool), np.nan_to_num(np.abs(outputs))
    rows, columns = np.nonzero(sizes > _FAR * np.abs(focus).max(axis=0))
    if not len(rows):
        return found
    written = _is_round(sizes[rows, columns])
    rows, columns = rows[written], columns[written]
    sizes[rows, columns] = 0
    usual = sizes.max(axis=0)[columns]
    far = (np.abs(outputs[rows, columns]) > _FAR * usual) & (usual > 0)
    found[rows[far], columns[far]] = True
    return found


def _is_round(sizes: Array) -> Array:
    """Of a few digits, or all nines."""
    leading = sizes / 10.0 ** (np.floor(np.log10(sizes)) - _DIGITS + 1)
    return np.isclose(leading, leading.round(), rtol=1e-12, atol=0) | (leading > 10**_DIGITS - 0.11)
