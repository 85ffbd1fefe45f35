"""Every point that an analysis has evaluated, and what its method believed on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.core.purposes import Purpose
from bupdate.model.execution.causes import Cause, Causes
from bupdate.model.problem import Problem


@dataclass(frozen=True)
class Progress:
    """What a method believed after `calls` runs: a log evidence or log probability."""

    calls: int
    log: float
    log_se: float
    outlook: str = ""


class Record:
    def __init__(self, problem: Problem, keeps_outputs: bool) -> None:
        self._problem, self._keeps_outputs = problem, keeps_outputs
        self._batches: list[Points] = []
        self._rounds: list[Array] = []
        self._causes: list[Causes] = []
        self._predictions: dict[bytes, tuple[float, float]] = {}
        self._intended: dict[bytes, Purpose] = {}
        self.purposes: list[Purpose] = []
        """Why each point was run."""
        self.estimates: list[Progress] = []
        self.enter(problem.first, 0)

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    def enter(self, points: Points, rounds: Array | int) -> None:
        kept = (
            points if self._keeps_outputs else replace(points, outputs=np.empty((len(points), 0)))
        )
        self._batches.append(kept)
        self.purposes += self.intended(points.u)
        self._rounds.append(np.broadcast_to(rounds, len(points)))
        self._causes.append(self._problem.causes(points))

    def intend(self, u: Array, purposes: Sequence[Purpose]) -> None:
        """Hold the purposes of some points until their runs come back, in whatever order."""
        self._intended.update(zip(map(np.ndarray.tobytes, u), purposes))

    def intended(self, u: Array) -> list[Purpose]:
        unstated = Purpose()
        if not self._intended:
            return [unstated] * len(u)
        return [self._intended.get(point.tobytes(), unstated) for point in u]

    def predict(self, u: Array, log_likelihood: Array, sd: Array) -> None:
        """What a surrogate said of points before it saw them."""
        self._predictions.update(zip(map(np.ndarray.tobytes, u), zip(log_likelihood, sd)))

    @property
    def answers(self) -> int:
        return len(self._rounds) - 1

    @property
    def points(self) -> Points:
        if len(self._batches) > 1:  # they may be large, and so are joined once
            self._batches = [Points.join(self._batches)]
        return self._batches[0]

    @property
    def _ran(self) -> Array | slice:
        """The rows of those that were run, and not ruled out by the model."""
        ruled_out = np.concatenate([found.cause == Cause.RULED_OUT for found in self._causes])
        return ~ruled_out if ruled_out.any() else slice(None)

    @property
    def runs(self) -> Points:
        """Those points, of which the properties that follow speak too."""
        return self.points[self._ran]

    @property
    def rounds(self) -> Array:
        return np.concatenate(self._rounds)[self._ran]

    @property
    def causes(self) -> Causes:
        """Why the likelihood is zero, where it is."""
        columns = zip(*((found.cause, found.site) for found in self._causes))
        return Causes(*(np.concatenate(column)[self._ran] for column in columns))

    @property
    def predictions(self) -> Array:
        """(n, 2) the mean and the sd, or NaN."""
        u, unknown = self.runs.u, (np.nan, np.nan)
        if not self._predictions:
            return np.full((len(u), 2), np.nan)
        return np.array([self._predictions.get(point.tobytes(), unknown) for point in u])

    def commonest_cause(self) -> str:
        causes = self.causes
        if not causes.cause.any():
            return ""
        commonest = np.bincount(causes.cause)[1:].argmax() + 1
        return f" At most of the runs, {causes.describe(causes.cause.tolist().index(commonest))}."
