"""The points that were asked for, kept in the store, for analyses that cannot be retraced.

Runs made by hand come back rounded, and asynchronous ones in any order. Such an analysis resumes
from all the stored runs at once. Its latest are held back from the first fit, and then validate it.
"""

import hashlib
import json
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bupdate.core.points import Array, Points
from bupdate.model.inversion import invert
from bupdate.model.marked import Marked
from bupdate.runs.store.archive import ROUNDING, Archive, Known
from bupdate.runs.store.run_store import Store

_HELD_BACK = 8  # points, which the first fit of a resumed analysis has not seen
_NEAR_ZERO = 1e-3  # of an input's spread, for one that was rounded to so many decimals


class Ledger:
    def __init__(self, store: Store, problem: Marked) -> None:
        self._store, self._problem = store, problem
        u = np.random.default_rng(0).standard_normal((3, problem.dim))
        names = [site.first.simulator.name for site in problem.call_sites]
        probe = [f"{value:.8g}" for value in np.hstack(problem.inputs(u)).ravel()]
        self.key = hashlib.sha256(f"{problem.dim} {names} {probe}".encode()).hexdigest()
        """Of what a point means, which the data and the method do not change."""
        query = "SELECT point, chosen, horizon FROM requests WHERE model = ? ORDER BY id"
        rows = store.rows(query, self.key)
        self._u = np.reshape([json.loads(row[0]) for row in rows], (-1, problem.dim))
        self._chosen, self._horizons = np.reshape([row[1:] for row in rows], (-1, 2)).T
        self._varying = [i for i, site in enumerate(problem.call_sites) if site.inputs.size]
        self._known: list[Known] = []
        self._answers = np.empty((0, len(self._varying)), int)
        """For each request and varying call site, its row among the known runs, or -1."""
        if rows:
            self._known = Archive(store, problem).sort(store.runs())
            self._answers = np.column_stack([self._matched(i) for i in self._varying])

    def __len__(self) -> int:
        return len(self._u)

    @property
    def answered(self) -> int:
        return int((self._answers >= 0).all(axis=1).sum())

    @property
    def outstanding(self) -> Array:
        return self._u[(self._answers < 0).any(axis=1)]

    @property
    def lacking(self) -> Array:
        """(n, call sites) which calls of each outstanding point have not come back."""
        lacking = np.zeros((len(self), len(self._problem.call_sites)), bool)
        lacking[:, self._varying] = self._answers < 0
        return lacking[lacking.any(axis=1)]

    @property
    def requested_ids(self) -> set[int]:
        pairs = zip(self._varying, self._answers.T)
        return {
            run for i, rows in pairs if len(rows) for run in self._known[i].ids[rows[rows >= 0]]
        }

    def add(self, u: Array, chosen: bool) -> None:
        """Points that a surrogate has `chosen` can validate one. Those of a design cannot."""
        insert = "INSERT INTO requests (model, point, chosen, horizon) "
        insert += "SELECT ?, ?, ?, coalesce(max(id), 0) FROM runs"
        with self._store.writing() as db:
            db.executemany(insert, [(self.key, json.dumps(row), chosen) for row in u.tolist()])

    def hold_back(self, batch_size: int) -> list[Points]:
        """The latest chosen points, as they were really run, in batches."""
        rows = np.flatnonzero((self._answers >= 0).all(axis=1) & (self._chosen > 0))
        if not len(rows := rows[-max(_HELD_BACK, batch_size) :]):
            return []
        problem = self._problem
        known = [self._known[i][own[rows]] for i, own in zip(self._varying, self._answers.T)]
        self._store.met.update(run for own in known for run in own.ids.tolist())
        u = invert(
            problem, self._varying, np.hstack([own.runs.inputs for own in known]), self._u[rows]
        )
        outputs = np.repeat(problem.first.payload, len(u), axis=0)
        for i, own in zip(self._varying, known):
            outputs[:, problem.call_sites[i].columns] = own.runs.outputs
        points = problem.score(u, outputs, np.isnan(outputs).any(axis=1))
        batches = (points[:-batch_size], points[-batch_size:])
        return [batch for batch in batches if len(batch)]

    def _matched(self, site: int) -> Array:
        """Each request gets a run that came after it, and is the same but for rounding."""
        known, wanted = self._known[site], self._problem.inputs(self._u)[site]
        room = ROUNDING * np.abs(wanted) + _NEAR_ZERO * self._problem.input_scales[site]
        gaps = np.array(
            [np.abs((known.runs.inputs - x) / own).max(axis=1) for x, own in zip(wanted, room)]
        )
        gaps = np.where((gaps <= 1) & (known.ids > self._horizons[:, None]), gaps, len(gaps) + 1)
        rows, (requests, runs) = np.full(len(wanted), -1), linear_sum_assignment(gaps)
        rows[requests] = np.where(gaps[requests, runs] <= 1, runs, -1)
        return rows


def places(problem: object, u: Array) -> Array:
    """Coordinates in which points are near if their runs are alike."""
    if not isinstance(problem, Marked):
        return u
    return np.nan_to_num(np.hstack(problem.inputs(u)) / np.concatenate(problem.input_scales))


def unclaimed(problem: object, batch: Array, pending: Sequence[Array] | Array) -> Array:
    """Of a batch that was chosen for all the workers, what the pending runs do not stand for."""
    if not len(pending) or not len(batch):
        return batch
    gaps = cdist(places(problem, np.array(pending)), places(problem, batch))
    return np.delete(batch, linear_sum_assignment(gaps)[1], axis=0)
