"""Which shape of output a row of results stands for, before the store holds any run."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from bupdate.core.errors import ModelError
from bupdate.core.outputs import Output, Parts, Shape, flattened, structured
from bupdate.core.points import Array
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.discovery import scored
from bupdate.model.inspection.first_execution import Inspection

_MOST_GAIN = 12.5  # in a reading's log-likelihood: five noise levels


def shape_for(row: dict[str, Any], model: Bound, found: Inspection, chosen: bool) -> Shape | None:
    """The first that suits the model. The user may have `chosen` one column for many readings."""
    if len({call.simulator for call in found.calls}) > 1:  # then it cannot be tried
        return next(_shapes(row))
    row = {name: np.nan_to_num(part, nan=1.0) for name, part in row.items()}
    for shape in _shapes(row):
        if _terms(model, found, shaped(row, shape)) is not None:
            lone = len(flattened(row)) == 1 and not chosen and not isinstance(shape, Parts)
            return None if lone and _wants_more(model, found, shaped(row, shape)) else shape
    return None


def shaped(row: dict[str, Any], shape: Shape) -> Output:
    if isinstance(shape, Parts) and shape.shapes.keys() == row.keys():
        return {name: np.asarray(part) for name, part in row.items()}
    return structured(flattened(row), shape)


def _shapes(row: dict[str, Any]) -> Iterator[Shape]:
    shapes = {name: np.shape(part) for name, part in row.items()}
    yield from shapes.values() if len(row) == 1 else ()
    yield (len(flattened(row)),)
    yield Parts("dict", dict(shapes))
    yield Parts("tuple", dict(enumerate(shapes.values())))
    if len(set(shapes.values())) == 1:
        yield len(row), *next(iter(shapes.values()))


def _terms(model: Bound, found: Inspection, output: Output) -> Array | None:
    """Of the log-likelihood, if the model runs with this output."""
    u = np.r_[found.u, np.zeros(10_000)]  # an inspection that ended early has not met every site
    for reading in (model, *model.alternatives()):
        with suppress(ModelError):
            if done := scored(reading, u, [output] * len(found.calls)):
                terms = (own.detach().numpy().ravel() for own in done.pointwise.values())
                return np.concatenate([[], *terms])
    return None


def _wants_more(model: Bound, found: Inspection, output: Array) -> bool:
    """One number passes for any shape. But readings that no one number can fit are no repeats."""

    def terms(value: float) -> Array:
        own = _terms(model, found, np.full(output.shape, value))
        return np.nan_to_num(np.zeros(1) if own is None else own, nan=-np.inf, neginf=-1e300)

    start = float(output.flat[0]) or 1.0
    if (count := len(terms(start))) < 2 or _terms(model, found, np.full(count, start)) is None:
        return False
    with np.errstate(all="ignore"):
        best = minimize_scalar(lambda v: -terms(v).sum(), (start, 1.1 * start), tol=1e-4).x
        down, middle, up = (terms(best + step * 1e-3 * abs(start)) for step in (-1, 0, 1))
        gains = ((up - down) / 2) ** 2 / (2 * np.abs(up + down - 2 * middle))
    return bool(np.nan_to_num(gains).mean() > _MOST_GAIN)
