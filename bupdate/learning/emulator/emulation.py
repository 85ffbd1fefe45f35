"""A model whose simulators are replaced by emulators."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from bupdate.core.numerics import HUGE, bounded, correlated, is_jump
from bupdate.core.points import Array
from bupdate.core.tensors import array, differentiable, in_chunks, tensor
from bupdate.learning.emulator.gaps import Gaps, without_gaps, without_sentinels
from bupdate.model.call_sites import SimulatorRuns, pooled
from bupdate.model.long_output import Basis
from bupdate.model.marked import Marked
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.protocol import Examples, Fitter, Prediction, Surrogate
from bupdate.surrogate.response import fit_response
from bupdate.surrogate.scaling import Inputs

Measure = Callable[[Array, Array], Array]
"""Of (n, d) points and their (n, m) outputs."""
Frames = dict[int, list[Inputs]]
"""The scalings to choose from, for each call site whose inputs vary."""

MOST_NUDGES = 48  # a long history is probed a stretch at a time
_NUDGE = 0.1  # of an output's spread over the runs
_SLOPE_WEIGHT = 0.05  # beside the curvature, in how much an output matters
_ERROR_COORDINATES = 6, 18  # the most that are sampled, with few inputs and with many
_ERROR_HELD = 0.99  # of the error that matters, by the coordinates that are sampled
_LEAST_ERROR = 1e-6  # over the largest, in a direction that counts
_DRAWS = 6  # of the error, that show its size
_LEAST_SPREAD = 0.01  # of the distance of its farther runs, for the others may stand together
_MOST_SPREAD = 5  # times an output's typical distance from the focus, for some runs blow up


def input_count(frames: Frames) -> int:
    """Of the simulator that has the most."""
    return max([0, *(min(choice.dim for choice in choices) for choices in frames.values())])


class Focus(NamedTuple):
    """A few points of interest and their outputs, which a fit favours."""

    u: Array
    outputs: Array


@dataclass(frozen=True)
class Emulation:
    """Each call site's emulator and boundary of failures, if any. Several may share them."""

    problem: Marked
    frames: Frames
    runs: list[SimulatorRuns]
    surrogates: dict[int, Surrogate]
    boundaries: dict[int, Feasibility]
    examples: dict[int, Examples]
    basis: Basis | None = None
    """In which a long output is emulated and scored."""
    sentinel: float | None = None
    """A value that some runs returned, and that has been taken to mean failure."""
    voids: dict[int, Feasibility] = field(default_factory=dict)
    """Boundaries that keep runs away but rule nothing out, if failures are missing."""
    gaps: dict[int, Gaps] = field(default_factory=dict)

    @classmethod
    def fit(
        cls,
        problem: Marked,
        frames: Frames,
        runs: list[SimulatorRuns],
        focus: Focus,
        previous: Emulation | None = None,
        measure: Measure | None = None,
        logs: bool = True,
        fitter: Fitter | None = None,
        everywhere: bool = False,
    ) -> Emulation:
        """The fit favours the outputs that move the `measure`, by default the log-likelihood,
        and the runs near the focus, unless it is wanted `everywhere`."""
        surrogates: dict[int, Surrogate] = {}
        boundaries: dict[int, Feasibility] = {}
        given: dict[int, Examples] = {}
        basis, whole, focus = None, runs, Focus(focus.u, problem.filled(focus.outputs))
        runs, sentinel = without_sentinels(problem, runs, focus.outputs)
        runs, gaps = without_gaps(problem, frames, runs)
        if frames and measure is None and problem.long_output:
            outputs = runs[0].outputs
            basis = problem.long_output.basis(outputs[np.isfinite(outputs).all(axis=1)])
            runs = [SimulatorRuns(runs[0].inputs, basis.encode(outputs))]
            measure = basis.log_likelihood
            focus, logs = Focus(focus.u, basis.encode(focus.outputs)), False
        for group in (group for group in problem.groups if group[0] in frames):
            known, choices = pooled(runs, group), frames[group[0]]
            x, y, ran = known.inputs, known.outputs, np.isfinite(known.outputs).min(axis=1)
            places = [problem.call_sites[i].columns for i in group]
            centres = np.concatenate([focus.outputs[:, columns] for columns in places])
            score, scale = measure or problem.log_likelihood, spread_of(y[ran], centres[0])
            sensitivity = np.max([sensitivity_to(score, focus, c, scale) for c in places], axis=0)
            earlier = previous.surrogates[group[0]] if previous else None
            examples = Examples(
                x[ran], y[ran], choices, y[ran] if everywhere else centres, sensitivity, logs
            )
            fit: Fitter = fitter or fit_response
            surrogates |= dict.fromkeys(group, fit(examples, earlier))
            given |= dict.fromkeys(group, examples)
            if boundary := Feasibility.fit(choices[0](x), ran):
                boundaries |= dict.fromkeys(group, boundary)
        # Runs that are weighted, as those after another `fitter` are, cannot bridge anything.
        bridges = problem.failures_are_missing and not fitter
        cuts, voids = ({}, boundaries) if bridges else (boundaries, {})
        return cls(problem, frames, whole, surrogates, cuts, given, basis, sentinel, voids, gaps)

    @cached_property
    def ranks(self) -> dict[int, int]:
        """How many error coordinates of each call site are sampled beside the parameters."""
        total = int(np.clip(2 * input_count(self.frames) - 4, *_ERROR_COORDINATES))
        most = max(1, total // max(len(self.surrogates), 1))
        held = {i: surrogate.error_sizes.cumsum() for i, surrogate in self.surrogates.items()}
        return {i: min(int((h < _ERROR_HELD * h[-1]).sum()) + 1, most) for i, h in held.items()}

    @property
    def rank(self) -> int:
        return sum(self.ranks.values())

    def outputs(self, u: Array) -> Array:
        """(n, m) the mean of every output."""
        means = array(self._chunks(self._means, tensor(u)))
        return self.basis.decode(means) if self.basis else means

    def outputs_with_gaps(self, u: Array) -> Array:
        outputs = self.outputs(u)
        for i, inputs in enumerate(self.problem.inputs(u) if self.gaps else ()):
            if gaps := self.gaps.get(i):
                outputs[:, self.problem.call_sites[i].columns][gaps.at(inputs)] = np.nan
        return outputs

    def reach(self, u: Array) -> Array:
        """(n,) the same as `margin`, to the nearest void."""
        return replace(self, boundaries=self.voids).margin(u)

    def physical(self, u: Array) -> Array:
        return self.problem.to_physical(u, self.outputs(u) if self.problem.fed_prior else None)

    @differentiable
    def log_likelihood(self, u: Tensor) -> Tensor:
        """Under the mean outputs."""
        return self._chunks(lambda u: self._score(u, self._means(u)), u)

    def at_response(self, outputs: Array) -> Callable[[Array], Array]:
        """The log-likelihood, were these (m,) the outputs at every point."""
        row = self.basis.encode(outputs) if self.basis else outputs
        return lambda u: array(self._chunks(self._score, tensor(u), tensor(row).expand(len(u), -1)))

    def margin(self, u: Array) -> Array:
        """(n,) to the nearest region of failure: the solver works with probability Phi of it."""
        inputs = self.problem.inputs(tensor(u)) if self.boundaries else []
        return array(self._margin(len(u), inputs))

    @differentiable
    def where_it_works(self, u: Tensor) -> Tensor:
        """The log-likelihood under the mean outputs, and -inf where the solver should fail."""
        value = self.log_likelihood(u)
        return torch.where(tensor(self.margin(array(u))) > 0, value, -torch.inf)

    @differentiable
    def with_errors(self, u: Tensor, *errors: Tensor) -> tuple[Tensor, ...]:
        """The log-likelihood under each set of errors z; the margin; and the ignorance."""

        def score(u: Tensor, *errors: Tensor) -> tuple[Tensor, ...]:
            predicted = self._predict(inputs := self.problem.inputs(u))
            outputs = [self._sampled(predicted, z) for z in errors]
            values = self._score(u, torch.cat(outputs)).view(len(errors), len(u))
            ignorance = sum((own.ignorance for own in predicted.values()), u.new_zeros(len(u)))
            return *values, self._margin(len(u), inputs), ignorance

        return in_chunks(score, max(self._width, self._outputs * len(errors) // 8), u, *errors)

    def drawn(self, u: Tensor, rng: np.random.Generator, noisy: bool) -> Tensor:
        """The log-likelihood under a fresh draw of all the errors at each point."""
        return self._chunks(lambda u: self._score(u, self._drawn(u, rng, noisy)), u)

    def drawn_outputs(self, u: Array, rng: np.random.Generator) -> Array:
        drawn = array(self._chunks(lambda u: self._drawn(u, rng, False), tensor(u)))
        return self.basis.decode(drawn) if self.basis else drawn

    def paths(self, u: Array, rng: np.random.Generator, count: int, wider: float) -> Array:
        """(count, n) `where_it_works`, under whole emulators that the runs allow, if their errors
        are so much `wider`."""
        pairs = zip(self.correlations(u), self.ranks.values())
        z = [correlated(own, (count, rank), rng) for own, rank in pairs]
        errors = wider * np.concatenate([np.empty((count, 0, len(u))), *z], axis=1)
        values = np.array(self.with_errors(u, *errors.mT.copy())[:count])
        for i, inputs in enumerate(self.problem.inputs(u) if self.boundaries else ()):
            if boundary := self.boundaries.get(i):
                x = self.frames[i][0](inputs)
                shifts = correlated(boundary.correlation(x), (count,), rng)
                values[shifts > boundary.margin(x)] = -np.inf
        return values

    def is_blind(self, u: Array, rng: np.random.Generator) -> Array:
        """(n,) where its error is larger than the distance from the response that matters."""
        errors, distances = np.zeros((2, len(u)))
        for i, predicted in self._predict(self.problem.inputs(tensor(u))).items():
            known, mean = self.examples[i], array(predicted.mean)
            distances += known._replace(y=mean).distance ** 2
            for z in rng.standard_normal((_DRAWS, len(u), self.ranks[i])):
                change = (array(predicted.sample(tensor(z))) - mean) * known.sensitivity
                errors += (bounded(change) ** 2).sum(axis=1) / _DRAWS
        return errors > distances + 1

    def shifted(self, u: Array, sds: float, measure: Measure) -> tuple[Array, Array]:
        """The measure at the mean outputs, and (r, 2, n, ...) with each main error that many
        `sds` up and down."""
        steps = np.r_[np.zeros((1, self.rank)), np.kron(np.eye(self.rank), [[sds], [-sds]])]

        def score(u: Tensor) -> Tensor:
            predicted = self._predict(self.problem.inputs(u))
            outputs = [self._sampled(predicted, z.expand(len(u), -1)) for z in tensor(steps)]
            found = tensor(measure(*array((u.repeat(len(steps), 1), torch.cat(outputs)))))
            return found.unflatten(0, (len(steps), len(u))).transpose(0, 1)

        width = max(self._width, self.problem.plan.outputs.size * len(steps))
        values = array(in_chunks(score, width, tensor(u)).transpose(0, 1))
        return values[0], values[1:].reshape(-1, 2, *values.shape[1:])

    @property
    def error_directions(self) -> int:
        """In how many directions of the outputs the error acts."""
        sizes = (surrogate.error_sizes for surrogate in self.surrogates.values())
        return sum(max(int((own > _LEAST_ERROR * own[0]).sum()), 1) for own in sizes)

    def coordinates(self, u: Array) -> Array:
        """The points as the emulators see them, side by side."""
        inputs = self.problem.inputs(u)
        return np.hstack([self.frames[i][0](inputs[i]) for i in self.surrogates])

    def correlations(self, u: Array) -> list[Array]:
        """(n, n) between each emulator's errors."""
        predicted = self._predict(self.problem.inputs(tensor(u)))
        return [array(own.correlation) for own in predicted.values()]

    def correlation(self, u: Array) -> Array:
        return np.mean(self.correlations(u), axis=0)

    @property
    def _width(self) -> int:
        widths = (surrogate.width for surrogate in self.surrogates.values())
        return max([self._outputs, *widths])

    @property
    def _outputs(self) -> int:
        return len(self.basis.data) if self.basis else self.problem.plan.outputs.size

    def _chunks(self, function: Callable[..., Any], *matrices: Tensor) -> Any:
        """So that memory does not grow with the points times the outputs."""
        return in_chunks(function, self._width, *matrices)

    def _score(self, u: Tensor, outputs: Tensor) -> Tensor:
        return (self.basis or self.problem).log_likelihood(u, outputs)

    def _predict(self, inputs: list[Tensor]) -> dict[int, Prediction]:
        return {i: surrogate.predict(inputs[i]) for i, surrogate in self.surrogates.items()}

    def _means(self, u: Tensor) -> Tensor:
        predicted = self._predict(self.problem.inputs(u))
        return self._assemble(len(u), {i: own.mean for i, own in predicted.items()})

    def _sampled(self, predicted: dict[int, Prediction], z: Tensor) -> Tensor:
        errors = zip(predicted, z.split([*self.ranks.values()] or [0], dim=1))
        return self._assemble(len(z), {i: predicted[i].sample(own) for i, own in errors})

    def _drawn(self, u: Tensor, rng: np.random.Generator, noisy: bool) -> Tensor:
        outputs = {}
        for i, predicted in self._predict(self.problem.inputs(u)).items():
            z = rng.standard_normal((len(u), len(self.surrogates[i].error_sizes)))
            outputs[i] = predicted.sample(tensor(z), noisy)
        return self._assemble(len(u), outputs)

    def _margin(self, size: int, inputs: list[Tensor]) -> Tensor:
        margins = [
            b.margin(array(self.frames[i][0](inputs[i]))) for i, b in self.boundaries.items()
        ]
        return tensor(np.min([np.full(size, np.inf), *margins], axis=0))

    def _assemble(self, size: int, predicted: dict[int, Tensor]) -> Tensor:
        """All the outputs. A call site whose arguments never vary keeps those of its only run."""
        first = tensor(self.problem.first.outputs[0])
        parts = [
            predicted[i] if i in predicted else first[call_site.columns].expand(size, -1)
            for i, call_site in enumerate(self.problem.call_sites)
        ]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)


def spread_of(y: Array, centre: Array) -> Array:
    middle, far = np.quantile(np.abs(y - centre), [0.5, 0.9], axis=0)
    typical = np.maximum(middle, _LEAST_SPREAD * far)
    spread = np.minimum(y.std(axis=0), np.where(typical > 0, _MOST_SPREAD * typical, np.inf))
    return np.where(spread > 1 / HUGE, spread, 0)


def sensitivity_to(measure: Measure, focus: Focus, columns: slice, scale: Array) -> Array:
    """(m,) about one over the change of each output that moves the log-likelihood by one half.

    Outputs that the likelihood ignores get zero.
    """
    blocks = np.array_split(np.arange(len(scale)), min(len(scale), MOST_NUDGES))
    steps = np.zeros((len(blocks), focus.outputs.shape[1]))
    for step, block in zip(steps, blocks):
        step[columns][block] = _NUDGE * scale[block]
    curvature = np.zeros(len(blocks))
    for point, output in zip(*focus):
        nudged = output + np.vstack([0 * output, steps, -steps])
        values = bounded(measure(np.tile(point, (len(nudged), 1)), nudged))
        up, down = (values[1:] - values[0]).reshape(2, -1)
        smooth = abs(up + down) + _SLOPE_WEIGHT * abs(up - down)
        curvature += np.where(is_jump(up) | is_jump(down), 1, smooth)  # a hard edge matters
    if not curvature.any():
        curvature += 1
    each = np.repeat(curvature / len(focus.u) / [*map(len, blocks)], [*map(len, blocks)])
    return np.sqrt(each) / np.where(scale > 0, _NUDGE * scale, np.inf)
