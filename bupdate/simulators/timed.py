"""Running a Python function in a process of its own, so that it can be ended if it hangs.

The process is a plain one, which even a daemon such as a Dask worker may start.
"""

import functools
import os
import pickle
import subprocess
import sys
import threading
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import cloudpickle

from bupdate.core.advice import users_traceback
from bupdate.core.errors import SettingError, SimulatorError
from bupdate.simulators import guardian, lease

_START = "import sys; sys.path[:] = sys.argv[1:]; import bupdate.simulators.timed as t; t.serve()"


class _Helper:
    def __init__(self) -> None:
        self._mark, self._marking = guardian.new_mark()
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | self._marking,
            **guardian.detached(),
        )

    def ask(self, request: Any, timeout: float | None) -> Any:
        answers, ended = [], threading.Event()

        def exchange() -> None:
            assert self._process.stdin and self._process.stdout
            with suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
                pickle.dump(request, self._process.stdin)
                self._process.stdin.flush()
                answers.append(pickle.load(self._process.stdout))
            ended.set()

        threading.Thread(target=exchange, daemon=True).start()
        lease.wait(ended, timeout)
        if not answers:
            raise SimulatorError(
                f"The simulator's process died, with status {self._process.wait()}."
            )
        return answers[0]

    def surroundings(self) -> tuple[list[str], str, dict[str, str]]:
        return sys.path, os.getcwd(), os.environ | self._marking

    def end(self) -> None:
        guardian.end([self._mark])
        guardian.release(self._mark)
        with suppress(OSError), self._process:
            self._process.kill()


_idle: dict[int, list[_Helper]] = defaultdict(list)  # by owner, for a fork needs its own


def call(function: Callable[..., Any], args: Any, kwargs: Any, timeout: float) -> Any:
    """The time counts from when the function has been loaded, with all that it imports."""
    try:
        code, arguments = cloudpickle.dumps(function), cloudpickle.dumps((args, kwargs))
    except Exception as error:
        raise SettingError(
            f"With timeout=, a simulator runs in another process, and this one cannot be sent "
            f"there: {error}. Open files, locks and connections inside the function."
        ) from error
    try:
        helper = _idle[os.getpid()].pop()
    except IndexError:
        helper = _Helper()
    try:
        if cause := helper.ask((helper.surroundings(), code, arguments), None):
            raise SettingError(f"With timeout=, another process must load the simulator:\n{cause}")
        packed, cause = helper.ask(None, timeout)
    except BaseException:
        helper.end()
        raise
    _idle[os.getpid()].append(helper)
    if not cause:
        return pickle.loads(packed)
    error_there: BaseException = SimulatorError(cause)
    with suppress(Exception):  # not every exception can be rebuilt
        error_there = pickle.loads(packed)
    raise error_there


def dismiss() -> None:
    """End the processes that wait for another run. They also end with their owner."""
    with suppress(IndexError):
        while True:
            _idle[os.getpid()].pop().end()


def serve() -> None:
    """What the function prints goes to the standard error, for the answers take the output."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    load = functools.lru_cache(maxsize=8)(pickle.loads)

    def answer(value: Any) -> None:
        sys.stdout.flush()
        pickle.dump(value, answers)
        answers.flush()

    with suppress(EOFError):
        while True:
            (sys.path[:], folder, environment), code, arguments = pickle.load(requests)
            os.chdir(folder)
            os.environ.update(environment)
            try:
                function, (args, kwargs) = load(code), pickle.loads(arguments)
            except Exception as error:
                return answer(users_traceback(error))
            answer("")
            pickle.load(requests)
            answer(_attempt(functools.partial(function, *args, **kwargs)))


def _attempt(function: Callable[[], Any]) -> tuple[bytes, str]:
    """The pickled result; or the pickled exception, and its traceback."""
    try:
        return cloudpickle.dumps(function()), ""
    except (Exception, SystemExit) as error:
        cause = users_traceback(error)
        error.add_note("".join(f"  {line}" for line in cause.splitlines(True)[1:-1]).rstrip())
        with suppress(Exception):
            return cloudpickle.dumps(error), cause
        return b"", cause
