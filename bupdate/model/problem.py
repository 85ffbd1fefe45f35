"""A model as a function of standard normal coordinates."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, wraps
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from torch import Tensor

from bupdate.core.drawing import Drawing
from bupdate.core.errors import ModelError
from bupdate.core.layout import Layout
from bupdate.core.numerics import HUGE
from bupdate.core.outputs import Output, flattened, shape_of, size_of
from bupdate.core.points import Array, Points, Result
from bupdate.core.tensors import array, differentiable, tensor
from bupdate.model.call_sites import CallSite
from bupdate.model.execution.causes import Causes
from bupdate.model.execution.centring import Centring
from bupdate.model.execution.isolation import isolated
from bupdate.model.execution.replay import Plan, Query, Replay, replay, run
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.priors.densities import unwrap
from bupdate.simulators.mark import Call

_SIDES = (("lower_bound", -np.inf), ("upper_bound", np.inf))


@dataclass(frozen=True)
class Description:
    """What a model says at some points, by site, each with the points on its first axis."""

    deterministic: dict[str, Array]
    pointwise: dict[str, Array]
    """The terms of the log-likelihood, those of `pyro.factor` included."""
    predictive: dict[str, Array]
    responses: dict[str, Array]


class Workers(Protocol):
    """Whoever makes the expensive runs."""

    @property
    def left(self) -> float:
        """Of the budget."""

    def executed(self, seconds: float, failure: str | None) -> None:
        """Count a run that was made in this process."""

    def simulate(self, calls: Sequence[Call]) -> list[Output | None]:
        """None stands for a failed run."""

    def execute(self, problem: Any, u: Array, batched: bool) -> Points:
        """A model with no marked simulator."""


class Problem(ABC):
    """What an analysis knows of a model, marked or not. Arrays in and out are NumPy's."""

    first: Points
    """The point at which the model was inspected."""
    call_sites: Sequence[CallSite] = ()
    groups: Sequence[list[int]] = ()
    """Call sites that vary, gathered by the emulator that they can share."""
    stages: Sequence[list[int]] = ()
    """Call sites that can run together, in order."""
    fed_sites: Sequence[str] = ()
    """Those whose priors need a simulator's output."""
    failures_are_missing = False
    """The user has said that a failed run tells nothing of its parameters."""
    _detailed: tuple[str, ...] = ("deterministic", "pointwise", "predictive")
    """What an execution with details gives."""

    @isolated
    def __init__(self, found: Inspection) -> None:
        self.present, self.remarks = found.present, tuple(found.remarks)
        self.data = {name: value.detach().numpy().copy() for name, value in found.data.items()}
        self.is_forward = found.adoption is not None
        self.adopted = found.adoption.taken if found.adoption else {}
        """The sites that take a posterior's draws."""
        self._centres = {name: tuple(value.shape) for name, value in found.centres.items()}
        self._residuals = Layout({name: z.shape for name, z in found.residuals.items()})
        self._details = {
            group: Layout({name: value.shape for name, value in getattr(found, group).items()})
            for group in self._detailed
        }
        self._details_size = sum(layout.size for layout in self._details.values())
        shapes = tuple(map(shape_of, found.outputs))
        outputs = Layout({label: (size_of(s),) for label, s in zip(_labels(found), shapes)})
        self.plan = Plan(
            found.model,
            found.sites,
            tuple(found.pointwise),
            tuple(found.calls),
            Layout({name: site.prior.shape for name, site in found.sites.items()}),
            Layout({name: value.shape for name, value in found.values.items()}),
            outputs,
            shapes,
            found.parameters,
            max(len(found.u), outputs.size, *(terms.numel() for terms in found.pointwise.values())),
        )
        self.dim = len(found.u)
        self.uniform = np.repeat(
            [site.prior.uniform for site in found.sites.values()],
            [self.plan.coordinates.width(name) for name in found.sites],
        )
        """(d,) which coordinates stand for a uniform prior."""
        self.unbatchable = found.tracker.escape
        """Why the model cannot go through `torch.vmap`, or None."""
        self.labelling, self.uses = found.labelling, found.tracker.uses
        given = np.concatenate([np.empty(0), *map(flattened, found.outputs)])
        self.spare = ~(np.abs(given) < HUGE)
        """(m,) the simulators' outputs that the answer does not read."""
        self._outputs = np.where(self.spare, 1.0, given)
        values = [value.detach().numpy().ravel() for value in found.values.values()]
        log_likelihood = found.log_likelihood.detach().numpy()
        self._first_row = np.concatenate([log_likelihood[None], *values])

    @property
    def fed_prior(self) -> str | None:
        return next(iter(self.fed_sites), None)

    @property
    def cost(self) -> int:
        """The runs that a point takes."""
        return max(1, sum(map(len, self.groups)))

    @property
    def sharing(self) -> int:
        """The runs that a point gives to each emulator, at the least."""
        return min(map(len, self.groups), default=1)

    @property
    def looped(self) -> bool:
        """Its cheap part must be executed for each point in turn."""
        return bool(self.call_sites and self.unbatchable)

    @property
    def size(self) -> int:
        """Roughly how many numbers it handles, to score one point."""
        return self.plan.size

    @abstractmethod
    def evaluate(self, u: Array, workers: Workers, bulk: bool = False) -> Points:
        """Expensive. Thousands of points, in `bulk`, may go through the model at once."""

    @abstractmethod
    def to_physical(self, u: Array) -> Array:
        """(n, d) to (n, D), with no expensive run."""

    @abstractmethod
    def describe(self, u: Array, outputs: Array) -> Description:
        """The deterministic sites and the likelihood's parts, from the points' outputs."""

    @abstractmethod
    def residuals(self, u: Array, outputs: Array) -> dict[str, Array]:
        """Each reading's normal score, by site, from the points' outputs."""

    @abstractmethod
    def limit_state(self, site: str, points: Points) -> Array:
        """(n,) values of a scalar deterministic site, which are NaN where a run failed."""

    @property
    def reduced(self) -> "Problem":
        """The model in the coordinates that a sampler of an emulator needs. See `Projected`."""
        return self

    def project(self, u: Any) -> Any:
        """Return those coordinates of some points."""
        return u

    def complete(self, x: Array, rng: np.random.Generator) -> Array:
        """Return points with those coordinates, and draws of the prior in any other direction."""
        return x

    def places(self, u: Array) -> Array:
        """Coordinates in which points are near if their runs are alike."""
        return u

    def ruled_out(self, u: Array) -> Array:
        """(n,) where the model gives zero likelihood before any expensive code."""
        return np.zeros(len(u), bool)

    def refuse_fallback(self, simulator: str, raised: str) -> None:
        """A model cannot catch a simulator's exception, for the run is made outside it."""
        return None

    def causes(self, points: Points) -> Causes:
        """Why the likelihood is zero, at those points where it is and no run has failed."""
        return Causes.none(len(points))

    @property
    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        """Of everything that a result may name."""
        data = {name: values.shape for name, values in self.data.items()}
        return self.plan.physical.shapes | self._details["deterministic"].shapes | data

    @property
    def parameters(self) -> tuple[str, ...]:
        """The latent sites, but for readings that have no data."""
        return tuple(name for name in self.plan.sites if name not in self.fed_sites)

    @property
    def predicted_sites(self) -> Layout:
        """The deterministic sites; and in a forward analysis, all that follow from a simulator."""
        shapes = self._details["deterministic"].shapes
        if self.is_forward:
            shapes = (
                shapes | self._centres | {s: self.plan.physical.shapes[s] for s in self.fed_sites}
            )
        return Layout({name: shape for name, shape in shapes.items() if np.prod(shape)})

    def forecast(self, u: Array, outputs: Array, seed: int | None = None) -> dict[str, Array]:
        """Every site's value, with the data drawn anew. An unmarked model is executed for it."""
        rows = self._replay(replace(self._scoring(details=True), seed=seed), u, outputs)
        latent, details = np.split(rows[:, 1:], [self.plan.physical.size], axis=1)
        groups = self._by_group(details)
        return self.plan.physical.split(latent) | groups["deterministic"] | groups["predictive"]

    @isolated
    def prior_limits(self) -> dict[str, Array]:
        """(3, ...) the lower bound, the median and the upper bound, of priors that are constant."""
        medians, limits = self.plan.physical.split(self.plan.fixed(np.zeros((1, self.dim)))[0]), {}
        for name, site in self.plan.sites.items():
            with suppress(NotImplementedError):
                support = unwrap(site.distribution)[0].support
                ends = [array(getattr(support, *side)) for side in _SIDES]
                if not site.dependent:
                    limits[name] = np.array(np.broadcast_arrays(ends[0], medians[name], ends[1]))
        return limits

    def name_point(self, physical: Array) -> str:
        with np.printoptions(precision=4, threshold=8, legacy="1.25"):
            return ", ".join(f"{k}={v}" for k, v in self.plan.physical.split(physical).items())

    @cached_property
    def centring(self) -> Centring | None:
        """The other coordinates in which a sampler may propose."""
        return Centring.of(self.plan, self._outputs, self._priors_are_cheap())

    def _priors_are_cheap(self) -> bool:
        """Whether the model may be executed at will, as far as its last dependent prior."""
        return True

    def _scoring(self, details: bool = False) -> Query:
        """The log-likelihood, the latent values and, if asked, the details."""

        def extract(played: Replay) -> Iterator[Tensor]:
            yield played.log_likelihood
            yield from played.latent()
            for group, layout in self._details.items() if details else ():
                yield from (getattr(played, group)[name] for name in layout.shapes)

        width = 1 + self.plan.physical.size + details * self._details_size
        return Query(extract, width, predict=details)

    def _points(self, u: Array, rows: Array, failed: Array, outputs: Array) -> Points:
        """Points from the answers to `_scoring`."""
        physical = rows[:, 1 : 1 + self.plan.physical.size]
        if (unknown := np.isnan(physical).any(axis=1)).any():
            physical = np.where(np.c_[unknown], self.plan.fixed(u), physical)
        log_likelihood = np.where(failed, -np.inf, finite_or_impossible(rows[:, 0]))
        return Points(u, log_likelihood, failed, physical, outputs, np.full(len(u), np.nan))

    def _description(self, details: Array, responses: dict[str, Array]) -> Description:
        groups = self._by_group(details)
        return Description(
            groups["deterministic"], groups["pointwise"], groups["predictive"], responses
        )

    def _by_group(self, details: Array) -> dict[str, dict[str, Array]]:
        edges = np.cumsum([layout.size for layout in self._details.values()])[:-1]
        parts = zip(self._details.items(), np.split(details, edges, axis=1))
        return {group: layout.split(part) for (group, layout), part in parts}

    @differentiable
    def _replay(self, query: Query, u: Tensor, outputs: Tensor | None = None) -> Tensor:
        """For cheap executions, where a row that raises has zero likelihood."""
        if outputs is None:
            outputs = tensor(self._outputs).expand(len(u), -1)
        rows, failures = replay(self.plan, query, u, outputs, not self.unbatchable)
        for cause in list(failures.values())[:1]:
            warnings.warn(
                "The model raised at some points, which count as zero likelihood: "
                + cause.strip().splitlines()[-1],
                stacklevel=1,
            )
        return rows

    def _check_batching(self, u: Array, expected: Array, details: bool = False) -> None:
        """Keep to the loop unless `torch.vmap` gives the same answers as it did."""
        matrices = self.plan.matrices(tensor(u), tensor(np.tile(self._outputs, (len(u), 1))))
        try:
            query, drawing = self._scoring(details), Drawing(0) if details else None
            rows = array(run(self.plan, query, matrices, True, drawing))
        except Exception as error:
            self.unbatchable = f"torch.vmap refused it: {str(error).splitlines()[0]:.200}"
        else:
            if not np.allclose(
                rows[:, : expected.shape[1]], expected, rtol=1e-6, atol=1e-9, equal_nan=True
            ):
                self.unbatchable = "it gives other values under torch.vmap"


def once_for_each(function: Callable[[Any], Result]) -> Callable[[Any], Result]:
    """A function of a problem, whose answer is kept for as long as the problem lives."""
    known: WeakKeyDictionary[Problem, Result] = WeakKeyDictionary()

    @wraps(function)
    def remembering(problem: Problem) -> Result:
        if problem not in known:
            known[problem] = function(problem)
        return known[problem]

    return remembering


@differentiable
def finite_or_impossible(log_likelihood: Tensor) -> Tensor:
    """A likelihood that is not a number is zero."""
    return log_likelihood.nan_to_num(-np.inf, -np.inf, -np.inf)


def depends_on_expensive_code(site: str) -> ModelError:
    return ModelError(
        f"The prior of site {site!r} comes after expensive code and depends on what went before, "
        "so every posterior draw would cost a run. Sample it before that code, mark that code "
        'with @bupdate.simulator and use method="emulator", or use method="tmcmc". For missing '
        "data, use `.mask()` in place of `obs_mask`."
    )


def _labels(found: Inspection) -> list[str]:
    """A name for each call: the simulator's, numbered if it is called more than once."""
    names = [call.simulator._given_name for call in found.calls]
    return [
        name if names.count(name) == 1 else f"{name}_{names[:i].count(name)}"
        for i, name in enumerate(names)
    ]
