"""Finding one point at which a model runs, at the least cost in expensive runs."""

import functools
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
import torch

from bupdate.core.advice import explain, users_traceback
from bupdate.core.errors import ModelError, SimulatorError
from bupdate.core.labelling import noting
from bupdate.core.numerics import HUGE
from bupdate.core.outputs import Output, arrays_in, mapped, shape_of
from bupdate.core.points import Array
from bupdate.model.execution.binding import Bound
from bupdate.model.execution.handler import CrossedShapes
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.inspection.sharing import equal, same
from bupdate.simulators.mark import Call
from bupdate.simulators.outcome import has_gaps
from bupdate.simulators.values import is_numeric

Coordinates = Callable[[int], Array]
"""Gives the first so many of a point."""

NONSENSE = (np.nan, 1e30, -1e30)
"""An output that can be any of these, with no effect, is not read."""
_ATTEMPTS = 8
_SHORT_ATTEMPTS = 5  # the median and two pairs of opposite points, if the solver may stop early
_FREE_ATTEMPTS = 3000  # at points that the model rules out before any run
_SLIPS = (
    NameError,
    AttributeError,
    ImportError,
    TypeError,
    ModelError,
)  # no other point cures these
_MISUSE = re.compile(r"size of tensor|reinterpreted_batch_ndims|inside plate|instances of Number")
_LONGEST = 10_000_000


class Host(Protocol):
    """Whoever runs, and counts, the expensive code during the inspection."""

    @property
    def first_failure(self) -> str | None: ...

    def try_once(self, calls: Sequence[Call]) -> list[Output | None]:
        """Run simulators. None stands for a failed run, and an output may have gaps."""

    def executed(self, seconds: float, failure: str | None) -> None:
        """Be told that a model with no marked simulator was executed."""


def discover(
    model: Bound, host: Host, limit_state: str | None, at: Array | None = None
) -> Inspection:
    """Inspect the model `at` a point or the prior's median, or at others if it fails there.

    It must have data, or else record the `limit_state`, unless the analysis is a forward one.
    """
    with noting() as labelling:
        found = _discover(model, host, limit_state, at)
    found.labelling = labelling
    return found


def _discover(model: Bound, host: Host, limit_state: str | None, at: Array | None) -> Inspection:
    search = _Search(host, limit_state, at)
    found = search.inspect(model)
    for raised, other in enumerate(model.alternatives() if found.error else (), 1):
        if not (second := search.inspect(other)).error:
            for _ in range(0 if found.calls or second.calls else raised):
                host.executed(0, None)  # each execution that raised
            found, model = second, other
            break
    if error := found.error:
        message = str(error) if isinstance(error, ModelError) else explain(error)
        raise ModelError(f"{message}{search.shortfall()}") from error
    model.mixes &= model.has_mixed or bool(found.tracker.escape)  # for it costs time
    return found


def stand_in(value: float, shape: tuple[int, ...] = ()) -> torch.Tensor:
    return torch.full(shape, value, dtype=torch.float64)


def allowed_points(
    model: Callable[[], object], at: Array | None = None
) -> Iterator[tuple[Coordinates, Inspection]]:
    """Points to try, each with an execution that runs no marked simulator."""
    for attempt in range(_FREE_ATTEMPTS):
        coordinates = functools.partial(_coordinates, attempt, at)
        if not (found := Inspection(coordinates, [], stand_in(1.0)).inspect(model)).ruled_out:
            yield coordinates, found
    raise ModelError(
        f"The likelihood is zero before the simulator is called, at nearly all of {_FREE_ATTEMPTS} "
        f"points of the prior. Check the sites {list(found.pointwise)}, or build the constraint "
        "into the priors."
    )


@dataclass
class _Search:
    host: Host
    limit_state: str | None
    at: Array | None
    made: list[tuple[Call, set[str], Output | None]] = field(default_factory=list)
    short: list[Inspection] = field(default_factory=list)
    """Inspections that a longer output would have cured."""

    def inspect(self, model: Bound) -> Inspection:
        """One that is complete, and has no error that another point might cure."""
        started = time.perf_counter()
        short: list[Inspection] = []
        for _, (coordinates, first) in zip(range(_ATTEMPTS), allowed_points(model, self.at)):
            if not (found := self._complete(model, coordinates, first)):
                continue
            error = found.error
            if error is None:
                _require_sites(found, self.limit_state)
            elif found.calls and _wants_longer(model, coordinates, found):
                self.short = short = [*short, found]
                if len(short) < _SHORT_ATTEMPTS:
                    continue
            if found.calls or isinstance(error, _SLIPS) or _MISUSE.search(str(error)):
                return found
            failure = users_traceback(error) if error else None
            self.host.executed(time.perf_counter() - started, failure)
            if not failure:
                return found
            started = time.perf_counter()
        if short:
            return short[0]
        given = (value for call, _, _ in self.made for value in call.arguments.values())
        if any(isinstance(value, torch.distributions.Distribution) for value in given):
            raise ModelError(
                "The simulator is given a distribution, and fails. Draw from it first, with "
                f"pyro.sample(name, distribution).\n{self.host.first_failure}"
            )
        raise SimulatorError(
            f"The expensive code failed at all of the first {_ATTEMPTS} points tried. "
            f"The first failure:\n{self.host.first_failure}"
        )

    def shortfall(self) -> str:
        if not self.short:
            return ""
        shapes = dict.fromkeys(str(shape_of(found.outputs[-1])) for found in self.short)
        return f"\nAt {len(self.short)} points, the output had shape {' or '.join(shapes)}."

    def _complete(
        self, model: Bound, coordinates: Coordinates, found: Inspection
    ) -> Inspection | None:
        """With every simulator's real output, or None if a run fails."""
        while not found.complete:
            ready = _rehearse(model, coordinates, found, self.limit_state)
            if found.adoption:
                found.adoption.require_any(found.sites)
            results = self._run_once_each(ready, found.derived_arguments[len(found.outputs) :])
            if any(result is None for result in results):
                return None
            outputs = [*found.outputs, *results]
            if any(map(has_gaps, results)) and self._reads_gaps(model, coordinates, outputs):
                return None
            found = Inspection(coordinates, outputs, stand_in(1.0)).inspect(model)
        return found

    def _reads_gaps(self, model: Bound, coordinates: Coordinates, outputs: list[Output]) -> bool:
        answers = []
        for value in (1.0, *NONSENSE):
            fill = functools.partial(_filled, value)
            found = Inspection(coordinates, [mapped(fill, y) for y in outputs], stand_in(1.0))
            with suppress(ModelError):
                if not found.inspect(model).error:
                    read = [
                        found.log_likelihood,
                        found.deterministic.get(self.limit_state or "", 0),
                    ]
                    read += [
                        *found.values.values(),
                        *(v for c in found.calls for v in c.arguments.values() if is_numeric(v)),
                    ]
                    answers.append(np.concatenate([np.ravel(np.asarray(v, float)) for v in read]))
        same = all(np.array_equal(own, answers[0]) for own in answers)
        return not (len(answers) > len(NONSENSE) and same and np.isfinite(answers[0]).all())

    def _run_once_each(self, calls: list[Call], derived: list[set[str]]) -> list[Output | None]:
        """At the prior's median, specimens are all alike, and one run serves for them."""
        places, known = [], len(self.made)
        for call, names in zip(calls, [*derived, *[set()] * len(calls)]):
            twins = (i for i, (c, n, _) in enumerate(self.made) if n == names and same(c, call))
            places.append(next(twins, len(self.made)))
            if places[-1] == len(self.made):
                self.made.append((call, names, None))
        if fresh := self.made[known:]:
            outputs = self.host.try_once([call for call, _, _ in fresh])
            self.made[known:] = [(c, n, output) for (c, n, _), output in zip(fresh, outputs)]
        return [self.made[place][2] for place in places]


def _filled(value: float, values: Array) -> Array:
    return np.where(np.abs(values) < HUGE, values, value)


def _coordinates(attempt: int, at: Array | None, size: int) -> Array:
    """After the first, in opposite pairs: one of each is clear of a region that fails."""
    if not attempt:
        return np.zeros(size) if at is None else at[:size]
    return np.random.default_rng(attempt - 1 | 1).standard_normal(size) * (-1) ** (attempt - 1)


def _wants_longer(model: Bound, coordinates: Coordinates, found: Inspection) -> bool:
    """Whether the model would run, were an axis of the outputs as long as its error mentions."""
    if isinstance(found.error, CrossedShapes):
        return False
    lengths = {n for y in found.outputs for _, shape in arrays_in(shape_of(y)) for n in shape}
    mentioned = {int(n) + more for n in re.findall(r"\d+", str(found.error)) for more in (0, 1)}

    def stretched(old: int, new: int, values: Array) -> Array:
        return np.pad(values, [(0, (new - n) * (n == old)) for n in values.shape], "edge")

    def runs(old: int, new: int) -> bool:
        stretch = functools.partial(stretched, old, new)
        longer = [mapped(lambda v: stretch(v) if v.ndim else v, y) for y in found.outputs]
        return not Inspection(coordinates, longer, stand_in(1.0)).inspect(model).error

    return any(runs(old, new) for old in lengths for new in mentioned if 0 < old < new < _LONGEST)


def _rehearse(
    model: Bound, coordinates: Coordinates, first: Inspection, limit_state: str | None
) -> list[Call]:
    """The calls that can run now, after looking for mistakes beyond them.

    Mistakes show only if the model gets past its simulators, so it is given stand-ins shaped
    like its data. Calls that two different stand-ins leave unchanged can run together.
    """
    given = [getattr(value, "shape", None) for value in (*model.args, *model.kwargs.values())]
    done = len(first.outputs)
    for shape in dict.fromkeys([(), *(tuple(s[-1:]) for s in given if isinstance(s, tuple))]):
        one, two = (Inspection(coordinates, first.outputs, stand_in(v, shape)) for v in (1.0, 2.0))
        if one.inspect(model).error is None and two.inspect(model).error is None:
            _require_sites(one, limit_state)
            pairs = zip(one.calls[done:], two.calls[done:])
            steady = [all(map(equal, a.arguments.values(), b.arguments.values())) for a, b in pairs]
            return one.calls[done : done + max(1, [*steady, False].index(False))]
    return [first.calls[done]]


def _require_sites(found: Inspection, limit_state: str | None) -> None:
    if not len(found.u):
        raise ModelError(
            "The model has no latent site, so there is nothing to update. "
            "Declare each uncertain parameter with pyro.sample(name, prior)."
        )
    if found.adoption:
        found.adoption.require_any(found.sites)
    elif limit_state is not None:
        g = found.deterministic.get(limit_state)
        if g is None or (found.complete and np.prod(np.shape(g)) != 1):
            flaw = "missing" if g is None else f"not a scalar: its shape is {tuple(np.shape(g))}"
            raise ModelError(
                f"The limit state {limit_state!r} is {flaw}. The model's deterministic sites are "
                f"{list(found.deterministic)}. Name one with limit_state=, or record "
                f'pyro.deterministic("{limit_state}", margins.min()).'
            )
    elif not found.pointwise:
        raise ModelError(
            "The model has no observed site, so there is no likelihood. Give the data with "
            "pyro.sample(..., obs=data), pyro.condition or pyro.factor. With no data, use predict."
        )


def scored(model: Callable[[], object], u: Array, outputs: Sequence[Output]) -> Inspection | None:
    """If the model runs, and scores its data, with these outputs."""
    found = Inspection(lambda size: u[:size], outputs, stand_in(1.0)).inspect(model)
    return found if found.complete and not found.error else None
