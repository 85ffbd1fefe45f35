"""Running and combining computations that ask for points."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from bupdate.core.points import Array, Asking, Points

Result = TypeVar("Result")


def answer(asking: Asking[Result], evaluate: Callable[[Array], Points]) -> Result:
    """Run a computation to its end on a cheap function."""
    try:
        request = next(asking)
        while True:
            request = asking.send(evaluate(request))
    except StopIteration as stop:
        return stop.value


def together(askings: Sequence[Asking[Result]]) -> Asking[list[Result]]:
    """Run independent computations side by side, so that their requests share rounds."""
    results: dict[int, Result] = {}
    answers: dict[int, Points | None] = dict.fromkeys(range(len(askings)))
    while True:
        requests = {}
        for i, points in answers.items():
            try:
                requests[i] = next(askings[i]) if points is None else askings[i].send(points)
            except StopIteration as stop:
                results[i] = stop.value
        if not requests:
            return [results[i] for i in range(len(askings))]
        # Dealt like cards, so that a budget that runs out is shared by all.
        place = np.concatenate([np.arange(len(request)) for request in requests.values()])
        owner = np.concatenate([np.full(len(request), i) for i, request in requests.items()])
        order = np.argsort(place, kind="stable")
        evaluated = yield np.concatenate(list(requests.values()))[order]
        answers = {i: evaluated[owner[order][: len(evaluated)] == i] for i in requests}


def adapted(
    asking: Asking[Result], ask: Callable[[Array], Array], tell: Callable[[Array, Points], Points]
) -> Asking[Result]:
    """The same computation, with requests passed through `ask` and answers through `tell`."""
    try:
        request = next(asking)
        while True:
            points = yield ask(request)
            request = asking.send(tell(request[: len(points)], points))
    except StopIteration as stop:
        return stop.value
