"""Where a sampler of an emulator starts, and how far it may go.

As a rule it starts from the prior. But the members may still part on the way from there after a
search has found the fit, over ground that no run has touched, although they all know the posterior
well. The loop then goes through three stages, by the runs that it has spent:

1. It starts from the prior, so that runs go to wherever another mode could branch off.
2. It starts from around the good runs, and runs go to any better fit that a member has nearby.
3. It also keeps within an ellipsoid around the good runs. The ellipsoid grows with them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bupdate.core.points import Array
from bupdate.core.purposes import Reason
from bupdate.learning.emulator.eligibility import emulated_inputs, marked
from bupdate.learning.known_modes import known_modes
from bupdate.learning.loop import MOST_ERROR, is_vast
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.weights import even, log_normal, whitening
from bupdate.surrogate.likelihood import relevant_depth
from bupdate.task import Task

_FROM_THE_PRIOR = 2  # runs for each input and two more, at which the members part: stage 1
_UNENCLOSED = 6  # the same, of runs at which they wholly disagree: stages 1 and 2
_WIDENINGS = (1.5, 4.0)  # of the good runs' spread. One that is too narrow would cut off a tail
_GOOD = 1.0  # depths of a posterior, by which a run may lie below the best
_NEIGHBOURS = 3
_RADII = (1.0, 1.8)
"""Of the ellipsoid, over that which holds the good runs. The members' lie between these, so that
they disagree about a posterior that touches it."""


@dataclass(frozen=True)
class Enclosure:
    """Without it, some member always fitted a cyclic test of a wall far better than any run,
    where the response is chaotic, and 600 runs did not rule all such places out."""

    whitening: Array
    """To coordinates in which the good runs are uncorrelated, and lie within 1 of their neighbours."""
    centres: Array
    """The good runs, in those coordinates."""

    @classmethod
    def around(cls, u: Array, reaching: Array) -> Enclosure:
        matrix = np.eye(u.shape[1])[:, reaching] @ whitening(u[:, reaching])
        gaps = np.sort(cdist(u @ matrix, u @ matrix), axis=1)[:, : _NEIGHBOURS + 1].max(axis=1)
        matrix /= np.quantile(gaps, 0.9)
        return cls(matrix, u @ matrix)

    def excludes(self, u: Array, members: int) -> Array:
        """Return (members, n) whether points lie outside. The first member has the middle radius."""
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
        table = task.runs.table
        runs = table.without(table.made_for(Reason.DIFFERENCE)).points
        modes = known_modes(runs)
        if runs_from_the_prior(task) != 0 or not modes:
            return cls(modes)
        fits = [Mixture.fit(cloud, even(len(cloud)), task.rng, 1) for cloud in modes]
        reference = Mixture.of([fit.widened(factor) for fit in fits for factor in _WIDENINGS])
        since = table.purposes[table.made_for(Reason.LAPLACE)[0] :]
        wild = sum(purpose.error >= MOST_ERROR or purpose.power < 1 for purpose in since)
        if wild < _UNENCLOSED * (emulated_inputs(task.problem) + 2):
            return cls(modes, reference)
        heights = runs.log_likelihood + log_normal(runs.u)
        good = runs.u[heights > heights.max() - _GOOD * relevant_depth(task.problem.dim)]
        return cls(
            modes,
            reference,
            Enclosure.around(
                np.unique(np.r_[good, modes[0]], axis=0), marked(task.problem).reaching
            ),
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
