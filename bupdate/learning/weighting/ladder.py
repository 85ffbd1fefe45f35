"""A proposal of known density: a surrogate's posterior, mixed with its tempered ones.

A mixture of simple shapes misses the ends of a thin curved ridge, and nothing in its weights
shows that. These rungs follow the ridge, and the lower ones cover what the surrogate has wrong.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp
from torch import Tensor

from bupdate.core.numerics import TINY, bounded
from bupdate.core.points import Array
from bupdate.core.tensors import differentiable
from bupdate.learning.starting import Start
from bupdate.learning.stopping import Leverage
from bupdate.learning.weighting.searching import search
from bupdate.sampling.evidence import of_chain
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.weights import even, log_normal, resample
from bupdate.task import Task

_PARTICLES = 1600
_TOP_SHARE = 0.55  # of a batch, from the posterior itself
_FADING = 0.6  # from one rung's share to that of the next below
_BY_DOUBT = 0.6  # of the lower rungs' share, that goes where the surrogate is in doubt
_MOST_DOUBT = 2.0  # in a rung's log density

Members = Callable[[Any], Any]
"""From (n, d) points to (k, n) log-likelihoods that the runs allow, the best guess first."""


@dataclass(frozen=True)
class Ladder:
    members: Members
    rungs: list[Array]
    """The particles of each. The last is the posterior."""
    powers: Array
    log_evidences: Array
    reach: float = 1.0
    """The power up to which the members agree."""
    reference: Mixture | None = None
    """At the power 0, in place of the prior."""

    @classmethod
    def climb(cls, task: Task, members: Members, reach: float, start: Start) -> Ladder:
        """Temper the mean of the members' likelihoods, which keeps whatever any of them allows."""
        hopeful = differentiable(lambda u: _mean(members(u)))
        particles = _PARTICLES // 2 if reach < 1 else _PARTICLES
        if not (stages := search(task, hopeful, start, particles)):
            raise zero_likelihood(particles)
        top, logs = stages[-1], np.array([stage.log_evidence for stage in stages])
        logs += (of_chain(top) - top.log_evidence) * np.linspace(0, 1, len(logs) + 1)[1:]
        powers = np.array([stage.last.beta for stage in stages if stage.last])
        return cls(
            members, [stage.points.u for stage in stages], powers, logs, reach, start.reference
        )

    @property
    def posterior(self) -> Array:
        return self.rungs[-1]

    @cached_property
    def shares(self) -> Array:
        """The lower rungs share theirs by their doubt, and by being near the top."""
        doubts = np.array([doubt.mean() for doubt in self._doubts[:-1]]) + TINY
        fading = _FADING ** np.arange(len(doubts))[::-1]
        lower = (1 - _BY_DOUBT) * fading / fading.sum() + _BY_DOUBT * doubts / doubts.sum()
        if self.reach < self.powers[-1]:
            next_up = np.searchsorted(self.powers, self.reach) + 1
            near = _FADING ** np.abs(np.arange(len(self.rungs)) - next_up)
            return (1 - _BY_DOUBT) * np.r_[lower / 2, 0.5] + _BY_DOUBT * near / near.sum()
        return np.r_[(1 - _TOP_SHARE) * lower, _TOP_SHARE] if len(lower) else np.ones(1)

    def sample(self, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Distinct points, and their `log_ratio`. Each rung gives its share, but for rounding."""
        counts = np.bincount(resample(self.shares, size, rng), minlength=len(self.rungs))
        drawn = []
        for u, tilt, count in zip(self.rungs, self._tilts, counts):
            order = rng.permutation(len(u))
            drawn.append(u[order[resample(tilt[order], count, rng)]])
        u, copies = np.unique(np.concatenate(drawn), axis=0, return_counts=True)
        order = rng.permutation(len(u))
        return u[order], (self.log_ratio(u) - np.log(copies / copies.mean()))[order]

    def log_ratio(self, u: Array) -> Array:
        """(n,) of its density to the prior's."""
        members = self.members(u)
        tilts = [
            self._tilt(k, u, self._doubt(k, members)) / own.mean()
            for k, own in enumerate(self._tilts)
        ]
        start = self.reference.log_density(u) - log_normal(u) if self.reference else 0
        terms = np.outer(bounded(_mean(members)) - start, self.powers) - self.log_evidences
        return start + logsumexp(terms + np.log(self.shares * np.transpose(tilts)), axis=1)

    @cached_property
    def _doubts(self) -> list[Array]:
        return [self._doubt(k, self.members(u)) for k, u in enumerate(self.rungs)]

    @cached_property
    def _tilts(self) -> list[Array]:
        return [self._tilt(k, u, self._doubts[k]) for k, u in enumerate(self.rungs)]

    def _doubt(self, rung: int, members: Array) -> Array:
        return (self.powers[rung] * self.spread(members)).clip(max=_MOST_DOUBT)

    def _tilt(self, rung: int, u: Array, doubt: Array) -> Array:
        """To where the members differ. At the top also to far tails, which may decide an sd."""
        tilt = doubt + self._doubts[rung].mean() / 2 + TINY
        top = rung == len(self.rungs) - 1
        return tilt * Leverage.of(self.posterior, even(len(self.posterior)))(u) if top else tilt

    @staticmethod
    def spread(log_likelihoods: Array) -> Array:
        return bounded(log_likelihoods).std(axis=0)


@differentiable
def _mean(log_likelihoods: Tensor) -> Tensor:
    return log_likelihoods.logsumexp(dim=0) - np.log(len(log_likelihoods))
