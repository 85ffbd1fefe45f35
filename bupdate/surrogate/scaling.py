"""Bringing a simulator's inputs and outputs to the scale on which a Gaussian process works."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bupdate.points import Array


@dataclass(frozen=True)
class Columns:
    """Standardises each column, after taking the logarithm of those with a nonzero `sign`."""

    sign: Array
    centre: Array
    scale: Array
    """Zero for a constant column."""

    @classmethod
    def of(cls, values: Array, logged: Array | bool) -> Columns:
        """A column is logged only if it is asked for, varies and keeps its sign."""
        varies = np.ptp(values, axis=0) > 1e-13 * np.abs(values).max(axis=0)
        sign = (values.min(axis=0) > 0).astype(int) - (values.max(axis=0) < 0)
        sign = sign * (logged & varies)
        warped = cls(sign, np.zeros(1), np.ones(1))(values)
        return cls(sign, warped.mean(axis=0), warped.std(axis=0) * varies)

    def __call__(self, values: Array) -> Array:
        if self.sign.any():
            values = np.where(self.sign, np.log((values * self.sign).clip(1e-300)), values)
        return (values - self.centre) / np.where(self.scale > 0, self.scale, np.inf)

    def inverse(self, standard: Array) -> Array:
        values = standard * self.scale
        values += self.centre
        if self.sign.any():
            values = np.where(self.sign, self.sign * np.exp(values.clip(-300, 300)), values)
        return values

    def log_slope(self, values: Array) -> Array:
        """Of the standardised value by the raw one, for columns that vary."""
        size = np.where(self.sign, np.abs(values), 1) * self.scale
        return -np.log(np.where(size > 0, size, 1))


@dataclass(frozen=True)
class Inputs:
    """A simulator's varying arguments, as coordinates of a size near 1 under the prior."""

    columns: Columns
    wild: Array
    """Columns with tails like a Cauchy's, which are scaled by their quartiles and drawn in."""
    axes: Array
    """Drops what is constant or redundant: a stiffness matrix has more entries than parameters."""

    @classmethod
    def rivals(cls, prior: Array) -> list[Inputs]:
        """From (n, k) prior draws: with logs of the skewed columns, of all, and of none."""
        prior = prior[np.isfinite(prior).all(axis=1)]
        raw, logs = Columns.of(prior, False), Columns.of(prior, True)
        skews = [np.abs((columns(prior) ** 3).mean(axis=0)) for columns in (raw, logs)]
        options = [Columns.of(prior, skews[1] < skews[0] - 0.1), logs]
        if skews[0].max() < 3:  # a long tail would squeeze the bulk into a corner
            options.append(raw)
        distinct = {columns.sign.tobytes(): columns for columns in options}
        rivals = [cls._on(columns, prior) for columns in distinct.values()]
        return [rival for rival in rivals if rival.dim <= 2 * min(r.dim for r in rivals)]

    @classmethod
    def _on(cls, columns: Columns, prior: Array) -> Inputs:
        low, middle, high = np.quantile(columns(prior), [0.25, 0.5, 0.75], axis=0)
        wild = (high > low) & (high - low < 0.5)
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

    def covers(self, values: Array) -> Array:
        """Whether inputs from elsewhere lie near the prior, and differ only along the axes."""
        standard, constant = self._standardise(values), self.columns.scale == 0
        aside = standard - standard @ self.axes @ np.linalg.pinv(self.axes)
        same = np.isclose(values[:, constant], self.columns.centre[constant], rtol=1e-9, atol=0)
        return (
            same.all(axis=1)
            & (np.abs(aside) < 1e-3).all(axis=1)
            & (np.abs(standard) < 8).all(axis=1)
        )

    def __call__(self, values: Array) -> Array:
        return self._standardise(values) @ self.axes

    def _standardise(self, values: Array) -> Array:
        standard = np.nan_to_num(self.columns(values))
        standard[:, self.wild] = np.arcsinh(standard[:, self.wild])
        return standard.clip(-1e3, 1e3)


def _axes(standard: Array) -> Array:
    """The columns that vary, or their principal axes if some follow from the others."""
    varies = np.flatnonzero(standard.any(axis=0))
    _, sizes, directions = np.linalg.svd(standard, full_matrices=False)
    rank = int((sizes > 1e-5 * sizes[0]).sum())
    if rank < len(varies):
        return directions[:rank].T * np.sqrt(len(standard)) / np.sqrt(sizes[:rank] * sizes[0])
    return (np.arange(standard.shape[1])[:, None] == varies).astype(float)
