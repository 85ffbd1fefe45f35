import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
from scipy import stats

import bupdate
from benchmarks.harness import draws_of, on_grid
from benchmarks.rough import ROUGH
from bupdate import StoreError
from bupdate.models import frame
from tests.helpers import FRESH_START, LINEAR, assert_right, linear, solve

FORMAT_1 = Path(__file__).parents[1] / "releases" / "format-1.db"


@pytest.fixture
def store(tmp_path):
    return tmp_path / "runs.db"


def scaled(gain, **options):
    @bupdate.simulator(**options)
    def solver(x):
        return gain * x

    return linear(solver)


@pytest.mark.parametrize("method", ["emulator", "pboq"])
def test_the_same_call_needs_no_run_even_with_no_seed(store, method):
    first, second = (solve(scaled(1.0), store=store, seed=None, method=method) for _ in range(2))
    assert bupdate.report(second).calls == 0
    assert "came from the store" in str(bupdate.report(second))
    np.testing.assert_array_equal(draws_of(first), draws_of(second))


def test_ctrl_c_in_mid_batch_loses_nothing(store):
    runs = []

    @bupdate.simulator
    def solver(x):
        runs.append(tuple(x))
        if len(runs) == 7:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        solve(linear(solver), store=store)
    assert len(bupdate.read_runs(store)) == 6
    assert_right(solve(linear(solver), store=store), LINEAR)
    assert len(runs) == len(set(runs)) + 1


@pytest.mark.slow
def test_new_data_start_from_the_stored_runs(store):
    solve(frame.model, store=store)
    idata = solve(frame.with_shapes, store=store)
    assert_right(idata, frame.REFERENCE_WITH_SHAPES)
    assert bupdate.report(idata).calls < FRESH_START


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "after"), [("emulator", "pboq"), ("pboq", "emulator"), ("tmcmc", "emulator")]
)
def test_another_prior_and_method_start_from_them(store, before, after):
    solver = bupdate.simulator(lambda x: x, vectorized=True)

    def model():
        a, b = pyro.sample("a", dist.Uniform(-1.0, 3.0)), pyro.sample("b", dist.Normal(0.0, 2.0))
        pyro.factor("f", -((solver([a, b]) - 0.5) ** 2).sum() * 5)

    solve(linear(solver), store=store, method=before)
    idata = solve(model, store=store, method=after)
    truth = on_grid(
        lambda a, b: -5 * ((a - 0.5) ** 2 + (b - 0.5) ** 2), stats.uniform(-1, 4), stats.norm(0, 2)
    )
    assert_right(idata, truth)
    assert bupdate.report(idata).calls < bupdate.report(solve(model, method=after)).calls


@pytest.mark.slow
def test_runs_at_other_fixed_values_are_not_mistaken_for_ours(store):
    solver = bupdate.simulator(lambda x, load: x[:2] + x[2] + load)
    solve(linear(lambda x: solver([*x, 3.0], 0.0)), store=store)
    solve(linear(lambda x: solver([*x, 0.0], 2.0)), store=store)
    assert_right(solve(linear(lambda x: solver([*x, 0.0], 0.0)), store=store), LINEAR)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_failures_are_recorded_and_not_paid_for_again(store):
    model = ROUGH["diverging"](0).model
    first = solve(model, store=store)
    with pytest.warns(UserWarning, match="Stored runs had failed"):
        assert bupdate.report(solve(model, store=store)).calls == 0
    runs = bupdate.read_runs(store)
    assert runs.failure.str.contains("diverged").sum() == bupdate.report(first).failures


@pytest.mark.filterwarnings("ignore:An integer")
def test_an_outage_does_not_poison_the_store(store):
    down = [True]
    model = linear(bupdate.simulator(lambda x: 1 / 0 if down and x.any() else x))
    with pytest.raises(bupdate.SimulatorError):
        solve(model, store=store)
    down.clear()
    assert_right(solve(model, store=store), LINEAR)


@pytest.mark.slow
def test_a_changed_simulator_is_refused_until_the_user_accepts_it(store):
    @bupdate.simulator
    def solver(x):
        return x + 0

    solve(scaled(1.0), store=store)
    for model, cause in [
        (scaled(2.0), "constants"),
        (scaled(1.0, version=2), "version"),
        (linear(solver), "source"),
    ]:
        with pytest.raises(StoreError, match=f"{cause}.*new store") as caught:
            solve(model, store=store)
    with closing(sqlite3.connect(store)) as db, db:
        db.execute(str(caught.value).partition("SQL: ")[2])
    assert bupdate.report(solve(linear(solver), store=store)).calls == 0


@pytest.mark.slow
def test_a_changed_helper_is_refused_and_a_changed_integer_is_not_silent(store):
    def using(helper):
        return linear(bupdate.simulator(lambda x: helper(x)))

    solve(using(lambda x: x), store=store)
    with pytest.raises(StoreError, match="source"):
        solve(using(lambda x: -x), store=store)
    solve(scaled([1.0, 1.0], name="listed"), store=store)
    with pytest.raises(StoreError, match="constants"):
        solve(scaled([1.0, 2.0], name="listed"), store=store)
    solve(scaled(1), store=store)
    with pytest.warns(UserWarning, match="An integer"):
        solve(scaled(2), store=store)


def spoil(kind, path):
    if kind == "text":
        return path.write_text("measurements, not a database\n" * 50)
    if kind != "foreign":
        shutil.copy(FORMAT_1, path)
    if kind in ("foreign", "newer"):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute("CREATE TABLE runs (a)" if kind == "foreign" else "PRAGMA user_version = 99")
    if kind == "cut":
        path.write_bytes(path.read_bytes()[:9000])
    return path.chmod(0o444 if kind == "locked" else 0o644)


@pytest.mark.parametrize(
    ("kind", "message"),
    {
        "text": "not a run store",
        "foreign": "not a bupdate",
        "newer": "Upgrade",
        "cut": "damaged",
        "locked": "read-only",
    }.items(),
)
def test_a_file_that_cannot_be_used_is_left_untouched(store, kind, message):
    spoil(kind, store)
    before = store.read_bytes()
    with pytest.raises(StoreError, match=message):
        solve(linear(bupdate.simulator(lambda x: pytest.fail("it ran"))), store=store)
    assert store.read_bytes() == before
    assert list(store.parent.iterdir()) == [store]


def test_an_unmarked_model_is_shown_the_fix(store):
    with pytest.raises(StoreError, match=r"@bupdate\.simulator"):
        solve(linear(), store=store)


@pytest.mark.slow
def test_two_analyses_share_a_store(store):
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(lambda seed: solve(scaled(1.0), store=store, seed=seed), (1, 2)))
    for idata in results:
        assert_right(idata, LINEAR)
    assert len(bupdate.read_runs(store)) == sum(bupdate.report(idata).calls for idata in results)
