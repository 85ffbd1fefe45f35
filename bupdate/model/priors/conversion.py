"""From NumPy arrays, pandas objects and lists to tensors."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from bupdate.core import labelling


def is_data(value: Any) -> bool:
    """Whether it is an array of some other kind than a tensor."""
    if isinstance(value, Tensor | Real | np.generic | type):
        return False
    return isinstance(value, list) or hasattr(value, "__array__")


def as_tensor(value: Any) -> Tensor:
    """Real numbers in float64, and a missing one as NaN. Raises TypeError or ValueError."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        return torch.stack(torch.broadcast_tensors(*(as_tensor(item) * 1.0 for item in value)))
    if np.ma.isMA(value):
        value = (
            np.ma.filled(value, False)
            if value.dtype == bool
            else np.ma.filled(value.astype(float), np.nan)
        )
    labelling.note(value)
    values = np.asarray(value)
    if values.dtype == object:
        values = np.where(pd.isna(values), np.nan, values)
    if values.dtype.kind not in "biuf" and not all(isinstance(v, Real) for v in values.flat):
        odd = next(v for v in values.ravel().tolist() if not isinstance(v, Real))
        raise TypeError(f"{odd!r} is not a real number")
    kind = {"b": bool, "i": np.int64, "u": np.int64}.get(values.dtype.kind, float)
    return torch.tensor(np.array(values, kind, order="C"))


def as_real(value: Any) -> Any:
    """Data as a tensor of floats, or of truth values. Anything else is left as it is."""
    if is_data(value):
        with suppress(TypeError, ValueError):
            found = as_tensor(value)
            return found if found.dtype == torch.bool else found.to(torch.float64)
    return value
