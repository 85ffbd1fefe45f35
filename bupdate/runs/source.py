"""All that a method knows of where its runs come from: a table, and a few questions.

It yields the points that it wants. The answer may be other points: those that an earlier start
had asked for, or whichever ended first. So a surrogate is fitted to the table.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.core.purposes import Purpose, Reason
from bupdate.model.call_sites import CallSite, SimulatorRuns
from bupdate.model.inversion import points_behind
from bupdate.model.marked import Marked

LEAST_BATCH = 4


@dataclass(frozen=True)
class Stored:
    """Runs that the analysis did not ask for: imported ones, and those of other analyses."""

    problem: Marked
    runs: list[SimulatorRuns]
    """Of each call site."""
    rounded: bool

    @cached_property
    def points(self) -> Points:
        """Those that can be placed among this model's parameters."""
        return points_behind(self.problem, self.runs, np.random.default_rng(0), self.rounded)


@dataclass(frozen=True)
class Table:
    """The runs that an analysis knows."""

    points: Points
    """Its own, as they arrived, beginning with the inspection's."""
    stored: Stored | None
    fresh: int
    """How many of them came with the last answer."""
    rounds: Sequence[Array] = ()
    """The rows of each round that the last answer made whole. Only such a round may validate."""
    purposes: Sequence[Purpose] = ()
    """Why each of its own points was run."""

    @property
    def known(self) -> Points:
        """The stored runs that can be placed among the parameters, and then its own."""
        return self.stored.points + self.points if self.stored else self.points

    @property
    def latest(self) -> Points:
        return self.points[max(len(self.points) - self.fresh, 0) :]

    def without(self, rows: Array) -> Table:
        kept = np.delete(np.arange(len(self.points)), rows)
        purposes = [self.purposes[row] for row in kept.tolist()] if self.purposes else ()
        return replace(self, points=self.points[kept], purposes=purposes)

    def purposes_of(self, points: Points) -> list[Purpose]:
        """Return why each of some of its points was run."""
        rows = [(self.points.u == point).all(axis=1).nonzero()[0][-1] for point in points.u]
        return [self.purposes[row] for row in rows]

    def made_for(self, reason: Reason) -> Array:
        """Return the rows of the points that were run for this reason."""
        return np.flatnonzero([purpose.reason is reason for purpose in self.purposes])


class Source(Protocol):
    @property
    def table(self) -> Table: ...

    def intend(self, u: Array, purposes: Sequence[Purpose]) -> None:
        """Take the purposes of points that are about to be asked for, to keep with their runs."""

    def derivatives(self, site: CallSite, x: Array, y: Array) -> Array | None:
        """(m, k) if they came with the run that gave these outputs."""

    @property
    def affordable(self) -> bool:
        """Whether any more runs can be had."""

    @property
    def is_exact(self) -> bool:
        """Whether runs are made at the very points that are asked for, and not at rounded ones."""

    @property
    def shortfall(self) -> str:
        """If not, what to tell the user."""

    def owes(self, posterior: Array | None) -> bool:
        """Whether runs are still to come that could change an answer with these samples."""

    def note(self, log: float, log_se: float, confirming: bool = False, outlook: str = "") -> None:
        """Take the current estimate. If it is `confirming`, it lacks only a round of validation."""

    def note_prediction(self, fresh: Points, log_likelihood: Array, sd: Array) -> None:
        """Take what a surrogate, before it saw them, predicted of some points."""

    def next_stage(self) -> None:
        """From now on another quantity is learnt, which the earlier rounds do not validate."""
