"""An analysis that is stopped must neither lose nor repeat a run, and must end as it would have."""

import json
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial

import arviz as az
import numpy as np
import pytest

import bupdate
from benchmarks.harness import draws_of
from benchmarks.reliability import linear as updated_limit_state
from bupdate.simulators.mark import Simulator
from tests.helpers import LINEAR, assert_right, linear, solve, solved

SCRIPT = """
import os, sys, bupdate
from bupdate.models import shear_building
from bupdate.runs.store import run_store
from bupdate.simulators.mark import Simulator

moment, count = sys.argv[1], int(sys.argv[2])

def then_die(function, name):
    calls = []
    def counted(*arguments):
        result = function(*arguments)
        calls.append(1)
        if name == "run":
            print(arguments[1][0].arguments, flush=True)
        if name == moment and len(calls) == count:
            os.kill(os.getpid(), 9)
        return result
    return counted

Simulator.run = then_die(Simulator.run, "run")
run_store.insert = then_die(run_store.insert, "transaction")
run_store.Store.add = then_die(run_store.Store.add, "committed")
bupdate.update(shear_building.model, store="runs.db", seed=0, progress=False).to_netcdf("result.nc")
"""
identity = bupdate.simulator(name="identity")(lambda x: x)


@pytest.mark.slow
def test_killed_in_a_run_in_a_commit_and_between_rounds(tmp_path):
    (tmp_path / "analysis.py").write_text(SCRIPT)

    def runs_until(moment, count):
        command = [sys.executable, "analysis.py", moment, str(count)]
        done = subprocess.run(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)
        assert done.returncode == (-signal.SIGKILL if count else 0)
        return done.stdout.splitlines()

    stored = []
    for moment, count in ("run", 1), ("transaction", 4), ("committed", 5), ("run", 3):
        made = runs_until(moment, count)
        assert not set(made) & set(stored)
        stored += made if moment == "committed" else made[:-1]
        assert len(bupdate.read_runs(tmp_path / "runs.db")) == len(stored)
    assert not set(runs_until("never", 0)) & set(stored)
    result = az.from_netcdf(tmp_path / "result.nc")
    np.testing.assert_array_equal(draws_of(result), draws_of(solved("shear")))


def interrupted(monkeypatch, analysis, every):
    """Its result, after Ctrl-C in every so many runs; and how many runs ended."""
    run, started = Simulator.run, []

    def stopping(simulator, calls):
        started.append(1)
        if len(started) % every == 0:
            raise KeyboardInterrupt
        return run(simulator, calls)

    with monkeypatch.context() as patch:
        patch.setattr(Simulator, "run", stopping)
        while True:
            with suppress(KeyboardInterrupt):
                return analysis(), len(started) - len(started) // every


@pytest.mark.parametrize(
    "method",
    ["pboq", *(pytest.param(m, marks=pytest.mark.slow) for m in ("emulator", "buak", "gpvc"))],
)
def test_ctrl_c_again_and_again_changes_nothing(method, monkeypatch, tmp_path):
    options = {"method": method, "draws": 100}
    whole = solve(linear(identity), **options)
    resumed, runs = interrupted(
        monkeypatch, lambda: solve(linear(identity), store=tmp_path / "runs.db", **options), 6
    )
    np.testing.assert_array_equal(draws_of(resumed), draws_of(whole))
    assert runs == bupdate.report(whole).calls


@pytest.mark.slow
def test_nor_in_either_stage_of_a_probability_given_the_data(monkeypatch, tmp_path):
    assess = partial(bupdate.failure_probability, updated_limit_state, True, seed=0, progress=False)
    resumed, runs = interrupted(monkeypatch, lambda: assess(store=tmp_path / "runs.db"), 5)
    assert (resumed.value, runs) == ((whole := assess()).value, whole.calls)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    store = tmp_path_factory.mktemp("finished") / "runs.db"
    return store, solve(linear(identity), store=store)


@pytest.fixture
def store(finished, tmp_path):
    return shutil.copy(finished[0], tmp_path)


def test_a_later_analysis_does_not_change_an_earlier_one(finished, store):
    assert bupdate.report(solve(linear(identity), store=store, seed=1)).calls > 0
    again = solve(linear(identity), store=store, max_calls=1)
    np.testing.assert_array_equal(draws_of(again), draws_of(finished[1]))


def test_other_workers_and_other_rounding_repeat_no_run(store):
    """Another processor may differ in the last digit of a prior's map."""
    with closing(sqlite3.connect(store)) as db, db:
        for row, point in db.execute("SELECT id, point FROM requests").fetchall():
            moved = json.dumps(np.nextafter(json.loads(point), 9).tolist())
            db.execute("UPDATE requests SET point = ? WHERE id = ?", (moved, row))
    with ThreadPoolExecutor(8) as executor:
        assert_right(again := solve(linear(identity), store=store, executor=executor), LINEAR)
    assert bupdate.report(again).calls == 0


def test_a_larger_budget_carries_on_to_the_same_result(finished, tmp_path):
    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        solve(linear(identity), store=tmp_path / "runs.db", max_calls=10)
    again = solve(linear(identity), store=tmp_path / "runs.db")
    np.testing.assert_array_equal(draws_of(again), draws_of(finished[1]))
    assert bupdate.report(again).calls == bupdate.report(finished[1]).calls - 10
