"""An emulator of the outputs, in the form that cross-validates best on the nearest runs."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.numerics import HUGE, TINY
from bupdate.core.points import Array
from bupdate.core.tensors import tensor
from bupdate.surrogate.fitting import Training, shortlist
from bupdate.surrogate.kernels import KERNELS, Kernel, Trend, supports
from bupdate.surrogate.kriging import Conditional, Kriging
from bupdate.surrogate.paths import ErrorPaths
from bupdate.surrogate.protocol import Examples, Members
from bupdate.surrogate.scaling import Columns, Inputs
from bupdate.surrogate.warping import fit_warped

FEW_INPUTS = 10
"""With more, runs are too few for a kernel to carry the fit, and the trend must."""
_MOST_FORMS = 24  # that are fitted in one round, after the first
_MOST_RUNS = 400  # that one fit takes, unless it has many inputs
_FITTED_OUTPUTS = 40  # of a long history, this many decide the kernel for all
_WARPED_OUTPUTS = 400  # or this many, in a warped fit, which compresses them
_ERROR_RANK = 24  # directions of the outputs in which members differ
_NEGLIGIBLE = 1e-3  # of the change in an output that the likelihood would notice
_FAR_WEIGHT = 0.3  # in cross-validation, of a run in the farther half


class Form(NamedTuple):
    inputs: int
    log_outputs: bool
    trend: Trend
    kernel: Kernel
    warped: bool = False


class ResponseSurrogate:
    """One kernel for all outputs. Its error at x is e(x) B, for independent functions e."""

    def __init__(
        self,
        kriging: Kriging,
        inputs: Callable[[Tensor], Tensor],
        outputs: Columns,
        importance: Array,
        near: Array,
        by_near_runs: bool = False,
    ):
        """The answer depends on each standardised output as strongly as its `importance`, and
        most on the runs that are `near`. The size of the error can be set `by_near_runs` alone."""
        self.kriging, self.inputs, self.outputs, self._near = kriging, inputs, outputs, near
        residuals, freedom = kriging.residuals, kriging.freedom
        precision = kriging.factors.precision().diagonal().clip(TINY)
        if by_near_runs:
            residuals, freedom = (kriging.weights / np.sqrt(precision)[:, None])[near], near.sum()
        weighted = residuals * importance
        directions = np.linalg.eigh(weighted @ weighted.T)[1][:, ::-1]
        # The covariance is itself estimated from a few runs, as a Student's t would say.
        factor = directions.T @ residuals / np.sqrt(max(freedom - 2, freedom / 3))
        if len(factor) > factor.shape[1]:
            factor = np.linalg.qr(factor, mode="r") if factor.shape[1] <= _ERROR_RANK else factor
        self.factor = factor[:_ERROR_RANK]
        """B, without the rows that matter least."""
        self.width = 2 * len(precision)
        self.left_out = np.linalg.norm(kriging.weights * importance, axis=1) / precision
        """(n,) by how much it would miss each run without it, in sds of the noise."""
        self.tried: dict[Form, Array] = {}
        """The fitted parameters of every form, the best first."""

    def at(self, x: Tensor) -> Conditional:
        """Return the Gaussian process at (..., d) inputs, on the scale of standardised outputs."""
        return Conditional(self.kriging, self.inputs(x))

    def mean(self, x: Tensor) -> Tensor:
        return self.outputs.inverse(self.at(x).mean)

    def members(self, scales: Array, rng: np.random.Generator) -> Members:
        paths = ErrorPaths(self.kriging, self._near, (len(scales), len(self.factor)), rng)
        factor, sizes = tensor(self.factor), tensor(scales[:, None, None])

        def outputs(x: Tensor) -> Tensor:
            at = self.at(x)
            return self.outputs.inverse(((sizes * paths(at)) @ factor).add_(at.mean))

        return outputs


def fit_response(
    examples: Examples, previous: ResponseSurrogate | None, rough: bool = True
) -> ResponseSurrogate:
    """Fit several forms, and keep the best. A `rough` kernel among them suits corners."""
    kernels: Sequence[Kernel] = (*KERNELS, "rough matern") if rough else KERNELS
    examples = affordable(examples)
    (x, y, frames, focus, sensitivity, logs), distance = examples[:6], examples.distance + TINY
    remoteness = (distance / np.quantile(distance, 0.75)).clip(max=2) ** 4
    weights = np.where(distance <= np.median(distance), 1, _FAR_WEIGHT)
    most = _WARPED_OUTPUTS if frames[0].dim > FEW_INPUTS else _FITTED_OUTPUTS
    fitted = _telling_outputs(sensitivity * y.std(axis=0), most)
    lost = (sensitivity > 0) & (np.abs(y).min(axis=0) * sensitivity < _NEGLIGIBLE)
    floor = np.where(
        lost, 1 / (sensitivity + 1 / HUGE), 0
    )  # for an output that sinks into the noise
    starts = previous.tried if previous else {}
    scored = []
    for form in shortlist(
        _forms(x, y[:, fitted], frames, logs, kernels),
        list(starts),
        len(x),
        _MOST_FORMS if rough else None,
    ):
        columns = Columns.of(y[:, fitted], form.log_outputs, floor[fitted])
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
        score = np.nan_to_num(weights @ densities.mean(axis=1), nan=-np.inf)
        scored.append((score, form, parameters, kriging, frame))
    scored.sort(key=lambda entry: -entry[0])
    _, form, _, best, frame = scored[0]
    outputs = Columns.of(y, form.log_outputs, floor)
    surrogate = ResponseSurrogate(
        Kriging(replace(best.data, y=outputs(y)), best.log_parameters, best.features),
        frame,
        outputs,
        sensitivity * outputs.scale * np.where(outputs.sign, np.abs(focus).mean(axis=0) + floor, 1),
        distance <= np.median(distance),
    )
    surrogate.tried = {form: parameters for _, form, parameters, *_ in scored}
    return surrogate


def affordable(examples: Examples) -> Examples:
    """Return as many of the runs as one fit can take."""
    return examples.thinned(max(_MOST_RUNS, 10 * examples.frames[0].dim))


def _telling_outputs(importance: Array, most: int) -> Array:
    """Outputs that the likelihood uses, spread by their importance if there are many."""
    used = np.flatnonzero(importance >= _NEGLIGIBLE * importance.max())
    if len(used) <= most:
        return used
    cumulative = np.cumsum(importance[used] + TINY)
    targets = (np.arange(most) + 0.5) / most * cumulative[-1]
    return used[np.unique(np.searchsorted(cumulative, targets))]


def _forms(
    x: Array, y: Array, frames: list[Inputs], logs: bool, kernels: Sequence[Kernel]
) -> list[Form]:
    logged = {False, logs and bool(Columns.of(y, True).sign.any())}
    if frames[0].dim > FEW_INPUTS and supports(frames[0](x), "linear", 2):
        return [Form(0, log_outputs, "linear", "matern", warped=True) for log_outputs in logged]
    polynomials: list[Trend] = ["linear", "quadratic"]
    forms = []
    for i, frame in enumerate(frames):
        trends: list[Trend] = [
            t for t in polynomials if supports(frame(x), t, 2 if t == "linear" else 5)
        ]
        parts = itertools.product([i], logged, ["constant", *trends], kernels)
        forms += list(itertools.starmap(Form, parts))
    return forms
