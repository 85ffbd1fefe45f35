"""What our surrogates need to be BoTorch models, and what we ask of anyone's."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from bupdate.core.numerics import TINY
from bupdate.core.tensors import differentiable, in_chunks

WIDTH = 400
"""The numbers that a prediction at one point handles: a few for each of a hundred runs."""


class LazyPosterior(GPyTorchPosterior):
    """Of m independent outputs at (..., q) points. Most callers want only the mean.

    It takes the (..., q, m) mean, and functions that give the variance, of that shape too, and
    the (..., m, q, q) covariance, or None if there is none.
    """

    def __init__(
        self, mean: Tensor, variance: Callable[[], Tensor], covariance: Callable[[], Any]
    ) -> None:
        self._mean, self._variance, self._covariance = mean, variance, covariance
        self._device, self._dtype, self._is_mt = mean.device, mean.dtype, mean.shape[-1] > 1

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance()

    @cached_property
    def distribution(self) -> Any:
        mean, covariance = self._mean.mT, self._covariance()
        if not self._is_mt:
            return MultivariateNormal(mean[..., 0, :], to_linear_operator(covariance[..., 0, :, :]))
        each = MultivariateNormal(mean, to_linear_operator(covariance))
        return MultitaskMultivariateNormal.from_batch_mvn(each, task_dim=-1)


class SurrogateModel(Model):
    """A BoTorch model of one output, unless it says otherwise, with no batch of its own."""

    num_outputs = 1
    batch_shape = torch.Size()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool = False,
        posterior_transform: Any = None,
    ) -> Any:
        """At (..., q, d) points, differentiable in them."""
        if output_indices is not None:
            raise NotImplementedError("Choose among the outputs with a posterior_transform.")
        posterior = self._posterior(X, observation_noise)
        return posterior_transform(posterior) if posterior_transform else posterior

    def _posterior(self, X: Tensor, noisy: bool) -> Any:
        raise NotImplementedError


@differentiable
def marginals(model: Model, x: Tensor) -> tuple[Tensor, Tensor]:
    """The (n,) mean and sd of a model of one output, at each of (n, d) points by itself."""

    def predict(x: Tensor) -> tuple[Tensor, Tensor]:
        posterior = model.posterior(x[:, None])
        return posterior.mean[:, 0, 0], posterior.variance[:, 0, 0].clamp_min(TINY).sqrt()

    return in_chunks(predict, WIDTH, x)


@differentiable
def covariance(model: Model, x: Tensor) -> Tensor | None:
    """(n, n) between (n, d) points, or None unless the model is one Gaussian process."""
    joint = covariance_of(model.posterior(x))
    return joint if joint is not None and joint.ndim == 2 else None


def covariance_of(posterior: Any) -> Tensor | None:
    """(..., q, q) of one Gaussian output. Ours is spared a distribution, which imports SymPy."""
    if isinstance(posterior, LazyPosterior) and not posterior._is_mt:
        joint = posterior._covariance()
        return joint if joint is None else joint[..., 0, :, :]
    normal: Any = getattr(posterior, "distribution", None)
    return normal.covariance_matrix if type(normal) is MultivariateNormal else None
