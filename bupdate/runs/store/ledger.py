"""The points that an analysis has asked for, kept in the store, and the runs that answer them.

An analysis resumes by going through these rounds again. If it made them itself, batch by batch,
it comes to the very same result. Runs by hand come back rounded, and asynchronous ones in any
order, so those cannot be repeated to the digit, and all but the latest are taken as one round.
"""

import hashlib
import json
from collections import deque
from collections.abc import Sequence
from itertools import compress, repeat
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from bupdate.core.points import Array
from bupdate.core.purposes import Purpose
from bupdate.model.call_sites import SimulatorRuns
from bupdate.model.inversion import invert
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.runs.store.archive import ROUNDING, Archive
from bupdate.runs.store.run_store import Store
from bupdate.simulators.mark import Call

_LATEST = 8  # points, which validate the surrogate of an analysis that has no rounds of its own
_NEAR_ZERO = 1e-3  # of an input's spread, for one that was rounded to so many decimals
_LAST_DIGITS = 1e-9  # of the room for rounding, within which another processor may differ


class Round(NamedTuple):
    rows: Array
    """Among the requests."""
    chosen: int
    """0 for a design. From 1, its place among the rounds that a surrogate chose."""
    horizon: int
    """The id of the last stored run that was known when it was chosen."""


class Ledger:
    def __init__(
        self, store: Store, problem: Marked, key: str, horizon: int | None, batch_size: int
    ) -> None:
        """Of the analysis under this `key`, which starts from the runs up to its `horizon`. One
        that is made by hand or asynchronously has none, and always knows them all."""
        self.archive, self._store, self._problem = Archive(store, problem), store, problem
        self.in_rounds = horizon is not None
        """It makes its own runs, a batch at a time."""
        self._key, self.horizon = key, store.last_run if horizon is None else horizon
        columns = "point, purpose, chosen, horizon, coalesce(round, 0)"
        rows = store.rows(f"SELECT {columns} FROM requests WHERE model = ? ORDER BY id", key)
        self._purposes = [Purpose.from_json(row[1]) for row in rows]
        self._u = np.reshape([json.loads(row[0]) for row in rows], (-1, problem.dim))
        chosen, horizons, numbers = np.array([row[2:] for row in rows], int).reshape(-1, 3).T
        self._varying = sorted(i for group in problem.groups for i in group)
        self._known = self.archive.sort(store.runs(int(horizons.min()))) if rows else []
        self._runs = np.zeros((len(rows), len(problem.call_sites)), int)
        """For each request and call site, the id of the run that answers it, or 0."""
        for site in self._varying if rows else ():
            self._runs[:, site] = self._matched(site, horizons)
        self._answered = (self._runs[:, self._varying] > 0).min(axis=1, initial=True)
        if self.in_rounds:
            each = (np.flatnonzero(numbers == number) for number in np.unique(numbers))
            self.rounds = deque(Round(own, chosen[own[0]], int(horizons[own[0]])) for own in each)
        else:
            self.rounds = deque(self._gathered(chosen > 0, horizons, batch_size))
        """Those that are still to be gone through."""
        self.skipped = 0 if self.in_rounds else sum(len(own.rows) for own in self.rounds)
        """The points whose choice is not made again."""
        for own in self.rounds:
            store.met.update(self._runs[own.rows].ravel().tolist())

    @property
    def requested(self) -> set[int]:
        """The ids of the runs that answer a request."""
        return set(self._runs.ravel().tolist())

    @property
    def has_runs_by_hand(self) -> bool:
        """Whether any request was answered by a run that was made elsewhere."""
        return any(np.isin(known.ids[known.imported], self._runs).any() for known in self._known)

    @property
    def outstanding(self) -> Array:
        return self._u[~self._answered]

    def calls(self, u: Array) -> list[Call]:
        """All that are outstanding, and those of some more points."""
        problem, runs = self._problem, self._runs[~self._answered]
        jobs = problem.first_calls(np.r_[self.outstanding, u])
        lacking = (
            call
            for row, site, call in jobs
            if row >= len(runs) or not runs[row, problem.call_sites.index(site)]
        )
        return list({call.key: call for call in lacking}.values())

    def add(
        self, u: Array, chosen: int, number: int | None = None, purposes: Sequence[Purpose] = ()
    ) -> None:
        """Write points down before their runs are made, as part of the round with this `number`."""
        kept = np.ones(len(u), bool)
        if not self.in_rounds:
            kept, number = ~self._problem.ruled_out(u), None
        requests = compress(zip(u.tolist(), purposes or repeat(Purpose())), kept)
        insert = """INSERT INTO requests (model, point, chosen, horizon, round, purpose)
            SELECT ?1, ?2, ?3, ?4, ?5, ?6 WHERE NOT EXISTS
            (SELECT 1 FROM requests WHERE model = ?1 AND point = ?2 AND round IS ?5)"""
        with self._store.writing() as db:
            rest = int(chosen), self.horizon, number
            rows = [(self._key, json.dumps(point), *rest, why.to_json()) for point, why in requests]
            db.executemany(insert, rows)

    def replay(self) -> tuple[Array, Array, list[Purpose]]:
        """Return the next round's points as they were really run, which of them were, and why.

        The store will give their runs, though the inputs may differ in their last digits.
        """
        problem, rows = self._problem, self.rounds.popleft().rows
        u, runs, answered = self._u[rows], self._runs[rows], self._answered[rows]
        imported = [run for own in self._known for run in own.ids[own.imported]]
        if (moved := answered & np.isin(runs, imported).any(axis=1)).any():
            given = [self._known[i].inputs_of(runs[moved, i]) for i in self._varying]
            u[moved] = invert(problem, self._varying, np.hstack(given), u[moved])
        for row, site, call in problem.first_calls(u):
            if run := runs[row, problem.call_sites.index(site)]:
                self._store.stands_for[call.key] = int(run)
        return u, answered, [self._purposes[row] for row in rows]

    def unasked(self, has_run: bool) -> list[SimulatorRuns]:
        """Each call site's other runs that the analysis may now know of, and did not before.

        A round sees what it saw the first time. Once the analysis `has_run`, it sees all.
        """
        if self.in_rounds and self.rounds:
            self.horizon = self.rounds[0].horizon
        elif has_run or not self.in_rounds:
            self.horizon = self._store.last_run
        return self.archive.unseen(self.horizon)

    def _gathered(self, chosen: Array, horizons: Array, size: int) -> list[Round]:
        """The answered points that are not yet met: the early ones, and the latest in batches.

        Those are of this `size`, unless batches have grown, to at most a quarter of them all.
        """
        met = np.isin(self._runs[:, self._varying], list(self._store.met)).all(axis=1)
        rows = np.flatnonzero(self._answered & ~met)
        asked = np.r_[0, 0, np.unique(horizons[rows[chosen[rows]]], return_counts=True)[1]][-2:]
        asked = asked.clip(max=len(rows) // 4)
        size = max(size, asked[-1])
        latest = rows[chosen[rows]][-max(_LATEST, size, asked.sum()) :]
        parts = np.setdiff1d(rows, latest), latest[:-size], latest[-size:]
        return [Round(part, 2, self.horizon) for part in parts if len(part)]

    def _matched(self, site: int, horizons: Array) -> Array:
        """Each request gets a run that came after it, and is the same but for rounding."""
        known, wanted = self._known[site], self._problem.inputs(self._u)[site]
        room = ROUNDING * np.abs(wanted) + _NEAR_ZERO * self._problem.input_scales[site]
        gaps = np.array(
            [np.abs((known.runs.inputs - x) / own).max(axis=1) for x, own in zip(wanted, room)]
        )
        alike = gaps <= np.where(known.imported, 1, _LAST_DIGITS)
        alike &= known.ids > horizons[:, None]
        requests, runs = linear_sum_assignment(np.where(alike, gaps, len(gaps) + 1))
        found = np.zeros(len(wanted), int)
        found[requests] = np.where(alike[requests, runs], known.ids[runs], 0)
        return found


def model_key(problem: Marked) -> str:
    """Of what a point means, which the data and the method do not change. Runs by hand and
    asynchronous ones are asked for under this key, so any call on the model carries them on."""
    u = np.random.default_rng(0).standard_normal((3, problem.dim))
    names = [site.first.simulator.name for site in problem.call_sites]
    probe = [f"{value:.8g}" for value in np.hstack(problem.inputs(u)).ravel()]
    return hashlib.sha256(f"{problem.dim} {names} {probe}".encode()).hexdigest()


def unclaimed(problem: Problem, batch: Array, pending: Sequence[Array] | Array) -> Array:
    """Of a batch that was chosen for all the workers, what the pending runs do not stand for."""
    if not len(pending) or not len(batch):
        return batch
    gaps = cdist(problem.places(np.array(pending)), problem.places(batch))
    return np.delete(batch, linear_sum_assignment(gaps)[1], axis=0)
