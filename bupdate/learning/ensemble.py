"""An ensemble: several whole emulators of a model, each of which the runs allow."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, differentiable, in_chunks, tensor
from bupdate.model.problem import Problem
from bupdate.task import Solution

Measure = Callable[[Any, Any], Any]
"""A function of (n, d) points and their (n, m) outputs. Given several times as many rows of
outputs, it repeats the points."""

Predictor = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From (k or 1, n, d) points to k members' (k, n, m) outputs, and (k, n) whether each lets the
solver work there."""

MOST_FOR_MIXTURES = 10  # parameters; with more, gradients do the work, and need fewer particles
_FREEDOM = 5  # the members' errors have the sizes of a Student's t with so many degrees of freedom
_BATCHING = 4  # chunks are so many times the usual size, for each costs two executions of the model


class Focus(NamedTuple):
    """A few points of interest and their outputs."""

    u: Array
    outputs: Array


class Aim(NamedTuple):
    """Where a surrogate must be accurate, and in which outputs."""

    focus: Focus
    measure: Measure | None = None
    """An output matters as much as it moves this. By default it is the log-likelihood."""
    everywhere: bool = False
    """All the runs matter alike, and not only those whose outputs are near the focus's."""
    logs: bool = True
    """Outputs that have kept their sign so far may be taken to keep it."""


class Emulation(ABC):
    """A model in which fitted surrogates stand for the expensive code."""

    problem: Problem

    @property
    @abstractmethod
    def width(self) -> int:
        """The numbers that a prediction at one point handles."""

    @property
    @abstractmethod
    def sensitivity(self) -> Array:
        """For each emulated output, one over the change that the answer would notice."""

    @property
    @abstractmethod
    def calls(self) -> Sequence[slice]:
        """The emulated outputs that each of a point's runs gives."""

    @abstractmethod
    def mean(self, u: Any) -> Any:
        """Return the best guess of the (n, m) emulated outputs."""

    @abstractmethod
    def members(self, scales: Array, rng: np.random.Generator) -> Predictor:
        """Draw a member for each scale, which multiplies its error."""

    @abstractmethod
    def score(self, u: Any, outputs: Any) -> Any:
        """Return the log-likelihood, given emulated outputs. This is a `Measure`."""

    @abstractmethod
    def encode(self, points: Points) -> Array:
        """Return what real runs gave, as emulated outputs. It is NaN where they failed."""

    @abstractmethod
    def decode(self, outputs: Array) -> Array:
        """Return the simulators' outputs that some emulated ones stand for."""

    @abstractmethod
    def margin(self, u: Array) -> Array:
        """Return (n,) values z, such that the solver works with probability Phi(z)."""

    @abstractmethod
    def coordinates(self, u: Array) -> Array:
        """Return the points as the surrogates see them."""

    @abstractmethod
    def described(self, solution: Solution) -> Solution:
        """Add what it knows of its own draws to a solution."""

    @property
    def bridges_failures(self) -> bool:
        """Whether outputs are predicted where the solver fails, as if it had worked there."""
        return False

    @property
    def reduced(self) -> Emulation:
        """The same on the coordinates of `problem.reduced`, in which samplers work."""
        return self

    @property
    def members_overlap(self) -> bool:
        """Whether each member's posterior is to be sampled, or else only the mean's."""
        problem = self.problem
        return problem.reduced is problem and (problem.dim <= MOST_FOR_MIXTURES or problem.looped)

    def outputs(self, u: Array) -> Array:
        return self.decode(self.mean(u))

    def physical(self, u: Array) -> Array:
        return self.problem.to_physical(u)

    def fails(self, u: Array) -> Array:
        """Say where the answer is to count the solver as failing."""
        return np.zeros(len(u), bool) if self.bridges_failures else self.margin(u) < 0

    @differentiable
    def log_likelihood(self, u: Tensor) -> Tensor:
        """Return it under the mean outputs, whether or not the solver works."""
        return in_chunks(lambda u: self.score(u, self.mean(u)), self.width, u)

    @differentiable
    def where_it_works(self, u: Tensor) -> Tensor:
        """Return the same, but -inf where the solver counts as failing."""
        return self.log_likelihood(u).masked_fill(torch.tensor(self.fails(array(u))), -torch.inf)


@dataclass(frozen=True)
class Ensemble:
    """Its first member is the mean emulator, whose answer is given. The others show its error."""

    emulation: Emulation
    size: int
    predict: Predictor
    """On the coordinates of the reduced emulation."""

    @classmethod
    def draw(
        cls, emulation: Emulation, count: int, inflation: float, rng: np.random.Generator
    ) -> Ensemble:
        """Draw `count` members beside the mean, with errors `inflation` times the surrogate's."""
        quantiles = stats.chi2.ppf((np.arange(count) + 0.5) / count, _FREEDOM)
        squares = _FREEDOM / quantiles
        if count and not emulation.members_overlap:  # to first order, only their mean matters
            squares[:] = squares.mean()
        scales = np.r_[0, inflation * np.sqrt(squares)]
        return cls(emulation, count + 1, emulation.reduced.members(scales, rng))

    @property
    def reduced(self) -> Ensemble:
        return replace(self, emulation=self.emulation.reduced)

    def drawn_in(self, times: int) -> Ensemble:
        """Return members that lie so many times nearer to the mean.

        Each keeps its own view of where the solver works at one point in so many.
        """

        def predict(x: Tensor) -> tuple[Tensor, Tensor]:
            outputs, works = self.predict(x)
            is_own = torch.arange(x.shape[1]) % times == 0
            return outputs[0].lerp(outputs, 1 / times), torch.where(is_own, works, works[0])

        return replace(self, predict=predict)

    @property
    def width(self) -> int:
        """The numbers that all the members handle, at a point that they share."""
        per_member = len(self.emulation.sensitivity) + self.emulation.problem.dim
        return (self.emulation.width + self.size * per_member) // _BATCHING + 1

    @differentiable
    def each(self, measure: Measure, u: Tensor, width: int = 0) -> tuple[Tensor, Tensor]:
        """Return every member's (k, n, ...) measure of its emulated outputs, and where it works.

        The measure handles `width` numbers for each member and point, if that is more than usual.
        """

        def measured(u: Tensor) -> tuple[Tensor, Tensor]:
            outputs, works = self.predict(self.emulation.problem.project(u)[None])
            values = measure(u, outputs.flatten(0, 1)).unflatten(0, (self.size, len(u)))
            return values.transpose(0, 1), works.T

        values, works = in_chunks(measured, max(self.width, self.size * width), u)
        return values.transpose(0, 1), works.T

    @differentiable
    def log_likelihoods(self, u: Tensor) -> Tensor:
        """Return every member's, as (k, n). It is -inf where that member has the solver fail."""
        values, works = self.each(self.emulation.score, u)
        return values.masked_fill(~works, -torch.inf)

    @differentiable
    def log_likelihood_by_row(self, u: Tensor) -> Tensor:
        """Return the (n,) log-likelihoods, with row i scored by member number i modulo k."""

        def scored(rows: Tensor) -> Tensor:
            outputs, works = self.predict(by_member := rows.transpose(0, 1))
            values = self.emulation.score(by_member.flatten(0, 1), outputs.flatten(0, 1))
            return values.view(works.shape).masked_fill(~works, -torch.inf).T

        width = self.size * self.emulation.width // _BATCHING + 1
        return in_chunks(scored, width, u.unflatten(0, (-1, self.size))).flatten()

    def deviations(self, u: Array) -> Array:
        """Return (k - 1, n, m) how far each member's outputs are from the mean's, in units that
        the answer would notice."""
        outputs = array(self.each(lambda u, outputs: outputs, tensor(u))[0])
        return (outputs[1:] - outputs[0]) * self.emulation.sensitivity
