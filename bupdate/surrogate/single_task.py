"""The Gaussian process of the PBOQ paper, fitted by BoTorch."""

from contextlib import ExitStack, suppress

import gpytorch
import numpy as np
import torch
from botorch.exceptions import ModelFittingError
from botorch.models import SingleTaskGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from linear_operator.utils.errors import NanError, NotPSDError

from bupdate.core.host import quietly
from bupdate.core.numerics import ratio
from bupdate.core.points import Array
from bupdate.surrogate.fitting import LOG_REMOTE_NUGGETS, Training
from bupdate.surrogate.kriging import Kriging

_NOISE = 1e-10  # BoTorch's own floors are meant for noisy experiments


def fit_single_task(x: Array, y: Array, previous: Kriging | None = None) -> Kriging:
    """Constant mean and squared exponential kernel, by maximum likelihood, on (n,) values.

    Predictions come from `Kriging`, which never builds a covariance between the candidates.
    """
    dim = x.shape[1]
    lengths = gpytorch.constraints.Interval(0.02, 200.0)
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=dim, lengthscale_constraint=lengths).double()
    kernel.lengthscale = torch.tensor(previous.lengths.clip(0.1, 20) if previous else np.ones(dim))
    inputs = torch.tensor(x)
    values = torch.tensor(ratio(y - y.mean(), y.std()))[:, None]
    with ExitStack() as stack:
        stack.enter_context(quietly())
        stack.enter_context(torch.enable_grad())
        # A fit that fails keeps the length scales it had reached.
        stack.enter_context(suppress(ModelFittingError, NanError, NotPSDError))
        model = SingleTaskGP(
            inputs,
            values,
            torch.full_like(values, _NOISE),
            covar_module=gpytorch.kernels.ScaleKernel(kernel),
            outcome_transform=None,
        )
        model.likelihood.noise = torch.full_like(values[:, 0], _NOISE)  # below the floor
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll_scipy(likelihood, options={"maxiter": 50, "ftol": 1e-5})
    fitted = np.nan_to_num(kernel.lengthscale.detach().numpy().ravel(), nan=1.0)
    parameters = np.r_[np.log(fitted), np.log(_NOISE) - 7, LOG_REMOTE_NUGGETS[0]]
    return Kriging(Training(x, y[:, None], "gaussian", "constant", np.zeros(len(x))), parameters)
