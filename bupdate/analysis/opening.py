"""One analysis, from opening its store and workers to its method's answer."""

from __future__ import annotations

import hashlib
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bupdate.analysis import registry
from bupdate.core.errors import BupdateError, SettingError
from bupdate.core.labelling import Labelling
from bupdate.core.points import Array, Asking
from bupdate.learning.emulator.eligibility import warn_if_looped
from bupdate.model.adapter import make_problem, provisional
from bupdate.model.execution.binding import Bound
from bupdate.model.inspection.rehearsal import rehearsal
from bupdate.model.marked import Marked
from bupdate.model.problem import Problem
from bupdate.runs.borrowing import NotYetRun, from_store
from bupdate.runs.driver import Driver
from bupdate.runs.head_start import beside_inspection
from bupdate.runs.options import RunOptions
from bupdate.runs.progress import Display
from bupdate.runs.store.importing import columns_key
from bupdate.runs.store.ledger import Ledger, model_key
from bupdate.runs.store.run_store import Store
from bupdate.runs.streaming import StreamingDriver
from bupdate.runs.workers.pools import open_pool
from bupdate.runs.workers.runner import Runner
from bupdate.runs.workers.stream import Stream
from bupdate.task import Task

_LEAST_ROUNDS = 12  # that a default budget allows
_MOST_PARAMETERS = 10_000  # of a method with a surrogate
_SHAPE_RUNS = 16  # of a sampler's first batch, from which to learn the output's shape


@dataclass(frozen=True)
class Question:
    """What an analysis is to answer, and how."""

    given: Any
    """The method's settings, or None if they are to suit the problem."""
    draws: int = 1000
    chains: int = 4
    site: str | None = None
    """The limit state."""
    predict: tuple[str, ...] = ()
    automatic: Callable[[Problem], Any] = lambda problem: registry.automatic(problem)[0]

    @property
    def bulk(self) -> bool:
        return bool(self.given and self.given._bulk)

    def method_for(self, problem: Problem) -> Any:
        method, known = self.given or self.automatic(problem), [*problem.predicted_sites.shapes]
        if unknown := [site for site in self.predict if site not in known]:
            option, kind = (
                ("sites", "predicted") if problem.is_forward else ("predict", "deterministic")
            )
            raise SettingError(
                f"{option} names {unknown}, and the {kind} sites are {known}. Record each with "
                "pyro.deterministic."
            )
        if problem.is_forward and problem.call_sites and not known:
            raise SettingError(
                "The model has nothing to predict. Record it with pyro.deterministic."
            )
        if self.predict and not (method._bulk or method._predicts):
            raise SettingError(
                f"Method {method._name!r} learns only the likelihood, and can predict nothing. "
                'Mark the simulator and use method="emulator", or use method="tmcmc".'
            )
        return method


@dataclass(frozen=True)
class Start:
    """A method, ready for its first step."""

    method: Any
    task: Task
    driver: Driver
    asking: Asking[Any]
    ledger: Ledger | None


class _StoppedEarly(Exception):
    """The inspection's run gave too few values. The argument is a point to inspect instead."""


@dataclass
class Analysis:
    model: Bound
    question: Question
    options: RunOptions
    runner: Runner
    display: Display

    def __post_init__(self) -> None:
        options, self.workers, self.by_hand = self.options, self.runner.pool.size, False
        self.streams = options.asynchronous and self.workers > 1
        self.stream: Stream | None = None
        self.seed = secrets.randbits(63) if options.seed is None else int(options.seed)
        """Unless `_enrol` finds that the store has one."""
        self._shares_first_round = False

    @property
    def seed_note(self) -> tuple[str, ...]:
        if self.options.seed in (None, self.seed):
            return ()
        return (
            f"seed={self.options.seed} is not used. The store holds an analysis of this model that "
            f"was begun by hand or asynchronously, and it goes on with its own seed, {self.seed}.",
        )

    def inspect(self) -> Problem:
        """The model's problem, for as few runs and as little waiting as it allows."""
        model, runner, site, at = self.model, self.runner, self.question.site, None
        with suppress(NotYetRun):
            if problem := from_store(model, runner, site):
                return problem
        if not self.question.bulk and (rehearsed := rehearsal(model)):
            self._shares_first_round = not (runner.store and runner.store.last_run)
            if self.workers > 1 and (found := provisional(rehearsed)) and found.groups:
                at = self._head_start(found)
        return make_problem(model, runner, site, at)

    def solve(self, problem: Problem, may_restart: bool = True) -> tuple[Start, Any]:
        """With the method's answer."""
        if self.question.bulk:
            warn_if_looped(problem)
        start = self.start(problem)
        if may_restart and isinstance(problem, Marked) and len(problem.stages) == 1:
            start.driver.check_first_design = partial(self._check_shapes, problem)
        self.display.begin(start.method._name, self.seed)
        try:
            return start, start.driver.drive(start.asking)
        except _StoppedEarly as short:
            problem = make_problem(self.model, self.runner, self.question.site, short.args[0])
        return self.solve(problem, may_restart=False)

    def start(self, problem: Problem, inspected: bool = True) -> Start:
        """A problem that is not yet `inspected` has no outputs, and serves for a first design."""
        question, method = self.question, self.question.method_for(problem)
        problem.failures_are_missing = self.options.on_failure == "missing"
        if inspected:
            self._tell_runner(problem)
        size = getattr(method, "batch_size", None) or method._default_batch(problem, self.workers)
        if self.options.max_calls is None and (points := method._points_allowed(problem)):
            self.runner.budget = max(points, _LEAST_ROUNDS * size) * problem.cost
        rng, ledger = self._enrol(problem, method, size, inspected)
        parts = problem, self.runner, ledger if inspected else None, method._bulk, self.display.show
        driver: Driver
        if self.streams and inspected:
            driver = StreamingDriver(self._stream(problem), *parts)
            chosen = max(size, driver.batch_size)
        else:
            driver, chosen = Driver(*parts), size
        driver.shares_first_round = self._shares_first_round
        spent_ahead = self._shares_first_round and self.runner.calls > len(problem.plan.calls)
        if not (driver.room > 1 if method._bulk else driver.affordable or spent_ahead):
            raise SettingError(
                f"max_calls={self.options.max_calls} leaves no runs once the model is inspected."
            )
        grows = getattr(method, "batch_size", 0) is None and not self.streams
        sizes = question.draws, question.chains, chosen, size
        task = Task(problem, driver, rng, *sizes, question.predict, grows)
        asking = method._solve(task, *([question.site] if question.site else []))
        return Start(method, task, driver, asking, ledger)

    def _tell_runner(self, problem: Problem) -> None:
        """What the inspection has shown about the runs that came before it ended."""
        runner, calls = self.runner, [site.first for site in problem.call_sites]
        runner.excuse(calls)
        runner.labels.expect(problem.labelling, problem.uses)
        for name in {call.simulator.name for call in calls}:
            if runner.store and (columns := runner.store.noted(columns_key(name))):
                runner.labels.meet(name, Labelling({tuple(columns)}))

    def _enrol(
        self, problem: Problem, method: Any, batch_size: int, inspected: bool
    ) -> tuple[np.random.Generator, Ledger | None]:
        """Settle the seed, and open the ledger. A store knows the same call by the same key, and
        gives it the seed that it had."""
        store, question, ledger = self.runner.store, self.question, None
        if store and isinstance(problem, Marked):
            key = model_key(problem)
            asked = store.rows("SELECT 1 FROM requests WHERE model = ? LIMIT 1", key)
            # Its runs are, or once were, made by hand or asynchronously.
            loose = (self.streams or self.by_hand or asked) and method._streams
            loose = loose and len(problem.stages) == 1
            # Until a run has shown the likelihood, the call alone must name the analysis.
            call = f"{question.site} {question.predict} {self.options.seed}"
            opening = f"opening {question.given} {call}"
            if not loose:
                key = _digest(f"{method} {call} {_probe(problem)}") if inspected else opening
            self.seed, horizon = store.begin(key, self.seed, None if key == opening else opening)
            if loose or not (method._bulk or self.streams):
                ledger = Ledger(store, problem, key, None if loose else horizon, batch_size)
        # Rounds that are taken as one are not drawn again, so the random numbers must move on.
        skipped = ledger.skipped if ledger else 0
        return np.random.default_rng([self.seed, skipped] if skipped else self.seed), ledger

    def _head_start(self, problem: Marked) -> Array | None:
        """Run the first design beside the inspection. Returns where to inspect, if not as usual."""
        try:
            start = self.start(problem, inspected=False)
            if start.ledger and start.ledger.horizon:  # stored runs may make a design needless
                return None
            design = start.driver.resume(start.asking)
        except (BupdateError, StopIteration):  # the real problem will say what is wrong
            return None
        self._shares_first_round = True
        stream = self._stream(problem) if self.streams else None
        return beside_inspection(problem, design, self.runner, stream, start.ledger)

    def _stream(self, problem: Problem) -> Stream:
        self.stream = self.stream or Stream(self.runner, problem.cost)
        return self.stream

    def _check_shapes(self, problem: Marked, u: Array) -> None:
        u = u[:_SHAPE_RUNS] if self.question.bulk else u
        results = self.runner.run_ahead([call for _, _, call in problem.first_calls(u)])
        if (better := problem.longer_point(u, results)) is not None:
            raise _StoppedEarly(better)


@contextmanager
def open_analysis(model: Bound, question: Question, options: RunOptions) -> Iterator[Analysis]:
    """With its store, its workers and its display of progress."""
    if options.asynchronous and not getattr(question.given, "_streams", True):
        raise SettingError(
            "asynchronous=True works with the emulator, PBOQ and PABQ, and not with "
            f"{question.given!r}."
        )
    model = model if question.bulk else replace(model, most_parameters=_MOST_PARAMETERS)
    with ExitStack() as stack:
        store = (
            None if options.store is None else stack.enter_context(closing(Store(options.store)))
        )
        display = stack.enter_context(closing(Display(options.progress, store)))
        pool = stack.enter_context(closing(open_pool(options.workers, options.executor)))
        limits = options.max_calls, options.retries, options.on_failure
        runner = Runner(pool, store, *limits, display.advance)
        analysis = Analysis(model, question, options, runner, display)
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
    probe = problem.score(u, np.repeat(problem.first.outputs, 3, axis=0))
    numbers = np.c_[probe.log_likelihood, probe.physical, *problem.inputs(u)]
    return [f"{value:.8g}" for value in numbers.ravel()]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
