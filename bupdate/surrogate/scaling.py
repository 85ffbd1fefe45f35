"""Bringing a simulator's inputs and outputs to the scale on which a Gaussian process works."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import TINY, svd
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable, tensor
from bupdate.sampling.weights import whitening
from bupdate.surrogate.warping import Warp

_MOST_LOG = 300  # of an output, so that it stays finite
_MOST_SKEW = 3  # of an input that is left as it is: a long tail would squeeze the bulk together
_LEAST_QUARTILE_RANGE = 0.5  # in standard deviations; a normal's is 1.35
_RESOLVED = 1e-5  # of the largest spread of the inputs, in a direction that counts
_FARTHEST = 8  # in standard deviations of the prior, for a run from elsewhere to be of use


@dataclass(frozen=True)
class Columns:
    """Standardises each column, after taking the logarithm of those with a nonzero `sign`."""

    sign: Array
    centre: Array
    scale: Array
    """Zero for a constant column."""
    floor: Array | float = 0.0
    """Added before the logarithm, so that values too small to matter do not dominate."""

    @classmethod
    def of(cls, values: Array, logged: Array | bool, floor: Array | float = 0.0) -> Columns:
        """A column is logged only if it is asked for, varies and keeps its sign."""
        varies = np.ptp(values, axis=0) > 1e-13 * np.abs(values).max(axis=0)
        sign = (values.min(axis=0) > 0).astype(int) - (values.max(axis=0) < 0)
        sign, floor = sign * (logged & varies), floor + np.zeros(len(sign))
        warped = cls(sign, np.zeros(1), np.ones(1), floor)(values)
        return cls(sign, warped.mean(axis=0), warped.std(axis=0) * varies, floor)

    @differentiable
    def __call__(self, values: Tensor) -> Tensor:
        if self.sign.any():
            sign = tensor(self.sign)
            logs = (values * sign + torch.as_tensor(self.floor)).clamp_min(TINY).log()
            values = torch.where(sign != 0, logs, values)
        return (values - tensor(self.centre)) / tensor(np.where(self.scale > 0, self.scale, np.inf))

    @differentiable
    def inverse(self, standard: Tensor) -> Tensor:
        values = torch.addcmul(tensor(self.centre), standard, tensor(self.scale))
        if not self.sign.any():
            return values
        sign, sizes = tensor(self.sign), values.clamp(-_MOST_LOG, _MOST_LOG).exp_()
        unlogged = torch.addcmul(tensor(-self.sign * self.floor * 1.0), sign, sizes)
        return unlogged if self.sign.all() else torch.where(sign != 0, unlogged, values)

    def log_slope(self, values: Array) -> Array:
        """Of the standardised value by the raw one, for columns that vary."""
        size = np.where(self.sign, np.abs(values) + self.floor, 1) * self.scale
        return -np.log(np.where(size > 0, size, 1))


@dataclass(frozen=True)
class Unmixing:
    """From arguments that are linear in fewer parameters, as a stiffness matrix is, to those."""

    matrix: Array
    """(k + 1, r), with the offset last."""
    back: Array
    room: Array
    """(k,) for rounding, in arguments from elsewhere."""

    @classmethod
    def of(cls, x: Array, parameters: Array) -> Unmixing | None:
        """From prior draws of both."""
        standard, wanted = (Columns.of(own, False)(own) for own in (x, parameters))
        left, sizes, right = svd(standard)
        rank = int((sizes > _RESOLVED * sizes[0]).sum())
        slopes = left[:, :rank].T @ wanted
        exact = (np.abs(left[:, :rank] @ slopes - wanted).max(axis=0) < 1e-8) & wanted.any(axis=0)
        if not exact.sum() == rank < standard.any(axis=0).sum():
            return None
        found, scale = parameters[:, exact], np.where(standard.any(axis=0), x.std(axis=0), np.inf)
        spread = found.std(axis=0)
        matrix = right[:rank].T / sizes[:rank] @ slopes[:, exact] * spread / scale[:, None]
        matrix = np.vstack([matrix, found.mean(axis=0) - x.mean(axis=0) @ matrix])
        back = np.linalg.lstsq(np.c_[(found - matrix[-1]) / spread, np.ones(len(x))], x)[0]
        back[:-1] /= spread[:, None]
        return cls(matrix, back, 1e-3 * x.std(axis=0) + 1e-9 * np.abs(x).max(axis=0))

    @differentiable
    def __call__(self, x: Tensor) -> Tensor:
        return x @ tensor(self.matrix[:-1]) + tensor(self.matrix[-1])

    def explains(self, x: Array) -> Array:
        again = x @ self.matrix[:-1] @ self.back[:-1] + self.back[-1]
        return (np.abs(again - x) <= self.room).all(axis=1)


@dataclass(frozen=True)
class Inputs:
    """A simulator's varying arguments, as coordinates of a size near 1 under the prior."""

    columns: Columns
    wild: Array
    """Columns with tails like a Cauchy's, which are scaled by their quartiles and drawn in."""
    axes: Array
    """Drops what is constant or redundant: a stiffness matrix has more entries than parameters."""
    warp: Warp | None = None
    unmixing: Unmixing | None = None
    window: tuple[Array, Array] | None = None
    """A centre and a matrix that standardise them again, for a fit to a small part of the prior."""

    @classmethod
    def choices(cls, prior: Array, parameters: Array | None = None) -> list[Inputs]:
        """From (n, k) prior draws: with logs of the skewed columns, of all, and of none."""
        known = np.isfinite(prior).all(axis=1)
        prior = prior[known]
        if parameters is not None and (unmixing := Unmixing.of(prior, parameters[known])):
            return [replace(own, unmixing=unmixing) for own in cls.choices(unmixing(prior))]
        raw, logs = Columns.of(prior, False), Columns.of(prior, True)
        skews = [np.abs((columns(prior) ** 3).mean(axis=0)) for columns in (raw, logs)]
        options = [Columns.of(prior, skews[1] < skews[0] - 0.1), logs]
        if skews[0].max() < _MOST_SKEW:
            options.append(raw)
        distinct = {columns.sign.tobytes(): columns for columns in options}
        choices = [cls._on(columns, prior) for columns in distinct.values()]
        return [choice for choice in choices if choice.dim <= 2 * min(r.dim for r in choices)]

    @classmethod
    def _on(cls, columns: Columns, prior: Array) -> Inputs:
        low, middle, high = np.quantile(columns(prior), [0.25, 0.5, 0.75], axis=0)
        wild = (high > low) & (high - low < _LEAST_QUARTILE_RANGE)
        scale = columns.scale * np.where(wild, high - low, 1)
        columns = Columns(columns.sign, columns.centre + wild * middle * columns.scale, scale)
        return cls(columns, wild, _axes(cls(columns, wild, np.empty(0))._standardise(prior)))

    @classmethod
    def standard(cls, dim: int) -> Inputs:
        """For inputs that are standard normal already."""
        return cls(
            Columns(np.zeros(dim, int), np.zeros(dim), np.ones(dim)),
            np.zeros(dim, bool),
            np.eye(dim),
        )

    @property
    def dim(self) -> int:
        return self.axes.shape[1]

    def around(self, values: Array, whitened: bool = False) -> Inputs:
        """Return coordinates of a size near 1 among these inputs, and uncorrelated if asked."""
        x = self(values)
        matrix = whitening(x) if whitened else np.diag(1 / (x.std(axis=0) + 1e-12))
        return replace(self, window=(x.mean(axis=0), matrix))

    def chained(self, values: Array, jacobians: Array) -> Array:
        """From (n, m, k) Jacobians at some inputs to (n, m, r), by these coordinates."""
        if self.unmixing:
            values, jacobians = self.unmixing(values), jacobians @ self.unmixing.back[:-1].T
        columns = self.columns
        rates = np.where(columns.sign, values, 1) * columns.scale
        rates = rates * np.where(self.wild, np.hypot(1, columns(values)), 1)
        return (jacobians * rates[:, None]) @ np.linalg.pinv(self.axes).T

    def covers(self, values: Array) -> Array:
        """Whether inputs from elsewhere lie near the prior, and differ only along the axes."""
        if self.unmixing:
            plain = replace(self, unmixing=None)
            return self.unmixing.explains(values) & plain.covers(self.unmixing(values))
        standard, constant = self._standardise(values), self.columns.scale == 0
        aside = standard - standard @ self.axes @ np.linalg.pinv(self.axes)
        same = np.isclose(values[:, constant], self.columns.centre[constant], rtol=1e-9, atol=0)
        return (
            same.all(axis=1)
            & (np.abs(aside) < 1e-3).all(axis=1)
            & (np.abs(standard) < _FARTHEST).all(axis=1)
        )

    @differentiable
    def __call__(self, values: Tensor) -> Tensor:
        values = self.unmixing(values) if self.unmixing else values
        x = self._standardise(values) @ tensor(self.axes)
        x = (x - tensor(self.window[0])) @ tensor(self.window[1]) if self.window else x
        return self.warp(x) if self.warp else x

    @differentiable
    def _standardise(self, values: Tensor) -> Tensor:
        standard = self.columns(values).nan_to_num()
        if self.wild.any():
            standard = torch.where(torch.tensor(self.wild), standard.asinh(), standard)
        return standard.clamp(-1e3, 1e3)


def _axes(standard: Array) -> Array:
    """The columns that vary, or their principal axes if some follow from the others."""
    varies = np.flatnonzero(standard.any(axis=0))
    _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
    rank = int((sizes > _RESOLVED * sizes[0]).sum())
    if rank < len(varies):
        return directions[:rank].T * np.sqrt(len(standard)) / np.sqrt(sizes[:rank] * sizes[0])
    return (np.arange(standard.shape[1])[:, None] == varies).astype(float)
