"""A surrogate of the log-likelihood, in the form that cross-validates best on the best runs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, in_chunks, tensor
from bupdate.surrogate.fitting import Training, shortlist
from bupdate.surrogate.kernels import KERNELS, Kernel, Trend, supports
from bupdate.surrogate.kriging import Kriging
from bupdate.surrogate.posterior import WIDTH, SurrogateModel, marginals

_POWERS = (1, 0.5, 0)
_FAR_WEIGHT = 0.2  # in cross-validation, of a run far below the posterior
_MOST_LOG_DEPTH = 60  # so that an exponential stays finite


def relevant_depth(dim: int) -> float:
    """How far below its peak the log-likelihood reaches on nearly all of a posterior."""
    return 2 + dim / 2 + 2 * np.sqrt(dim)


@dataclass(frozen=True)
class Squash:
    """Compresses log-likelihoods far below the `top`, by a Box-Cox transform of their depth.

    A `power` of 1 changes nothing; 1/2 turns a parabola into a cone; 0 takes logarithms.
    """

    top: float
    knee: float
    power: float

    @differentiable
    def __call__(self, log_likelihood: Tensor) -> Tensor:
        depth = (self.top - log_likelihood) / self.knee
        grown = depth.clamp_min(0).log1p()
        squashed = (self.power * grown).expm1() / self.power if self.power else grown
        return -self.knee * torch.where(depth > 0, squashed, depth)

    @differentiable
    def inverse(self, value: Tensor) -> Tensor:
        squashed = -value / self.knee
        below = squashed.clamp_min(0)
        grown = (self.power * below).log1p() / self.power if self.power else below
        depth = grown.clamp_max(_MOST_LOG_DEPTH).expm1()
        return self.top - self.knee * torch.where(squashed > 0, depth, squashed)

    def log_slope(self, log_likelihood: Array) -> Array:
        return (self.power - 1) * np.log1p(np.maximum(self.top - log_likelihood, 0) / self.knee)


@dataclass(frozen=True)
class Frame:
    """The inputs of the Gaussian process, as a function of standard normal coordinates."""

    flat: Array
    """Coordinates that are taken back to their uniform prior, which undoes the stretched tails."""
    centre: Array
    axes: Array

    @classmethod
    def plain(cls, flat: Array) -> Frame:
        return cls(flat, np.zeros(len(flat)), np.eye(len(flat)))

    @classmethod
    def unit_cube(cls, u: Array) -> Frame:
        """Around these points, as BoTorch's default priors expect."""
        low, high = u.min(axis=0) - 0.01, u.max(axis=0) + 0.01
        return cls(np.zeros(len(low), bool), low, np.diag(1 / (high - low)))

    @differentiable
    def __call__(self, u: Tensor) -> Tensor:
        if self.flat.any():
            u = torch.where(torch.tensor(self.flat), 3**0.5 * torch.erf(u / 2**0.5), u)
        return (u - tensor(self.centre)) @ tensor(self.axes)

    def whitened(self, best: Array) -> Frame:
        """Turned and scaled so that these runs are uncorrelated, with unit variance."""
        x = Frame.plain(self.flat)(best)
        offsets = x - x.mean(axis=0)
        variances, directions = np.linalg.eigh(offsets.T @ offsets / len(x))
        sds = np.sqrt(variances.clip(1e-8 * variances.max() + 1e-20))
        return Frame(self.flat, x.mean(axis=0), directions / sds)


class Form(NamedTuple):
    power: float
    trend: Trend
    kernel: Kernel
    flat: bool
    whitened: bool


class LikelihoodSurrogate(SurrogateModel):
    """A BoTorch model of the squashed log-likelihood, over standard normal coordinates."""

    def __init__(self, model: Model, squash: Squash, frame: Frame) -> None:
        super().__init__()
        self.model, self.squash, self.frame = model, squash, frame
        self.tried: dict[Form, Array] = {}
        """The fitted parameters of every form, the best first."""

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        return self.frame(X)

    def _posterior(self, X: Tensor, noisy: bool) -> Any:
        with torch.set_grad_enabled(X.requires_grad):  # not for a user's model's parameters
            return self.model.posterior(self.frame(X), observation_noise=noisy)

    @differentiable
    def median(self, u: Tensor) -> Tensor:
        mean = in_chunks(lambda u: self.posterior(u[:, None]).mean[:, 0, 0], WIDTH, u)
        return self.squash.inverse(mean)

    @differentiable
    def quantile(self, u: Tensor, sds: float) -> Tensor:
        mean, sd = marginals(self, u)
        return self.squash.inverse(mean + sds * sd)

    def spread(self, u: Array) -> Array:
        """The sd of the log-likelihood itself."""
        mean, sd = marginals(self, u)
        return (self.squash.inverse(mean + sd) - self.squash.inverse(mean - sd)) / 2


def fit_likelihood(
    u: Array, log_likelihood: Array, uniform: Array, previous: LikelihoodSurrogate | None = None
) -> LikelihoodSurrogate:
    """Fit several forms to finite log-likelihoods, and keep the one that predicts best."""
    dim, top = u.shape[1], log_likelihood.max()
    knee = relevant_depth(dim)
    # The runs that matter: those on the posterior, and at least the better half.
    weights = np.where(
        log_likelihood >= min(top - 2 * knee, np.median(log_likelihood)), 1, _FAR_WEIGHT
    )
    best = u[np.argsort(-log_likelihood)[: max(len(u) // 3, 2 * dim + 2)]]
    starts = previous.tried if previous else {}
    scored = []
    for form in shortlist(_forms(u, bool(uniform.any())), list(starts), len(u)):
        squash, frame = Squash(top, knee, form.power), Frame.plain(uniform & form.flat)
        frame = frame.whitened(best) if form.whitened else frame
        x, y = frame(u), squash(log_likelihood)
        if form.trend != "constant" and not supports(x, form.trend):
            continue
        beyond = np.maximum(-y - knee, 0)
        remoteness = (beyond / max(beyond.max(), knee)) ** 2
        data = Training(x, y[:, None], form.kernel, form.trend, remoteness)
        kriging = Kriging.fit(data, starts.get(form))
        densities = kriging.left_out_density()[:, 0] + squash.log_slope(log_likelihood)
        scored.append(
            (np.nan_to_num(densities @ weights, nan=-np.inf), form, kriging, squash, frame)
        )
    scored.sort(key=lambda entry: -entry[0])
    surrogate = LikelihoodSurrogate(*scored[0][2:])
    surrogate.tried = {form: kriging.log_parameters for _, form, kriging, *_ in scored}
    return surrogate


def _forms(u: Array, any_uniform: bool) -> list[Form]:
    size, dim = u.shape
    curved: list[Trend] = ["quadratic", "squares"]
    trends: list[Trend] = ["constant", *[t for t in curved if supports(u, t)][: 1 + (dim > 3)]]
    whitened = {False, dim > 1 and size > 3 * dim + 4}
    parts = itertools.product(_POWERS, trends, KERNELS, {False, any_uniform}, whitened)
    return [f for f in itertools.starmap(Form, parts) if not (f.whitened and f.trend == "squares")]
