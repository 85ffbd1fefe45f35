"""What a marked model does with its simulators' calls, found by executing it at a few points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from bupdate.core.errors import ModelError
from bupdate.core.outputs import Output, arrays_in
from bupdate.core.points import Array
from bupdate.core.tensors import tensor
from bupdate.model.call_sites import CallSite
from bupdate.model.execution.replay import Plan, Query, Replay, replay, run
from bupdate.model.inspection.discovery import NONSENSE
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.inspection.sharing import equal
from bupdate.simulators.mark import Call
from bupdate.simulators.values import is_numeric

_MOST_VALUES, _MOST_BLOCKS = 2_000_000, 512  # in the outputs that are tried one block at a time


def varying(
    plan: Plan, found: Inspection, probes: Array, outputs: Array
) -> list[dict[str, tuple[int, ...]]]:
    """For each call, the arguments that derive from latent sites or are seen to change."""
    names = [set(derived) for derived in found.derived_arguments]

    def note(played: Replay) -> list[Any]:
        met.append([call.to_numpy().arguments for call in played.calls])
        for changed, first, arguments in zip(names, found.calls, met[-1]):
            changed |= {k for k, v in first.arguments.items() if not equal(v, arguments[k])}
        return []

    met: list[list[dict[str, Any]]] = []
    u = np.r_[probes[:1], probes]
    replay(plan, Query(note, 0), u, np.tile(outputs, (len(u), 1)), batched=False)
    for one, other in zip(*met[:2]) if len(met) > len(probes) else ():
        for name, value in one.items():
            real = is_numeric(value) and np.asarray(value).dtype.kind == "f"
            if real and not equal(value, other[name]):
                raise is_random(f"a simulator two values of {name!r}")
    for changed, call in zip(names, found.calls):
        for name, value in call.arguments.items():
            held = getattr(value, "__dict__", ())
            if not is_numeric(value) and (name in changed or found.tracker.derived(held)):
                raise _changing_argument(call, name)
    return [
        {name: np.shape(value) for name, value in call.arguments.items() if name in changed}
        for changed, call in zip(names, found.calls)
    ]


def spare_outputs(
    plan: Plan, answers: Callable[[Array, Array], Array], u: Array, y: Array
) -> Array:
    """(m,) which of the outputs `y` can be any nonsense, and leave the `answers` as they are."""
    usual = answers(u, np.tile(y, (len(u), 1)))
    u, usual = (rows[np.isfinite(usual).all(axis=1)] for rows in (u, usual))
    blocks = [*_blocks(plan)] if len(u) else []
    # Most are read, and show that at the first point with the first value.
    for points, value in [(1, NONSENSE[0]), *((len(u), value) for value in NONSENSE)]:
        kept = []
        for some in np.array_split(
            np.arange(len(blocks)), len(blocks) * len(y) // _MOST_VALUES + 1
        ):
            spoilt = np.tile(y, (len(some), points, 1))
            for rows, block in zip(spoilt, some):
                rows[:, blocks[block]] = value
            if len(some):
                found = answers(np.tile(u[:points], (len(some), 1)), spoilt.reshape(-1, len(y)))
                same = np.isclose(found.reshape(len(some), points, -1), usual[:points], 1e-12, 0)
                kept += [blocks[block] for block in some[same.all(axis=(1, 2))]]
        blocks = kept
    spare = np.zeros(len(y), bool)
    for block in blocks:
        spare[block] = True
    return spare


def _blocks(plan: Plan) -> Iterator[slice]:
    """Each output by itself; or, if there are many, stretches within each array."""
    size, start = plan.outputs.size, 0
    step = -(-size // np.clip(_MOST_VALUES // size, 1, _MOST_BLOCKS))
    for _, shape in (part for whole in plan.output_shapes for part in arrays_in(whole)):
        end = start + int(np.prod(shape))
        yield from (slice(first, min(first + step, end)) for first in range(start, end, step))
        start = end


def catches(plan: Plan, u: Array, y: Array, index: int, raised: str) -> bool:
    """Whether the model goes on, if this call raises an exception of the class of that name."""
    if (kind := _class_named(raised, BaseException)) is None:
        return False
    thrown = kind.__new__(kind)

    class Raising(Replay):
        def _give_output(self, call: Call) -> Output:
            output = super()._give_output(call)
            if len(self.calls) == index + 1:
                raise thrown
            return output

    query = Query(lambda played: [], 0, player=Raising)
    try:
        run(plan, query, plan.matrices(tensor(u), tensor(y[None])), False, None)
    except ModelError as error:  # it has gone on to other calls or sites
        return "comes, goes" in str(error)
    except (Exception, SystemExit):
        return False
    return True


def _class_named(name: str, base: type[BaseException]) -> type[BaseException] | None:
    if base.__name__ == name:
        return base
    with suppress(TypeError):
        return next(filter(None, (_class_named(name, own) for own in base.__subclasses__())), None)
    return None


def require_fixed(call_site: CallSite, call: Call) -> None:
    for name, value in call.to_numpy().arguments.items():
        if name not in call_site.inputs.shapes and not equal(
            call_site.first.arguments[name], value
        ):
            raise _changing_argument(call, name)


def is_random(what: str) -> ModelError:
    return ModelError(
        f"The model gives {what} for the same parameters. Draw every random number with "
        "pyro.sample."
    )


def _changing_argument(call: Call, name: str) -> ModelError:
    return ModelError(
        f"Argument {name!r} of simulator {call.simulator.name!r} changes from run to run in a way "
        "that bupdate cannot follow. Pass whatever varies as a tensor."
    )


def follow_outputs(
    plan: Plan, u: Array, y: Array, inputs: Callable[..., list[Array]], latent: Callable[..., Array]
) -> tuple[list[list[int]], list[str]]:
    """Disturb each call's output in turn, and see which later arguments and priors move.

    Returns the calls that can run together, in order, and the sites whose priors moved.
    """
    arguments, values = inputs(u), plan.physical.split(latent(u, None))
    stages: list[list[int]] = [[]]
    waiting, fed = set[int](), list[str]()
    for index, columns in enumerate(plan.outputs.columns.values()):
        if index in waiting:
            stages, waiting = [*stages, []], set()
        stages[-1].append(index)
        outputs = np.tile(y, (len(u), 1))
        wobble = np.random.default_rng(index).uniform(0.5, 2, outputs[:, columns].shape)
        outputs[:, columns] = outputs[:, columns] * wobble + wobble - 1
        moved = enumerate(zip(arguments, inputs(u, outputs)))
        waiting |= {i for i, (before, after) in moved if not equal(before, after)}
        after = plan.physical.split(latent(u, outputs))
        fed += [name for name in values if name not in fed and not equal(values[name], after[name])]
    return stages, fed
