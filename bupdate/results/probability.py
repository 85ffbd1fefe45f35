"""The result of `failure_probability`."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from bupdate.core.errors import BupdateError
from bupdate.core.points import Array
from bupdate.results.saving import atomically
from bupdate.results.summary import Report

FORMAT = 1
_COST = [each.name for each in fields(Report) if each.name != "fits"]
_HISTORY = ["calls", "value", "cov"]


@dataclass(frozen=True, eq=False)
class FailureProbability:
    """P(g <= 0), given the data if the model has any."""

    value: float
    cov: float
    """The coefficient of variation, from both the surrogate and the sampling."""
    beta: float
    """The reliability index, -Phi^-1(value)."""
    calls: int
    rounds: int
    converged: bool
    upper_bound: bool
    """No failure was found, and `value` is only a bound on the probability."""
    method: str
    failures: int
    """Runs of the solver that failed."""
    seconds: float
    simulator_seconds: float
    messages: tuple[str, ...]
    history: pd.DataFrame = field(repr=False)
    """The `value` and its `cov`, after so many `calls`."""
    samples: dict[str, Array] = field(repr=False)
    """Of the failure region, by site, in the user's units."""
    surrogates: tuple[str, ...] = ()
    """What stood for the simulator in the default method. The last gave the answer."""

    @classmethod
    def _of(
        cls,
        value: float,
        cov: float,
        upper_bound: bool,
        report: Report,
        history: Sequence[tuple[int, float, float]],
        samples: dict[str, Array],
    ) -> FailureProbability:
        table, beta = pd.DataFrame(history, columns=_HISTORY), float(-ndtri(value))
        return cls(
            value,
            cov,
            beta,
            upper_bound=upper_bound,
            history=table,
            samples=samples,
            **{name: getattr(report, name) for name in _COST},
        )

    def __str__(self) -> str:
        head = (
            f"P(failure) = {self.value:.3g} +/- {self.cov:.1%}, reliability index {self.beta:.2f}"
        )
        if self.upper_bound:
            head = f"P(failure) < {self.value:.2g}, reliability index > {self.beta:.2f}"
        return f"{head}\n{Report(**{name: getattr(self, name) for name in _COST})}"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def save(self, path: str | os.PathLike[str]) -> None:
        """As netCDF."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        variables: dict[str, Any] = {
            f"history_{name}": ("step", self.history[name].to_numpy()) for name in _HISTORY
        }
        for i, values in enumerate(self.samples.values()):
            dims = ("sample", *(f"site_{i}_dim_{axis}" for axis in range(values.ndim - 1)))
            variables[f"site_{i}"] = (dims, values)
        attributes = {
            "bupdate_probability_format": FORMAT,
            "result": json.dumps(plain, default=lambda value: value.item()),
            "sites": json.dumps(list(self.samples)),
        }
        stored = xr.Dataset(variables, attrs=attributes)
        atomically(path, lambda draft: stored.to_netcdf(draft, engine="h5netcdf"))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> FailureProbability:
        """What `save` wrote."""
        try:
            stored = xr.load_dataset(path, engine="h5netcdf")
            found = stored.attrs["bupdate_probability_format"]
        except (OSError, KeyError, ValueError) as error:
            raise BupdateError(f"{path} is not a saved failure probability: {error}") from error
        if found > FORMAT:
            raise BupdateError(f"{path} has format {found}, newer than {FORMAT}. Upgrade bupdate.")
        plain = json.loads(stored.attrs["result"])
        sites = json.loads(stored.attrs["sites"])
        return cls(
            **plain | {name: tuple(plain.get(name, ())) for name in ("messages", "surrogates")},
            history=pd.DataFrame({name: stored[f"history_{name}"].values for name in _HISTORY}),
            samples={name: np.asarray(stored[f"site_{i}"]) for i, name in enumerate(sites)},
        )
