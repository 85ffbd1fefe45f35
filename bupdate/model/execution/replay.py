"""Executing an inspected model at many points: under `torch.vmap`, or in a loop."""

import traceback
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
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
    _last: list[Any] = field(default_factory=lambda: [(None, None)], init=False, compare=False)
    """A surrogate executes the model twice at the same points: for the inputs, then the score."""

    @differentiable
    def fixed(self, u: Tensor) -> Tensor:
        """(n, d) to (n, D): every site's value, were its prior the one first met."""
        given, found = self._last[0]
        if given is not u:
            values = self._mapped(self.coordinates.split(u)).items()
            found = torch.cat([x.reshape(len(u), self.physical.width(k)) for k, x in values], 1)
            self._last[0] = (None, None) if u.requires_grad else (u, found)
        return found

    @isolated
    def _mapped(self, parts: dict[str, Tensor]) -> dict[str, Tensor]:
        return {name: self.sites[name].prior.apply(u) for name, u in parts.items()}

    def reading(self, read: Any) -> "Plan":
        """The sites that have none of these (d,) coordinates stay at their medians, for no work."""
        medians = self._mapped(
            self.coordinates.split(torch.zeros(1, len(read), dtype=torch.float64))
        )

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
        self._u, self.physical, self._outputs = rows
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
        columns = self._plan.physical.columns
        return [self.values.get(name, self.physical[where]) for name, where in columns.items()]

    def _give_value(self, name: str, prior: Any) -> Tensor:
        plan = self._plan
        site = plan.sites.get(name)
        if site is None or (*prior.batch_shape, *prior.event_shape) != plan.physical.shapes[name]:
            raise _changed(name)
        if site.dependent or site.doubtful:
            value = prior_map(name, prior).apply(plan.coordinates.part(self._u, name))
        else:
            value = plan.physical.part(self.physical, name)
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


@differentiable
def replay(
    plan: Plan, query: Query, u: Tensor, outputs: Tensor, batched: bool
) -> tuple[Tensor, dict[int, str]]:
    """(n, width) answers, and the traceback of each row that raised, whose answer is NaN.

    The points are repeated, if there are several times as many rows of outputs.
    """
    times = len(outputs) // max(len(u), 1)
    u, fixed = (rows.repeat(times, 1) if times > 1 else rows for rows in (u, plan.fixed(u)))
    matrices = (u, fixed, outputs)
    answers, failures = u.new_full((len(u), query.width), torch.nan), {}
    # An execution that ends at the first simulator has met none of the outputs or the data.
    size = max(query.width, u.shape[1]) if query.until == 0 else plan.size
    step = max(8, CHUNK_VALUES // size) if batched else 1
    seed = zlib.crc32(array(u).tobytes()) if query.predict and query.seed is None else query.seed
    drawing = Drawing(seed or 0) if query.predict else None

    def attempt(rows: slice, batched: bool) -> None:
        try:
            answers[rows] = run(
                plan, query, [matrix[rows] for matrix in matrices], batched, drawing
            )
        except ModelError:
            raise
        except Exception:
            if not batched:
                failures[rows.start] = traceback.format_exc()
                return
            for row in range(len(u))[rows]:  # find which of the rows it was
                attempt(slice(row, row + 1), batched=False)

    for start in range(0, len(u), step):
        attempt(slice(start, start + step), batched)
    return answers, failures


def run(
    plan: Plan, query: Query, matrices: list[Tensor], batched: bool, drawing: Drawing | None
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
        return torch.cat([*flat, rows[0][:0]])

    answers = over_rows(answer, *matrices) if batched else answer(*(rows[0] for rows in matrices))
    return answers if any(matrix.requires_grad for matrix in matrices) else answers.detach()
