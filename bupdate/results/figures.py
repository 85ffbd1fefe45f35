"""What all the pictures share."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bupdate.core.points import Array

_off_screen = ContextVar("off_screen", default=False)


def legend_above(ax: Axes) -> None:
    style: Any = {"frameon": False, "fontsize": "small", "borderaxespad": 0, "columnspacing": 1}
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, **style)


def plain(text: str) -> str:
    """So that Matplotlib does not take a user's dollar signs for mathematics."""
    return text.replace("$", r"\$")


@contextmanager
def off_screen() -> Iterator[None]:
    """New figures are unknown to pyplot, and so are never shown."""
    token = _off_screen.set(True)
    try:
        yield
    finally:
        _off_screen.reset(token)


def panels(count: int, columns: int = 4, each: tuple[float, float] | None = None) -> Array:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    size: tuple[float, float] = (5.5, 4) if count == 1 else (max(3.2 * columns, 8), 3 * rows)
    size = (max(each[0] * columns, 5.5), each[1] * rows) if each else size
    figure = (Figure if _off_screen.get() else plt.figure)(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, i + 1) for i in range(count)])
