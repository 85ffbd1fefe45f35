import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import draws_of
from benchmarks.rough import ROUGH
from bupdate.models import shear_building
from bupdate.runs.notes import workers_note
from bupdate.runs.stragglers import needed
from tests.helpers import DATA, LINEAR, assert_right, linear, solve
from tests.runs.pacing import Paced

identity = bupdate.simulator(name="identity")(lambda x: x)


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


@pytest.mark.parametrize("method", ["emulator", "pboq"])
def test_right_and_resumed(method, monkeypatch, tmp_path):
    options = {"method": method, "asynchronous": True, "store": tmp_path / "runs.db"}
    assert_right(idata := solve(linear(identity), executor=Paced(monkeypatch), **options), LINEAR)
    assert bupdate.report(idata).calls >= len(bupdate.read_runs(options["store"])) > 8
    assert_right(again := solve(linear(identity), executor=Paced(monkeypatch), **options), LINEAR)
    assert bupdate.report(again).calls < 8  # fewer than a first design


@pytest.mark.slow
@pytest.mark.parametrize("workers", [2, 3])
def test_fewer_workers_than_a_round_has_points(workers, monkeypatch):
    idata = solve(shear_building.model, executor=Paced(monkeypatch, workers), asynchronous=True)
    assert_right(idata, shear_building.REFERENCE)


@pytest.mark.slow
def test_an_unmarked_model_on_workers_and_the_budget():
    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        idata = solve(linear(), workers=2, asynchronous=True, max_calls=10)
    assert bupdate.report(idata).calls == idata.runs.sizes["run"] == 10


@pytest.mark.slow
@pytest.mark.parametrize("measured", [False, True])
def test_a_failure_probability(measured, monkeypatch):
    def model():
        x = identity(pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)))
        pyro.deterministic("g", 4 - x.sum())
        if measured:
            pyro.sample("y", dist.Normal(x[0], 0.5), obs=torch.tensor(-1.0))

    options = {"executor": Paced(monkeypatch), "asynchronous": True, "seed": 0, "progress": False}
    truth = stats.norm.sf(4.8 / np.sqrt(1.2) if measured else 4 / np.sqrt(2))
    assert bupdate.failure_probability(model, **options).value == pytest.approx(truth, rel=0.1)


def test_one_run_that_hangs_far_from_the_posterior_is_not_waited_for(monkeypatch):
    hung = []

    def slowness(outcome):
        if outcome.output[0] < -1.2 and not hung:
            hung.append(outcome)
            return np.inf
        return 1

    idata = solve(linear(identity), executor=Paced(monkeypatch, 4, slowness), asynchronous=True)
    assert_right(idata, LINEAR)
    assert hung and any("still going" in message for message in bupdate.report(idata).messages)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_slow_failures_are_not_overlooked(monkeypatch):
    case = ROUGH["diverging"](0)
    executor = Paced(monkeypatch, slowness=lambda outcome: 100 if outcome.failure else 1)
    assert_right(solve(case.model, executor=executor, asynchronous=True, retries=0), case.reference)


def test_a_straggler_is_needed_only_if_the_posterior_lies_open_towards_it():
    square = np.array([[-1.0, -1], [-1, 1], [1, -1], [1, 1]])
    posterior = np.random.default_rng(0).normal([0.9, 0], 0.2, (500, 2))
    assert needed(np.array([[0.9, 0], [-3, 0], [3, 0]]), square, posterior).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "after",
    [lambda y: y["x"], lambda y: y["x"].reshape(2, 1)[:, 0].exp().log() + np.zeros(2)],
)
def test_the_inspection_goes_out_with_the_first_design(after, threads):
    together = threading.Barrier(4)

    def model(solver):
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event(1))
        y, noise = after(solver(x)), pyro.sample("noise", dist.LogNormal(-1.2, 0.1))
        with pyro.plate("readings", 2):
            pyro.sample("y", dist.Normal(y, noise), obs=DATA)

    waiting = bupdate.simulator(lambda x: {"x": x, "turn": together.wait(120) * 0})
    parallel = solve(model, waiting, executor=threads)
    serial = solve(model, bupdate.simulator(lambda x: {"x": x, "turn": 0}))
    np.testing.assert_array_equal(draws_of(parallel), draws_of(serial))
    assert bupdate.report(parallel).rounds == bupdate.report(serial).rounds == 2
    assert bupdate.report(parallel).calls == bupdate.report(serial).calls


@pytest.mark.parametrize(("busy", "share", "advised"), [(10, "75%", True), (36, "10%", False)])
def test_the_default_says_how_idle_its_workers_were(busy, share, advised):
    runner = SimpleNamespace(pool=SimpleNamespace(size=4), calls=12, seconds=10, busy_seconds=busy)
    (note,) = workers_note(SimpleNamespace(runner=runner), streams=True)
    assert f"4 workers stood idle for {share}" in note
    assert ("asynchronous=True" in note) == advised


def test_that_note_reaches_the_report(threads, monkeypatch):
    monkeypatch.setattr("bupdate.runs.notes._SLOW_SECONDS", 0)
    assert "stood idle" in str(bupdate.report(solve(linear(identity), executor=threads)))


def test_a_sampler_cannot_be_asynchronous():
    with pytest.raises(ValueError, match="emulator, PBOQ and PABQ"):
        solve(linear(), method="tmcmc", asynchronous=True)
