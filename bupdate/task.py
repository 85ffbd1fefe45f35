"""What a method is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from bupdate.core.points import Array, Asking, Points
from bupdate.model.problem import Problem
from bupdate.runs.source import LEAST_BATCH, Source
from bupdate.sampling.pooling import Pooled

MOST_COV = 0.15  # of a probability that has converged
_GROWTH = 0.3  # of the runs so far, in one batch: a thousand take twenty rounds
_THIN = (
    "The posterior may be a thin ridge, or have many modes. Fix or narrow the parameters that the "
    'data cannot tell apart. If runs are cheap, use method="tmcmc".'
)
_MOST_UNSOLVED = 0.05  # of a probability, that may lie where the solver fails


@dataclass(frozen=True)
class Task:
    problem: Problem
    runs: Source
    rng: np.random.Generator
    draws: int
    chains: int
    batch_size: int
    """The points to choose in each round."""
    at_once: int
    """And those that run at the same time, which is the same unless they are asynchronous."""
    predict: tuple[str, ...] = ()
    """Deterministic sites that are to be as sure as the posterior."""
    grows: bool = False
    """The user has not fixed the size of a batch."""

    def grown(self, need: float) -> int:
        """The size of the next batch. It grows with the runs so far, by a `need` from 0 to 1."""
        size = int(need * _GROWTH * sum(not p.search for p in self.runs.table.purposes))
        return max(self.batch_size, size - size % self.at_once) if self.grows else self.batch_size

    def whole_batches(self, size: int) -> int:
        """`size`, rounded up so that no worker stands idle."""
        return -(-size // self.at_once) * self.at_once

    def beside_inspection(self, size: int) -> int:
        """The same for a first design, which leaves a place for the inspection's run if it can."""
        return max(size, self.whole_batches(size) - 1)


@dataclass(frozen=True)
class Solution:
    points: Points
    """The draws, one chain after another. They may lack physical values and outputs."""
    log_evidence: float
    log_se: float
    doubts: tuple[str, ...] = ()
    """Why the answer should not be trusted, and what to do. It has converged if there are none."""
    notes: tuple[str, ...] = ()
    outputs: Callable[[Array], Array] | None = None
    """Predicts the simulators' outputs, in place of the points' own."""
    fails: Callable[[Array], Array] | None = None
    """Where the simulator is thought to fail, if the method has learnt that."""
    uncut: Callable[[Task], Array] | None = None
    """Samples the posterior for a task, as it would be if the simulator worked there too."""
    bridged: bool = False
    """The draws are those of that posterior."""
    marginals: tuple[Array, Array] | None = None
    """A (g,) grid, and on it the (g, d) posterior density of each standard normal coordinate."""
    cautions: tuple[str, ...] = ()
    """Notes on what is less sure than the posterior. They stand before the rest."""
    surrogates: tuple[str, ...] = ()
    """The names of those that the default method used. The last gave the answer."""


class Settings:
    """A method is its frozen settings. All that follows them is private to bupdate."""

    _name: ClassVar[str]
    _bulk: ClassVar[bool] = False
    """It runs the model thousands of times, and has no surrogate."""
    _predicts: ClassVar[bool] = False
    """Although it has a surrogate, it gives deterministic sites."""
    _streams: ClassVar[bool] = False
    """It can take runs in any order, and so asynchronously or by hand."""

    def _points_allowed(self, problem: Problem) -> int | None:
        """The budget when the user sets none."""
        return None

    def _default_batch(self, problem: Problem, workers: int) -> int:
        """Points in each round, when the user does not say."""
        return max(LEAST_BATCH, workers)


class Method(Settings, ABC):
    """A way to the posterior and the evidence."""

    @abstractmethod
    def _solve(self, task: Task) -> Asking[Solution]: ...


@dataclass(frozen=True)
class Probability:
    value: float
    cov: float
    samples: Array
    """(n, D) physical values in the failure region."""
    upper_bound: bool = False
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    posterior: Solution | None = None
    """If there are data, and the method has sampled it."""
    surrogates: tuple[str, ...] = ()


class ReliabilityMethod(Settings, ABC):
    @abstractmethod
    def _solve(self, task: Task, site: str) -> Asking[Probability]:
        """P(g <= 0), given the data if there are any, for the deterministic site g."""


def sampler_doubts(pooled: Pooled, remedy: str = _THIN) -> tuple[str, ...]:
    if not pooled.doubts:
        return ()
    return (f"The sampler has not settled: {' and '.join(pooled.doubts)}. {remedy}",)


def bound(
    task: Task,
    value: float,
    basis: str,
    doubts: tuple[str, ...] = (),
    surrogates: tuple[str, ...] = (),
) -> Probability:
    """The answer when nothing failed. It is never called converged: no failure confirms it."""
    message = (
        f"No run failed the limit state, so {value:.2g} is only an upper bound, {basis}. "
        "Check that the model can fail, and that failure is g <= 0."
    )
    nothing = task.problem.first.physical[:0]
    return Probability(
        min(value, 1.0), float("inf"), nothing, True, (message, *doubts), surrogates=surrogates
    )


def uncertain(cov: float) -> tuple[str, ...]:
    """Return the doubt about a probability whose coefficient of variation is too large."""
    if cov <= MOST_COV:
        return ()
    return (
        f'The probability is uncertain by {cov:.0%}. For a rare event use method="pabq", '
        'or "subset" if there are many parameters.',
    )


def unsolved(share: float) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The doubts and the notes, when this share of the probability is where the solver fails."""
    message = (
        "Where the solver fails, the structure is counted as failed too. That is "
        f"{share:.0%} of the probability, which may be too large by as much."
    )
    if share > _MOST_UNSOLVED:
        return (f"{message} Make the solver work there.",), ()
    return (), (message,)
