"""What the loop asks of a goal, and what it gets back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from bupdate.core.points import Array, Asking
from bupdate.core.purposes import Reason
from bupdate.learning.design import Design, farthest
from bupdate.learning.emulator.eligibility import marked
from bupdate.learning.emulator.emulation import Frames
from bupdate.learning.emulator.first_runs import first_runs
from bupdate.learning.ensemble import Aim, Emulation, Ensemble
from bupdate.learning.findings import Finding
from bupdate.learning.stopping import AnswerError
from bupdate.model.marked import Marked
from bupdate.task import Task

_EXPLORING = 1 / 4  # the share that explores, of a batch that may be the last


class Effort(NamedTuple):
    """How closely the members' answers are computed."""

    members: int
    particles: int
    """For each member."""
    local_steps: int = 0
    """After each stage of tempering, so that the particles keep a member's small remote modes."""


STEERING = Effort(members=12, particles=64, local_steps=1)
CONFIRMING = Effort(members=24, particles=96, local_steps=4)
"""With no local steps, the measured frame lost a mode that holds 7% of its posterior."""


@dataclass(frozen=True, kw_only=True)
class Answers:
    """How far the members' answers differ, and where."""

    log: float
    """The mean emulator's log evidence or log probability. A forecast has NaN."""
    error: float
    """The root mean square of the others' differences from it, in the units of `tolerance`."""
    u: Array
    """(n, d) samples of wherever any member's answer comes from."""
    stakes: Array
    """(n,) each sample's part in the disagreement. They sum to 1."""
    aim: Aim
    """What the next fit should favour."""
    parts: AnswerError = field(default_factory=AnswerError.unknown)
    """The error of each part of a posterior."""
    power: float = 1.0
    """Of the likelihood. It is below 1 if the members parted on the way to the posterior."""
    obstacle: Finding | None = None
    """What holds up the stop, however well the members agree."""

    @property
    def posterior(self) -> Answers | None:
        """The answers about the posterior alone, if there are data."""
        return None


@dataclass(frozen=True)
class Goal(ABC):
    """A goal is the density to sample, the numbers that must be accurate, and what a failed run
    means for them. It keeps nothing from one round to the next."""

    task: Task

    can_weigh_runs: ClassVar[bool] = False
    """Its answer can also be had from real runs that are weighted by their likelihood."""
    aims: ClassVar[tuple[Reason, ...]] = Reason.DISAGREEMENT, Reason.COVERAGE, Reason.SAMPLE
    """Runs that are made for these reasons lie where the answer is thought to."""

    @property
    def has_data(self) -> bool:
        return bool(self.task.problem.plan.observed) and not self.task.problem.is_forward

    @property
    @abstractmethod
    def design(self) -> Design:
        """How the first runs are laid out."""

    def reads(self, u: Tensor, outputs: Tensor) -> Tensor:
        """Return (n,) values that depend on all that its samplers need of the model."""
        return marked(self.task.problem).log_likelihood(u, outputs)

    def first_runs(self, problem: Marked, frames: Frames, size: int | None) -> Asking[object]:
        return first_runs(self.task, problem, frames, size, self.design)

    @abstractmethod
    def first_aim(self) -> Aim:
        """Return what the first fit should favour, as far as the runs themselves show."""

    @abstractmethod
    def solve(self, ensemble: Ensemble, effort: Effort) -> Answers:
        """Solve the problem under every member, and compare the answers."""

    @abstractmethod
    def unexplored(self, answers: Answers) -> Array:
        """Return (n, d) points that could matter, if the emulators were all wrong there."""

    def exploring(self, answers: Answers, size: int) -> int:
        """Return how many of a batch of this size are to explore, if it may be the last."""
        return part_of(size, _EXPLORING, len(self.task.runs.table.points))

    def explore(self, emulation: Emulation, answers: Answers, batch: Array, count: int) -> Array:
        """Choose points that are far from every run and from the rest of the `batch`."""
        u = working(emulation, self.unexplored(answers), count)
        return u[farthest(emulation.coordinates(u), self.taken(emulation, batch), count)]

    def taken(self, emulation: Emulation, batch: Array) -> Array:
        """Return the coordinates of all the runs, and of a batch that is about to join them."""
        table = self.task.runs.table
        stored = table.stored.points.u if table.stored else batch[:0]
        return emulation.coordinates(np.r_[stored, table.points.u, batch])


def part_of(size: int, share: float, before: int) -> int:
    """Return a share of a batch, rounded so that small batches in a row still come to that share.

    So many runs came `before` it.
    """
    return int(share * (before + size)) - int(share * before)


def working(emulation: Emulation, u: Array, least: int) -> Array:
    """Keep the points at which the solver should work, unless that leaves fewer than `least`."""
    works = (emulation.margin(u) > 0) & ~emulation.problem.ruled_out(u)
    return u[works] if works.sum() >= max(least, 1) else u
