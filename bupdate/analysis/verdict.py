"""The one verdict on a posterior, a failure probability or a forecast."""

import time
import warnings
from typing import Protocol

from bupdate.analysis.opening import Analysis, Start
from bupdate.core.errors import ConvergenceWarning
from bupdate.results.summary import Report
from bupdate.runs.notes import repeat_doubt, store_notes, workers_note


class Answer(Protocol):
    @property
    def doubts(self) -> tuple[str, ...]: ...

    @property
    def surrogates(self) -> tuple[str, ...]: ...


def all_doubts(analysis: Analysis, start: Start, answer: Answer, *more: str) -> tuple[str, ...]:
    """Gather every reason not to trust an answer. It has converged if there is none.

    This also tells the store how the analysis ended, and so must come before the store is closed.
    """
    doubts = (*repeat_doubt(start.driver.runner), *more, *answer.doubts)
    analysis.display.end("not converged" if doubts else "converged")
    return doubts


def report_of(
    start: Start, answer: Answer, started: float, doubts: tuple[str, ...], notes: tuple[str, ...]
) -> Report:
    driver, method = start.driver, start.method
    runner, more = driver.runner, (*store_notes(driver), *workers_note(driver, method._streams))
    return Report(
        method._name,
        runner.started,
        driver.rounds,
        len(runner.failures),
        not doubts,
        time.perf_counter() - started,
        (*doubts, *runner.labels.remarks, *notes, *more),
        runner.seconds,
        surrogates=answer.surrogates,
    )


def warn(doubts: tuple[str, ...], notes: tuple[str, ...]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)
    if doubts:
        warnings.warn(" ".join(doubts), ConvergenceWarning, stacklevel=3)
