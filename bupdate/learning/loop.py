"""The one active-learning loop. A surrogate method is a choice of its steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from bupdate.core import checks
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.validation import Validation
from bupdate.model.problem import Problem
from bupdate.runs.source import Table
from bupdate.sampling.pooling import Pooled
from bupdate.task import Settings, Task

PLAUSIBLE = 3.0
"""Standard deviations of a surrogate, within which nothing is ruled out."""
MOST_ERROR = 10.0
"""In a logarithm. A larger error says no more than this one: the answer is unknown."""
_MOST_EXCESS, _SLOWNESS = 8, 0.7  # runs grow as this power of the error over the tolerance
_MOST_POINTS, _MOST_VALUES = 2500, 100_000_000  # of a default budget, and of all their outputs


@dataclass(frozen=True, kw_only=True)
class LearningSettings(Settings):
    """The settings that every surrogate method has."""

    batch_size: int | None = None
    initial: int | None = None
    tolerance: float = 0.1

    def __post_init__(self) -> None:
        checks.whole("batch_size", self.batch_size, optional=True)
        checks.whole("initial", self.initial, 3, optional=True)
        checks.between("tolerance", self.tolerance, 0, 1)

    def _points_allowed(self, problem: Problem) -> int:
        return min(100 + 30 * problem.dim, 600)


def finishing_budget(problem: Problem) -> int:
    """The points allowed to a method that can finish on real runs."""
    return int(np.clip(_MOST_VALUES // max(problem.plan.outputs.size, 1), 200, _MOST_POINTS))


def allowance(inputs: int) -> int:
    """The points in which a Gaussian process should come near the answer."""
    return 40 + min(2 * inputs**2, 12 * inputs)


def coverage_note(inputs: int, unseen: str = "another mode") -> tuple[str, ...]:
    note = (
        f"With {inputs:,} inputs the runs cannot cover the prior, so {unseen} is not ruled out. "
        "If you suspect one, solve again with the priors centred on it."
    )
    return (note,) * is_vast(inputs)


def is_vast(inputs: int) -> bool:
    """Those points cannot cover the prior, so the posterior must be closed in on."""
    return 2**inputs > allowance(inputs)


def has_stalled(task: Task, inputs: int) -> Callable[[Estimate], bool]:
    """Whether a Gaussian process has had its chance. It gets longer if it has come near the answer,
    and longer still in a vast prior, which networks cannot cover either."""
    near, longer = False, 80 + 20 * inputs

    def stalled(located: Estimate) -> bool:
        nonlocal near
        near = (near or located.error < 1) and not located.obstacle
        most = 2 * longer if is_vast(inputs) else longer if near else allowance(inputs)
        return len(task.runs.table.points) >= most

    return stalled


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """What a surrogate makes of the answer. Each method adds its candidates for the next runs."""

    log: float
    """Of the evidence, or of the probability."""
    error: float
    """The surrogate's, in that logarithm."""
    settled: bool = False
    """The stopping rule is met."""
    abandoned: bool = False
    """More runs would not meet it."""
    hint: Array | None = None
    """Points that show where the posterior may lie."""
    draws: Pooled | None = None
    """The final draws, if the stopping rule has examined them."""
    obstacle: str = ""
    """What holds the answer back, if that is more than the surrogate's error."""


Fitted = TypeVar("Fitted")
Located = TypeVar("Located", bound=Estimate)
Chosen = TypeVar("Chosen", bound=LearningSettings)


@dataclass(frozen=True)
class Steps(ABC, Generic[Chosen, Fitted, Located]):
    settings: Chosen
    task: Task

    def first_validation(self) -> Validation:
        return Validation()

    def awaits_only_validation(self, located: Located) -> bool:
        return located.error < self.settings.tolerance

    def batch_size(self, located: Located) -> int:
        """It grows with the runs so far, while the error is far above the tolerance."""
        return self.task.grown(np.log10(max(located.error / self.settings.tolerance, 1)).clip(0, 1))

    def outlook(self, located: Located) -> str:
        """What holds the answer back, and roughly how many more runs it needs."""
        if located.settled:
            return ""
        if self.awaits_only_validation(located):
            return "the answer awaits a check on fresh runs; about a round more"
        excess, problem = located.error / self.settings.tolerance, self.task.problem
        points = len(self.task.runs.table.points) * (min(excess, _MOST_EXCESS) ** _SLOWNESS - 1)
        runs = max(points, self.task.grown(bool(located.obstacle))) * problem.cost
        more = f"{float(f'{runs:.1g}'):,.0f} more runs"
        obstacle = located.obstacle or "the surrogate is not yet sure enough"
        if excess > _MOST_EXCESS:
            return f"{obstacle}; it is early to tell, but perhaps {more}"
        return f"{obstacle}; about {more}"

    def shortfall(self, located: Located) -> str:
        return f"{self.task.runs.shortfall} As it stands, {self.outlook(located)}."

    @abstractmethod
    def start(self) -> Asking[Fitted]:
        """Run the first design, and fit the first surrogate."""

    @abstractmethod
    def locate(self, fitted: Fitted, validation: Validation, last: Located | None) -> Located:
        """Estimate the answer, and find the points at which the surrogate matters to it."""

    @abstractmethod
    def stop(self, fitted: Fitted, located: Located, validation: Validation) -> Located:
        """Apply the stopping rule. A closer look may find other candidates instead."""

    @abstractmethod
    def select(self, fitted: Fitted, located: Located) -> Array:
        """The (q, d) points to run next."""

    @abstractmethod
    def validate(
        self, fitted: Fitted, located: Located, fresh: Points, validation: Validation
    ) -> Validation:
        """Compare fresh runs with what the surrogate, which has not seen them, predicts."""

    @abstractmethod
    def refit(self, fitted: Fitted, located: Located, table: Table) -> Fitted:
        """Fit to the table. The last fit, and what it located, may guide that."""


@dataclass(frozen=True)
class Learnt(Generic[Fitted, Located]):
    fitted: Fitted
    estimate: Located
    validation: Validation


def learn(
    steps: Steps[Chosen, Fitted, Located], stalled: Callable[[Located], bool] = lambda _: False
) -> Asking[Learnt[Fitted, Located]]:
    """The five steps of docs/methods.md, unless they have `stalled`."""
    runs, validation, located = steps.task.runs, steps.first_validation(), None
    fitted = yield from steps.start()  # 1 and 2
    while True:
        located = steps.locate(fitted, validation, located)  # 3
        located = steps.stop(fitted, located, validation)  # 4
        if located.settled and runs.owes(located.hint):
            located = replace(located, settled=False)
        confirming = steps.awaits_only_validation(located)
        runs.note(located.log, located.error, confirming, steps.outlook(located))
        if located.settled or located.abandoned or stalled(located) or not runs.affordable:
            return Learnt(fitted, located, validation)
        if not len((yield steps.select(fitted, located))):  # 5
            continue
        validation = _validated(steps, fitted, located, runs.table, validation)
        fitted = steps.refit(fitted, located, runs.table)  # 2


def _validated(
    steps: Steps[Chosen, Fitted, Located],
    fitted: Fitted,
    located: Located,
    table: Table,
    validation: Validation,
) -> Validation:
    """By each new round. It is predicted by a surrogate that has seen none of its runs."""
    for rows in table.rounds:
        seen = rows.min() < len(table.points) - table.fresh
        unaware = steps.refit(fitted, located, table.without(rows)) if seen else fitted
        validation = steps.validate(unaware, located, table.points[rows], validation)
    return validation
