"""Running a simulator, and how a run ends."""

from __future__ import annotations

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.advice import users_traceback
from bupdate.core.errors import ModelError, SettingError, SimulatorError
from bupdate.core.labelling import Labelling, noting
from bupdate.core.numerics import HUGE
from bupdate.core.outputs import Output, flattened
from bupdate.simulators.derivatives import Derivatives
from bupdate.simulators.mark import Call

_LICENCE = r"(licen[cs]e|flexlm|flexnet|lmgrd)"
_TROUBLE = (
    r"(error|fail|lost|unavailable|not available|denied|expired|unable|cannot|could not|reached"
    r"|exceeded|\bdown\b|in use)"
)
_CIRCUMSTANCE = re.compile(
    r"^(?! {4}|  File ).*(timed out|time(-?out| limit)(Error|Expired|\b(?! *[=:] *\d))"
    r"|worker was lost|MemoryError|bad_alloc|(out of|insufficient|allocate|not enough) memory"
    r"|No space left|disk (is )?full|quota exceeded|Connection(\w*Error| refused| reset)"
    rf"|{_LICENCE}.*{_TROUBLE}|({_TROUBLE}.*|\bno (\w+ ){{0,2}}){_LICENCE})",
    re.I | re.M,
)


@dataclass(frozen=True)
class Outcome:
    """How one run ended: with an output, or with the cause of its failure."""

    output: Output | None
    failure: str | None = None
    seconds: float = 0.0
    lost: bool = False
    """The worker died, which says little about the inputs."""
    partial: Output | None = None
    """What a failed run gave, if some of it is numbers. Another model may need no more."""
    raised: str = ""
    """The class of its exception, by name."""
    labelling: Labelling | None = None
    derivatives: Derivatives | None = None

    @property
    def given(self) -> Output | None:
        return self.partial if self.output is None else self.output

    def judged(self, call: Call) -> Outcome:
        """A failure, unless what it gave is an output that this call may give."""
        if (given := self.given) is None or (flaw := call.flaw(given)) == self.failure:
            return self
        if not flaw:
            return replace(self, output=given, failure=None, partial=None)
        return replace(self, output=None, failure=flaw, partial=given if has_gaps(given) else None)


def has_gaps(output: Output) -> bool:
    """Some of its values are numbers, and some are not."""
    known = np.abs(flattened(output)) < HUGE
    return bool(known.any() and not known.all())


def by_circumstance(cause: str) -> bool:
    """Whether a failure tells of the clock, the licence or the machine, and not the parameters."""
    return bool(_CIRCUMSTANCE.search(cause))


def outcomes(calls: Sequence[Call]) -> list[Outcome]:
    """Run calls of one simulator, at once if it is vectorized."""
    started = time.perf_counter()
    try:
        with noting() as labelling:
            outputs = calls[0].simulator.run(calls)
    except (ModelError, SettingError):
        raise
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, SimulatorError) else users_traceback(error)
        seconds = (time.perf_counter() - started) / len(calls)
        return [Outcome(None, printable(cause), seconds, raised=type(error).__name__)] * len(calls)
    seconds = (time.perf_counter() - started) / len(calls)
    found = (
        Outcome(y, None, seconds, labelling=labelling or None, derivatives=slopes)
        for y, slopes in outputs
    )
    return [outcome.judged(call) for outcome, call in zip(found, calls)]


def printable(text: str) -> str:
    """With escapes for what no file can hold: bytes that were not decoded, and zeros."""
    text = re.sub("[\udc80-\udcff]", lambda found: f"\\x{ord(found[0]) - 0xDC00:02x}", text)
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\x00")
