"""Leaving the user's process as it was, whatever its other threads do and wherever Ctrl-C lands."""

import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

Result = TypeVar("Result")


def restoring(function: Callable[[], Result], restore: Callable[[], object]) -> Result:
    """Call a function, and then `restore`, which must bear being called twice.

    An interrupt can land in any clean-up, even a `finally`. But it cannot land in both of two.
    """
    outer = sys.exception()
    try:
        result = function()
        restore()
        return result
    except BaseException as error:
        chain = [error]  # a clean-up that was cut short may have raised in the interrupt's place
        while (cause := chain[-1].__context__) and cause is not outer:
            chain.append(cause)
        interrupt = next((each for each in chain if isinstance(each, KeyboardInterrupt)), None)
        for each in chain if interrupt else ():
            # A context manager that was left open closes only once nothing refers to it.
            traceback.clear_frames(each.__traceback__)
        restore()
        if interrupt in (None, error):
            raise
    assert interrupt
    raise interrupt


class _InThisThread:
    """Takes the place of a filter's pattern."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._thread


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore another library's warnings. `catch_warnings` would silence every thread, and two
    threads that use it at once can leave its filter behind."""
    filters: Any = warnings.filters
    own = ("ignore", _InThisThread(), Warning, None, 0)
    try:
        filters.insert(0, own)
        yield
    finally:
        current: Any = warnings.filters  # another thread may have made a copy
        for either in (filters, current):
            with suppress(ValueError):
                either.remove(own)
