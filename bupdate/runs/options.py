"""How an analysis is to make its runs."""

from dataclasses import dataclass
from typing import Any

from bupdate.core import checks


@dataclass(frozen=True)
class RunOptions:
    seed: int | None = None
    max_calls: int | None = None
    workers: int = 1
    executor: Any = None
    store: Any = None
    retries: int = 2
    on_failure: str = "continue"
    progress: bool = False
    asynchronous: bool = False

    def __post_init__(self) -> None:
        checks.whole("seed", self.seed, 0, optional=True)
        checks.whole("max_calls", self.max_calls, optional=True)
        checks.whole("workers", self.workers)
        checks.whole("retries", self.retries, 0)
        checks.one_of("on_failure", self.on_failure, ("continue", "missing", "raise"))
        checks.one_of("progress", self.progress, (True, False))
        checks.one_of("asynchronous", self.asynchronous, (True, False))
