"""`bupdate next` and `bupdate add`: runs that are made by hand."""

import argparse
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from bupdate.analysis.by_hand import wanted_calls
from bupdate.cli import destinations, folders
from bupdate.cli.loading import load
from bupdate.cli.results_table import Returned, Sheet, has_inputs, table_key
from bupdate.core.errors import ModelError, SettingError
from bupdate.core.outputs import shape_of
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.discovery import allowed_points
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.inspection.rehearsal import rehearsal
from bupdate.runs.store.importing import add_runs, columns_key
from bupdate.runs.store.run_store import Store
from bupdate.simulators.derivatives import Given
from bupdate.simulators.external.solver import ExternalSolver
from bupdate.simulators.mark import Simulator
from bupdate.tables import writing
from bupdate.tables.columns import spread
from bupdate.tables.dialects import readings
from bupdate.tables.reader import explained


def ask(options: argparse.Namespace) -> int:
    loaded, out = load(options), options.out
    if out and out.suffix.lower() not in (".csv", ".xlsx"):
        raise SettingError("--out writes a table, in a file that ends in .csv or .xlsx.")
    destinations.check({"--out": out}, options.store, loaded.files, table=True)
    if out and out.exists() and out.stat().st_size:
        _keep_cells(out, loaded.bound, options)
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
        print(writing.as_csv(table), end="")
    placed = not out or destinations.save(out, lambda path: writing.write(table, path))
    if out and placed:
        with closing(Store(options.store)) as store:
            store.note(table_key(out), [folders.inputs_of(call, names) for call in calls])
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
            with explained(place):
                sheet = Sheet.read(place, model, found, options.store, options.decimal)
                parts += sheet.runs(options.simulator, options.outputs, _say)
    for simulator in dict.fromkeys(part.simulator for part in parts):
        own = Returned.joined([part for part in parts if part.simulator is simulator])
        added = add_runs(options.store, simulator, own.inputs, own.outputs, own.derivatives)
        with closing(Store(options.store)) as store:
            last = store.last_run
            if own.columns:
                store.note(columns_key(simulator.name), own.columns)
        ids = f" Ids: {last - added + 1}{f'-{last}' * (added > 1)}." if added else ""
        print(f"Added {added} runs of {simulator.name} to {options.store}.{ids}")
    if not parts:
        raise SettingError("There are no results to add.")
    return 0


def _calls_of(model: Bound) -> Inspection:
    found = rehearsal(model) or next(allowed_points(model))[1]
    if not found.calls:
        raise ModelError("The model calls no marked simulator, so it has no runs to add.")
    return found


def _keep_cells(path: Path, model: Bound, options: argparse.Namespace) -> None:
    """Refuse to overwrite a table, unless each of its cells was asked for or is in the store."""
    found = _calls_of(model)
    try:
        with explained(path):
            rows = [row for row in readings(path, options.decimal)[0] if row.raw.strip()]
            if len(rows) == 1 and "n" not in rows[0].kinds:  # the last table had no runs
                return
            sheet = Sheet.read(path, model, found, options.store, options.decimal)
            unsaved = sheet.unsaved()
    except SettingError as error:
        unsaved = f"what cannot be read as runs ({error})"
    if unsaved:
        raise SettingError(
            f"{path} holds what is not in the store: {unsaved}. Add it first, or name another file."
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
        same = [run for run in own if has_inputs(run.inputs, inputs)]
        if any(run.output is not None for run in same):
            continue
        if isinstance(given := folders.result(folder, solver, shape), str):
            if same or not options.failed:
                _say(
                    f"{folder} is left out: {given}"
                    + ("" if same else " If its run failed, give --failed.")
                )
                continue
            given = Given(None)
        row = pd.DataFrame([inputs], [str(folder)])
        parts.append(Returned(solver, row, [given.output], derivatives=[given.derivatives]))
    return parts


def _say(message: str) -> None:
    print(message, file=sys.stderr)
