"""What a reliability method gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from bupdate.methods.base import Settings, Task
from bupdate.points import Array, Asking

MOST_COV = 0.15


@dataclass(frozen=True)
class Probability:
    value: float
    cov: float
    samples: Array
    """(n, D) physical values in the failure region."""
    upper_bound: bool = False
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


class ReliabilityMethod(Settings, ABC):
    @abstractmethod
    def _solve(self, task: Task, site: str) -> Asking[Probability]:
        """P(g <= 0), given the data if there are any, for the deterministic site g."""


def bound(task: Task, value: float, basis: str, doubts: tuple[str, ...] = ()) -> Probability:
    """The answer when nothing failed. It is never called converged: no failure confirms it."""
    message = (
        f"No run failed the limit state, so {value:.2g} is only an upper bound, {basis}. "
        "Check that the model can fail, and that failure is g <= 0."
    )
    nothing = task.problem.first.physical[:0]
    return Probability(min(value, 1.0), float("inf"), nothing, True, (message, *doubts))


def unsolved(share: float) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The doubts and the notes, when this share of the probability is where the solver fails."""
    message = (
        "Where the solver fails, the structure is counted as failed too. That is "
        f"{share:.0%} of the probability, which may be too large by as much."
    )
    return ((f"{message} Make the solver work there.",), ()) if share > 0.05 else ((), (message,))
