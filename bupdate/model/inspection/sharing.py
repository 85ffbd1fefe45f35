"""Which of a model's simulator calls can share one emulator."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from bupdate.core.points import Array
from bupdate.simulators.mark import Call, Simulator
from bupdate.simulators.values import is_numeric


class Group(NamedTuple):
    members: list[int]
    extra: list[str]
    """Fixed arguments in which the calls differ, such as a load. They become further inputs."""


def groups(
    calls: Sequence[Call], varying: Sequence[dict[str, tuple[int, ...]]], inputs: Sequence[Array]
) -> list[Group]:
    """Of calls with these `varying` arguments, which take these `inputs` at a few points.

    Calls that differ in fixed data share only if they also differ in their inputs, as specimens
    do. Load cases of one structure are all run at the same inputs, and have nothing to add.
    """

    def gather(members: list[int], but: Any) -> list[list[int]]:
        found: list[list[int]] = []
        for i in members:
            twins = (
                g
                for g in found
                if varying[g[0]] == varying[i] and same(calls[g[0]], calls[i], but(i))
            )
            if (group := next(twins, None)) is None:
                found.append([i])
            else:
                group.append(i)
        return found

    def numbers(i: int) -> list[str]:
        fixed = ((k, v) for k, v in calls[i].arguments.items() if k not in varying[i])
        return [name for name, value in fixed if isinstance(value, float)]

    result = []
    for members in gather(
        [i for i, own in enumerate(varying) if own], lambda i: [*varying[i], *numbers(i)]
    ):
        extra = [
            k for k in numbers(members[0]) if len({calls[i].arguments[k] for i in members}) > 1
        ]
        distinct = len({inputs[i].tobytes() for i in members})
        if distinct > len(extra) + 1:
            result.append(Group(members, extra))
        else:
            result += [Group(alike, []) for alike in gather(members, lambda i: varying[i])]
    return result


def equal(a: Any, b: Any) -> bool:
    """Whether two arguments are the same, as far as can be told."""
    if isinstance(a, np.ndarray | np.number | float):
        return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")
    return a == b if isinstance(a, str | int | None) else type(a) is type(b)


def same(one: Call, other: Call, but: Sequence[str] = ()) -> bool:
    """Whether two calls are surely the same, `but` for the values of some numeric arguments."""

    def agree(name: str, a: Any, b: Any) -> bool:
        if is_numeric(a) and is_numeric(b):
            return (
                isinstance(a, float) == isinstance(b, float)
                if name in but
                else np.array_equal(a, b)
            )
        return a is b or (isinstance(a, str) and a == b)

    return (
        one.simulator is other.simulator
        and (one.nesting, one.shape) == (other.nesting, other.shape)
        and all(agree(name, a, other.arguments[name]) for name, a in one.arguments.items())
    )


def told_apart(call: Call, earlier: Sequence[Call]) -> Call:
    """Runs are known by their simulator's name, so a second one of that name gets a number."""
    simulator = call.simulator
    namesakes = {c.simulator: 0 for c in earlier if c.simulator._given_name == simulator.name}
    alike = (i for i, other in enumerate(namesakes) if _is_copy(simulator, other))
    return replace(call, simulator=simulator._numbered(next(alike, len(namesakes)) + 1))


def _is_copy(one: Simulator, other: Simulator) -> bool:
    if one.function is other.function:
        return True
    with suppress(Exception):
        return cloudpickle.dumps(one.function) == cloudpickle.dumps(other.function)
    return False
