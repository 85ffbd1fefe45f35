"""Runs that are made elsewhere, and handed back."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate import add_runs, next_runs
from tests.helpers import DATA, LINEAR, assert_right, linear, solve


@bupdate.simulator
def never(x, gain=1.0, case="=A1"):
    pytest.fail("the simulator was called")


@bupdate.simulator
def solver(x, gain=1.0):
    return gain * x


def rounded(values):
    return np.vectorize(lambda value: float(f"{value:.4g}"))(values)


@pytest.mark.parametrize("method", ["emulator", "pboq"])
def test_solved_without_a_call_from_rounded_runs_that_come_back_in_part(method, tmp_path):
    model, options = (
        linear(lambda x: never(x, 1.0)[:2]),
        {"store": tmp_path / "runs.db", "method": method},
    )
    first = next_runs(model, seed=0, **options)
    assert list(first.columns) == ["x"]
    assert len(first) == 8
    pd.testing.assert_frame_equal(first, next_runs(model, **options))
    while len(table := next_runs(model, **options)):
        x = rounded(np.stack(table["x"]))[:0:-1]  # all but the first, in another order
        add_runs(options["store"], never, {"x": x}, np.c_[x, x.sum(axis=1)])
        assert len(bupdate.read_runs(options["store"])) < 40
    with pytest.warns(UserWarning, match="seed=5 is not used.*its own seed, 0"):
        idata = solve(model, seed=5, **options)
    assert idata.posterior.attrs["seed"] == "0"
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).calls == 0
    assert any("1 of the points" in message for message in bupdate.report(idata).messages)


@pytest.mark.parametrize("workers", [1, 4])
def test_update_makes_the_runs_that_were_asked_for_by_hand(workers, tmp_path):
    model, store = linear(solver), tmp_path / "runs.db"
    asked = np.stack(next_runs(model, store=store)["x"])
    with ThreadPoolExecutor(workers) as executor:
        idata = solve(model, store=store, seed=None, executor=executor)
    np.testing.assert_array_equal(idata.runs["x"][: len(asked)], asked)
    assert bupdate.report(idata).calls == idata.runs.sizes["run"]
    assert next_runs(model, store=store).empty


@pytest.mark.slow
def test_load_cases_and_failed_runs_by_hand(tmp_path):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event(1))
        y = torch.stack([never(x, 1.0, "a")["y"], never(x, 2.0, "b")["y"] / 2])
        pyro.sample("y", dist.Normal(y, 0.3), obs=DATA)

    store = tmp_path / "runs.db"
    while len(table := next_runs(model, store=store, seed=0)):
        x = np.stack(table["x"])
        y = table["gain"] * np.where(table["case"] == "a", *x.T)
        add_runs(store, never, table, {"y": np.where(x[:, 0] > -1.5, y, np.nan)})
    with pytest.warns(UserWarning, match="Stored runs had failed"):
        assert_right(solve(model, store=store), LINEAR)


DESIGN = np.random.default_rng(0).normal(0, 1.3, (30, 2))


def test_an_imported_design_needs_only_its_validation(tmp_path):
    table = pd.DataFrame(rounded(DESIGN), columns=["X[1]", "x[2]"])[["x[2]", "X[1]"]]
    assert add_runs(tmp_path / "runs.db", solver, table, DESIGN) == 30
    idata = solve(linear(lambda x: solver(x, 1.0)), store=tmp_path / "runs.db")
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).calls == 4


@pytest.mark.parametrize("method", ["emulator", "pboq"])
def test_imported_runs_that_fresh_ones_contradict_are_named(method, tmp_path):
    add_runs(tmp_path / "runs.db", solver, {"x": DESIGN}, DESIGN + 0.5)
    with pytest.warns(bupdate.ConvergenceWarning, match="Fresh runs disagree with the imported"):
        solve(linear(solver), store=tmp_path / "runs.db", method=method)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        ({"x": DESIGN[:2], "load": [1, 2]}, DESIGN[:2], r"no argument \['load'\]"),
        ({"x": DESIGN[:2]}, DESIGN[:3], "2 rows, and outputs has 3"),
        ({"x": DESIGN[2:4]}, np.ones((2, 3)), r"shape \(3,\), and the other runs have \(2,\)"),
        ({"x": DESIGN[[5, 0]]}, DESIGN[[5, 1]], "Row 1 contradicts stored run 1"),
        ({"x": DESIGN[[5, 5]]}, DESIGN[[5, 1]], "Row 1 contradicts row 0"),
        ({"x": [[0, 1], [np.nan, 1]]}, DESIGN[:2], "row 1, 'x' is missing"),
        ({"x[0]": [1], "x[2]": [1]}, DESIGN[:1], "entries of 'x' have no column"),
        ({"x": DESIGN[2:4], "gain": [1, "two"]}, DESIGN[:2], "'two', not a number"),
        ({"x": DESIGN[2:3]}, [["a", "b"]], "must be numbers"),
        (DESIGN, DESIGN, "DataFrame or a dict"),
    ],
)
def test_a_refused_table_adds_nothing(inputs, outputs, message, tmp_path):
    add_runs(store := tmp_path / "runs.db", solver, {"x": DESIGN[:2]}, DESIGN[:2])
    with pytest.raises(bupdate.BupdateError, match=message):
        add_runs(store, solver, inputs, outputs)
    assert len(bupdate.read_runs(store)) == 2


def test_duplicates_are_named_and_output_columns_match_by_name(tmp_path):
    store, outputs = tmp_path / "runs.db", pd.DataFrame(DESIGN, columns=["u", "v"])
    add_runs(store, solver, {"x": DESIGN[:2]}, outputs[:2])
    with pytest.warns(UserWarning, match="2 duplicate runs.*row 0 of stored run 1"):
        assert add_runs(store, solver, {"x": DESIGN[:3]}, outputs[["v", "u"]][:3]) == 1
    np.testing.assert_array_equal(np.stack(bupdate.read_runs(store)["output"]), DESIGN[:3])


def test_runs_that_lack_an_argument_in_which_calls_differ_are_refused(tmp_path):
    add_runs(tmp_path / "runs.db", solver, {"x": DESIGN}, DESIGN)
    with pytest.raises(bupdate.StoreError, match="lack 'gain'"), warnings.catch_warnings():
        solve(linear(lambda x: solver(x, 2.0) - solver(x, 1.0)), store=tmp_path / "runs.db")
