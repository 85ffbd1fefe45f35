"""An emulator of a simulator's outputs, chosen among rivals by how it predicts the nearest runs."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bupdate.points import Array
from bupdate.surrogate.kriging import Kernel, Kriging, Trend, shortlist, supports
from bupdate.surrogate.scaling import Columns, Inputs

_FITTED_OUTPUTS = 40  # of a long history, this many decide the kernel for all
_NEGLIGIBLE = 1e-3  # of the change in an output that the likelihood would notice


class Recipe(NamedTuple):
    inputs: int
    log_outputs: bool
    trend: Trend
    kernel: Kernel


@dataclass(frozen=True)
class ResponseSurrogate:
    """One kernel for all outputs. Its error at x is sd(x) z B, with z standard normal."""

    kriging: Kriging
    inputs: Inputs
    outputs: Columns
    importance: Array
    """(m,) how strongly the likelihood depends on each standardised output."""
    rivals: dict[Recipe, Array] = field(default_factory=dict)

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
        return int(np.searchsorted(self._sizes.cumsum(), 0.99 * self._sizes.sum())) + 1

    def mean(self, x: Array) -> Array:
        return self.outputs.inverse(self.kriging.mean(self.inputs(x)))

    def sample(self, x: Array, z: Array, noisy: bool = False) -> tuple[Array, Array]:
        """The outputs at (n, k) inputs, with (n, r) errors z. A real run is `noisy`.

        Also the (n,) ignorance: roughly what an error of the usual size costs the log-likelihood.
        """
        prediction = self.kriging.predict(self.inputs(x))
        sd = np.sqrt(prediction.sd**2 + noisy * self.kriging.nugget)
        standard = (sd[:, None] * z) @ self.factor[: z.shape[1]]
        standard += prediction.mean
        return self.outputs.inverse(standard), sd**2 * self._sizes.sum() / 2

    def blur(self, x: Array) -> tuple[Array, int]:
        """(n,) the error's variance over the data's, if shared evenly among so many directions."""
        ways = max(int((self._sizes > 1e-6 * self._sizes[0]).sum()), 1)
        return self.kriging.predict(self.inputs(x)).sd ** 2 * self._sizes.sum() / ways, ways

    def shifted(self, x: Array, sds: float, rank: int) -> tuple[Array, list[Array]]:
        """The mean outputs, and those with each of the first errors `sds` up, then down."""
        prediction = self.kriging.predict(self.inputs(x))
        steps = [sign * sds * row for row in self.factor[:rank] for sign in (1, -1)]
        moved = [self.outputs.inverse(prediction.mean + prediction.sd[:, None] * s) for s in steps]
        return self.outputs.inverse(prediction.mean), moved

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
    """Fit rival recipes to inputs x (n, k) and outputs y (n, m), and keep the best.

    `focus` (f, m) holds responses that matter, and `sensitivity` (m,) how much a change of
    each output matters to the likelihood. Together they say which runs and outputs to favour.
    Without `logs`, outputs that have kept their sign so far may still change it.
    """
    distance = distance_from(focus, y, sensitivity) + 1e-300
    remoteness = (distance / np.quantile(distance, 0.75)).clip(max=2) ** 4
    say = np.where(distance <= np.median(distance), 1, 0.3)
    fitted = _telling_outputs(sensitivity * y.std(axis=0))
    starts = previous.rivals if previous else {}
    scored = []
    for recipe in shortlist(_recipes(x, y[:, fitted], frames, logs), list(starts), len(x)):
        columns = Columns.of(y[:, fitted], recipe.log_outputs)
        arguments = frames[recipe.inputs](x), columns(y[:, fitted]), recipe.kernel, recipe.trend
        log_slope = columns.log_slope(y[:, fitted])
        negligible = _NEGLIGIBLE * np.exp(log_slope) / (sensitivity[fitted] + 1e-100)
        kriging = Kriging.fit(*arguments, remoteness, starts.get(recipe), negligible.min(axis=0))
        densities = kriging.left_out_density(negligible) + log_slope
        scored.append((np.nan_to_num(say @ densities.mean(axis=1), nan=-np.inf), recipe, kriging))
    scored.sort(key=lambda entry: -entry[0])
    _, recipe, best = scored[0]
    outputs = Columns.of(y, recipe.log_outputs)
    return ResponseSurrogate(
        Kriging(best.x, outputs(y), recipe.kernel, recipe.trend, remoteness, best.parameters),
        frames[recipe.inputs],
        outputs,
        sensitivity * outputs.scale * np.where(outputs.sign, np.abs(focus).mean(axis=0), 1),
        {recipe: kriging.parameters for _, recipe, kriging in scored},
    )


def distance_from(focus: Array, y: Array, sensitivity: Array) -> Array:
    """(n,) from each response to the nearest in `focus`."""
    return np.min([np.linalg.norm((y - centre) * sensitivity, axis=1) for centre in focus], axis=0)


def _telling_outputs(importance: Array) -> Array:
    """Outputs that the likelihood uses, spread by their importance if there are many."""
    used = np.flatnonzero(importance >= 1e-3 * importance.max())
    if len(used) <= _FITTED_OUTPUTS:
        return used
    cumulative = np.cumsum(importance[used] + 1e-300)
    targets = (np.arange(_FITTED_OUTPUTS) + 0.5) / _FITTED_OUTPUTS * cumulative[-1]
    return used[np.unique(np.searchsorted(cumulative, targets))]


def _recipes(x: Array, y: Array, frames: list[Inputs], logs: bool) -> list[Recipe]:
    logged = {False, logs and bool(Columns.of(y, True).sign.any())}
    polynomials: list[Trend] = ["linear", "quadratic"]
    kernels: list[Kernel] = ["gaussian", "matern"]
    recipes = []
    for i, frame in enumerate(frames):
        trends: list[Trend] = [
            t for t in polynomials if supports(frame(x), t, 2 if t == "linear" else 5)
        ]
        parts = itertools.product([i], logged, ["constant", *trends], kernels)
        recipes += list(itertools.starmap(Recipe, parts))
    return recipes
