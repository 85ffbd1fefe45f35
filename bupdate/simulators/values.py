"""The values that a simulator is given. torch is imported only if one of them is a tensor."""

import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np


def is_tensor(value: object) -> bool:
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def is_numeric(value: object) -> bool:
    return isinstance(value, Real) or (isinstance(value, np.ndarray) and value.dtype.kind in "biuf")


def digest(value: object) -> object:
    import joblib

    try:
        return value if isinstance(value, str | None) else joblib.hash(value)
    except Exception:  # it cannot be pickled
        return id(value)


def is_rectangular(items: Sequence[Any]) -> bool:
    """Whether a list is numbers or tensors of one shape, and so one array."""
    if not items or not all(is_tensor(item) or isinstance(item, Real) for item in items):
        return False
    return len({tuple(getattr(item, "shape", ())) for item in items}) == 1


def stacked_items(items: Sequence[Any]) -> Any:
    if not any(map(is_tensor, items)):
        return np.array(items)
    import torch

    return torch.stack([torch.as_tensor(item, dtype=torch.float64) for item in items])


def in_numpy(value: Any) -> Any:
    if is_tensor(value):
        value = value.detach().cpu().numpy()
    if isinstance(value, np.ndarray | np.floating) and value.dtype.kind == "f":
        value = value.astype(np.float64)
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value
