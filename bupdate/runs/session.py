"""Opening and closing everything that an analysis runs on."""

import secrets
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bupdate import checks
from bupdate.model.adapter import make_problem
from bupdate.model.binding import Bound
from bupdate.model.marked import Marked
from bupdate.points import Array
from bupdate.runs.driver import Driver
from bupdate.runs.pools import open_pool
from bupdate.runs.runner import Runner
from bupdate.runs.store.records import Store


@dataclass(frozen=True)
class RunOptions:
    seed: int | None
    max_calls: int | None
    workers: int
    executor: Any
    store: Any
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


@dataclass
class Session:
    driver: Driver
    workers: int
    options: RunOptions
    inspect: Callable[[Array | None], Driver]
    fresh_seed: int = field(default_factory=lambda: secrets.randbits(63))

    def restart(self, u: Array) -> None:
        """Inspect the model again, at a point that has been run."""
        self.driver = self.inspect(u)
        self.driver.may_restart = False

    def begin(self, settings: object) -> int:
        """The seed. With a store, the same call always has the same, and so resumes."""
        given, store, problem = self.options.seed, self.driver.runner.store, self.driver.problem
        seed = self.fresh_seed if given is None else int(given)
        if store and isinstance(problem, Marked):
            u = np.random.default_rng(0).standard_normal((3, problem.dim))
            probe = problem.score(u, np.repeat(problem.first.payload, 3, axis=0))
            model = np.c_[probe.log_likelihood, probe.physical, *problem.inputs(u)]
            analysis = f"{settings} {given} {[f'{value:.10g}' for value in model.ravel()]}"
            seed, self.driver.horizon = store.begin(analysis, seed)
        return seed


@contextmanager
def open_session(
    model: Bound, options: RunOptions, limit_state: str | None = None
) -> Iterator[Session]:
    """Open the store, start the workers and the progress bar, and inspect the model."""
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm  # warns in a notebook with no widgets, and works all the same
    layout = "{desc}: {n_fmt} runs [{elapsed}{postfix}]"
    with (
        nullcontext() if options.store is None else closing(Store(options.store)) as store,
        closing(open_pool(options.workers, options.executor)) as pool,
        tqdm(desc="bupdate", bar_format=layout, disable=not options.progress, miniters=1) as bar,
    ):
        limits = options.max_calls, options.retries, options.on_failure
        runner = Runner(pool, store, *limits, bar.update)

        def inspect(at: Array | None) -> Driver:
            return Driver(make_problem(model, runner, limit_state, at), runner, bar.set_postfix_str)

        yield Session(inspect(None), pool.size, options, inspect)
