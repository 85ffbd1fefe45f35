"""A model with marked simulators: all of it but their runs is cheap."""

import copy
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bupdate.core.errors import ModelError
from bupdate.core.layout import Layout
from bupdate.core.numerics import TINY
from bupdate.core.outputs import Output, named, shape_of, size_of, structured
from bupdate.core.points import Array, Points
from bupdate.core.tensors import differentiable
from bupdate.model import probing
from bupdate.model.call_sites import CallSite, SimulatorRuns
from bupdate.model.execution.causes import Cause, Causes, causes
from bupdate.model.execution.replay import Query, Replay, replay
from bupdate.model.inspection.discovery import scored
from bupdate.model.inspection.first_execution import Inspection
from bupdate.model.inspection.sharing import equal, groups
from bupdate.model.long_output import LongOutput
from bupdate.model.problem import (
    Description,
    Problem,
    Workers,
    depends_on_expensive_code,
    finite_or_impossible,
)
from bupdate.simulators.mark import Call

_MOST_APART = 200  # coordinates of one site, that are moved one at a time


class Marked(Problem):
    """The outputs of its points are the simulators', side by side."""

    def __init__(self, found: Inspection, limit_state: str | None = None) -> None:
        super().__init__(found)
        self._scored_first = found.scored_first
        outputs = self.plan.outputs
        probes = 1.5 * np.random.default_rng(0).standard_normal((16, self.dim))
        self.call_sites = [
            CallSite(name, replace(call, shape=shape, proven=True), Layout(varying), columns)
            for (name, columns), call, shape, varying in zip(
                outputs.columns.items(),
                found.calls,
                self.plan.output_shapes,
                probing.varying(self.plan, found, probes, self._outputs),
            )
        ]
        looped, again = np.split(self._loop(self._scoring(), np.tile(probes[:3], (2, 1))), 2)
        if not np.allclose(looped, again, rtol=1e-9, equal_nan=True):
            raise probing.is_random("two likelihoods")
        if not self.unbatchable:
            self._check_batching(probes[:3], looped)
        self.groups = self._share(probes[:3])
        self._live = [name for name, s in found.sites.items() if s.dependent or s.doubtful]
        self.stages, self.fed_sites = probing.follow_outputs(
            self.plan, probes[:4], self._outputs, self.inputs, self._latent
        )
        given = np.where(self.spare, np.nan, self._outputs)
        self._spare(np.r_[found.u[None], probes], limit_state)
        self.first = self.score(found.u[None], given[None])
        if self.fed_prior and self._is_unused(self.fed_prior, probes[:2]):
            self.remarks += (
                f"Site {self.fed_prior!r} follows a simulator, has no data, and informs nothing. "
                "It counts as a parameter. If it was measured, give it obs=.",
            )

    @cached_property
    def long_output(self) -> LongOutput | None:
        if self.unbatchable or self.fed_prior:
            return None
        return LongOutput.find(self.plan, self.data, self._outputs, self.log_likelihood)

    @cached_property
    def input_scales(self) -> list[Array]:
        """The spread of each call site's inputs under the prior."""
        prior = self.inputs(np.random.default_rng(0).standard_normal((200, self.dim)))
        return [np.nanstd(x, axis=0) + 1e-6 * np.nanmax(np.abs(x), axis=0) + TINY for x in prior]

    @cached_property
    def reaching(self) -> Array:
        """(d,) which coordinates reach a simulator. A site that is very long counts as a whole."""
        blocks = [
            block
            for columns in self.plan.coordinates.columns.values()
            if len(own := np.r_[columns])
            for block in np.array_split(own, len(own) if len(own) <= _MOST_APART else 1)
        ]
        moves = np.array([np.isin(np.arange(self.dim), block) for block in blocks])
        reached = np.zeros(len(moves), bool)
        for u in np.random.default_rng(0).standard_normal((3, self.dim)):
            inputs = np.nan_to_num(np.hstack(self.inputs(np.r_[u[None], u + moves])))
            reached |= (inputs[1:] != inputs[0]).any(axis=1)
        return moves[reached].max(axis=0, initial=False)

    @property
    def size(self) -> int:
        return (self.long_output or self).plan.size

    def places(self, u: Array) -> Array:
        return np.nan_to_num(np.hstack(self.inputs(u)) / np.concatenate(self.input_scales))

    def evaluate(self, u: Array, workers: Workers, bulk: bool = False) -> Points:
        """Runs every simulator at every point that is not ruled out."""
        outputs = np.tile(self._outputs, (len(u), 1))
        outputs[self.ruled_out(u)] = np.nan
        failed = np.zeros(len(u), bool)
        for stage in self.stages:
            jobs = self._jobs(u, outputs, stage)
            for i in stage:
                if self.call_sites[i].inputs.size:
                    outputs[:, self.call_sites[i].columns] = np.nan
            results = workers.simulate([call for _, _, call in jobs])
            for (row, call_site, call), result in zip(jobs, results):
                failed[row] |= result is None and not np.all(call.spare)
                if result is not None:
                    outputs[row, call_site.columns] = call.flat(result)
        return self.score(u, outputs, failed)

    def worked(self, outputs: Array) -> Array:
        """(n,) which points have all the outputs that are read."""
        return (np.isfinite(outputs) | self.spare).all(axis=1)

    def whole(self, points: Points) -> Points:
        """Those that have, with a stand-in for whatever else they lack."""
        points = points[self.worked(points.outputs)]
        return replace(points, outputs=self.filled(points.outputs))

    def filled(self, outputs: Array) -> Array:
        return np.where(np.isnan(outputs), self._outputs, outputs)

    def refuse_fallback(self, simulator: str, raised: str) -> None:
        for i, site in enumerate(self.call_sites):
            matters = site.first.simulator.name == simulator and not np.all(site.first.spare)
            if matters and probing.catches(self.plan, self.first.u, self._outputs, i, raised):
                raise ModelError(
                    f"Simulator {simulator!r} raised {raised}, which the model catches. But runs "
                    "are made outside the model, so its `except` would never be reached. Put the "
                    "`try` and the fallback inside the simulator."
                )

    def first_calls(self, u: Array) -> list[tuple[int, CallSite, Call]]:
        """Those at these points that wait for no other's output, each with its row and site."""
        outputs = np.where(np.c_[self.ruled_out(u)], np.nan, self._outputs)
        return self._jobs(u, outputs, self.stages[0])

    def longer_point(self, u: Array, results: Sequence[Output | None]) -> Array | None:
        """From the results of `first_calls(u)`: a point to inspect instead, if the first run
        turns out to have stopped early. One value would have passed, broadcast to all the data."""
        outputs: dict[int, dict[str, Output]] = {}
        for (row, site, _), result in zip(self.first_calls(u), results):
            outputs.setdefault(row, {})[site.name] = result
        first = {
            s.name: structured(self._outputs[s.columns], s.first.shape or ())
            for s in self.call_sites
        }
        whole = {
            row: [*(first | own).values()]
            for row, own in outputs.items()
            if all(result is not None for result in own.values())
        }
        sizes = {row: sum(size_of(shape_of(y)) for y in found) for row, found in whole.items()}
        counts, size = Counter(sizes.values()), self.plan.outputs.size
        lone = any(self.plan.outputs.width(site.name) == 1 for site in self.call_sites)
        for row in sorted(sizes, key=lambda row: -counts[sizes[row]]):
            likelier = sizes[row] > size and (lone or counts[sizes[row]] > max(counts[size], 1))
            if likelier and scored(self.plan.model, u[row], whole[row]):
                return u[row]
        return None

    def ruled_out(self, u: Array) -> Array:
        if not self._scored_first or not len(u):
            return super().ruled_out(u)
        query = Query(lambda played: [played.log_likelihood], 1, until=0)
        return self._replay(query, u)[:, 0] == -np.inf

    def causes(self, points: Points) -> Causes:
        found, zero = Causes.none(len(points)), (points.log_likelihood == -np.inf) & ~points.failed
        if (ran := zero & self.worked(points.outputs)).any():
            own = causes(self.plan, points.u[ran], points.outputs[ran], not self.unbatchable)
            found.cause[ran], found.site[ran] = own.cause, own.site
        found.cause[np.flatnonzero(zero)[self.ruled_out(points.u[zero])]] = Cause.RULED_OUT
        return found

    def _jobs(self, u: Array, outputs: Array, stage: list[int]) -> list[tuple[int, CallSite, Call]]:
        """A call with fixed arguments is not among them, for it ran in the inspection."""
        inputs = self.inputs(u, outputs, stage[-1])
        usable = {i: np.isfinite(inputs[i]).all(axis=1) & bool(inputs[i].size) for i in stage}
        return [
            (row, self.call_sites[i], self.call_sites[i].call(inputs[i][row]))
            for row in np.flatnonzero(self.worked(outputs)).tolist()
            for i in stage
            if usable[i][row]
        ]

    @differentiable
    def inputs(
        self, u: Tensor, outputs: Tensor | None = None, last: int | None = None
    ) -> list[Tensor]:
        """The varying arguments of each call site up to `last`, as (n, size) matrices."""
        call_sites = self.call_sites[: None if last is None else last + 1]

        def extract(played: Replay) -> Iterator[Any]:
            for call_site, call in zip(call_sites, played.calls):
                if self.unbatchable:
                    probing.require_fixed(call_site, call)
                yield from (call.arguments[name] for name in call_site.inputs.shapes)

        sizes = [call_site.inputs.size for call_site in call_sites]
        query = Query(extract, sum(sizes), len(call_sites) - 1, name=("inputs", *sizes))
        return list(self._replay(query, u, outputs).split(sizes, dim=1))

    def runs_of(self, points: Points) -> list[SimulatorRuns]:
        """Each call site's simulator runs behind some points."""
        points = points[~self.ruled_out(points.u)]
        pairs = zip(self.call_sites, self.inputs(points.u))
        return [SimulatorRuns(x, points.outputs[:, call_site.columns]) for call_site, x in pairs]

    def score(self, u: Array, outputs: Array, failed: Array | None = None) -> Points:
        """The points, were these the simulators' outputs."""
        known = self.worked(outputs)
        query = self._scoring()
        rows = np.full((len(u), query.width), np.nan)
        rows[known] = self._replay(query, u[known], outputs[known])
        return self._points(u, rows, np.zeros(len(u), bool) if failed is None else failed, outputs)

    @differentiable
    def log_likelihood(self, u: Tensor, outputs: Tensor) -> Tensor:
        query = Query(lambda played: [played.log_likelihood], 1, name="likelihood")
        return finite_or_impossible(self._replay(query, u, outputs)[:, 0])

    @differentiable
    def assess(self, site: str, u: Tensor, outputs: Tensor) -> Tensor:
        """(n, 2): the log-likelihood, and a scalar deterministic site."""

        def extract(played: Replay) -> list[Tensor]:
            return [played.log_likelihood, played.deterministic[site]]

        rows = self._replay(Query(extract, 2, name=("assess", site)), u, outputs)
        return torch.stack([finite_or_impossible(rows[:, 0]), rows[:, 1]], dim=1)

    def limit_state(self, site: str, points: Points) -> Array:
        known, g = self.worked(points.outputs), np.full(len(points), np.nan)
        g[known] = self.assess(site, points.u[known], points.outputs[known])[:, 1]
        return g

    def reading(self, read: Array) -> "Marked":
        """Itself, with the sites held still that have none of these (d,) coordinates."""
        other = copy.copy(self)
        other.plan = self.plan.reading(read)
        return other

    def to_physical(self, u: Array, outputs: Array | None = None) -> Array:
        """A prior that depends on a simulator needs its `outputs`."""
        if self.fed_prior and outputs is None:
            raise depends_on_expensive_code(self.fed_prior)
        return self._latent(u, outputs)

    def describe(self, u: Array, outputs: Array) -> Description:
        details = self._replay(self._scoring(details=True), u, outputs)
        skipped = 1 + self.plan.physical.size
        return self._description(details[:, skipped:], self.responses(outputs))

    def residuals(self, u: Array, outputs: Array) -> dict[str, Array]:
        layout = self._residuals
        query = Query(
            lambda played: [played.residuals[name] for name in layout.shapes], layout.size
        )
        return layout.split(self._replay(query, u, outputs))

    def responses(self, outputs: Array) -> dict[str, Array]:
        """By name. The keys of a lone simulator's dict stand by themselves."""
        found: dict[str, Array] = {}
        for site, shape in zip(self.call_sites, self.plan.output_shapes):
            found |= named(site.name, outputs[:, site.columns], shape, len(self.call_sites) == 1)
        return found

    @property
    def site_shapes(self) -> dict[str, tuple[int, ...]]:
        responses = self.responses(self.first.outputs)
        return {name: values.shape[1:] for name, values in responses.items()} | super().site_shapes

    def deterministic(self, u: Array, outputs: Array, most: int) -> dict[str, Array]:
        """The predicted sites that have at `most` so many values. Readings have no noise."""
        every = self.predicted_sites
        kept = Layout(
            {name: own for name, own in every.shapes.items() if every.width(name) <= most}
        )

        def extract(played: Replay) -> list[Tensor]:
            found = (
                played.values | (played.centres if self.is_forward else {}) | played.deterministic
            )
            return [found[name] for name in kept.shapes]

        return kept.split(self._replay(Query(extract, kept.size), u, outputs)) if kept.size else {}

    def _latent(self, u: Array, outputs: Array | None) -> Array:
        if not self._live:
            return self.plan.fixed(u)
        query = Query(Replay.latent, self.plan.physical.size, until=self._live[-1])
        return self._replay(query, u, outputs)

    def _loop(self, query: Query, u: Array) -> Array:
        return replay(self.plan, query, u, np.tile(self._outputs, (len(u), 1)), batched=False)[0]

    def _is_unused(self, site: str, u: Array) -> bool:
        other, columns = u.copy(), self.plan.coordinates.columns[site]
        other[:, columns] += 1
        before, after = (self.log_likelihood(x, self.first.outputs[[0, 0]]) for x in (u, other))
        return not site.endswith("_unobserved") and not equal(u, other) and equal(before, after)

    def _share(self, probes: Array) -> list[list[int]]:
        sites = list(self.call_sites)
        found = groups(
            [s.first for s in sites], [s.inputs.shapes for s in sites], self.inputs(probes)
        )
        for members, extra in found:
            for i in members:
                own = sites[i].inputs.shapes
                inputs, constant = Layout(own | dict.fromkeys(extra, ())), set(extra) - set(own)
                sites[i] = replace(sites[i], inputs=inputs, constant=tuple(constant))
        self.call_sites = sites
        return sorted(group.members for group in found)

    def _spare(self, u: Array, site: str | None) -> None:
        """Tell each call which outputs it may lack. Calls that share an emulator must agree."""

        def extract(played: Replay) -> list[Tensor]:
            limit = played.deterministic[site] if site else played.log_likelihood
            return [played.log_likelihood, limit, *played.latent()]

        def answers(u: Array, y: Array) -> Array:
            query = Query(extract, 2 + self.plan.physical.size)
            rows = replay(self.plan, query, u, y, not self.unbatchable)[0]
            return np.hstack([rows, *(self.inputs(u, y) if len(self.stages) > 1 else ())])

        if not self.is_forward:
            self.spare |= probing.spare_outputs(self.plan, answers, u, self._outputs)
        for places in ([self.call_sites[i].columns for i in group] for group in self.groups):
            shared = np.all([self.spare[own] for own in places], axis=0)
            for own in places:
                self.spare[own] = shared
        self.call_sites = [
            replace(s, first=replace(s.first, spare=self.spare[s.columns]))
            if self.spare[s.columns].any()
            else s
            for s in self.call_sites
        ]
