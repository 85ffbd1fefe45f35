"""The acquisition functions of the methods that learn the likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.models.model import Model
from scipy.special import ndtr
from torch import Tensor
from torch.special import log_ndtr

from bupdate.core.numerics import safe_log
from bupdate.core.points import Array
from bupdate.core.tensors import array, tensor
from bupdate.learning.acquisition import BOUND_OVER_SD, CONFIRMING_SHARE, boundary_doubt, upvc
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.likelihood import LikelihoodSurrogate
from bupdate.surrogate.posterior import LazyPosterior, SurrogateModel, covariance_of, marginals
from bupdate.surrogate.quadrature import Quadrature


def log_expected_improvement(surrogate: LikelihoodSurrogate) -> AcquisitionFunction:
    """Over the best log-likelihood seen, which is squashed to 0: equation 24 of Kitahara,
    Dang and Beer (2023)."""
    return LogExpectedImprovement(surrogate, best_f=torch.zeros((), dtype=torch.float64))


class BUSLimitState(SurrogateModel):
    """BUS's g = log Phi(u_0) - log c - log L, squashed as log L is, over (u_0, u)."""

    def __init__(self, surrogate: LikelihoodSurrogate, log_c: float) -> None:
        super().__init__()
        self.surrogate, self.log_c = surrogate, log_c

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        return self.surrogate.transform_inputs(X[..., 1:])

    def _posterior(self, X: Tensor, noisy: bool) -> LazyPosterior:
        known = self.surrogate.squash(log_ndtr(X[..., :1]) - self.log_c)
        learnt = self.surrogate.posterior(X[..., 1:], observation_noise=noisy)

        def covariance() -> Tensor | None:
            joint = covariance_of(learnt)
            return joint if joint is None else joint.unsqueeze(-3)

        return LazyPosterior(known - learnt.mean, lambda: learnt.variance, covariance)


class VarianceContribution(AcquisitionFunction):
    """`upvc` of a model of a limit state, where the solver works with probability Phi(`margin`).

    With a `least_sd`, points that near the limit state keep a little weight however sure it is.
    """

    def __init__(self, model: Model, margin: Callable[[Array], Array], least_sd: float = 0) -> None:
        super().__init__(model)
        self.margin, self.least_sd = margin, least_sd

    def forward(self, X: Tensor) -> Tensor:
        (g, sd), margin = marginals(self.model, X[:, 0]), self.margin(array(X[:, 0]))
        across = BOUND_OVER_SD * torch.special.ndtr(-g / sd) * tensor(boundary_doubt(margin))
        doubt = upvc(g, sd) * tensor(ndtr(margin)) + across
        return doubt + CONFIRMING_SHARE * upvc(g, sd + self.least_sd) if self.least_sd else doubt


class QuadratureVariance(AcquisitionFunction):
    """Equation 22 of Wei, Kitahara, Faes and Beer (2025): the log of a `variance` at each point,
    the log prior and the likelihood, with the weights alpha, beta and gamma."""

    _log = True

    def __init__(
        self, rule: Quadrature, variance: Callable[[Quadrature, Array], Array], *weights: float
    ) -> None:
        super().__init__(rule.kriging)
        self.rule, self.variance, self.weights = rule, variance, np.array(weights)

    def forward(self, X: Tensor) -> Tensor:
        u, rule = array(X[:, 0]), self.rule
        terms = safe_log(np.abs(self.variance(rule, u))), log_normal(u), rule.likelihood(u)
        return tensor(self.weights @ terms)
