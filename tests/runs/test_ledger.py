"""What a store remembers of an analysis's requests, with made-up points and no method."""

from contextlib import closing

import numpy as np
import pytest

import bupdate
from bupdate.core.purposes import Purpose, Reason
from bupdate.runs.store.ledger import Ledger, unclaimed
from bupdate.runs.store.run_store import Store
from tests.helpers import inspected, linear

identity = bupdate.simulator(name="identity")(lambda x: x)
U = np.random.default_rng(0).standard_normal((20, 2))


@pytest.fixture(scope="module")
def problem():
    return inspected(linear(identity))


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "runs.db")) as opened:
        yield opened


def hand_back(store, x):
    bupdate.add_runs(store.path, identity, {"x": x}, x)


def test_rounds_come_back_as_they_were_asked_for_and_only_once(store, problem):
    for _ in range(2):  # as by two processes that make the same call
        ledger = Ledger(store, problem, "a call", 0, 4)
        ledger.add(U[:7], 0, 0)
        ledger.add(U[7:11], 1, 1)
    ledger = Ledger(store, problem, "a call", 0, 4)
    assert [own.chosen for own in ledger.rounds] == [0, 1]
    np.testing.assert_array_equal(ledger.replay()[0], U[:7])
    assert not ledger.replay()[1].any()
    assert not Ledger(store, problem, "another call", 0, 4).rounds


def test_by_hand_there_are_three_rounds_however_many_were_asked_for(store, problem):
    ledger = Ledger(store, problem, "by hand", None, 4)
    ledger.add(U[:7], chosen=0)
    ledger.add(U[7:], chosen=1)
    hand_back(store, U[:0:-1].round(3))
    ledger = Ledger(store, problem, "by hand", None, 4)
    np.testing.assert_array_equal(ledger.outstanding, U[:1])
    for rows in slice(1, 12), slice(12, 16), slice(16, 20):
        np.testing.assert_allclose(ledger.replay()[0], U[rows].round(3), atol=1e-9)
    assert not ledger.rounds
    assert not len(ledger.unasked(False)[0].inputs)


def test_the_purpose_of_a_run_comes_back_with_it(store, problem):
    purposes = [Purpose(Reason.SAMPLE, "networks", np.inf, 9, ratio) for ratio in (-1.5, 0.25)]
    Ledger(store, problem, "by hand", None, 4).add(U[:2], chosen=1, purposes=purposes)
    hand_back(store, U[1::-1].round(3))
    assert Ledger(store, problem, "by hand", None, 4).replay()[2] == purposes


def test_a_run_answers_no_request_that_came_after_it_or_is_far_from_it(store, problem):
    hand_back(store, U[:1])
    Ledger(store, problem, "by hand", None, 4).add(U[:2], chosen=1)
    hand_back(store, 1.1 * U[1:2])
    ledger = Ledger(store, problem, "by hand", None, 4)
    assert len(ledger.outstanding) == len(ledger.unasked(False)[0].inputs) == 2


def test_each_pending_run_stands_for_the_nearest_point_of_a_batch(problem):
    np.testing.assert_array_equal(unclaimed(problem, U[:4], U[[3, 1]] + 0.01), U[[0, 2]])
