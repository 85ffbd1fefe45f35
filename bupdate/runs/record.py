"""Every point that an analysis has evaluated."""

from dataclasses import replace

import numpy as np

from bupdate.core.points import Array, Points
from bupdate.model.execution.causes import Cause, Causes
from bupdate.model.problem import Problem


class Record:
    """Points that the model ruled out were never run, and are left out."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._batches: list[Points] = []
        self._rounds: list[Array] = []
        self._causes: list[Causes] = []
        self._predictions: dict[bytes, tuple[float, float]] = {}

    def enter(self, points: Points, rounds: Array | int) -> None:
        causes = self._problem.causes(points)
        ran = causes.cause != Cause.RULED_OUT
        self._batches.append(replace(points, payload=points.u[:, :0])[ran])
        self._rounds.append(np.broadcast_to(rounds, len(points))[ran])
        self._causes.append(Causes(causes.cause[ran], causes.site[ran]))

    def predict(self, u: Array, log_likelihood: Array, sd: Array) -> None:
        """What a surrogate said of points before it saw them. The first word stands."""
        for point, *said in zip(u, log_likelihood, sd):
            self._predictions.setdefault(point.tobytes(), (said[0], said[1]))

    @property
    def batches(self) -> int:
        return len(self._rounds)

    @property
    def points(self) -> Points:
        """Without their payload."""
        if len(self._batches) > 1:  # they may be large, and so are joined once
            self._batches = [Points.join(self._batches)]
        return self._batches[0]

    @property
    def rounds(self) -> Array:
        return np.concatenate(self._rounds)

    @property
    def causes(self) -> Causes:
        """Why the likelihood is zero, where it is."""
        cause, site = zip(*((found.cause, found.site) for found in self._causes))
        return Causes(np.concatenate(cause), np.concatenate(site))

    @property
    def predictions(self) -> Array:
        """(n, 2) the mean and the sd, or NaN."""
        u, unknown = self.points.u, (np.nan, np.nan)
        if not self._predictions:
            return np.full((len(u), 2), np.nan)
        return np.array([self._predictions.get(point.tobytes(), unknown) for point in u])

    @property
    def has_failures(self) -> bool:
        return any(batch.failed.any() for batch in self._batches)

    def commonest_cause(self) -> str:
        causes = self.causes
        if not causes.cause.any():
            return ""
        commonest = np.bincount(causes.cause)[1:].argmax() + 1
        return f" At most of the runs, {causes.describe(causes.cause.tolist().index(commonest))}."
