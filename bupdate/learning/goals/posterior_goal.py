"""The posterior and the evidence under every member. A failed run has zero likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bupdate.core.numerics import TINY, bounded, rms
from bupdate.core.points import Array, Points
from bupdate.core.purposes import Reason
from bupdate.core.tensors import gradient_of
from bupdate.learning.design import Design, design_reach, orthogonal_design
from bupdate.learning.emulator.eligibility import marked
from bupdate.learning.ensemble import Aim, Emulation, Ensemble, Focus
from bupdate.learning.final_sampling import MOST_FOR_MIXTURES
from bupdate.learning.findings import Finding
from bupdate.learning.goals.goal import Answers, Effort, Goal
from bupdate.learning.goals.sites import AS_LOG_ERROR, Sites
from bupdate.learning.known_modes import lost_run
from bupdate.learning.loop import MOST_ERROR
from bupdate.learning.starting import Start
from bupdate.learning.stopping import AnswerError, influences, leverage
from bupdate.sampling.asking import answer
from bupdate.sampling.bennett import bennett
from bupdate.sampling.evidence import bridge
from bupdate.sampling.moves import MarkovKernel
from bupdate.sampling.pooling import zero_likelihood
from bupdate.sampling.tempering import Chain, temper
from bupdate.sampling.weights import even, resample
from bupdate.task import Task

_PARTED = 1.5  # the spread of the members' means, in sds, beyond which tempering further is wasted
_FEWER_IF_LOOPED = 4  # particles and steps, where the model is executed for each particle in turn
_COMPARED_IF_LOOPED = 60  # particles
_LEVEL = 0.1  # of the data's noise: a response that varies by less has shown nothing
_LEVEL_RUNS = 32  # that explore it, before it is taken to be level everywhere
_FARTHEST = 3.5  # in prior sds, for those runs
_CANDIDATES = 400  # for exploration


@dataclass(frozen=True, kw_only=True)
class Posteriors(Answers):
    log_evidences: Array
    """(k,) of each member."""

    @property
    def posterior(self) -> Answers:
        return self


@dataclass(frozen=True)
class PosteriorGoal(Goal):
    can_weigh_runs = True

    @property
    def design(self) -> Design:
        return orthogonal_design

    def first_aim(self) -> Aim:
        problem, table = self.task.problem, self.task.runs.table
        runs = table.stored.points + table.points if table.stored else table.points
        if problem.call_sites:
            runs = marked(problem).whole(runs)
        best = runs[np.argsort(-runs.log_likelihood)[:1]]
        return Aim(Focus(best.u, best.outputs))

    def solve(self, ensemble: Ensemble, effort: Effort) -> Posteriors:
        """Give each member a population of its own, so that it finds its own modes. Then weight
        all the particles for every member, so that the sampler's noise cancels between them."""
        task, emulation = self.task, ensemble.emulation
        chain = sample_members(task, ensemble, effort, start := Start.of(task), until_parted=True)
        assert chain.last and chain.log_evidences is not None
        power, u = chain.last.beta, chain.points.u[np.isfinite(chain.points.log_likelihood)]
        if task.problem.looped:  # it must be executed for every member at every particle
            u = task.rng.permutation(u)[:_COMPARED_IF_LOOPED]
        values = power * bounded(ensemble.log_likelihoods(u) + start.penalties(u, ensemble.size))
        possible = np.isfinite(chain.log_evidences)
        first_guess = np.where(possible, chain.log_evidences, chain.log_evidences[possible].min())
        logs, weights = bennett(values, first_guess)
        logs = logs - logs[0] + _log_evidence(chain, logs)

        parts, stakes = compare(logs, weights, np.c_[u, emulation.physical(u)])
        focus = _focus(emulation, u, values[0])
        error = max(parts.log_evidence, 2 * parts.mean, 2.5 * parts.sd)
        answers = Posteriors(
            log=float(logs[0]),
            # An error in the outputs moves a posterior by more sds, as it narrows with the power.
            error=error if power == 1 else max(error, 1) / np.sqrt(power),
            u=u,
            stakes=stakes,
            aim=Aim(Focus(*map(np.concatenate, zip(focus, self.first_aim().focus)))),
            parts=parts,
            power=power,
            obstacle=Finding.LEVEL_RESPONSE if self._is_level(emulation, focus) else None,
            log_evidences=logs,
        )
        if task.predict:
            answers = self._with_sites(ensemble, answers, weights[0])
        return self._with_lost_run(answers, chain.points, emulation)

    def exploring(self, answers: Answers, size: int) -> int:
        level = answers.obstacle is Finding.LEVEL_RESPONSE
        return size if level else super().exploring(answers, size)

    def unexplored(self, answers: Answers) -> Array:
        rng, dim = self.task.rng, self.task.problem.dim
        level = answers.obstacle is Finding.LEVEL_RESPONSE
        return rng.uniform(-1, 1, (_CANDIDATES, dim)) * (_FARTHEST if level else design_reach(dim))

    def _is_level(self, emulation: Emulation, focus: Focus) -> bool:
        """Say whether most runs give the posterior's outputs, as far as the data can tell.

        On such a plateau the members have no error, and agree. Without this check, max(t - 1.8, 0)
        observed as 0.3 converged in 12 runs, on the prior.
        """
        table = self.task.runs.table
        if not emulation.calls or len(table.made_for(Reason.EXPLORATION)) >= _LEVEL_RUNS:
            return False
        outputs = emulation.encode(table.points[~table.points.failed])
        offsets = np.nan_to_num((outputs - emulation.mean(focus.u[:1])) * emulation.sensitivity)
        return bool(np.median(np.linalg.norm(bounded(offsets), axis=1)) < _LEVEL)

    def _with_lost_run(
        self, answers: Posteriors, particles: Points, emulation: Emulation
    ) -> Posteriors:
        """Turn to a run that the posterior should hold, and that no particle has found."""
        task, runs = self.task, self.task.runs.table.points
        if answers.power < 1 or not (lost := lost_run(particles, runs, emulation.log_likelihood)):
            return answers
        offsets = task.rng.standard_normal((_CANDIDATES, task.problem.dim))
        around = lost.run.u + lost.radius * offsets / np.sqrt(task.problem.dim)
        return replace(
            answers,
            error=MOST_ERROR,
            u=np.r_[answers.u, around],
            stakes=np.r_[answers.stakes / 4, 3 * even(len(around)) / 4],
            aim=answers.aim._replace(focus=Focus(lost.run.u, lost.run.outputs)),
            obstacle=Finding.LOST_RUN,
        )

    def _with_sites(self, ensemble: Ensemble, answers: Posteriors, weights: Array) -> Posteriors:
        """Count the error of the sites that the user wants predicted, at draws of the posterior."""
        task, emulation = self.task, ensemble.emulation
        sites = Sites(problem := marked(task.problem), task.predict)
        rows = np.unique(resample(weights, len(sites.few(answers.u)), task.rng))
        outputs = emulation.outputs(u := answers.u[rows])
        errors = sites.errors(ensemble, u, spreads := sites.spreads(u, outputs))
        error = AS_LOG_ERROR * max([0.0, *errors.by_site.values()])
        stakes = (answers.error + TINY) * answers.stakes
        stakes[rows] += error * errors.stakes
        aim = answers.aim
        if not problem.long_output:
            # The fit must follow the sites over their whole range, and not only near the best fit.
            first = next(iter(sites.values(u, outputs).values()), u)[:, 0]
            ends = np.argsort(first)[[0, -1]]
            focus = Focus(np.r_[aim.focus.u, u[ends]], np.r_[aim.focus.outputs, outputs[ends]])
            aim = Aim(focus, sites.measure(spreads, with_likelihood=True))
        error = max(answers.error, error)
        return replace(answers, error=error, stakes=stakes / stakes.sum(), aim=aim)


def sample_members(
    task: Task, ensemble: Ensemble, effort: Effort, start: Start, until_parted: bool
) -> Chain:
    """Temper a population of particles for each member, side by side.

    Stopping where the members part is the trust region: the runs then go where the emulators begin
    to differ, and not to wherever one of them happens to fit the data.
    """
    problem, size, log_likelihood = task.problem, ensemble.size, ensemble.log_likelihood_by_row
    fewer = _FEWER_IF_LOOPED if problem.looped else 1
    # Other coordinates straighten a hierarchy's funnel. Elsewhere they cost more than they save.
    is_hierarchy = any(site.dependent for site in problem.plan.sites.values())
    kernel = MarkovKernel(
        problem.centring if is_hierarchy else None,
        most_moves=5,
        most_passes=2,
        populations=size,
        reference=start.reference,
    )
    if problem.dim <= MOST_FOR_MIXTURES:
        kernel = replace(kernel, hints=start.modes, closing_steps=effort.local_steps // fewer)
    elif not problem.looped:
        together = gradient_of(
            lambda rows: log_likelihood(rows.reshape(-1, problem.dim)),
            size * problem.dim,
            ensemble.width,
        )
        if together:

            def gradient(u: Array) -> Array:
                return together(u.reshape(-1, size * problem.dim)).reshape(u.shape)

            kernel = replace(
                kernel, gradient=gradient, most_moves=2, most_passes=1, most_leapfrogs=6
            )

    def have_parted(stage: Chain) -> bool:
        u = stage.points.u.reshape(-1, size, problem.dim)
        offsets = np.abs(u.mean(axis=0) - np.median(u.mean(axis=0), axis=0))
        spread = np.quantile(offsets, 0.68, axis=0) / (u.var(axis=0).mean(axis=0) + TINY) ** 0.5
        return until_parted and not start.reference and spread.max() > _PARTED

    def evaluate(u: Array) -> Points:
        rows = np.arange(len(u))
        return Points.of(u, log_likelihood(u) + start.penalties(u, size)[rows % size, rows])

    particles = effort.particles // fewer
    tempering = temper(problem.dim, size * particles, kernel, task.rng, have_parted)
    chain = answer(tempering, evaluate)
    if not chain.last:
        raise zero_likelihood(len(chain.points))
    return chain


def compare(log_evidences: Array, weights: Array, values: Array) -> tuple[AnswerError, Array]:
    """Return how far k posteriors lie from the first, and each of n samples' part in that.

    They have (k, n) weights, on samples with (n, D) values.
    """
    pooled, changes = weights.mean(axis=0), weights[1:] - weights[0]
    effects = influences(values, pooled)
    # What each sample adds by itself is the noise of sampling, and no disagreement.
    squares = np.mean(changes**2, axis=0)
    variances = np.mean((changes @ effects) ** 2, axis=0) - squares @ effects**2
    error = AnswerError.of(np.sqrt(variances.clip(0)))
    error = error._replace(log_evidence=rms(bounded(log_evidences[1:] - log_evidences[0])))
    # A far sample adds little to the evidence, and may still decide a standard deviation.
    stakes = (np.sqrt(squares) / pooled + 1e-6) * leverage(values, pooled)
    return error, stakes / stakes.sum()


def _log_evidence(chain: Chain, log_evidences: Array) -> float:
    """Return the first member's log evidence, by bridge sampling if the proposal allows it.

    The members' differences are known. With those taken out, every population tells of the first.
    """
    assert chain.last and chain.log_evidences is not None
    above_first = bounded(log_evidences - log_evidences[0])
    drawn, kept = (
        (log_weights.reshape(-1, len(above_first)) - above_first).ravel()
        for log_weights in (chain.last.drawn, chain.last.log_weights)
    )
    log, error = bridge(drawn, kept, len(kept))
    tempered = chain.log_evidences - above_first
    return log if np.isfinite(error) else float(np.median(tempered[np.isfinite(tempered)]))


def _focus(emulation: Emulation, u: Array, log_likelihood: Array) -> Focus:
    """Return the best of some samples, and a few more of the better half."""
    better = u[np.argsort(-log_likelihood)[: len(u) // 2 + 1 : len(u) // 5 + 1]]
    return Focus(better, emulation.outputs(better))
