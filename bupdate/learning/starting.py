"""Where a sampler of an emulator starts, and how far it may go.

As a rule it starts from the prior. But the members may still part on the way from there after a
search has found the fit, over ground that no run has touched, although they all know the posterior
well. The loop then goes through three stages, by the runs that it has spent:

1. It starts from the prior, so that runs go to wherever another mode could branch off.
2. It starts from around the good runs, and runs go to any better fit that a member has nearby.
3. If the good runs fill a small part of the prior, it also keeps within an enclosure: a ball around
   each of them. That grows with those runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Points
from bupdate.core.purposes import Reason
from bupdate.learning.emulator.eligibility import emulated_inputs, marked
from bupdate.learning.known_modes import known_modes
from bupdate.learning.loop import MOST_ERROR, is_vast
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.weights import even, log_normal, whitening
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_FROM_THE_PRIOR = 2  # runs for each input and two more, at which the members part: stage 1
_NEARBY = 4  # the same, at which they wholly disagree: stage 2
_PROMISING = 10  # depths of a posterior below the best, within which a quarter of those must lie
_WIDENINGS = (1.5, 4.0)  # of the good runs' spread. One that is too narrow would cut off a tail
_WIDEST_ENCLOSED = 0.2
"""In prior sds, for the median input. An enclosure grows too slowly to fill a wide posterior: it
cut off a fifth of that of the soil benchmark, and the members agreed on the rest."""
_NEIGHBOURS = 3  # of a good run, whose distance from it is the unit of an enclosure
_RADII = (1.0, 1.8)
"""Of the balls. The members' lie between these, so that they disagree about a posterior that
touches the edge."""


@dataclass(frozen=True)
class Enclosure:
    """Without it, some member always fitted a cyclic test of a wall far better than any run,
    where the response is chaotic, and 600 runs did not rule all such places out."""

    whitening: Array
    """To coordinates in which the good runs are uncorrelated, and about 1 apart."""
    centres: Array
    """The good runs, in those coordinates."""

    @classmethod
    def around(cls, u: Array, reaching: Array) -> Enclosure | None:
        """Return that of some good runs, or None if they are too widely spread to enclose."""
        if np.median(u[:, reaching].std(axis=0)) > _WIDEST_ENCLOSED:
            return None
        matrix = np.eye(u.shape[1])[:, reaching] @ whitening(u[:, reaching])
        gaps = np.sort(cdist(u @ matrix, u @ matrix), axis=1)[:, : _NEIGHBOURS + 1].max(axis=1)
        matrix /= np.quantile(gaps, 0.9)
        return cls(matrix, u @ matrix)

    def excludes(self, u: Array, members: int) -> Array:
        """Say for each member which points lie outside. The first has the middle radius."""
        radii = np.r_[np.mean(_RADII), np.linspace(*_RADII, members - 1)]
        return cdist(u @ self.whitening, self.centres).min(axis=1) > radii[:, None]


@dataclass(frozen=True)
class Start:
    modes: tuple[Array, ...] = ()
    """Clouds of good runs, which its proposals are to reach."""
    reference: Mixture | None = None
    """In place of the prior."""
    enclosure: Enclosure | None = None

    @classmethod
    def of(cls, task: Task) -> Start:
        """Return that of the stage which the loop has reached."""
        runs = _apart(task)
        if runs_from_the_prior(task) != 0:
            return cls(known_modes(runs))
        start = cls.around_the_fits(task)
        if not start.modes or _looks_nearby(task):
            return start
        heights = runs.log_likelihood + log_normal(runs.u)
        good = runs.u[heights > heights.max() - relevant_depth(task.problem.dim)]
        centres = np.unique(np.r_[good, start.modes[0]], axis=0)
        return replace(start, enclosure=Enclosure.around(centres, marked(task.problem).reaching))

    @classmethod
    def around_the_fits(cls, task: Task) -> Start:
        if not (modes := known_modes(_apart(task))):
            return cls()
        fits = [Mixture.fit(cloud, even(len(cloud)), task.rng, 1) for cloud in modes]
        return cls(
            modes, Mixture.of([fit.widened(factor) for fit in fits for factor in _WIDENINGS])
        )

    def penalties(self, u: Array, members: int = 1) -> Array:
        """Return what to add to each member's log-likelihood, as (members, n)."""
        if not self.enclosure:
            return np.zeros((members, len(u)))
        return np.where(self.enclosure.excludes(u, members), -np.inf, 0.0)


FROM_THE_PRIOR = Start()


def runs_from_the_prior(task: Task) -> int | None:
    """Return how many more runs the first stage takes, or None if no search has ended.

    Among many inputs it takes none, for no affordable number would find another mode.
    """
    table, inputs = task.runs.table, emulated_inputs(task.problem)
    if not len(mapped := table.made_for(Reason.LAPLACE)):
        return None
    made = sum(purpose.power < 1 for purpose in table.purposes[mapped[0] :])
    return 0 if is_vast(inputs) else max(_FROM_THE_PRIOR * (inputs + 2) - made, 0)


def enclosure_note(task: Task) -> tuple[str, ...]:
    """Say that the answer is of the fits that were found, if the members never met without help."""
    if runs_from_the_prior(task) != 0 or is_vast(emulated_inputs(task.problem)):
        return ()  # among many inputs, the report says as much in any case
    searches = max(purpose.search for purpose in task.runs.table.purposes)
    return (
        f"The posterior is so small a part of the prior that it was found by {searches} local "
        f"search{'es' * (searches > 1)}, and the runs do not rule out another mode far from it. If "
        "you suspect one, solve again with the priors centred on it.",
    )


def _looks_nearby(task: Task) -> bool:
    """Say whether the second stage goes on. It ends early if its runs all fit badly."""
    table, unit = task.runs.table, emulated_inputs(task.problem) + 2
    is_wild = np.array([p.power == 1 and p.error >= MOST_ERROR for p in table.purposes])
    is_wild[: table.made_for(Reason.LAPLACE)[0]] = False
    if is_wild.sum() < unit:
        return True
    heights = bounded(table.points.log_likelihood) + log_normal(table.points.u)
    shortfall = heights.max() - np.quantile(heights[is_wild], 3 / 4)
    is_promising = shortfall < _PROMISING * relevant_depth(task.problem.dim)
    return bool(is_promising and is_wild.sum() < _NEARBY * unit)


def _apart(task: Task) -> Points:
    """Return the runs, without the differences, which stand all but on top of others."""
    return task.runs.table.without(task.runs.table.made_for(Reason.DIFFERENCE)).points
