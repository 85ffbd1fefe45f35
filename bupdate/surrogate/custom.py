"""A surrogate of the log-likelihood that is a user's own BoTorch model."""

import zlib
from collections.abc import Callable

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from bupdate.core.drawing import Drawing
from bupdate.core.errors import SettingError
from bupdate.core.points import Array
from bupdate.surrogate.likelihood import Frame, LikelihoodSurrogate, Squash, relevant_depth
from bupdate.surrogate.posterior import marginals

Fit = Callable[[Tensor, Tensor], Model]
"""From (n, d) inputs and (n, 1) values to a fitted BoTorch model."""

_EXPECTED = (
    "fit(train_X, train_Y) gets float64 tensors of shapes (n, d) and (n, 1), and must return a "
    "fitted BoTorch model of one output, such as a SingleTaskGP."
)


def fit_custom(fit: Fit, u: Array, log_likelihood: Array) -> LikelihoodSurrogate:
    """The inputs go in the unit cube, and values far below the best are compressed."""
    squash = Squash(log_likelihood.max(), relevant_depth(u.shape[1]), 0)
    frame = Frame.unit_cube(u)
    x, y = torch.tensor(frame(u)), torch.tensor(squash(log_likelihood))[:, None]
    try:
        with Drawing(zlib.crc32(u.tobytes())), torch.enable_grad():  # a fit may restart at random
            model = fit(x, y)
        if not isinstance(model, Model) or model.num_outputs != 1:
            raise TypeError(f"it returned a {type(model).__name__}, or one of several outputs")
        surrogate = LikelihoodSurrogate(model, squash, frame)
        if not np.isfinite(marginals(surrogate, u)).all():
            raise ValueError("its model predicts NaN or infinity at the training points")
    except Exception as error:
        raise SettingError(
            f"PBOQ's surrogate failed on {len(u)} points: {error}. {_EXPECTED}"
        ) from error
    return surrogate


def rehearse(fit: Fit, size: int, dim: int) -> None:
    """Fit a made-up bowl, so that a mistake shows before any run is paid for."""
    u = np.random.default_rng(0).standard_normal((size, dim))
    fit_custom(fit, u, -(u**2).sum(axis=1))
