"""`next_runs`: asking for the runs that an analysis wants, to make them anywhere."""

import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bupdate.analysis import registry
from bupdate.analysis.opening import Analysis, Question, open_analysis
from bupdate.core import checks
from bupdate.core.errors import ConvergenceWarning, ModelError, SettingError
from bupdate.core.points import Array
from bupdate.model.adapter import provisional
from bupdate.model.execution.binding import Bound, bind
from bupdate.model.inspection.rehearsal import rehearsal
from bupdate.model.marked import Marked
from bupdate.runs.borrowing import NotYetRun, from_store
from bupdate.runs.options import RunOptions
from bupdate.runs.record import Record
from bupdate.runs.store.ledger import Ledger, unclaimed
from bupdate.simulators.mark import Call
from bupdate.simulators.values import is_numeric
from bupdate.task import Method

Wanted = tuple[list[Call], list[str]]
"""Calls, and the names of their arguments that vary."""


def next_runs(
    model: Callable[..., Any],
    *args: Any,
    store: str | os.PathLike[str],
    method: str | Method = "auto",
    workers: int = 1,
    seed: int | None = None,
    predict: Sequence[str] = (),
    model_kwargs: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """The runs that the analysis wants next, a row each. It runs nothing.

    Make them anywhere, and hand back all or some with `add_runs`. Those that have not come back
    are listed again, first. The table is empty once `update`, with the same model, method and
    store, can finish without a run.

    Args:
        store: The file that keeps the runs, and what has been asked for.
        method: The emulator or PBOQ, by name or as settings such as `Emulator(batch_size=8)`.
        workers: How many runs you can make at once. The batch grows to that.
        seed: Counts at the first call. The store keeps it for the rest.
        predict: As for `update`.

    Returns:
        A column for each argument that varies, whose cells are arrays if it is one; and a column
        `simulator` if the model has several.
    """
    calls, names = wanted_calls(
        bind(model, args, model_kwargs), store, method, workers, seed, predict
    )
    rows = [{name: c.arguments[name] for name in names if name in c.arguments} for c in calls]
    table = pd.DataFrame(rows, columns=names)
    if len({call.simulator.name for call in calls}) > 1:
        table.insert(0, "simulator", [call.simulator.name for call in calls], allow_duplicates=True)
    return table


def wanted_calls(
    model: Bound, store: Any, method: Any, workers: int, seed: int | None, predict: Sequence[str]
) -> Wanted:
    checks.whole("workers", workers)
    given = registry.updating(method)
    if store is None:
        raise SettingError("next_runs needs store=, a file in which to keep the runs.")
    if given and not given._streams:
        raise SettingError(f"next_runs works with the emulator and PBOQ, and not with {given!r}.")
    question = Question(given, predict=checks.names("predict", predict))
    with open_analysis(model, question, RunOptions(seed=seed, store=store)) as analysis:
        analysis.workers, analysis.by_hand, problem, needed = workers, True, None, []
        try:
            problem = from_store(model, analysis.runner, None)
        except NotYetRun as missing:
            needed = list(missing.calls)
        wanted = _next(analysis, problem) if problem else _first(analysis, needed)
    for note in analysis.seed_note:
        warnings.warn(note, stacklevel=3)
    return wanted


def _next(analysis: Analysis, problem: Marked) -> Wanted:
    if len(problem.stages) > 1:
        raise _chained()
    start, batch = analysis.start(problem), None
    assert start.ledger
    analysis.display.begin(start.method._name, analysis.seed)
    with suppress(StopIteration):
        batch = start.driver.resume(start.asking)
    analysis.display.end("ready for update" if batch is None else "waiting for runs made by hand")
    if batch is None:
        return [], _varying(problem)
    if start.ledger.skipped * problem.cost > analysis.runner.budget:
        warnings.warn(
            f"After {start.ledger.skipped} points the analysis has not converged, and may never. "
            "update(..., max_calls=2) says why.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return _ask(problem, start.ledger, batch, start.driver.record), _varying(problem)


def _first(analysis: Analysis, needed: list[Call]) -> Wanted:
    """Before any output is known."""
    store, rehearsed = analysis.runner.store, rehearsal(analysis.model)
    if not (store and rehearsed and (problem := provisional(rehearsed))):
        if not needed:
            raise _chained()
        numbers = (n for c in needed for n, v in c.arguments.items() if is_numeric(v))
        return needed, list(dict.fromkeys(numbers))
    start, batch = analysis.start(problem, inspected=False), problem.first.u
    assert start.ledger
    ledger = start.ledger
    known = ledger.archive.sort(store.runs())
    if ledger.skipped or len(ledger.outstanding) or not any(len(own.ids) for own in known):
        with suppress(StopIteration):
            design = start.driver.resume(start.asking)
            batch = design if ledger.skipped else np.r_[batch, design]
    analysis.display.begin(start.method._name, analysis.seed)
    analysis.display.end("waiting for runs made by hand")
    sites = zip(problem.call_sites, known)
    fixed = [site.first for site, own in sites if not (site.inputs.size or len(own.ids))]
    return fixed + _ask(problem, ledger, batch, None), _varying(problem)


def _ask(problem: Marked, ledger: Ledger, batch: Array, record: Record | None) -> list[Call]:
    """What is outstanding, and as much of the batch as that does not stand for.

    The `record` is that of the method which asked. A first design needs none.
    """
    batch = unclaimed(problem, batch[~problem.ruled_out(batch)], ledger.outstanding)
    purposes = record.intended(batch) if record else []
    ledger.add(batch, chosen=bool(record and record.estimates), purposes=purposes)
    return ledger.calls(batch)


def _varying(problem: Marked) -> list[str]:
    """With the parameters, or from one of a simulator's calls to another."""
    names = []
    for site in problem.call_sites:
        alike = [s.first for s in problem.call_sites if s.first.simulator is site.first.simulator]
        for name in site.first.arguments:
            if name in site.inputs.shapes or _differs(name, alike):
                names.append(name)
    return list(dict.fromkeys(names))


def _differs(name: str, calls: Sequence[Call]) -> bool:
    keys = {Call(call.simulator, {name: call.arguments.get(name)}, {}).key for call in calls}
    return len(keys) > 1


def _chained() -> ModelError:
    return ModelError(
        "next_runs cannot ask for runs of a simulator that is fed by another. Mark one function "
        "that stands for both."
    )
