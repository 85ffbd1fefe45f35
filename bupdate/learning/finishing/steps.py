"""The learning loop's steps, for runs that are drawn at random and weighted. Each round

1. fits a guide to all the runs so far;
2. draws a batch from the guide's tempered posteriors, whose density is known;
3. weights those runs by their real likelihood, and by the one that the guide had predicted;
4. stops once the two agree, and the guide's draws will do, or once the runs suffice by themselves.

So the cost rises smoothly as the guide gets worse.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from bupdate.core.points import Array, Asking, Points
from bupdate.learning.final_sampling import sample_to_examine
from bupdate.learning.finishing.ladder import Ladder
from bupdate.learning.finishing.weighing import Weighed
from bupdate.learning.loop import MOST_ERROR, Estimate, LearningSettings, Steps
from bupdate.learning.stopping import OUTDONE, AnswerError, outdoing, unchecked
from bupdate.learning.twins import NoiseProbe, fails_at_random, with_probes
from bupdate.learning.validation import Validation
from bupdate.runs.source import Table
from bupdate.task import Solution

_FOUND, _ENOUGH = 3.0, 100  # a miss in log L, below which so many runs can check a guide
_REFIT = 1.1  # times the runs of the last fit
_SLACK = 1.3  # on the tolerance, for the last guide by itself, which fewer runs have checked
_MOST_OVERLOOKED = 0.5  # of a rung
_PATIENCE = 1000  # runs, after which the stop no longer waits for the lower rungs
_ROUGH = 1.0  # a miss in log L, above which the posterior is still being looked for


class Guide(Protocol):
    """A surrogate of the likelihood, however it is made. Autograd passes through it."""

    def likely(self, u: Array) -> Array:
        """(n,) its best guess of log L."""

    def rivals(self, u: Array) -> Array:
        """(k, n) that guess, and others that the runs allow."""

    def margin(self, u: Array) -> Array:
        """(n,) the solver works with probability Phi of it."""

    def coordinates(self, u: Array) -> Array:
        """The points as it sees them."""

    def refit(self, table: Table, posterior: Array) -> Guide: ...

    def described(self, solution: Solution) -> Solution:
        """With all that it knows of its own draws."""


@dataclass(frozen=True)
class Fit:
    guide: Guide
    size: int
    """Of the table that it was fitted to."""
    ladder: Ladder
    earlier: tuple[Weighed, ...]
    """The runs that checked each earlier guide."""
    checks: list[Weighed] = field(default_factory=list)
    """And this one."""

    @property
    def rounds(self) -> list[Weighed]:
        return [*self.earlier, *([Weighed.join(self.checks)] if self.checks else [])]

    @property
    def covers(self) -> bool:
        """Whether fresh runs bear the guides out on every rung, from the prior to the posterior."""
        return bool(self.rounds) and _reach(self.rounds, self.ladder) > 1


@dataclass(frozen=True, kw_only=True)
class Finished(Estimate):
    answer: AnswerError = field(default_factory=AnswerError.unknown)
    weighed: Weighed | None = None
    """The runs on which it rests."""
    guided: bool = True
    """The guide's draws are the answer, and not the runs themselves."""
    suspects: Array | None = None
    """Draws that decide a moment, where no run has been."""


@dataclass(frozen=True)
class FinishingSteps(Steps[LearningSettings, Fit, Finished]):
    first: Guide
    hint: Array
    noise: NoiseProbe = field(default_factory=NoiseProbe)
    _densities: dict[bytes, float] = field(default_factory=dict)
    """The log ratio of each point that was asked for, or NaN if it was not drawn at random."""

    def start(self) -> Asking[Fit]:
        yield from ()  # the runs so far are its design
        return self._fit(self.first, self.hint, ())

    def awaits_only_validation(self, located: Finished) -> bool:
        return False

    def locate(self, fit: Fit, validation: Validation, last: Finished | None) -> Finished:
        if len(self._outdoing(fit)):
            log, top = float(fit.ladder.log_evidences[-1]), fit.ladder.posterior
            return Finished(log=log, error=MOST_ERROR, hint=top, obstacle=OUTDONE)
        found = min([self._by_guide(fit), *self._by_runs(fit)], key=lambda option: option.error)
        return replace(found, hint=fit.ladder.posterior, obstacle=self._obstacle(fit, found))

    def stop(self, fit: Fit, found: Finished, validation: Validation) -> Finished:
        if self.noise.is_too_loud(self.task):
            return replace(found, abandoned=True)
        if found.error >= self.settings.tolerance or self._explores(fit):
            return found
        if not (found.guided and fit.checks):  # only a guide that was checked may give the draws
            return replace(found, settled=not found.guided)
        draws = sample_to_examine(self.task, fit.guide.likely, found.hint)
        far = unchecked(draws.points, self.task.runs.table.points, fit.guide.coordinates)
        return replace(found, settled=not len(far), draws=draws, suspects=far)

    def select(self, fit: Fit, found: Finished) -> Array:
        task, ladder = self.task, fit.ladder
        drawn, log_ratio = ladder.sample(self._batch_size(fit), task.rng)
        if (probes := found.suspects) is None:
            # Runs by hand come back rounded, which would make a twin its original.
            exact = any(row.tobytes() in self._densities for row in task.runs.table.latest.u)
            probes = self.noise.twins(task) if exact else drawn[:0]
        batch = with_probes(task, drawn, task.rng.permutation(probes))
        self._densities.update(dict.fromkeys(map(np.ndarray.tobytes, batch), np.nan))
        self._densities.update(zip(map(np.ndarray.tobytes, drawn), log_ratio))
        return batch

    def validate(
        self, fit: Fit, found: Finished, fresh: Points, validation: Validation
    ) -> Validation:
        """Runs by hand come back rounded, or from an earlier start, and take today's density."""
        guide, u = fit.guide, fresh.u
        predicted, rivals = guide.likely(u), guide.rivals(u)
        self.task.runs.note_prediction(fresh, predicted, Ladder.spread(rivals))
        today = zip(map(np.ndarray.tobytes, u), fit.ladder.log_ratio(u))
        log_ratio = np.array([self._densities.get(*own) for own in today])
        missing = fresh.failed & (guide.margin(u) > 0) & fails_at_random(self.task)
        if (kept := np.isfinite(log_ratio) & ~missing).any():
            fit.checks.append(Weighed(fresh[kept], predicted[kept], log_ratio[kept]))
        return validation

    def refit(self, fit: Fit, found: Finished, table: Table) -> Fit:
        """Not for a few more runs, nor while the guide may be about to pass."""
        if len(better := self._outdoing(fit)):
            return self._fit(fit.guide, better.u, tuple(fit.rounds))
        passing = self._by_guide(fit).error < self.settings.tolerance and found.suspects is None
        if (passing and not self._explores(fit)) or len(table.points) < _REFIT * fit.size:
            return fit
        return self._fit(fit.guide, fit.ladder.posterior, tuple(fit.rounds))

    def _batch_size(self, fit: Fit) -> int:
        """Once most runs land on the posterior, a refit is worth more than a larger batch."""
        task, found = self.task, bool(fit.rounds) and fit.rounds[-1].miss < _FOUND
        enough = max(task.whole_batches(_ENOUGH), task.grown(1 / 2))
        return min(task.grown(1), enough) if found else task.grown(1)

    def _obstacle(self, fit: Fit, found: Finished) -> str:
        if not fit.rounds or (miss := fit.rounds[-1].miss) > MOST_ERROR:
            return "no fresh run has yet confirmed where the posterior lies"
        if miss > self.settings.tolerance and found.error >= self.settings.tolerance:
            return (
                f"fresh runs on the posterior differ from their predictions by {miss:.2g} in log L"
            )
        if self._explores(fit):
            return "too few runs have looked for other modes"
        return "too few fresh runs have checked the answer"

    def _outdoing(self, fit: Fit) -> Points:
        top = fit.ladder.posterior
        return outdoing(Points.of(top, fit.guide.likely(top)), self.task.runs.table.points)

    def _explores(self, fit: Fit) -> bool:
        """While there are runs to spare, and another mode may branch off unseen."""
        return len(self.task.runs.table.points) < _PATIENCE and not fit.covers

    def _fit(self, guide: Guide, posterior: Array, earlier: tuple[Weighed, ...]) -> Fit:
        table = self.task.runs.table
        guide = guide.refit(table, posterior)
        ladder = Ladder.climb(self.task, guide.rivals, all(own.miss > _ROUGH for own in earlier))
        if earlier and all(own.miss > MOST_ERROR for own in earlier[-2:]):
            ladder = replace(ladder, reach=_reach(earlier, ladder))
        return Fit(guide, len(table.points), ladder, earlier)

    def _by_guide(self, fit: Fit) -> Finished:
        """The last guide must pass by itself, and together with the one before."""
        rounds, log = fit.rounds[-2:], float(fit.ladder.log_evidences[-1])
        if len(rounds) < 2 or self.task.predict:
            return Finished(log=log, error=MOST_ERROR)
        answer = Weighed.join(rounds).surrogate_error
        error = max(answer.combined, rounds[-1].surrogate_error.combined / _SLACK)
        return Finished(log=log, error=error, answer=answer, weighed=rounds[-1])

    def _by_runs(self, fit: Fit) -> list[Finished]:
        """From each round on. It takes three, for one proposal must check another."""
        rounds, options = fit.rounds, []
        for latest in (rounds[first:] for first in range(len(rounds) - 2)):
            runs = Weighed.join(latest)
            answer = runs.own_error([len(own.runs) for own in latest])
            found = Finished(log=runs.log_evidence, error=answer.combined, answer=answer)
            options.append(replace(found, weighed=runs, guided=False))
        return options


def _reach(rounds: Sequence[Weighed], ladder: Ladder) -> float:
    """The power of the lowest rung of which the latest guides have overlooked much."""
    latest = Weighed.join(rounds[-2:])
    return next((own for own in ladder.powers if latest.overlooked(own) > _MOST_OVERLOOKED), np.inf)
