"""The loop, with made-up steps and a made-up source of runs."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

from bupdate.core.points import Points
from bupdate.learning.loop import Estimate, LearningSettings, ScalarSteps, learn
from bupdate.runs.source import Table
from bupdate.sampling.asking import answer


class Scripted:
    """Each answer is so many new points, and the rounds that they make whole."""

    def __init__(self, answers, owed_until=0):
        self.answers, self.owed_until = list(answers), owed_until
        self.table = Table(self.numbered(1), None, 0)

    @property
    def affordable(self):
        return bool(self.answers)

    def owes(self, posterior):
        return len(self.table.points) < self.owed_until

    def note(self, *estimate):
        pass

    def give(self, u):
        count, *rounds = self.answers.pop(0)
        points = self.numbered(len(self.table.points) + count)
        self.table = Table(points, None, count, [np.array(rows) for rows in rounds])
        return self.table.latest

    def numbered(self, count):
        return Points.of(np.arange(count)[:, None], np.zeros(count))


@dataclass(frozen=True)
class Remembering(ScalarSteps):
    """Its surrogate is the set of the points that it was fitted to."""

    enough: int
    checks: list = field(default_factory=list)

    def start(self):
        yield from ()
        return {0}

    def locate(self, fitted, validation, last):
        return Estimate(log=0, error=1)

    def stop(self, fitted, located, validation):
        return Estimate(log=0, error=1, settled=len(fitted) >= self.enough)

    def select(self, fitted, located):
        return np.zeros((1, 1))

    def validate(self, fitted, located, fresh, validation):
        self.checks.append((set(fresh.u[:, 0]), fitted))
        return validation

    def refit(self, fitted, located, table):
        return set(table.points.u[:, 0])


def run(source, enough):
    task = SimpleNamespace(runs=source, grown=lambda need: 1, problem=SimpleNamespace(cost=1))
    steps = Remembering(LearningSettings(), task, enough)
    return answer(learn(steps), source.give), steps.checks


def test_a_batch_is_predicted_before_it_is_fitted():
    learnt, checks = run(Scripted([(2, [1, 2]), (2, [3, 4]), (2, [5, 6])]), enough=5)
    assert checks == [({1, 2}, {0}), ({3, 4}, {0, 1, 2})]
    assert learnt.estimate.settled and learnt.fitted == set(range(5))


def test_a_round_that_ends_bit_by_bit_is_predicted_from_every_run_but_its_own():
    checks = run(Scripted([(1,), (1,), (1, [1, 3])]), enough=4)[1]
    assert checks == [({1, 3}, {0, 2})]


def test_runs_that_are_owed_hold_up_the_end():
    learnt = run(Scripted([(1,)] * 5, owed_until=4), enough=2)[0]
    assert learnt.estimate.settled and len(learnt.fitted) == 4


def test_it_is_not_settled_if_they_cannot_be_had():
    assert not run(Scripted([(1,)], owed_until=4), enough=2)[0].estimate.settled
