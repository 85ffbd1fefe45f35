"""Running a simulator, and how a run ends."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass

from bupdate.core.advice import users_traceback
from bupdate.core.errors import ModelError, SettingError, SimulatorError
from bupdate.core.outputs import Output
from bupdate.simulators.mark import Call


@dataclass(frozen=True)
class Outcome:
    """How one run ended: with an output, or with the cause of its failure."""

    output: Output | None
    failure: str | None = None
    seconds: float = 0.0
    lost: bool = False
    """The worker died, which says little about the inputs."""

    def judged(self, call: Call) -> Outcome:
        """A failure, if its output is not one that this call may give."""
        flaw = None if self.output is None else call.flaw(self.output)
        return Outcome(None, flaw, self.seconds) if flaw else self


def outcomes(calls: Sequence[Call]) -> list[Outcome]:
    """Run calls of one simulator, at once if it is vectorized."""
    started = time.perf_counter()
    outputs: Sequence[Output | None]
    try:
        outputs = calls[0].simulator.run(calls)
        failures = [call.flaw(output) for call, output in zip(calls, outputs)]
    except (ModelError, SettingError):
        raise
    except (Exception, SystemExit) as error:
        cause = str(error) if isinstance(error, SimulatorError) else users_traceback(error)
        outputs, failures = [None] * len(calls), [cause] * len(calls)
    seconds = (time.perf_counter() - started) / len(calls)
    return [Outcome(None if bad else y, bad, seconds) for y, bad in zip(outputs, failures)]
