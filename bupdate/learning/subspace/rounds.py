"""The loop's five steps, in the directions that matter.

The first fit is little more than a linear model, so the first rounds are Gauss-Newton steps, each
taken by a batch of draws from the posterior that it foresees. The later ones map the curvature.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bupdate.core.errors import SettingError, SimulatorError
from bupdate.core.numerics import bounded
from bupdate.core.points import Array, Asking, Points
from bupdate.core.tensors import array, tensor
from bupdate.learning.acquisition import boundary_doubt
from bupdate.learning.chain_rule import Jacobians
from bupdate.learning.derivative_check import checked, gives_derivatives, with_twin
from bupdate.learning.design import Design, allowed
from bupdate.learning.emulator.eligibility import emulable
from bupdate.learning.findings import Finding
from bupdate.learning.loop import MOST_ERROR, LearningSettings, ScalarSteps
from bupdate.learning.stopping import SLACK, outdoing
from bupdate.learning.subspace.directions import MOST_DIRECTIONS, of_prior
from bupdate.learning.subspace.error_budget import error_of
from bupdate.learning.subspace.outskirts import decisive, is_beyond, kicked, wider, within_reach
from bupdate.learning.subspace.predictions import Predictions, Samples
from bupdate.learning.subspace.reduced import Reduced
from bupdate.learning.subspace.refitting import NEAR, Training
from bupdate.learning.subspace.rivals import rival_steps
from bupdate.learning.subspace.scoring import Measure, Score
from bupdate.learning.validation import Validation
from bupdate.model.marked import Marked
from bupdate.runs.source import Table
from bupdate.sampling.annealing import Swarm, anneal, mixed
from bupdate.sampling.weights import even

_ROUGH, _FINE, _FINAL = (3, 120), (4, 200), (8, 500)  # groups, and the particles in each
_MIXING, LEAST_MIXING, FINAL_MIXING = 2, 5, 20  # trajectories, at the most
_FAR_OFF = 2.5  # times the tolerance, above which the posterior need only be located roughly
_MOST_ASSESSED = 1600  # draws
_LEAST_WORKING, _MOST_DESIGNS = 5, 6
_MOST_LEFT_OUT = 0.2  # of the inputs' variance, if there are no derivatives
_GROWTH = 0.4, 0.8  # of the most that a batch may grow: near the end, and far from it
_WIDER_EVERY = 4  # of the runs, with derivatives
_LASTING = 0.75, 0.4  # of the last round's error: fitted to values, which is slow, and to slopes
_MOST_RIVALS = 16
_MOST_PROBED = 100  # points, at which the likelihood's form is found
_NOISES = 16  # draws of the noise, that show how sure a prediction is


def _from_the_prior(size: int, dim: int, rng: np.random.Generator) -> Array:
    return rng.standard_normal((size, dim))


@dataclass(frozen=True)
class Fit:
    reduced: Reduced
    training: Training


@dataclass(frozen=True, kw_only=True)
class Drawn(Samples):
    swarm: Swarm
    own_error: float
    """Before the last round's was counted too."""
    wanted: tuple[Array, ...] = ()
    """Coordinates to run next, beside plain draws."""


@dataclass(frozen=True)
class SubspaceSteps(ScalarSteps[LearningSettings, Fit, Drawn]):
    measure: Measure = Marked.log_likelihood
    earlier: Fit | None = None
    """Of another measure, whose runs and checks this one takes over."""
    design: Design = _from_the_prior
    followed: set[int] = field(default_factory=set, init=False)
    """The runs from which a step has been taken towards another mode."""

    @cached_property
    def problem(self) -> Marked:
        return emulable(self.task.problem)

    @cached_property
    def predictions(self) -> Predictions:
        return Predictions(self.problem, self.task.predict)

    def start(self) -> Asking[Fit]:
        task, problem = self.task, self.problem
        if self.earlier:
            agreement, jacobians = self.earlier.training.agreement, self.earlier.training.jacobians
        else:
            yield from self._first_runs()
            agreement, jacobians = (
                (yield from checked(task, problem)),
                Jacobians(problem, task.runs),
            )
        table = task.runs.table
        runs = self._working(table)[-_MOST_PROBED:]
        score = Score.of(problem, self.measure, runs.u, runs.outputs, task.rng)
        training = Training(problem, score, jacobians, agreement, len(table.points), task.rng)
        return Fit(training.fit(table), training)

    def locate(self, fit: Fit, validation: Validation, last: Drawn | None) -> Drawn:
        rough = last is None or last.error > _FAR_OFF * self.settings.tolerance
        found = self._drawn(fit, _ROUGH if rough else _FINE, _MIXING)
        if is_beyond(found.swarm.flat, fit.reduced.runs.a):
            found = replace(found, error=MOST_ERROR, obstacle=Finding.NOT_LOCATED)
        # A few runs judge each fit, and may be lucky.
        lasting = _LASTING[bool(fit.reduced.ridge.by_slopes)]
        error = max(found.error, lasting * last.own_error if last else MOST_ERROR)
        found = replace(found, error=min(error, MOST_ERROR))
        room = min(self.task.batch_size // 2, _MOST_RIVALS - len(self.followed))
        if not (last and (rivals := self._rivals(fit.reduced, room))):
            return found
        return replace(found, wanted=rivals, obstacle=Finding.OTHER_MODE)

    def stop(self, fit: Fit, found: Drawn, validation: Validation) -> Drawn:
        reduced, runs = fit.reduced, self.task.runs.table.points
        is_checked = len(self.problem.whole(runs[fit.training.designed :])) >= 2 * validation.least
        if (
            found.error >= self.settings.tolerance
            or found.wanted
            or not (is_checked and validation.errors)
        ):
            return found
        found, runs = self.final(fit), self.problem.whole(runs)
        r, x = len(reduced.directions.axes), found.swarm.flat
        draws = Points.of(x[:, :r], reduced.target(x)[0])
        values = reduced.score(runs.u @ reduced.score.direct.T, runs.outputs)[0]
        made = Points.of(reduced.coordinates(runs.u)[:, :r], values)
        if len(outdoing(draws, made)):
            return replace(found, error=MOST_ERROR, obstacle=Finding.OUTDONE)
        remoteness = reduced.runs.remoteness[-len(runs) :]
        near = runs.physical[remoteness <= max(NEAR, remoteness.min())]
        physical = self.problem.to_physical(reduced.points(x, self.task.rng), reduced.scored(x)[3])
        if (far := decisive(physical, near)).any():
            wanted = self.task.rng.permutation(draws.u[far])[: self.task.batch_size // 3 + 1]
            return replace(found, wanted=tuple(wanted), obstacle=Finding.FAR_DRAWS)
        return replace(found, settled=found.error < SLACK * self.settings.tolerance)

    def final(self, fit: Fit, sure: bool = True) -> Drawn:
        """Many draws that are well mixed would be wasted on an emulator that is not `sure`."""
        return self._drawn(fit, *((_FINAL, FINAL_MIXING) if sure else (_FINE, LEAST_MIXING)))

    def select(self, fit: Fit, found: Drawn) -> Array:
        """Draws, for they must also show the error on the posterior as a whole.

        Some lie off it, or else the emulator could rule out a place and never learn better.
        """
        rng, size, reduced = self.task.rng, self.batch_size(found), fit.reduced
        x = rng.permutation(found.swarm.flat)[:size]
        if reduced.ridge.by_slopes:
            x = np.r_[wider(reduced, found.swarm, rng)[: size // _WIDER_EVERY], x]
        else:
            x = kicked(reduced, x, rng)
        x = np.vstack([*found.wanted, x[:, : len(reduced.directions.axes)]])
        return reduced.points(within_reach(x[:size], reduced.runs.a), rng)

    def batch_size(self, found: Drawn) -> int:
        least, most = map(self.task.grown, _GROWTH)
        return int(np.clip(super().batch_size(found), least, most))

    def validate(self, fit: Fit, found: Drawn, fresh: Points, validation: Validation) -> Validation:
        reduced, x = fit.reduced, np.repeat(fit.reduced.coordinates(fresh.u), _NOISES, axis=0)
        x[:, -len(reduced.noise) :] = self.task.rng.standard_normal((len(x), len(reduced.noise)))
        values = bounded(reduced.target(x)[0]).reshape(-1, _NOISES)
        predicted, sd = values.mean(axis=1), values.std(axis=1)
        if self.measure is Marked.log_likelihood:
            self.task.runs.note_prediction(fresh, predicted, sd)
            self.predictions.check(reduced, fresh[fresh.log_likelihood > found.floor(fresh.u)])
        return validation.after(predicted, sd, fresh.log_likelihood, -np.inf)

    def refit(self, fit: Fit, found: Drawn, table: Table) -> Fit:
        return Fit(replace(fit.training.fit(table), typical=found.u.mean(axis=0)), fit.training)

    def _rivals(self, reduced: Reduced, most: int) -> tuple[Array, ...]:
        rng, size = self.task.rng, len(reduced.directions.axes)
        steps = [*rival_steps(reduced.runs, self.followed, rng).items()][: max(most, 0)]
        self.followed.update(row for row, _ in steps)
        return tuple(np.r_[a, rng.standard_normal(size - len(a))] for _, a in steps)

    def _first_runs(self) -> Asking[None]:
        task, problem = self.task, self.problem
        if not gives_derivatives(problem):
            _refuse_roughness(problem)
        size = self.settings.initial or max(task.at_once - 1, _LEAST_WORKING + 2)
        for _ in range(_MOST_DESIGNS):
            known = len(self._working(task.runs.table))
            if known > (_LEAST_WORKING if len(task.runs.table.points) > 1 else size):
                return
            if not task.runs.affordable:
                break
            design = self.design(task.beside_inspection(size), problem.dim, task.rng)
            yield with_twin(task, problem, allowed(task, design))
        if (known := len(self._working(task.runs.table))) < _LEAST_WORKING - 1:
            raise SimulatorError(
                f"Only {known} runs have worked, which is too few to start from. "
                f"{'' if task.runs.affordable else task.runs.shortfall}"
            )

    def _working(self, table: Table) -> Points:
        return self.problem.whole(
            table.stored.points + table.points if table.stored else table.points
        )

    def _is_scored_truly(self, fit: Fit, u: Array, y: Array) -> bool:
        """The short cuts were chosen far from these draws. If they fail here, others are chosen."""
        problem, measure = self.problem, self.measure
        strays = fit.reduced.score.strays(u, y, array(measure(problem, tensor(u), tensor(y))))
        if strays.any():
            rows = np.argsort(~strays)[:_MOST_PROBED]
            fit.training.score = Score.of(problem, measure, u[rows], y[rows], self.task.rng)
        return not strays.any()

    def _drawn(self, fit: Fit, shape: tuple[int, int], mixing: int) -> Drawn:
        rng, problem, reduced = self.task.rng, self.problem, fit.reduced
        swarm = mixed(anneal(reduced.path, (*shape, reduced.dim), rng), reduced.target, mixing, rng)
        x = rng.permutation(swarm.flat)[:_MOST_ASSESSED]
        u, (values, _, _, outputs) = reduced.points(x, rng), reduced.scored(x)
        answer = error_of(reduced, x, problem.to_physical(u, outputs))
        across = boundary_doubt(reduced.boundary.margin(x)).mean() if reduced.boundary else 0.0
        sound = swarm.finished and self._is_scored_truly(
            fit, u[: len(u) // 4], outputs[: len(u) // 4]
        )
        found = Drawn(
            log=swarm.log_evidence,
            error=float(np.hypot(answer.combined, across)) if sound else MOST_ERROR,
            u=(u := u[: _ROUGH[1]]),
            share=even(len(u)),
            weights=even(len(u)),
            typical=float(np.median(values)),
            answer=answer,
            swarm=swarm,
            own_error=answer.combined,
        )
        return self.predictions.weighed(reduced, found)


def _refuse_roughness(problem: Marked) -> None:
    if (left_out := of_prior(problem).left_out) > _MOST_LEFT_OUT:
        raise SettingError(
            f"The prior is too rough to do without derivatives: its {MOST_DIRECTIONS} leading "
            f"directions leave out {left_out:.0%} of the variance of the simulator's inputs. Have "
            "the simulator return derivatives (derivatives=True), or use a smoother prior or fewer "
            'cells. If runs are cheap, use method="abus".'
        )
