"""One analysis, from opening its store and workers to its method's answer."""

from __future__ import annotations

import secrets
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bupdate.core.errors import BupdateError, SettingError
from bupdate.core.outputs import shape_of, size_of
from bupdate.core.points import Array
from bupdate.learning.emulator.eligibility import warn_if_looped
from bupdate.model.adapter import make_problem, provisional
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.inspection.rehearsal import rehearsal
from bupdate.model.marked import Marked
from bupdate.model.unmarked import Unmarked
from bupdate.runs.driver import Driver, StoppedEarly
from bupdate.runs.import_check import NotYetRun, from_store
from bupdate.runs.options import RunOptions
from bupdate.runs.progress import Display
from bupdate.runs.store.ledger import Ledger
from bupdate.runs.store.run_store import Store
from bupdate.runs.workers.pools import open_pool
from bupdate.runs.workers.runner import Runner
from bupdate.runs.workers.stream import Stream, Ticket, with_spares
from bupdate.simulators.mark import Call
from bupdate.task import Task

Problem = Marked | Unmarked

_LEAST_ROUNDS = 12  # that a default budget allows
_ROUTE = 2
"""Raise it whenever a seed comes to ask for other points. An analysis that an earlier release
stored then starts from its runs, and does not set out to repeat them."""


@dataclass(frozen=True)
class Purpose:
    """What an analysis is for."""

    given: Any
    """The method's settings, or None if they are to suit the problem."""
    choose: Callable[[Problem], Any]
    draws: int = 1000
    chains: int = 4
    site: str | None = None
    """The limit state."""
    predict: tuple[str, ...] = ()

    def check(self, problem: Problem, method: Any) -> None:
        if unknown := [site for site in self.predict if site not in problem.deterministic_sites]:
            raise SettingError(
                f"predict names {unknown}, and the deterministic sites are "
                f"{problem.deterministic_sites}. Record each with pyro.deterministic."
            )
        if self.predict and not (method._bulk or method._predicts):
            raise SettingError(
                f"Method {method._name!r} learns only the likelihood, and can predict nothing. "
                'Mark the simulator and use method="emulator", or use method="tmcmc".'
            )


@dataclass
class Analysis:
    model: Bound
    purpose: Purpose
    options: RunOptions
    runner: Runner
    display: Display
    workers: int
    seed: int = field(default_factory=lambda: secrets.randbits(63))
    stream: Stream | None = None
    _shares_first_round: bool = False

    def inspect(self) -> Problem:
        """The model's problem, for as few runs and as little waiting as it allows."""
        with suppress(NotYetRun):
            if problem := self.from_store():
                return problem
        bulk = getattr(self.purpose.given, "_bulk", False)
        rehearsed = None if bulk else rehearsal(self.model)
        at = None
        if rehearsed and not self._opening()[1]:
            self._shares_first_round = True
            if self.runner.pool.size > 1:
                at = self._head_start(rehearsed)
        return make_problem(self.model, self.runner, self.purpose.site, at)

    def from_store(self) -> Problem | None:
        """Raises `NotYetRun` if the inspection needs a run."""
        store = self.runner.store
        lends = bool(store and store.rows("SELECT 1 FROM imported UNION SELECT 1 FROM requests"))
        return from_store(self.model, self.runner, self.purpose.site, lends)

    def solve(self, problem: Problem) -> tuple[Task, Any, Any]:
        """The task, the method, and its answer."""
        method, restarted = self.purpose.choose(problem), False
        site = () if self.purpose.site is None else (self.purpose.site,)
        if method._bulk:
            warn_if_looped(problem)
        while True:
            task = self.begin(problem, method)
            task.driver.may_restart &= not restarted
            self.display.begin(method._name, self.seed)
            try:
                return task, method, task.driver.drive(method._solve(task, *site), method._bulk)
            except StoppedEarly as short:
                restarted = True
                problem = make_problem(self.model, self.runner, self.purpose.site, short.u)

    def begin(self, problem: Problem, method: Any, by_hand: bool = False) -> Task:
        """Settle the batch size, the budget and the seed. With a store, the same call always has
        the same seed, and so resumes."""
        self.purpose.check(problem, method)
        driver, store = Driver(problem, self.runner, self.display.show), self.runner.store
        driver.shares_first_round = self._shares_first_round
        batch_size, answered = self._allow(driver, method), 0
        streams = self.options.asynchronous and self.runner.pool.size > 1
        if store and isinstance(problem, Marked):
            ledger = (
                Ledger(store, problem) if method._streams and len(problem.stages) == 1 else None
            )
            if ledger is not None and (streams or by_hand or len(ledger)):
                self.seed = store.begin(ledger.key, self.seed, self._opening_name)[0]
                held_back = [] if self.purpose.site else ledger.hold_back(batch_size)
                driver.follow(ledger, held_back)
                answered = 0 if self.stream else ledger.answered
            else:
                name = (
                    f"{(method, batch_size, self.purpose.site or '', *self.purpose.predict)} "
                    f"{self.options.seed} {_probe(problem)} {_ROUTE}"
                )
                self.seed, driver.horizon = store.begin(name, self.seed, self._opening_name)
        if streams:
            driver.stream_by(self._open_stream(driver, driver.ledger))
        return self.task(driver, batch_size, answered)

    def task(self, driver: Driver, batch_size: int, answered: int = 0) -> Task:
        """Points that were answered before move the random numbers on."""
        rng = np.random.default_rng([self.seed, answered] if answered else self.seed)
        return Task(
            driver, rng, self.purpose.draws, self.purpose.chains, batch_size, self.purpose.predict
        )

    def first_design(self, problem: Marked, answered: int = 0) -> Array:
        """What the method will first ask for, from a provisional problem."""
        driver, site = Driver(problem, self.runner, stored=False), self.purpose.site
        with warnings.catch_warnings(action="ignore"):
            self.purpose.check(problem, method := self.purpose.choose(problem))
            task = self.task(driver, self._allow(driver, method), answered)
            with closing(method._solve(task, *([site] if site else []))) as asking:
                return next(asking)

    def _allow(self, driver: Driver, method: Any) -> int:
        """Set the budget, and return the batch size."""
        problem, max_calls = driver.problem, self.options.max_calls
        size = getattr(method, "batch_size", None) or method._default_batch(problem, self.workers)
        if max_calls is None and (points := method._points_allowed(problem)):
            self.runner.budget = max(points, _LEAST_ROUNDS * size) * driver.cost
        spent_ahead = self._shares_first_round and self.runner.calls > len(problem.plan.calls)
        if driver.affordable < 1 + method._bulk and not (spent_ahead or self.stream):
            raise SettingError(f"max_calls={max_calls} leaves no runs once the model is inspected.")
        return size

    @property
    def _opening_name(self) -> str:
        return f"opening {self.purpose.given} {self.purpose.site} {self.options.seed}"

    def _opening(self) -> tuple[int, int]:
        """The seed and the horizon, which are fixed before the first run."""
        if not self.runner.store:
            return self.seed, 0
        self.seed, horizon = self.runner.store.begin(self._opening_name, self.seed)
        return self.seed, horizon

    def _head_start(self, rehearsed: Inspection) -> Array | None:
        """Run the first design beside the inspection. Returns where to inspect, if not as usual."""
        problem, design = provisional(rehearsed), None
        if problem and problem.groups:
            with suppress(BupdateError, StopIteration):  # the real problem will say what is wrong
                design = self.first_design(problem)
        if problem is None or design is None:
            return None

        def calls_at(u: Array) -> list[Call]:
            return [_of_any_shape(call) for _, _, call in problem.first_calls(u)]

        cost = len(calls_at(problem.first.u))
        room = (self.runner.left - len({call.key for call in rehearsed.calls})) // max(cost, 1)
        if room < len(design):
            return None
        if not self.options.asynchronous or cost < len(rehearsed.calls):
            self.runner.run_ahead([*rehearsed.calls, *calls_at(design)])
            return None
        store, driver = self.runner.store, Driver(problem, self.runner, stored=False)
        stream = self._open_stream(driver, Ledger(store, problem) if store else None)
        stream.run_early = lambda u: self.runner.run_ahead(calls_at(u))
        stream.plan([*problem.first.u, *with_spares(design, stream)])
        if (ticket := _most_usual(stream.early(1 + len(design)))) is None:
            return None
        stream.withdraw(ticket)
        return ticket.u

    def _open_stream(self, driver: Driver, ledger: Ledger | None) -> Stream:
        if self.stream is None:
            self.stream = Stream(self.runner, driver.cost)
            if ledger is not None:
                self.stream.on_start = lambda t: ledger.add(t.u[None], t.chosen_by is not None)
        return self.stream


@contextmanager
def open_analysis(model: Bound, purpose: Purpose, options: RunOptions) -> Iterator[Analysis]:
    """With its store, its workers and its display of progress."""
    if options.asynchronous and not getattr(purpose.given, "_streams", True):
        raise SettingError(
            "asynchronous=True works with the emulator, PBOQ and PABQ, and not with "
            f"{purpose.given!r}."
        )
    with ExitStack() as stack:
        store = (
            None if options.store is None else stack.enter_context(closing(Store(options.store)))
        )
        display = stack.enter_context(closing(Display(options.progress, store)))
        pool = stack.enter_context(closing(open_pool(options.workers, options.executor)))
        limits = options.max_calls, options.retries, options.on_failure
        runner = Runner(pool, store, *limits, display.advance)
        analysis = Analysis(model, purpose, options, runner, display, pool.size)
        analysis.seed = analysis.seed if options.seed is None else int(options.seed)
        try:
            yield analysis
        except BaseException as error:
            if store:
                store.stop_waiting()
            with suppress(BupdateError):
                display.end(f"stopped by {type(error).__name__}")
            raise
        finally:
            if analysis.stream:
                analysis.stream.close()


def _probe(problem: Marked) -> list[str]:
    """Numbers by which a store knows a model."""
    u = np.random.default_rng(0).standard_normal((3, problem.dim))
    probe = problem.score(u, np.repeat(problem.first.payload, 3, axis=0))
    numbers = np.c_[probe.log_likelihood, probe.physical, *problem.inputs(u)]
    return [f"{value:.10g}" for value in numbers.ravel()]


def _of_any_shape(call: Call) -> Call:
    return Call(call.simulator, call.arguments, call.nesting, proven=True)


def _most_usual(tickets: list[Ticket]) -> Ticket | None:
    """One that worked, and did not stop early, as the quickest may have."""
    worked = [
        ticket for ticket in tickets if ticket.early and all(y is not None for y in ticket.early)
    ]
    sizes = [sum(size_of(shape_of(y)) for y in ticket.early) for ticket in worked]
    counts = Counter(sizes)
    ranks = [(size > 1, counts[size] > 1, size) for size in sizes]
    return worked[ranks.index(max(ranks))] if worked else None
