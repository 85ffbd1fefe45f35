"""Why a likelihood is zero at a point: by the model's own word, or for want of a number."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.points import Array
from bupdate.model.execution.replay import Plan, Query, Replay, replay
from bupdate.model.priors.densities import score, unwrap, violations


class Cause(IntEnum):
    """Where several hold, the last decides: a likelihood that is zero needs no other value."""

    NONE = 0
    RAISED = 1
    NOT_A_NUMBER = 2
    OUT_OF_RANGE = 3
    ZERO = 4
    RULED_OUT = 5
    """Before any simulator was called, so that none ran."""


@dataclass(frozen=True)
class Causes:
    """(n,) each, for some points."""

    cause: Array
    site: Array
    """Its name, or the error that was raised."""

    @classmethod
    def none(cls, size: int) -> "Causes":
        return cls(np.zeros(size, np.int8), np.empty(size, object))

    @property
    def undefined(self) -> Array:
        return np.isin(self.cause, (Cause.RAISED, Cause.NOT_A_NUMBER))

    def describe(self, row: int) -> str:
        site = self.site[row]
        return {
            Cause.RAISED: f"the model raised {site}",
            Cause.NOT_A_NUMBER: f"the log-likelihood of site {site!r} is NaN or +inf",
            Cause.OUT_OF_RANGE: f"the distribution of site {site!r} has a parameter out of its "
            "range, such as a negative scale or rate",
            Cause.ZERO: f"site {site!r} has zero likelihood",
        }[self.cause[row]]


def causes(plan: Plan, u: Array, outputs: Array, batched: bool) -> Causes:
    names = plan.observed
    query = Query(lambda played: map(played.cause, names), len(names), player=_Diagnosis)
    rows, errors = replay(plan, query, u, outputs, batched)
    cause = np.nan_to_num(rows).max(axis=1)
    site = np.array(names, object)[rows.argmax(axis=1)]
    for row, error in errors.items():
        site[row] = error.strip().splitlines()[-1]
        refused = "LinAlgError" in error or "ValueError: Expected" in error  # by torch's own checks
        cause[row] = Cause.ZERO if refused else Cause.RAISED
    return Causes(cause.astype(int), site)


class _Diagnosis(Replay):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._out_of_range: dict[str, Tensor] = {}

    def _score(self, site: dict[str, Any], value: Tensor) -> Tensor:
        terms = score(site["fn"], value, site["scale"], site["mask"], exact=True)
        broken = [v.where & (terms == -torch.inf) for v in violations(unwrap(site["fn"])[0])]
        if broken:
            self._out_of_range[site["name"]] = torch.stack(broken).any()
        return terms

    def cause(self, name: str) -> Tensor:
        terms = self.pointwise[name]
        unknown = (terms.isnan() | (terms == torch.inf)).any() * int(Cause.NOT_A_NUMBER)
        cause = torch.where((terms == -torch.inf).any(), int(Cause.ZERO), unknown)
        broken = self._out_of_range.get(name, torch.tensor(False))
        return torch.where(broken, int(Cause.OUT_OF_RANGE), cause)
