"""Opening and closing everything that an analysis runs on."""

import secrets
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any

from bupdate import checks
from bupdate.model.adapter import make_problem
from bupdate.runs.driver import Driver
from bupdate.runs.pools import open_pool
from bupdate.runs.runner import Runner


@dataclass(frozen=True)
class RunOptions:
    seed: int | None
    max_calls: int | None
    workers: int
    executor: Any
    retries: int
    on_failure: str
    progress: bool

    def __post_init__(self) -> None:
        checks.whole("seed", self.seed, 0, optional=True)
        checks.whole("max_calls", self.max_calls, optional=True)
        checks.whole("workers", self.workers)
        checks.whole("retries", self.retries, 0)
        checks.one_of("on_failure", self.on_failure, ("continue", "raise"))
        checks.one_of("progress", self.progress, (True, False))


@dataclass(frozen=True)
class Session:
    driver: Driver
    workers: int
    seed: int


@contextmanager
def open_session(model: Callable[[], object], options: RunOptions) -> Iterator[Session]:
    """Start the workers and the progress bar, and inspect the model."""
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm  # warns in a notebook with no widgets, and works all the same
    layout = "{desc}: {n_fmt} runs [{elapsed}{postfix}]"
    with (
        closing(open_pool(options.workers, options.executor)) as pool,
        tqdm(desc="bupdate", bar_format=layout, disable=not options.progress, miniters=1) as bar,
    ):
        runner = Runner(pool, options.max_calls, options.retries, options.on_failure, bar.update)
        driver = Driver(make_problem(model, runner), runner, bar.set_postfix_str)
        seed = secrets.randbits(63) if options.seed is None else int(options.seed)
        yield Session(driver, pool.size, seed)
