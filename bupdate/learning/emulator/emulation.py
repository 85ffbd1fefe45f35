"""A model whose simulators are replaced by surrogates of their outputs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bupdate.core.points import Array, Points
from bupdate.core.tensors import array, differentiable, in_chunks, tensor
from bupdate.learning.emulator.gaps import Gaps, without_gaps, without_sentinels
from bupdate.learning.emulator.influence import sensitivity_to, shortfall_of, spread_of
from bupdate.learning.ensemble import Aim, Emulation, Focus, Predictor
from bupdate.model.call_sites import SimulatorRuns, pooled
from bupdate.model.long_output import Basis
from bupdate.model.marked import Marked
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.protocol import Examples, Fitter, Surrogate
from bupdate.surrogate.scaling import Inputs
from bupdate.task import Solution

Frames = dict[int, list[Inputs]]
"""The scalings to choose from, for each call site whose inputs vary."""


def input_count(frames: Frames) -> int:
    """Return how many inputs the simulator with the most has."""
    return max([0, *(min(choice.dim for choice in choices) for choices in frames.values())])


@dataclass(frozen=True)
class SimulatorFit:
    """What the runs of one simulator show. All the call sites that it serves share it."""

    sites: list[int]
    examples: Examples
    surrogate: Surrogate
    boundary: Feasibility | None
    """Of the region where it fails, if there is one."""

    def coordinates(self, inputs: Array) -> Array:
        return coordinates_of(self.examples, inputs)


def coordinates_of(examples: Examples, inputs: Array) -> Array:
    """Return coordinates of a size near 1, in which points are near if their inputs are."""
    x, spreads = examples.frames[0](inputs), examples.spreads
    return x if spreads is None else x * np.sqrt(spreads / spreads.mean())


class Derivatives(NamedTuple):
    of: Callable[[int, SimulatorRuns], Array]
    """Gives the (n, m, k) Jacobians of some runs of a call site, with NaN for any that has none."""
    inexactness: float


@dataclass(frozen=True)
class OutputEmulation(Emulation):
    problem: Marked
    frames: Frames
    runs: list[SimulatorRuns]
    """Of each call site, as they came."""
    fits: list[SimulatorFit]
    basis: Basis | None
    """In which a long output is emulated and scored."""
    sentinel: float | None
    """A value that some runs returned, and that has been taken to mean failure."""
    gaps: dict[int, Gaps]

    @classmethod
    def fit(
        cls,
        problem: Marked,
        frames: Frames,
        runs: list[SimulatorRuns],
        aim: Aim,
        fitter: Fitter,
        previous: Emulation | None = None,
        derivatives: Derivatives | None = None,
        spreads: Array | None = None,
    ) -> OutputEmulation:
        """Fit a surrogate to each simulator's runs. The `previous` fit is a start for that.

        The `spreads` are those of `Examples`, if the inputs are directions of a field.
        """
        earlier = previous.fits if isinstance(previous, OutputEmulation) else []
        focus = Focus(aim.focus.u, problem.filled(aim.focus.outputs))
        usable, sentinel = without_sentinels(problem, runs, focus.outputs)
        usable, gaps = without_gaps(problem, frames, usable)
        basis, measure, logs = None, aim.measure or problem.log_likelihood, aim.logs
        if frames and aim.measure is None and problem.long_output:
            outputs = usable[0].outputs
            basis = problem.long_output.basis(outputs[np.isfinite(outputs).all(axis=1)])
            usable = [SimulatorRuns(usable[0].inputs, basis.encode(outputs))]
            focus = Focus(focus.u, basis.encode(focus.outputs))
            measure, logs = basis.log_likelihood, False

        fits: list[SimulatorFit] = []
        for group in (group for group in problem.groups if group[0] in frames):
            known, choices = pooled(usable, group), frames[group[0]]
            worked = np.isfinite(known.outputs).min(axis=1)
            x, y = known.inputs[worked], known.outputs[worked]
            places = [problem.call_sites[i].columns for i in group]
            centres = np.concatenate([focus.outputs[:, columns] for columns in places])
            scale = spread_of(y, centres[0])
            sensitivity = np.max([sensitivity_to(measure, focus, c, scale) for c in places], axis=0)
            examples = Examples(x, y, choices, y if aim.everywhere else centres, sensitivity, logs)
            examples = examples._replace(spreads=spreads)
            if derivatives:
                jacobians = derivatives.of(group[0], pooled(runs, group))[worked]
                jacobians = basis.axes * basis.output.weights @ jacobians if basis else jacobians
                examples = examples._replace(
                    jacobians=jacobians, inexactness=derivatives.inexactness
                )
            if not aim.everywhere:
                shortfall = np.min([shortfall_of(measure, focus, c, y) for c in places], axis=0)
                examples = examples._replace(shortfall=shortfall)
            surrogate = fitter(examples, earlier[len(fits)].surrogate if earlier else None)
            boundary = Feasibility.fit(coordinates_of(examples, known.inputs), worked)
            fits.append(SimulatorFit(group, examples, surrogate, boundary))
        return cls(problem, frames, runs, fits, basis, sentinel, gaps)

    @property
    def width(self) -> int:
        return max([len(self.sensitivity), *(fit.surrogate.width for fit in self.fits)])

    @cached_property
    def sensitivity(self) -> Array:
        values = np.zeros(len(self.basis.data) if self.basis else self.problem.plan.outputs.size)
        for i, fit in self._by_site:
            values[self.problem.call_sites[i].columns] = fit.examples.sensitivity
        return values

    @property
    def calls(self) -> Sequence[slice]:
        return [self.problem.call_sites[i].columns for i, _ in self._by_site]

    @property
    def bridges_failures(self) -> bool:
        return self.problem.failures_are_missing

    @differentiable
    def mean(self, u: Tensor) -> Tensor:
        def predicted(u: Tensor) -> Tensor:
            inputs = self.problem.inputs(u)
            means = {i: fit.surrogate.mean(inputs[i]) for i, fit in self._by_site}
            return self._side_by_side(means, (len(u),))

        return in_chunks(predicted, self.width, u)

    def members(self, scales: Array, rng: np.random.Generator) -> Predictor:
        responses = [fit.surrogate.members(scales, rng) for fit in self.fits]
        boundaries = [
            fit.boundary.members(scales, rng) if fit.boundary else None for fit in self.fits
        ]

        def predict(u: Tensor) -> tuple[Tensor, Tensor]:
            inputs, outputs = self.problem.inputs(u.flatten(0, 1)), {}
            works = np.ones((len(scales), u.shape[1]), bool)
            for fit, response, boundary in zip(self.fits, responses, boundaries):
                for i in fit.sites:
                    outputs[i] = response(x := inputs[i].unflatten(0, u.shape[:2]))
                    if boundary and not self.bridges_failures:
                        works &= boundary(fit.coordinates(array(x)))
            return self._side_by_side(outputs, works.shape), torch.from_numpy(works)

        return predict

    @property
    def reduced(self) -> OutputEmulation:
        problem = self.problem.reduced
        assert isinstance(problem, Marked)
        return self if problem is self.problem else replace(self, problem=problem)

    def score(self, u: Tensor, outputs: Tensor) -> Tensor:
        return (self.basis or self.problem).log_likelihood(u, outputs)

    def encode(self, points: Points) -> Array:
        outputs = np.where(points.outputs == self.sentinel, np.nan, points.outputs)
        return self.basis.encode(outputs) if self.basis else outputs

    def decode(self, outputs: Array) -> Array:
        return self.basis.decode(outputs) if self.basis else outputs

    def margin(self, u: Array) -> Array:
        bounded_sites = [(i, fit, fit.boundary) for i, fit in self._by_site if fit.boundary]
        inputs = self.problem.inputs(u) if bounded_sites else []
        each = [edge.margin(fit.coordinates(inputs[i])) for i, fit, edge in bounded_sites]
        return np.min([np.full(len(u), np.inf), *each], axis=0)

    def coordinates(self, u: Array) -> Array:
        inputs = self.problem.inputs(u)
        return np.hstack([u[:, :0], *(fit.coordinates(inputs[i]) for i, fit in self._by_site)])

    def physical(self, u: Array) -> Array:
        return self.problem.to_physical(u, self.outputs(u) if self.problem.fed_prior else None)

    def described(self, solution: Solution) -> Solution:
        notes = solution.notes
        if self.sentinel:
            sign = (
                f"The output {self.sentinel:g} is taken as a sign of failure, as NaN would be. "
                "Return NaN for that."
            )
            notes = (sign, *notes)
        has_region = any(fit.boundary for fit in self.fits)
        pairs = zip(self.problem.call_sites, self.runs)
        has_failed = has_region or not all(site.worked(runs.outputs).all() for site, runs in pairs)
        return replace(
            solution,
            points=replace(solution.points, physical=self.physical(solution.points.u)),
            notes=notes,
            outputs=self._outputs_with_gaps,
            fails=(lambda u: self.margin(u) < 0) if has_failed else None,
            bridged=has_region and self.bridges_failures,
        )

    @cached_property
    def _by_site(self) -> list[tuple[int, SimulatorFit]]:
        return [(i, fit) for fit in self.fits for i in fit.sites]

    def _outputs_with_gaps(self, u: Array) -> Array:
        outputs = self.outputs(u)
        for i, inputs in enumerate(self.problem.inputs(u) if self.gaps else ()):
            if gaps := self.gaps.get(i):
                outputs[:, self.problem.call_sites[i].columns][gaps.at(inputs)] = np.nan
        return outputs

    def _side_by_side(self, predicted: dict[int, Tensor], shape: tuple[int, ...]) -> Tensor:
        """Join all the outputs. A call site whose arguments never vary keeps its only run's."""
        first = tensor(self.problem.first.outputs[0])
        parts = [
            predicted[i] if i in predicted else first[call_site.columns].expand(*shape, -1)
            for i, call_site in enumerate(self.problem.call_sites)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
