"""An emulator of the outputs, in the form that cross-validates best on the nearest runs."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.numerics import HUGE, TINY
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, tensor
from bupdate.surrogate.fitting import Training, shortlist
from bupdate.surrogate.kernels import KERNELS, Kernel, Trend, supports
from bupdate.surrogate.kriging import Kriging, Prediction
from bupdate.surrogate.posterior import Surrogate
from bupdate.surrogate.scaling import Columns, Inputs
from bupdate.surrogate.warping import fit_warped

FEW_INPUTS = 10
"""With more, runs are too few for a kernel to carry the fit, and the trend must."""
_FITTED_OUTPUTS = 40  # of a long history, this many decide the kernel for all
_WARPED_OUTPUTS = 400  # or this many, in a warped fit, which compresses them
_NEGLIGIBLE = 1e-3  # of the change in an output that the likelihood would notice
_FAR_SAY = 0.3  # in cross-validation, of a run in the farther half
_ERROR_HELD = 0.99  # by the leading rows of the error's factor


class Form(NamedTuple):
    inputs: int
    log_outputs: bool
    trend: Trend
    kernel: Kernel
    warped: bool = False


class ResponseSurrogate(Surrogate):
    """One kernel for all outputs. Its error at x is sd(x) z B, with z standard normal.

    As a BoTorch model, it goes from the simulator's inputs to its outputs as scaled.
    """

    def __init__(self, kriging: Kriging, inputs: Inputs, outputs: Columns, importance: Array):
        super().__init__()
        self.kriging, self.inputs, self.outputs = kriging, inputs, outputs
        self.num_outputs = kriging.num_outputs
        self.importance = importance
        """(m,) how strongly the likelihood depends on each standardised output."""
        self.tried: dict[Form, Array] = {}
        """The fitted parameters of every form, the best first."""

    def _posterior(self, X: Tensor, noisy: bool) -> Any:
        return self.kriging.posterior(self.inputs(X), observation_noise=noisy)

    @cached_property
    def factor(self) -> Array:
        """B, of shape (rank, m), with the rows that matter most to the likelihood first."""
        residuals, freedom = self.kriging.residuals, self.kriging.freedom
        weighted = residuals * self.importance
        directions = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1]
        # The covariance is itself estimated from a few runs, as a Student's t would say.
        return directions.T @ residuals / np.sqrt(max(freedom - 2, freedom / 3))

    @cached_property
    def rank(self) -> int:
        """How many rows of the factor hold nearly all of the error that matters."""
        return int(np.searchsorted(self._sizes.cumsum(), _ERROR_HELD * self._sizes.sum())) + 1

    @differentiable
    def mean(self, x: Tensor) -> Tensor:
        return self.outputs.inverse(self._predict(x).mean)

    @differentiable
    def sample(self, x: Tensor, z: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """The outputs at (n, k) inputs, with (n, r) errors z. A real run is `noisy`.

        Also the (n,) ignorance: roughly what an error of the usual size costs the log-likelihood.
        """
        prediction = self._predict(x)
        variance = prediction.variance + noisy * self.kriging.nugget
        errors = variance.sqrt()[:, None] * z
        standard = prediction.mean.addmm(errors, tensor(self.factor[: z.shape[1]]))
        return self.outputs.inverse(standard), variance * self._sizes.sum() / 2

    @differentiable
    def blur(self, x: Tensor) -> tuple[Tensor, int]:
        """(n,) the error's variance over the data's, if shared evenly among so many directions."""
        ways = max(int((self._sizes > 1e-6 * self._sizes[0]).sum()), 1)
        return self._predict(x).variance * self._sizes.sum() / ways, ways

    def shifted(self, x: Tensor, sds: float, rank: int) -> list[Tensor]:
        """The mean outputs, and those with each of the first errors `sds` up, then down."""
        prediction = self._predict(x)
        steps = [sign * sds * tensor(row) for row in self.factor[:rank] for sign in (1, -1)]
        mean, sd = prediction.mean, prediction.variance.sqrt()[:, None]
        return [self.outputs.inverse(y) for y in (mean, *(mean + sd * step for step in steps))]

    @differentiable
    def correlation(self, x: Tensor) -> Tensor:
        """(n, n) between its errors."""
        prediction = self._predict(x)
        sd = prediction.variance.sqrt()
        return (prediction.covariance / sd / sd[:, None]).clamp(-1, 1)

    def _predict(self, x: Tensor) -> Prediction:
        return Prediction(self.kriging, self.inputs(x))

    @cached_property
    def _sizes(self) -> Array:
        return ((self.factor * self.importance) ** 2).sum(axis=1)


def fit_response(
    x: Array,
    y: Array,
    frames: list[Inputs],
    focus: Array,
    sensitivity: Array,
    previous: ResponseSurrogate | None = None,
    logs: bool = True,
) -> ResponseSurrogate:
    """Fit several forms to inputs x (n, k) and outputs y (n, m), and keep the best.

    `focus` (f, m) holds responses that matter, and `sensitivity` (m,) how much a change of
    each output matters to the likelihood. Together they say which runs and outputs to favour.
    Without `logs`, outputs that have kept their sign so far may still change it.
    """
    distance = distance_from(focus, y, sensitivity) + TINY
    remoteness = (distance / np.quantile(distance, 0.75)).clip(max=2) ** 4
    say = np.where(distance <= np.median(distance), 1, _FAR_SAY)
    most = _WARPED_OUTPUTS if frames[0].dim > FEW_INPUTS else _FITTED_OUTPUTS
    fitted = _telling_outputs(sensitivity * y.std(axis=0), most)
    starts = previous.tried if previous else {}
    scored = []
    for form in shortlist(_forms(x, y[:, fitted], frames, logs), list(starts), len(x)):
        columns = Columns.of(y[:, fitted], form.log_outputs)
        scaled = frames[form.inputs](x), columns(y[:, fitted])
        log_slope = columns.log_slope(y[:, fitted])
        negligible = _NEGLIGIBLE * np.exp(log_slope) / (sensitivity[fitted] + 1 / HUGE)
        frame = frames[form.inputs]
        if form.warped:
            importance = sensitivity[fitted] / np.exp(log_slope.mean(axis=0))
            kriging, warp, parameters = fit_warped(*scaled, importance, distance, starts.get(form))
            frame = replace(frame, warp=warp)
        else:
            data = Training(*scaled, form.kernel, form.trend, remoteness)
            kriging = Kriging.fit(data, starts.get(form), negligible.min(axis=0))
            parameters = kriging.log_parameters
        densities = kriging.left_out_density(negligible) + log_slope
        score = np.nan_to_num(say @ densities.mean(axis=1), nan=-np.inf)
        scored.append((score, form, parameters, kriging, frame))
    scored.sort(key=lambda entry: -entry[0])
    _, form, _, best, frame = scored[0]
    outputs = Columns.of(y, form.log_outputs)
    surrogate = ResponseSurrogate(
        Kriging(replace(best.data, y=outputs(y)), best.log_parameters, best.features),
        frame,
        outputs,
        sensitivity * outputs.scale * np.where(outputs.sign, np.abs(focus).mean(axis=0), 1),
    )
    surrogate.tried = {form: parameters for _, form, parameters, *_ in scored}
    return surrogate


def distance_from(focus: Array, y: Array, sensitivity: Array) -> Array:
    """(n,) from each response to the nearest in `focus`."""
    return np.min([np.linalg.norm((y - centre) * sensitivity, axis=1) for centre in focus], axis=0)


def _telling_outputs(importance: Array, most: int) -> Array:
    """Outputs that the likelihood uses, spread by their importance if there are many."""
    used = np.flatnonzero(importance >= _NEGLIGIBLE * importance.max())
    if len(used) <= most:
        return used
    cumulative = np.cumsum(importance[used] + TINY)
    targets = (np.arange(most) + 0.5) / most * cumulative[-1]
    return used[np.unique(np.searchsorted(cumulative, targets))]


def _forms(x: Array, y: Array, frames: list[Inputs], logs: bool) -> list[Form]:
    logged = {False, logs and bool(Columns.of(y, True).sign.any())}
    if frames[0].dim > FEW_INPUTS and supports(frames[0](x), "linear", 2):
        return [Form(0, log_outputs, "linear", "matern", warped=True) for log_outputs in logged]
    polynomials: list[Trend] = ["linear", "quadratic"]
    forms = []
    for i, frame in enumerate(frames):
        trends: list[Trend] = [
            t for t in polynomials if supports(frame(x), t, 2 if t == "linear" else 5)
        ]
        parts = itertools.product([i], logged, ["constant", *trends], KERNELS)
        forms += list(itertools.starmap(Form, parts))
    return forms
