"""How an analysis stands: on the terminal, in a log file, and in its store."""

import datetime
import math
import os
import sys
import time
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec

from bupdate.runs.record import Progress
from bupdate.runs.store.database import PROGRESS
from bupdate.runs.store.run_store import Store
from bupdate.simulators.lease import this_machine

_LAYOUT = "{desc}: {n_fmt} runs [{elapsed}{postfix}]"


class Display:
    """A line that is redrawn, or one plain line a round where the output is not a terminal."""

    def __init__(self, shown: bool, store: Store | None) -> None:
        # In a notebook with no widgets, tqdm.auto would warn, and then use the plain bar too.
        tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm
        live = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._bar = tqdm(
            desc="bupdate", bar_format=_LAYOUT, disable=not (shown and live), miniters=1
        )
        self._logs, self._store, self._started = shown and not live, store, time.monotonic()
        self._key: str | None = None
        self._state: dict[str, object] = {"calls": 0, "rounds": 0}
        self._calls, self._logged = 0, -1

    def begin(self, method: str, seed: int) -> None:
        self._key = f"{PROGRESS}{method} {seed}"
        self._keep(method=method, state="running", pid=os.getpid(), machine=this_machine())

    def advance(self, calls: int) -> None:
        self._calls += calls
        self._bar.update(calls)

    def show(self, rounds: int, estimate: Progress | None) -> None:
        text = f"round {rounds}"
        if estimate and not math.isnan(estimate.log):  # a forecast has none
            text += f", log estimate {round(estimate.log, 2):g} +/- {estimate.log_se:.2g}"
            self._state |= {"log": estimate.log, "log_se": estimate.log_se}
        if estimate and estimate.outlook:
            text += f"; {estimate.outlook}"
        self._bar.set_postfix_str(text)
        self._keep(rounds=rounds)
        if self._logs and rounds != self._logged:
            self._logged, elapsed = (
                rounds,
                self._bar.format_interval(time.monotonic() - self._started),
            )
            with suppress(OSError, ValueError):  # a closed pipe is no reason to stop
                print(
                    f"bupdate: {self._calls} runs [{elapsed}, {text}]", file=sys.stderr, flush=True
                )

    def end(self, state: str) -> None:
        self._keep(state=state)

    def close(self) -> None:
        self._bar.close()

    def _keep(self, **facts: object) -> None:
        now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%d %H:%M:%S")
        self._state |= facts | {"calls": self._calls, "updated": now}
        if self._store and self._key:
            self._store.note(self._key, self._state)
