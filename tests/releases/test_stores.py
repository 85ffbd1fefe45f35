"""Stores that earlier releases wrote. Those files must never be made again."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import bupdate
from bupdate.models import oscillator, shear_building
from bupdate.runs.store.run_store import Store
from tests.helpers import FRESH_START, LINEAR, assert_right, linear, solve
from tests.releases.models import (
    copying,
    decay_model,
    forecast_model,
    paired,
    paired_by_attribute,
    parts,
)
from tests.runs.pacing import Paced

OUTSTANDING = {
    "2-by-hand": [
        [2.373828, 0.17189],
        [1.14002, 0.40211],
        [0.50446, 0.940265],
        [5.075038, 4.58466],
    ],
    "4-by-hand": [
        [0.374429, 1.074187],
        [1.069601, 0.392482],
        [1.814271, 0.246809],
        [1.805813, 0.284085],
    ],
}


@pytest.fixture
def opened(tmp_path):
    def copy(name):
        return shutil.copy(Path(__file__).with_name(f"format-{name}.db"), tmp_path)

    return copy


def assert_kept_and_not_repeated(store, before):
    after = bupdate.read_runs(store)
    assert after.iloc[: len(before)].astype(str).equals(before.astype(str))
    assert not after.duplicated(["x1", "x2"]).any()


@pytest.mark.filterwarnings("ignore:.*runs had failed")
def test_a_store_of_format_1_opens_whole(opened):
    store = opened("1")
    runs = bupdate.read_runs(store)
    assert list(runs) == [
        "simulator",
        "rate",
        "time",
        "mode",
        "output",
        "failure",
        "seconds",
        "finished",
    ]
    assert runs.failure.str.contains("too stiff").any()
    for run in runs[runs.failure.isna()].itertuples():
        np.testing.assert_allclose(run.output, np.exp(-run.rate * run.time[::25]))
    idata = solve(decay_model, store=store, seed=1)
    assert bupdate.report(idata).calls < FRESH_START
    assert float(idata.posterior["rate"].mean()) == pytest.approx(0.5, abs=0.01)


def test_a_store_of_format_2_opens_whole_and_goes_on(opened):
    """It was made by `next_runs` and `add_runs`, which handed back seven runs of eight."""
    store = opened("2")
    runs = bupdate.read_runs(store)
    assert [run["sum"] for run in runs["output"]] == [x.sum() for x in runs["x"]]
    assert len(runs) == 7
    idata = solve(linear(lambda x: parts(x)["both"]), store=store)
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).calls < FRESH_START
    assert any("1 of the points" in message for message in bupdate.report(idata).messages)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count"),
    [("2-finished", 16), ("2-interrupted", 10), ("4-finished", 16), ("4-interrupted", 10)],
)
def test_an_ordinary_analysis_goes_on_from_its_runs(opened, name, count):
    before = bupdate.read_runs(store := opened(name))
    assert len(before) == count
    seed = int(name == "4-interrupted")  # as it was begun, so that its own rounds are gone through
    idata = solve(shear_building.model, store=store, seed=seed)
    assert_right(idata, shear_building.REFERENCE)
    assert f"{count} more runs came from the store" in str(bupdate.report(idata))
    assert_kept_and_not_repeated(store, before)


@pytest.mark.slow
def test_an_asynchronous_analysis_that_was_killed_goes_on(opened, monkeypatch):
    """Four of its 18 runs were under way."""
    before = bupdate.read_runs(store := opened("2-asynchronous"))
    assert len(before) == 14
    idata = solve(shear_building.model, store=store, executor=Paced(monkeypatch), asynchronous=True)
    assert_right(idata, shear_building.REFERENCE)
    assert "14 more runs came from the store" in str(bupdate.report(idata))
    assert_kept_and_not_repeated(store, before)


@pytest.mark.slow
@pytest.mark.parametrize("name", OUTSTANDING)
def test_runs_that_were_outstanding_by_hand_are_listed_first_and_finish_it(opened, name):
    before = bupdate.read_runs(store := opened(name))
    table, outstanding = bupdate.next_runs(shear_building.model, store=store), OUTSTANDING[name]
    np.testing.assert_allclose(table[:4], outstanding, atol=1e-6)
    while len(table):
        outputs = [shear_building.frequencies(**row) for row in table.to_dict("records")]
        bupdate.add_runs(store, shear_building.frequencies, table, outputs)
        table = bupdate.next_runs(shear_building.model, store=store)
    idata = solve(shear_building.model, store=store, seed=None)
    assert_right(idata, shear_building.REFERENCE)
    assert bupdate.report(idata).calls == 0
    assert_kept_and_not_repeated(store, before)


def test_an_external_solver_is_still_known_by_its_fingerprint(opened):
    idata = solve(linear(lambda x: copying(x=x)), store=opened("2-external"))
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).calls < FRESH_START


@pytest.mark.parametrize(("name", "count"), [("2-probability", 20), ("4-probability", 16)])
def test_a_failure_probability_goes_on_from_its_runs(opened, name, count):
    store = opened(name)
    result = bupdate.failure_probability(oscillator.model, store=store, seed=0, progress=False)
    assert result.converged and result.value == pytest.approx(5.24e-6, rel=0.1)
    assert f"{count} more runs came from the store" in str(result)


def test_a_forecast_goes_on_from_its_runs(opened):
    idata = bupdate.predict(forecast_model, store=opened("4-forecast"), seed=0, progress=False)
    assert bupdate.report(idata).converged
    assert float(idata.predictions["total"].std()) == pytest.approx(2**0.5, rel=0.05)
    assert "20 more runs came from the store" in str(bupdate.report(idata))


@pytest.mark.parametrize("simulator", [paired, paired_by_attribute])
def test_a_store_that_took_our_own_code_for_the_users_still_knows_the_simulator(simulator, opened):
    store = opened("2-paired")
    with pytest.warns(UserWarning, match="1 duplicate"):
        assert bupdate.add_runs(store, simulator, {"k": [1.0, 2.0]}, [[1.0], [2.0]]) == 1
    other = bupdate.simulator(name=simulator.name)(lambda k: bupdate.pair_modes(1, 2 * k, 1)[0])
    with pytest.raises(bupdate.StoreError, match="changed"):
        bupdate.add_runs(opened("2-paired"), other, {"k": [3.0]}, [[6.0]])


def test_a_timeout_that_an_earlier_release_took_as_final_is_tried_again(opened):
    with closing(sqlite3.connect(store := opened("1"))) as db, db:
        db.execute(
            "UPDATE runs SET failure = 'The solver timed out after 1 s' WHERE failure NOT NULL"
        )
    with closing(Store(store)) as migrated:
        assert all(run.output is not None for run in migrated.runs())
        assert len(migrated.runs()) < len(bupdate.read_runs(store))


def test_a_store_of_format_3_opens_whole_and_takes_derivatives(opened):
    before = bupdate.read_runs(store := opened("3"))
    assert bupdate.report(solve(shear_building.model, store=store)).calls < FRESH_START
    assert_kept_and_not_repeated(store, before)
    square = bupdate.simulator(name="square")(lambda k: k**2)
    bupdate.add_runs(store, square, {"k": [3.0]}, [9.0], {"k": [6.0]})
    with closing(Store(store)) as migrated:
        assert [entries for _, entries in migrated.derivatives(0)] == [{"k": 6}]
