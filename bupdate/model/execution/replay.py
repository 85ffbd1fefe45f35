"""Executing an inspected model at many points: under `torch.vmap`, or in a loop."""

import traceback
import zlib
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from bupdate.core.drawing import Drawing
from bupdate.core.errors import ModelError
from bupdate.core.layout import Layout
from bupdate.core.outputs import Output, Shape, structured
from bupdate.core.tensors import CHUNK_VALUES, array, differentiable, over_rows
from bupdate.model.execution.handler import Execution, Stop
from bupdate.model.execution.isolation import isolated
from bupdate.model.execution.tracing import Traces, traced_size
from bupdate.model.priors.maps import PriorMap, prior_map
from bupdate.simulators.mark import Call


@dataclass(frozen=True)
class Site:
    """A latent site, as the inspection met it."""

    distribution: Any
    prior: PriorMap
    dependent: bool
    """Its prior derives from earlier sites or from a simulator."""
    doubtful: bool
    """It came after a value left torch, so it may be dependent without showing it."""
    seconds: float
    """How long the model ran before reaching it."""


@dataclass(frozen=True)
class Plan:
    """What every execution of a model must have in common with the first."""

    model: Callable[[], object]
    sites: dict[str, Site]
    observed: tuple[str, ...]
    calls: tuple[Call, ...]
    coordinates: Layout
    physical: Layout
    outputs: Layout
    """Each call's, flat."""
    output_shapes: tuple[Shape, ...]
    parameters: dict[str, Tensor]
    """Those of `pyro.param` that its store lacks."""
    size: int
    """Roughly how many numbers one execution handles."""
    traces: Traces = field(default_factory=Traces, init=False, compare=False)
    _last: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False, compare=False)
    """A surrogate executes the model twice at the same points: for the inputs, then the score."""

    @differentiable
    def fixed(self, u: Tensor) -> Tensor:
        """(n, d) to (n, D): every site's value, were its prior the one first met."""
        return torch.cat([self.fixed_site(name, u) for name in self.sites], dim=1)

    def fixed_site(self, name: str, u: Tensor) -> Tensor:
        """Return one site's columns of that."""
        given, values = self._last.get(name, (None, u))
        if given is not u:
            mapped = isolated(self.sites[name].prior.apply)(self.coordinates.part(u, name))
            values = mapped.reshape(len(u), self.physical.width(name))
            if not u.requires_grad:
                self._last[name] = u, values
        return values

    def matrices(self, u: Tensor, outputs: Tensor) -> list[Tensor]:
        """Return what an execution takes a row of: the points, the outputs, and each site."""
        return [u, outputs, *(self.fixed_site(name, u) for name in self.sites)]

    def reading(self, read: Any) -> "Plan":
        """The sites that have none of these (d,) coordinates stay at their medians, for no work."""
        medians = self.physical.split(self.fixed(torch.zeros(1, len(read), dtype=torch.float64)))

        def held(site: Site, median: Tensor) -> Site:
            still = PriorMap(site.prior.shape, lambda u: median.expand(len(u), *median.shape[1:]))
            return replace(site, prior=still)

        sites = {
            name: site if read[self.coordinates.columns[name]].any() else held(site, medians[name])
            for name, site in self.sites.items()
        }
        return replace(self, sites=sites)

    def is_latent(self, name: str, value: Any) -> bool:
        return name in self.sites

    def output(self, index: int, row: Tensor) -> Output:
        """What a call returns to the model, from a row of all the outputs."""
        columns = list(self.outputs.columns.values())[index]
        return structured(row[columns].clone(), self.output_shapes[index])


class Replay(Execution):
    """One execution, at one row of each matrix. It ends early at a site's name or call's index."""

    def __init__(
        self, plan: Plan, rows: tuple[Tensor, ...], until: str | int | None, drawing: Drawing | None
    ):
        super().__init__(self._give_value, self._give_output, plan.is_latent, drawing)
        self._plan, self._until, self.parameters = plan, until, dict(plan.parameters)
        self._u, self._outputs, *fixed = rows
        self._fixed = dict(zip(plan.sites, fixed))
        self.calls: list[Call] = []

    def play(self) -> "Replay":
        self.run(self._plan.model)
        if self._until is None:
            met = {*self.values, *self.pointwise, *range(len(self.calls))}
            planned = {*self._plan.sites, *self._plan.observed, *range(len(self._plan.calls))}
            for changed in met ^ planned:
                raise _changed(changed)
        elif self._until not in {*self.values, *range(len(self.calls))}:
            raise _changed(self._until)
        return self

    def latent(self) -> list[Tensor]:
        """Every site's value: as executed, or as fixed if the execution ended before it."""
        return [self.values.get(name, fixed) for name, fixed in self._fixed.items()]

    def _give_value(self, name: str, prior: Any) -> Tensor:
        plan = self._plan
        site = plan.sites.get(name)
        if site is None or (*prior.batch_shape, *prior.event_shape) != plan.physical.shapes[name]:
            raise _changed(name)
        if site.dependent or site.doubtful:
            value = prior_map(name, prior).apply(plan.coordinates.part(self._u, name))
        else:
            value = self._fixed[name].reshape(plan.physical.shapes[name])
        if name == self._until:
            self.values[name] = value
            raise Stop
        return value

    def _give_output(self, call: Call) -> Output:
        index = len(self.calls)
        if index >= len(self._plan.calls):
            raise _changed(index)
        first = self._plan.calls[index]
        if call.simulator.name != first.simulator._given_name or call.nesting != first.nesting:
            raise _changed(index)
        self.calls.append(call)
        if index == self._until:
            raise Stop
        return self._plan.output(index, self._outputs)


def _changed(what: object) -> ModelError:
    subject = f"Simulator call number {what + 1}" if isinstance(what, int) else f"Site {what!r}"
    return ModelError(
        f"{subject} comes, goes or changes shape from one run of the model to the next. Every run "
        "must have the same sites and calls; use torch.where or a mask in place of the branch."
    )


@dataclass(frozen=True)
class Query:
    """What to take from each execution, as `width` numbers."""

    extract: Callable[[Any], Iterable[Any]]
    width: int
    until: str | int | None = None
    predict: bool = False
    player: Callable[..., Replay] = Replay
    seed: int | None = None
    """Of the noise in predictions. By default it follows from the points."""
    name: Hashable = None
    """A query that is made thousands of times has one, under which its traces are kept."""


@differentiable
def replay(
    plan: Plan, query: Query, u: Tensor, outputs: Tensor, batched: bool
) -> tuple[Tensor, dict[int, str]]:
    """(n, width) answers, and the traceback of each row that raised, whose answer is NaN.

    The points are repeated, if there are several times as many rows of outputs.
    """
    names = [*plan.sites]

    @cache
    def whole(number: int) -> Tensor:
        """Return one of `plan.matrices`. A trace may not need them all."""
        return plan.fixed_site(names[number - 2], u) if number > 1 else (u, outputs)[number]

    answers, failures = u.new_full((len(outputs), query.width), torch.nan), {}
    # An execution that ends at the first simulator has met none of the outputs or the data.
    size = max(query.width, u.shape[1]) if query.until == 0 else plan.size
    step = traced_size(max(8, CHUNK_VALUES // size)) if batched else 1
    seed = zlib.crc32(array(u).tobytes()) if query.predict and query.seed is None else query.seed
    drawing = Drawing(seed or 0) if query.predict else None

    def answer(rows: slice, batched: bool) -> Tensor:
        start, stop, _ = rows.indices(len(outputs))
        is_traced = batched and query.name is not None
        size = traced_size(stop - start) if is_traced else stop - start

        def matrix(number: int) -> Tensor:
            values = whole(number)
            if start + size <= len(values):
                return values[start : start + size]
            return values.index_select(0, torch.arange(start, start + size) % len(values))

        def execute(matrices: Sequence[Tensor]) -> Tensor:
            return run(plan, query, matrices, batched, drawing)

        if not is_traced:
            return execute([matrix(number) for number in range(len(names) + 2)])
        key = query.name, size, u.requires_grad, outputs.requires_grad
        return plan.traces.call(key, execute, matrix, len(names) + 2)[: stop - start]

    def attempt(rows: slice, batched: bool) -> None:
        try:
            answers[rows] = answer(rows, batched)
        except ModelError:
            raise
        except Exception:
            if not batched:
                failures[rows.start] = traceback.format_exc()
                return
            for row in range(len(outputs))[rows]:  # find which of the rows it was
                attempt(slice(row, row + 1), batched=False)

    for start in range(0, len(outputs), step):
        attempt(slice(start, start + step), batched)
    return answers, failures


def run(
    plan: Plan, query: Query, matrices: Sequence[Tensor], batched: bool, drawing: Drawing | None
) -> Tensor:
    """One batch, or the one row of the matrices. Errors pass through."""

    @isolated
    def execute(rows: tuple[Tensor, ...]) -> list[Any]:
        return list(query.extract(query.player(plan, rows, query.until, drawing).play()))

    def answer(*rows: Tensor) -> Tensor:
        flat = [torch.as_tensor(part, dtype=torch.float64).reshape(-1) for part in execute(rows)]
        if sum(map(len, flat)) != query.width:
            raise ModelError(
                "A site or a simulator's argument changes shape from one run of the model to "
                "the next. Pad it to one shape, and mask what is not used."
            )
        return torch.cat(flat) if flat else rows[0][:0]

    answers = over_rows(answer, *matrices) if batched else answer(*(rows[0] for rows in matrices))
    return answers if any(matrix.requires_grad for matrix in matrices) else answers.detach()
