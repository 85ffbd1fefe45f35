"""What bupdate takes from BoTorch: expected improvement, and the papers' Gaussian process."""

import warnings
from contextlib import ExitStack, suppress
from typing import Any

import gpytorch
import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.exceptions import ModelFittingError
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import TorchPosterior
from linear_operator.utils.errors import NanError, NotPSDError

from bupdate.points import Array
from bupdate.surrogate.kriging import Kriging
from bupdate.surrogate.likelihood import LikelihoodSurrogate

_NOISE = 1e-10  # BoTorch's own floors are meant for noisy experiments


class _Marginals(Model):
    """A surrogate as a BoTorch model, for acquisition functions of one point at a time."""

    def __init__(self, surrogate: LikelihoodSurrogate) -> None:
        super().__init__()
        self.surrogate = surrogate

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(self, X: torch.Tensor, **_: Any) -> TorchPosterior:
        """X is (n, 1, d); the posterior is over (n, 1, 1) values."""
        mean, sd = (torch.tensor(v)[:, None, None] for v in self.surrogate.latent(X[:, 0].numpy()))
        return TorchPosterior(torch.distributions.Normal(mean, sd, validate_args=False))


def expected_improvement(surrogate: LikelihoodSurrogate, u: Array) -> Array:
    """(n,) over the best log-likelihood seen: equation 24 of Kitahara, Dang and Beer (2023)."""
    best = torch.zeros((), dtype=torch.float64)  # squashing puts it at zero
    acquisition = LogExpectedImprovement(_Marginals(surrogate), best_f=best)
    return acquisition(torch.tensor(u)[:, None]).exp().numpy()


def fit_single_task(x: Array, y: Array, previous: Kriging | None = None) -> Kriging:
    """Constant mean and squared exponential kernel, by maximum likelihood, on (n,) values.

    Predictions come from `Kriging`, which never builds a covariance between the candidates.
    """
    dim = x.shape[1]
    lengths = gpytorch.constraints.Interval(0.02, 200.0)
    kernel = gpytorch.kernels.RBFKernel(ard_num_dims=dim, lengthscale_constraint=lengths).double()
    kernel.lengthscale = torch.tensor(
        np.exp(previous.parameters[:-2]).clip(0.1, 20) if previous else np.ones(dim)
    )
    inputs, values = torch.tensor(x), torch.tensor((y - y.mean()) / (y.std() + 1e-300))[:, None]
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(gpytorch.settings.min_fixed_noise(double_value=_NOISE))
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
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        fit_gpytorch_mll_scipy(likelihood, options={"maxiter": 50, "ftol": 1e-5})
    fitted = np.nan_to_num(kernel.lengthscale.detach().numpy().ravel(), nan=1.0)
    parameters = np.r_[np.log(fitted), np.log(_NOISE) - 7, -25]
    return Kriging(x, y[:, None], "gaussian", "constant", np.zeros(len(x)), parameters)
