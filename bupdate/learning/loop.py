"""The one active-learning loop. A surrogate method is a choice of its steps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from bupdate.core import checks
from bupdate.core.points import Array, Asking, Points
from bupdate.learning.findings import Finding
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


def weighting_budget(problem: Problem) -> int:
    """The points allowed to a method that can weight real runs as a last resort."""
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
    """Return a test of whether PBOQ's Gaussian process has had its chance.

    It gets longer if it has come near the answer, and longer still in a vast prior, which networks
    cannot cover either.
    """
    longer = 80 + 20 * inputs

    def stalled(located: Estimate) -> bool:
        table = task.runs.table
        near = not located.obstacle and any(purpose.error < 1 for purpose in table.purposes)
        most = 2 * longer if is_vast(inputs) else longer if near else allowance(inputs)
        return len(table.points) >= most or any(purpose.surrogate for purpose in table.purposes)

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
    obstacle: Finding | None = None
    """What holds the answer back, if that is more than the surrogate's error."""


Fitted = TypeVar("Fitted")
Located = TypeVar("Located", bound=Estimate)
Checks = TypeVar("Checks")
"""What fresh runs have shown of the surrogate."""
Chosen = TypeVar("Chosen", bound=LearningSettings)


@dataclass(frozen=True)
class Steps(ABC, Generic[Chosen, Fitted, Located, Checks]):
    settings: Chosen
    task: Task

    @abstractmethod
    def first_validation(self) -> Checks:
        """Return the checks as they stand before any run."""

    def awaits_only_validation(self, located: Located) -> bool:
        return located.error < self.settings.tolerance

    def batch_size(self, located: Located) -> int:
        """It grows with the runs so far, while the error is far above the tolerance."""
        return self.task.grown(np.log10(max(located.error / self.settings.tolerance, 1)).clip(0, 1))

    def outlook(self, located: Located) -> str:
        """What holds the answer back, and roughly how many more runs it needs."""
        if located.settled or located.abandoned:
            return ""
        if self.awaits_only_validation(located):
            return "the answer awaits a check on fresh runs; about a round more"
        if located.obstacle is Finding.FAR_DRAWS:
            return f"{located.obstacle.value}; about a round more"
        excess, problem = located.error / self.settings.tolerance, self.task.problem
        points = len(self.task.runs.table.points) * (min(excess, _MOST_EXCESS) ** _SLOWNESS - 1)
        runs = max(points, self.task.grown(bool(located.obstacle))) * problem.cost
        more = f"{float(f'{runs:.1g}'):,.0f} more runs"
        obstacle = (
            located.obstacle.value if located.obstacle else "the surrogate is not yet sure enough"
        )
        if excess > _MOST_EXCESS:
            return f"{obstacle}; it is early to tell, but perhaps {more}"
        return f"{obstacle}; about {more}"

    def shortfall(self, located: Located) -> str:
        return f"{self.task.runs.shortfall} As it stands, {self.outlook(located)}."

    def doubts(self, located: Located) -> tuple[str, ...]:
        """Say why the loop ended without an answer that can be trusted, if it did."""
        if located.settled:
            return ()
        if located.abandoned and located.obstacle:
            return (located.obstacle.as_a_dead_end,)
        if located.error < self.settings.tolerance or located.obstacle is Finding.FAR_DRAWS:
            return (self.shortfall(located),)
        return (
            f"{self.shortfall(located)} Vague priors take many, and so does a response that is "
            "rough or oscillates: narrow the priors, or compare smoother features.",
        )

    @abstractmethod
    def start(self) -> Asking[Fitted]:
        """Run the first design, and fit the first surrogate."""

    @abstractmethod
    def locate(self, fitted: Fitted, validation: Checks, last: Located | None) -> Located:
        """Estimate the answer, and find the points at which the surrogate matters to it."""

    @abstractmethod
    def stop(self, fitted: Fitted, located: Located, validation: Checks) -> Located:
        """Apply the stopping rule. A closer look may find other candidates instead."""

    @abstractmethod
    def select(self, fitted: Fitted, located: Located) -> Array:
        """The (q, d) points to run next."""

    @abstractmethod
    def validate(
        self, fitted: Fitted, located: Located, fresh: Points, validation: Checks
    ) -> Checks:
        """Compare fresh runs with what the surrogate, which has not seen them, predicts."""

    @abstractmethod
    def refit(self, fitted: Fitted, located: Located, table: Table) -> Fitted:
        """Fit to the table. The last fit, and what it located, may guide that."""


class ScalarSteps(Steps[Chosen, Fitted, Located, Validation]):
    """The steps of a method whose fresh runs check one number, such as the log-likelihood."""

    def first_validation(self) -> Validation:
        return Validation()


@dataclass(frozen=True)
class Learnt(Generic[Fitted, Located, Checks]):
    fitted: Fitted
    estimate: Located
    validation: Checks


def learn(
    steps: Steps[Chosen, Fitted, Located, Checks],
    stalled: Callable[[Located], bool] = lambda _: False,
) -> Asking[Learnt[Fitted, Located, Checks]]:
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
    steps: Steps[Chosen, Fitted, Located, Checks],
    fitted: Fitted,
    located: Located,
    table: Table,
    validation: Checks,
) -> Checks:
    """By each new round. It is predicted by a surrogate that has seen none of its runs."""
    for rows in table.rounds:
        seen = rows.min() < len(table.points) - table.fresh
        unaware = steps.refit(fitted, located, table.without(rows)) if seen else fitted
        validation = steps.validate(unaware, located, table.points[rows], validation)
    return validation
