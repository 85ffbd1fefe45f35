"""The derivatives that came with runs. They are large, so they are kept once, beside the points."""

import threading
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from bupdate.core.errors import ModelError
from bupdate.core.numerics import HUGE
from bupdate.core.outputs import Output, flattened
from bupdate.core.points import Array
from bupdate.model.call_sites import CallSite
from bupdate.runs.store.run_store import Store
from bupdate.simulators.derivatives import Derivatives, as_matrix
from bupdate.simulators.mark import Call
from bupdate.simulators.outcome import Outcome

_MOST_RUNS = 3000  # more than a surrogate takes; a sampler makes far more, and has no use for them


class DerivativeBook:
    """A run is known by its outputs, for its inputs may have been rounded."""

    def __init__(self, store: Store | None) -> None:
        self._store, self._read_to, self._lock = store, 0, threading.Lock()
        self._entries: dict[tuple[str, bytes], list[tuple[dict[str, Any], Derivatives]]]
        self._entries = defaultdict(list)

    def add(self, runs: Sequence[tuple[Call, Outcome]]) -> None:
        """Where there is no store to keep them."""
        for call, outcome in runs if len(self._entries) < _MOST_RUNS else ():
            if outcome.derivatives:
                self._note(call.simulator.name, call.arguments, outcome.given, outcome.derivatives)

    def _note(self, simulator: str, arguments: Any, output: Output, entries: Derivatives) -> None:
        with self._lock:
            self._entries[simulator, _key(flattened(output))].append((arguments, entries))

    def find(self, site: CallSite, x: Array, y: Array) -> Array | None:
        """(m, k) of the run that gave `y` at these inputs, if it has them and they are numbers."""
        for run, entries in self._store.derivatives(self._read_to) if self._store else ():
            self._note(run.simulator, run.inputs, run.output, entries)
            self._read_to = run.id
        name, given = site.first.simulator.name, site.inputs.split(x).items()

        def gap(entry: tuple[dict[str, Any], Derivatives]) -> float:
            return sum(np.abs(np.ravel(entry[0].get(k, 0)) - v.ravel()).sum() for k, v in given)

        if not (alike := self._entries.get((name, _key(y)))):
            return None
        entries, sizes = min(alike, key=gap)[1], site.inputs
        if lacking := [own for own in sizes.shapes if own not in (*entries, *site.constant)]:
            raise ModelError(
                f"Simulator {name!r} gives no derivative by {lacking[0]!r}, which varies. It "
                f"gives {list(entries)}. Add that entry, or set derivatives=False."
            )
        slopes = np.zeros((len(y), sizes.size))
        for own in sizes.shapes.keys() & entries.keys():
            slopes[:, sizes.columns[own]] = as_matrix(
                entries[own], site.first.shape, sizes.width(own)
            )
        slopes[site.first.spare & ~np.isfinite(slopes).all(axis=1)] = 0
        return slopes if np.isfinite(slopes).all() else None


def _key(values: Array) -> bytes:
    """Whatever the order of a dict's parts."""
    return np.sort(values[np.abs(values) < HUGE]).tobytes()
