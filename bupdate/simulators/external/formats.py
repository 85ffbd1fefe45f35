"""Writing numbers so that a solver reads what was meant."""

import math
import re
from typing import Any

import numpy as np

FIELD = 20  # columns of a number that CalculiX and Abaqus read; they ignore the rest in silence


def free(value: Any) -> str:
    """A number in at most `FIELD` columns; an array with spaces, and a row a line."""
    if isinstance(value, np.ndarray) and value.ndim:
        return ("\n" if value.ndim > 1 else " ").join(map(free, value))
    if isinstance(value, np.generic | np.ndarray):
        value = value.item()
    if type(value) is list:
        return f"[{', '.join(repr(v) if isinstance(v, str) else free(v) for v in value)}]"
    if not isinstance(value, float) or len(str(value)) <= FIELD:
        return str(value)
    texts = (re.sub(r"e(-?)\+?0*(?=\d)", r"e\1", f"{value:.{d}e}") for d in range(16, 0, -1))
    return next(text for text in texts if len(text) <= FIELD and math.isfinite(float(text)))


def fixed(value: float, width: int) -> str:
    """Exactly `width` characters, with a decimal point and as many digits as will fit."""
    value = float(value + 0)  # adding makes an unknown placeholder raise
    texts = [f"{value:#.{digits}{kind}}" for digits in range(17) for kind in "fE"]
    texts += [text.replace("E+0", "E+").replace("E-0", "E-") for text in texts]
    fitting = [text for text in texts if len(text) <= width]
    if not fitting or (value and not any(map(float, fitting))):
        raise ValueError(f"{value} does not fit in {width} characters")
    return min(fitting, key=lambda text: abs(float(text) - value)).rjust(width)
