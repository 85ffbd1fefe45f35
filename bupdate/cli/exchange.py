"""`bupdate next` and `bupdate add`: runs that are made by hand."""

import argparse
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bupdate.analysis.by_hand import wanted_calls
from bupdate.cli import destinations, folders
from bupdate.cli.loading import load
from bupdate.cli.results_table import Returned, from_sheet
from bupdate.core.errors import ModelError, SettingError
from bupdate.core.outputs import shape_of
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.discovery import allowed_points
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.inspection.rehearsal import rehearsal
from bupdate.runs.store.importing import add_runs
from bupdate.runs.store.run_store import Store
from bupdate.simulators.external.solver import ExternalSolver
from bupdate.simulators.mark import Simulator
from bupdate.tables import sheets
from bupdate.tables.columns import gathered, spread


def ask(options: argparse.Namespace) -> int:
    loaded, out = load(options), options.out
    if out and out.suffix.lower() not in (".csv", ".xlsx"):
        raise SettingError("--out writes a table, in a file that ends in .csv or .xlsx.")
    destinations.check({"--out": out}, options.store, loaded.files)
    if out and out.exists() and out.stat().st_size:
        _keep_results(out, loaded.bound, options.store)
    calls, names = wanted_calls(
        loaded.bound, options.store, options.method, options.workers, options.seed, options.predict
    )
    home = options.folders or options.store.with_name(f"{options.store.stem}-runs")
    several = len({call.simulator.name for call in calls}) > 1
    rows = []
    commands = set()
    for call in calls:
        row: dict[str, Any] = {"simulator": call.simulator.name} if several else {}
        if isinstance(call.simulator, ExternalSolver):
            row["folder"] = str(folder := folders.prepare(home, call, names))
            commands.add(folders.manifest_of(folder)["command"])
        for name in (name for name in names if name in call.arguments):
            row |= spread(name, call.arguments[name])
        rows.append(row)
    table = pd.DataFrame(rows, columns=None if rows else names)
    if not out:
        print(sheets.as_csv(table), end="")
    placed = not out or destinations.save(out, lambda path: sheets.write(table, path))
    _say(
        f"{len(rows)} runs are wanted."
        if rows
        else "No more runs are wanted: bupdate run finishes."
    )
    if commands:
        command = commands.pop() if len(commands) == 1 else f"the command in its {folders.MANIFEST}"
        _say(f"In each of their folders under {home}, run {command}")
    return int(not placed)


def hand_back(options: argparse.Namespace) -> int:
    """All that is given is read before any of it is added."""
    model = load(options).bound
    found, parts = _calls_of(model), []
    for place in options.results:
        if place.is_dir():
            parts += _from_folders(place, found, options)
        else:
            sheet = sheets.read(place, _arguments(found), options.decimal)
            parts += from_sheet(
                sheet, model, found, options.simulator, options.outputs, options.store
            )
    for simulator in dict.fromkeys(part.simulator for part in parts):
        own = Returned.joined([part for part in parts if part.simulator is simulator])
        added = add_runs(options.store, simulator, own.inputs, own.outputs)
        print(f"Added {added} runs of {simulator.name} to {options.store}.")
    if not parts:
        raise SettingError("There are no results to add.")
    return 0


def _calls_of(model: Bound) -> Inspection:
    found = rehearsal(model) or next(allowed_points(model))[1]
    if not found.calls:
        raise ModelError("The model calls no marked simulator, so it has no runs to add.")
    return found


def _arguments(found: Inspection) -> set[str]:
    return {name for call in found.calls for name in call.arguments}


def _keep_results(table: Path, model: Bound, store: Path) -> None:
    """Refuse to overwrite a table into which results have been typed, and not yet added."""
    found = _calls_of(model)
    try:
        parts = from_sheet(
            sheets.read(table, _arguments(found)), model, found, None, None, store, quiet=True
        )
        with closing(Store(store)) as opened:
            stored = [run.inputs for run in opened.runs()]
        rows = (row for part in parts for row in part.inputs.to_dict("records"))
        if all(any(_has(run, row) for run in stored) for row in rows):
            return
    except SettingError:
        pass
    raise SettingError(
        f"{table} holds what is not in the store. Add it first, or name another file."
    )


def _from_folders(place: Path, found: Inspection, options: argparse.Namespace) -> list[Returned]:
    solvers: dict[str, Simulator] = {call.simulator.name: call.simulator for call in found.calls}
    if not (each := folders.found_in(place)):
        raise SettingError(f"{place} holds no folder that bupdate next has made.")
    with closing(Store(options.store)) as store:
        runs = store.runs()
    parts = []
    for folder in each:
        manifest = folders.manifest_of(folder)
        solver, inputs = solvers.get(manifest["simulator"]), manifest["inputs"]
        if not isinstance(solver, ExternalSolver):
            raise SettingError(
                f"{folder} is for {manifest['simulator']!r}, which the model does not call."
            )
        own = [run for run in runs if run.simulator == solver.name]
        shape = next((shape_of(run.output) for run in own if run.output is not None), None)
        same = [run for run in own if _has(run.inputs, inputs)]
        if any(run.output is not None for run in same):
            continue
        if isinstance(output := folders.result(folder, solver, shape), str):
            if same or not options.failed:
                _say(
                    f"{folder} is left out: {output}"
                    + ("" if same else " If its run failed, give --failed.")
                )
                continue
            output = None
        parts.append(Returned(solver, pd.DataFrame([inputs], [str(folder)]), [output]))
    return parts


def _has(stored: dict[str, Any], inputs: dict[str, Any]) -> bool:
    given = gathered({name: [value] for name, value in inputs.items()}, stored)
    return all(np.array_equal(value[0], stored.get(name, "")) for name, value in given.items())


def _say(message: str) -> None:
    print(message, file=sys.stderr)
