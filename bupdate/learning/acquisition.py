"""Acquisition functions: how much a run at each candidate would teach.

Each takes (b, 1, d) candidates and gives (b,) values, as BoTorch's do.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.models import ModelList
from botorch.models.model import Model
from scipy.special import ndtr
from torch import Tensor
from torch.special import log_ndtr

from bupdate.core.numerics import bounded, is_jump, safe_log
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, in_chunks, tensor
from bupdate.learning.emulator.emulation import Emulation
from bupdate.sampling.weights import log_normal
from bupdate.surrogate.likelihood import LikelihoodSurrogate
from bupdate.surrogate.posterior import WIDTH, LazyPosterior, Surrogate, covariance_of, marginals
from bupdate.surrogate.quadrature import Quadrature

BOUND_OVER_SD = 1.6
"""While errors are small, the integral of `upvc` is this many times the sd that it bounds."""
CONFIRMING_SHARE = 0.01
"""The weight of lying near the limit state, which decides only when no doubt is left."""
_CUT_COUNTS = 4  # times over, for a cut through the posterior moves its mean and spread too
_BOUNDARY_ROOM = 1.3  # on the classifier's sd, for a boundary less flat than it seems


@differentiable
def values_of(acquisition: AcquisitionFunction, x: Tensor) -> Tensor:
    """At each of (n, ..., d) points by itself."""
    with torch.no_grad():
        return in_chunks(lambda x: acquisition(x.unsqueeze(-2)), WIDTH, x)


@differentiable
def upvc(mean: Tensor, sd: Tensor | float) -> Tensor:
    """Upper-bound posterior variance contribution, of a limit state with this mean and sd.

    sqrt(Phi(-m/s) Phi(m/s)): equation 38 of Kitahara, Dang and Beer (2023), without the density,
    which candidates drawn from it already carry.
    """
    z = mean / sd
    return ((log_ndtr(z) + log_ndtr(-z)) / 2).exp()


def boundary_doubt(margin: Array) -> Array:
    """The error in log Z that a point stands for, if it may lie across a failure boundary."""
    return _CUT_COUNTS * ndtr(-np.abs(margin) / _BOUNDARY_ROOM)


def log_expected_improvement(surrogate: LikelihoodSurrogate) -> AcquisitionFunction:
    """Over the best log-likelihood seen, which is squashed to 0: equation 24 of the same paper."""
    return LogExpectedImprovement(surrogate, best_f=torch.zeros((), dtype=torch.float64))


class LimitState(Surrogate):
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


class LikelihoodSpread(AcquisitionFunction):
    """The root mean square change that emulators' errors make to log L, over so many `draws`.

    A real run is `noisy`: it also differs by the nugget.
    """

    def __init__(
        self, emulation: Emulation, rng: np.random.Generator, draws: int = 6, noisy: bool = False
    ) -> None:
        super().__init__(ModelList(*emulation.surrogates.values()))
        self.emulation, self.rng, self.draws, self.noisy = emulation, rng, draws, noisy

    def forward(self, X: Tensor) -> Tensor:
        u, emulation = X[:, 0], self.emulation
        drawn = emulation.drawn(u.repeat_interleave(self.draws, 0), self.rng, self.noisy)
        change = bounded(drawn).view(-1, self.draws) - bounded(emulation.log_likelihood(u))[:, None]
        # Under a likelihood with hard edges, an error can turn a point on or off.
        return torch.where(is_jump(change), 1, change).square().mean(dim=1).sqrt()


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
