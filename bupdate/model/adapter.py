"""`BUSProblem`: a Pyro model as a reliability problem (Straub and Papaioannou 2015)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy.special import log_ndtr

from bupdate.core.errors import SettingError
from bupdate.core.outputs import Output
from bupdate.core.points import Array, Points
from bupdate.model.execution.binding import Bound, bind
from bupdate.model.execution.causes import Cause
from bupdate.model.inspection.discovery import Host, discover
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.model.unmarked import Unmarked
from bupdate.simulators.mark import Call
from bupdate.simulators.outcome import Outcome, outcomes

_LEAST_BULK = 16  # points, for which it pays to spend a run on checking that they can be batched


def make_problem(
    model: Bound, host: Host, limit_state: str | None = None, at: Array | None = None
) -> Problem:
    found = discover(model, host, limit_state, at)
    return Marked(found, limit_state) if found.calls else Unmarked(found)


def provisional(found: Inspection) -> Marked | None:
    """It has the true priors and calls, and no likelihood."""
    with suppress(Exception):
        return Marked(found)
    return None


class BUSProblem:
    """A model in standard normal space, for a reliability code of your own.

    Every method is batched over the first axis. It returns tensors when given a tensor, and
    NumPy arrays otherwise. Runs are made in this process. One that fails has zero likelihood, with
    a warning.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._host = _InProcess()

    @classmethod
    def from_model(
        cls, model: Callable[..., Any], *args: Any, model_kwargs: dict[str, Any] | None = None
    ) -> BUSProblem:
        """Inspect `model(*args, **model_kwargs)`, which costs one run."""
        return cls(make_problem(bind(model, args, model_kwargs), _InProcess()))

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates, without the auxiliary one."""
        return self._problem.dim

    def to_physical(self, u: Any) -> dict[str, Any]:
        """(n, dim) coordinates to each latent site's values, in the user's units."""
        problem, rows = self._problem, self._rows(u, self.dim)
        if isinstance(problem, Unmarked) and problem.unsure_of_priors:
            self.log_likelihood(np.random.default_rng(0).standard_normal((3, self.dim)))
        sites = problem.plan.physical.split(problem.to_physical(rows))
        return {name: _like(u, values) for name, values in sites.items()}

    def log_likelihood(self, u: Any) -> Any:
        """(n, dim) coordinates to (n,) log-likelihoods, for one run each."""
        return _like(u, self._evaluate(self._rows(u, self.dim)))

    def limit_state(self, u_augmented: Any, log_c: float) -> Any:
        """g = log Phi(u_0) - log c - log L(u_1, ...), for (n, 1 + dim) coordinates.

        If c L <= 1 everywhere, the points with g <= 0 follow the posterior, and the evidence
        is their probability divided by c.
        """
        rows = self._rows(u_augmented, 1 + self.dim)
        g = log_ndtr(rows[:, 0]) - float(log_c) - self._evaluate(rows[:, 1:])
        return _like(u_augmented, g)

    def _evaluate(self, u: Array) -> Array:
        points = self._problem.evaluate(u, self._host, bulk=len(u) > _LEAST_BULK)
        found = self._problem.causes(points)
        for row in np.flatnonzero(found.cause == Cause.NOT_A_NUMBER)[:1]:
            warnings.warn(
                f"At some points {found.describe(row)}, and counts as -inf.", stacklevel=3
            )
        return points.log_likelihood

    @staticmethod
    def _rows(u: Any, width: int) -> Array:
        rows = np.array(u.detach().numpy() if isinstance(u, torch.Tensor) else u, np.float64)
        if rows.ndim not in (1, 2) or rows.shape[-1] != width:
            raise SettingError(f"Expected points of shape (n, {width}), not {rows.shape}.")
        return rows.reshape(-1, width)


def _like(u: Any, values: Array) -> Any:
    """`values` in the array library of `u`, and for one point if `u` is one."""
    values = values[0] if np.ndim(u) == 1 else values
    return torch.tensor(values) if isinstance(u, torch.Tensor) else values


class _InProcess:
    """Runs the expensive code outside any analysis."""

    first_failure: str | None = None
    left = math.inf

    def try_once(self, calls: Sequence[Call]) -> list[Output | None]:
        found = self._outcomes(calls)
        for outcome in found:
            self.first_failure = self.first_failure or outcome.failure
            self.executed(outcome.seconds, outcome.failure if outcome.given is None else None)
        return [outcome.given for outcome in found]

    def simulate(self, calls: Sequence[Call]) -> list[Output | None]:
        found = self._outcomes(calls)
        for outcome in found:
            self.executed(outcome.seconds, outcome.failure)
        return [outcome.output for outcome in found]

    def _outcomes(self, calls: Sequence[Call]) -> list[Outcome]:
        together = all(c.simulator.vectorized and c.nesting is calls[0].nesting for c in calls)
        return outcomes(calls) if calls and together else [outcomes([call])[0] for call in calls]

    def execute(self, problem: Unmarked, u: Array, batched: bool) -> Points:
        rows, failures = problem.execute(u, False, batched)
        for cause in failures.values():
            self.executed(0, cause)
        return problem.points(u, rows, np.isin(np.arange(len(u)), list(failures)))

    def executed(self, seconds: float, failure: str | None) -> None:
        if failure:
            self.first_failure = self.first_failure or failure
            cause = failure.strip().splitlines()[-1]
            warnings.warn(f"A run failed, and counts as zero likelihood: {cause}", stacklevel=1)
