"""A model whose simulators are replaced by emulators."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bupdate.model.marked import Marked, SimulatorRuns
from bupdate.points import Array
from bupdate.surrogate.batches import thin
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.response import ResponseSurrogate, distance_from, fit_response
from bupdate.surrogate.scaling import Inputs

Measure = Callable[[Array, Array], Array]
"""Of (n, d) points and their (n, m) outputs."""

_MOST_ERROR_COORDINATES = 6
_MOST_RUNS = 400
_CHUNK_VALUES = 400_000


@dataclass(frozen=True)
class Emulation:
    """Each slot's emulator and, where runs have failed, the boundary of its failures."""

    problem: Marked
    frames: dict[int, list[Inputs]]
    runs: list[SimulatorRuns]
    surrogates: dict[int, ResponseSurrogate]
    boundaries: dict[int, Feasibility]

    @classmethod
    def fit(
        cls,
        problem: Marked,
        frames: dict[int, list[Inputs]],
        runs: list[SimulatorRuns],
        focus: tuple[Array, Array],
        previous: Emulation | None = None,
        measure: Measure | None = None,
        logs: bool = True,
    ) -> Emulation:
        """`focus` is a few points of interest and their outputs, which the fit favours.

        It also favours the outputs that move the `measure`, by default the log-likelihood.
        """
        surrogates, boundaries = {}, {}
        for i, rivals in frames.items():
            x, y, columns = runs[i].inputs, runs[i].outputs, problem.slots[i].columns
            ran: Array = np.isfinite(y).min(axis=1)
            sensitivity = _sensitivity(
                measure or problem.log_likelihood, *focus, columns, y[ran].std(axis=0)
            )
            centres = focus[1][:, columns]
            kept = _working_set(distance_from(centres, y, sensitivity))
            x, y, ran = x[kept], y[kept], ran[kept]
            earlier = previous.surrogates[i] if previous else None
            surrogates[i] = fit_response(
                x[ran], y[ran], rivals, centres, sensitivity, earlier, logs
            )
            if boundary := Feasibility.fit(rivals[0](x), ran):
                boundaries[i] = boundary
        return cls(problem, frames, runs, surrogates, boundaries)

    @property
    def ranks(self) -> dict[int, int]:
        """How many error coordinates of each slot are sampled beside the parameters."""
        most = max(1, _MOST_ERROR_COORDINATES // max(len(self.surrogates), 1))
        return {i: min(surrogate.rank, most) for i, surrogate in self.surrogates.items()}

    @property
    def rank(self) -> int:
        return sum(self.ranks.values())

    def outputs(self, u: Array) -> Array:
        """(n, m) the mean of every output."""
        inputs = self.problem.inputs(u)
        return self._assemble(len(u), {i: s.mean(inputs[i]) for i, s in self.surrogates.items()})

    def physical(self, u: Array) -> Array:
        return self.problem.to_physical(u, self.outputs(u) if self.problem.fed_prior else None)

    def log_likelihood(self, u: Array) -> tuple[Array, Array]:
        """Under the mean outputs; and the margin to the nearest region of failure."""
        inputs = self.problem.inputs(u)
        value = self._score(u, lambda rows, i, surrogate: surrogate.mean(inputs[i][rows]))
        return value, self.margin(inputs)

    def where_it_works(self, u: Array) -> Array:
        """The log-likelihood under the mean outputs, and -inf where the solver should fail."""
        value, margin = self.log_likelihood(u)
        return np.where(margin > 0, value, -np.inf)

    def with_errors(self, u: Array, z: Array) -> tuple[Array, Array, Array]:
        """The log-likelihood with errors z, the margin, and the emulators' ignorance."""
        inputs, ranks, ignorance = self.problem.inputs(u), self.ranks, np.zeros(len(u))
        errors = dict(zip(ranks, np.split(z, np.cumsum([*ranks.values()], dtype=int), axis=1)))

        def predict(rows: slice, i: int, surrogate: ResponseSurrogate) -> Array:
            outputs, more = surrogate.sample(inputs[i][rows], errors[i][rows])
            ignorance[rows] += more
            return outputs

        return self._score(u, predict), self.margin(inputs), ignorance

    def spread(
        self, u: Array, rng: np.random.Generator, size: int = 6, noisy: bool = False
    ) -> Array:
        """(n,) the root mean square change that the emulators' error makes to log L."""
        repeated = np.repeat(u, size, axis=0)
        inputs = [np.repeat(x, size, axis=0) for x in self.problem.inputs(u)]

        def predict(rows: slice, i: int, surrogate: ResponseSurrogate) -> Array:
            x = inputs[i][rows]
            z = rng.standard_normal((len(x), len(surrogate.factor)))
            return surrogate.sample(x, z, noisy)[0]

        drawn = self._score(repeated, predict).reshape(-1, size).clip(-1e100)
        change = drawn - self.log_likelihood(u)[0].clip(-1e100)[:, None]
        # Under a likelihood with hard edges, an error can turn a point on or off.
        change[np.abs(change) > 1e99] = 1
        return np.sqrt((change**2).mean(axis=1))

    def shifted(self, u: Array, sds: float, measure: Measure) -> tuple[Array, Array, Array]:
        """The measure at the mean outputs; (r, 2, n, ...) with each main error that many `sds`
        up and down; and the margin to the nearest region of failure."""
        inputs, values = self.problem.inputs(u), []
        for rows in _chunks(len(u), self.problem.plan.outputs.size * (1 + 2 * self.rank)):
            means, changes = {}, {}
            for i, surrogate in self.surrogates.items():
                means[i], changes[i] = surrogate.shifted(inputs[i][rows], sds, self.ranks[i])
            variants = [means, *(means | {i: y} for i in changes for y in changes[i])]
            size = len(u[rows])
            outputs = [self._assemble(size, variant) for variant in variants]
            found = measure(np.tile(u[rows], (len(variants), 1)), np.concatenate(outputs))
            values.append(found.reshape(len(variants), size, *found.shape[1:]))
        joined = np.concatenate(values, axis=1)
        return joined[0], joined[1:].reshape(-1, 2, *joined.shape[1:]), self.margin(inputs)

    def blur(self, u: Array) -> tuple[Array, int]:
        """(n,) the emulators' variance over the data's, and in how many directions it acts."""
        inputs = self.problem.inputs(u)
        blurs, ways = zip(*(surrogate.blur(inputs[i]) for i, surrogate in self.surrogates.items()))
        return np.average(blurs, axis=0, weights=ways), sum(ways)

    def coordinates(self, u: Array) -> Array:
        """The points as the emulators see them, side by side."""
        inputs = self.problem.inputs(u)
        return np.hstack([self.frames[i][0](inputs[i]) for i in self.surrogates])

    def correlation(self, u: Array) -> Array:
        """(n, n) between the emulators' errors, averaged over the slots."""
        inputs, total = self.problem.inputs(u), np.zeros((len(u), len(u)))
        for i, surrogate in self.surrogates.items():
            covariance = surrogate.kriging.covariance(surrogate.inputs(inputs[i]))
            sd = np.sqrt(covariance.diagonal().clip(1e-16))
            total += (covariance / sd / sd[:, None]).clip(-1, 1)
        return total / len(self.surrogates)

    def margin(self, inputs: list[Array]) -> Array:
        margins = [b.margin(self.frames[i][0](inputs[i])) for i, b in self.boundaries.items()]
        return np.min([np.full(len(inputs[0]), np.inf), *margins], axis=0)

    def _score(self, u: Array, predict: Callable[[slice, int, ResponseSurrogate], Array]) -> Array:
        """In chunks, so that memory does not grow with the points times the outputs."""
        parts = []
        for rows in _chunks(len(u), self.problem.plan.outputs.size):
            predicted = {i: predict(rows, i, s) for i, s in self.surrogates.items()}
            outputs = self._assemble(len(u[rows]), predicted)
            parts.append(self.problem.log_likelihood(u[rows], outputs))
        return np.concatenate(parts)

    def _assemble(self, size: int, predicted: dict[int, Array]) -> Array:
        """Every slot's outputs. One whose arguments never vary keeps those of its only run."""
        first = self.problem.first.payload[0]
        parts = [
            predicted[i] if i in predicted else np.tile(first[slot.columns], (size, 1))
            for i, slot in enumerate(self.problem.slots)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


def _working_set(distance: Array) -> Array:
    """Of thousands of runs: the latest, some that failed, and the rest thinned by `distance`."""
    if len(distance) <= _MOST_RUNS:
        return np.arange(len(distance))
    failed, order = np.flatnonzero(np.isnan(distance)), np.argsort(distance)
    thinned = thin(order[: len(order) - len(failed)], _MOST_RUNS // 3)
    latest = np.arange(len(distance))[-_MOST_RUNS // 3 :]
    return np.unique(np.r_[thinned, failed[:: len(failed) // 50 + 1], latest])


def _chunks(size: int, width: int) -> Iterator[slice]:
    step = max(8, _CHUNK_VALUES // width)
    return (slice(start, start + step) for start in range(0, max(size, 1), step))


def _sensitivity(measure: Measure, u: Array, outputs: Array, columns: slice, scale: Array) -> Array:
    """(m,) about one over the change of each output that moves the log-likelihood by one half.

    A long history is nudged a stretch at a time. Outputs that the likelihood ignores get zero.
    """
    blocks = np.array_split(np.arange(len(scale)), min(len(scale), 48))
    steps = np.zeros((len(blocks), outputs.shape[1]))
    for step, block in zip(steps, blocks):
        step[columns][block] = 0.1 * scale[block]
    curvature = np.zeros(len(blocks))
    for point, output in zip(u, outputs):
        nudged = output + np.vstack([0 * output, steps, -steps])
        values = measure(np.tile(point, (len(nudged), 1)), nudged).clip(-1e100)
        up, down = (values[1:] - values[0]).reshape(2, -1)
        # A hard edge counts as a large change; a slope, for little beside the curvature.
        curvature += np.where(
            np.abs([up, down]).max(0) > 1e99, 1, abs(up + down) + abs(up - down) / 20
        )
    if not curvature.any():
        curvature += 1
    each = np.repeat(curvature / len(u) / [*map(len, blocks)], [*map(len, blocks)])
    return np.sqrt(each) / np.where(scale > 0, 0.1 * scale, np.inf)
