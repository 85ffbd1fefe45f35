"""The runs in a store that belong to a model's simulator calls."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bupdate.core.errors import StoreError
from bupdate.core.points import Array
from bupdate.model.call_sites import CallSite, SimulatorRuns
from bupdate.model.marked import Marked
from bupdate.runs.store.run_store import Store, StoredRun
from bupdate.runs.store.serialising import encode_inputs
from bupdate.simulators.mark import Call
from bupdate.simulators.values import is_numeric

ROUNDING = 5e-3  # relative, of a number that was written with three digits
_FIXED_ROUNDING = 1e-4  # less, for load cases may differ by little


@dataclass(frozen=True)
class Known:
    """Of one call site."""

    ids: Array
    imported: Array
    runs: SimulatorRuns

    def __getitem__(self, rows: Array) -> "Known":
        return Known(self.ids[rows], self.imported[rows], self.runs[rows])

    def inputs_of(self, ids: Array) -> Array:
        return self.runs.inputs[np.searchsorted(self.ids, ids)]


class Archive:
    def __init__(self, store: Store, problem: Marked) -> None:
        self.store, self.problem = store, problem
        self.has_imports = False
        """Some of the runs that it has given out were imported."""
        self._read_to = 0

    def unseen(self, up_to: float) -> list[SimulatorRuns]:
        """Each call site's runs, up to an id, that the analysis has neither met nor been given."""
        runs = self.store.runs(self._read_to, up_to)
        self._read_to = max([self._read_to, *(run.id for run in runs)])
        known = self.sort([run for run in runs if run.id not in self.store.met])
        self.has_imports |= any(own.imported.any() for own in known)
        # Of two runs at one point, the first counts.
        return [
            own[np.isnan(own.runs.outputs).sum(axis=1).argsort(stable=True)].runs for own in known
        ]

    def sort(self, runs: Sequence[StoredRun]) -> list[Known]:
        """By call site. A run belongs to one if it differs only in the arguments that vary."""
        sites = self.problem.call_sites
        owners = [[site for site in sites if _belongs(run, site)] for run in runs]
        for run, own in zip(runs, owners):
            _check_imported(run, own, sites)
        return [_table([r for r, own in zip(runs, owners) if site in own], site) for site in sites]


def agree(stored: Any, value: Any, rounding: float) -> bool:
    """Whether an argument is as it was stored. A spreadsheet may have read text as a number."""
    if is_numeric(stored) and is_numeric(value):
        shapes = np.shape(np.squeeze(stored)), np.shape(np.squeeze(value))
        return shapes[0] == shapes[1] and np.allclose(
            np.ravel(stored), np.ravel(value), rounding, 0, equal_nan=True
        )
    if rounding and isinstance(stored, str) and is_numeric(value):
        return stored == str(value)
    return not is_numeric(stored) and stored == encode_inputs({"": value}, {})[""]


def fits_call(run: StoredRun, call: Call, varying: Collection[str]) -> bool:
    names, rounding = call.arguments.keys(), _FIXED_ROUNDING * run.imported
    named = run.inputs.keys() <= names if run.imported else run.inputs.keys() == names
    return (
        run.simulator == call.simulator.name
        and named
        and all(
            agree(v, call.arguments[k], rounding) for k, v in run.inputs.items() if k not in varying
        )
    )


def _belongs(run: StoredRun, site: CallSite) -> bool:
    shapes = site.inputs.shapes
    return fits_call(run, site.first, list(shapes)) and all(
        is_numeric(value := run.inputs.get(name, ""))
        and (np.size(value) == np.prod(shape) if run.imported else np.shape(value) == shape)
        for name, shape in shapes.items()
    )


def _table(runs: Sequence[StoredRun], site: CallSite) -> Known:
    x = np.empty((len(runs), site.inputs.size))
    y = np.full((len(runs), site.columns.stop - site.columns.start), np.nan)
    for row, run in enumerate(runs):
        for name, columns in site.inputs.columns.items():
            x[row, columns] = np.ravel(run.inputs[name])
        if run.output is not None and not site.first.flaw(run.output):
            y[row] = site.first.flat(run.output)
    ids, imported = np.array([run.id for run in runs], int), [run.imported for run in runs]
    return Known(ids, np.array(imported, bool), SimulatorRuns(x, y))


def _check_imported(run: StoredRun, owners: list[CallSite], sites: Sequence[CallSite]) -> None:
    alike = [site for site in sites if site.first.simulator.name == run.simulator]
    if not run.imported or not alike:
        return
    if not owners:
        lacking = [name for name in alike[0].inputs.shapes if name not in run.inputs]
        why = f"they lack {lacking}" if lacking else "their shapes or fixed arguments are others"
        warnings.warn(
            f"Some imported runs of {run.simulator!r} are not used, for {why}. The model's call is "
            f"{alike[0].first}.",
            stacklevel=1,
        )
    for name in owners[0].first.arguments.keys() - run.inputs.keys() if owners else ():
        first, *others = (
            Call(s.first.simulator, {name: s.first.arguments[name]}, {}) for s in owners
        )
        if any(other.key != first.key for other in others):
            raise StoreError(
                f"Imported runs of {run.simulator!r} lack {name!r}, and the model's calls differ "
                "in it. Add them to a new store, with that column."
            )
