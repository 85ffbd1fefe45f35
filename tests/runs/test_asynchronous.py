import threading
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import draws_of
from benchmarks.rough import ROUGH
from bupdate.runs.stragglers import needed
from bupdate.simulators.mark import Simulator
from tests.helpers import DATA, LINEAR, assert_right, linear, solve


@bupdate.simulator
def uneven(x):
    time.sleep(0.03 * np.random.default_rng(zlib.crc32(x.tobytes())).lognormal())
    return x


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as executor:
        yield executor


@pytest.mark.parametrize("method", ["emulator", "pboq"])
def test_right_and_resumed(method, threads, tmp_path):
    options = {
        "method": method,
        "executor": threads,
        "asynchronous": True,
        "store": tmp_path / "r.db",
    }
    assert_right(idata := solve(linear(uneven), **options), LINEAR)
    threads.submit(time.sleep, 0.3).result()
    assert bupdate.report(idata).calls >= len(bupdate.read_runs(options["store"])) > 8
    assert_right(again := solve(linear(uneven), **options), LINEAR)
    assert bupdate.report(again).calls < 8  # fewer than a first design


def test_an_unmarked_model_on_workers_and_the_budget():
    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        idata = solve(linear(), workers=2, asynchronous=True, max_calls=10)
    assert bupdate.report(idata).calls == idata.runs.sizes["run"] == 10


@pytest.mark.parametrize("measured", [False, True])
def test_a_failure_probability(measured, threads):
    def model():
        x = uneven(pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)))
        pyro.deterministic("g", 4 - x.sum())
        if measured:
            pyro.sample("y", dist.Normal(x[0], 0.5), obs=torch.tensor(-1.0))

    options = {"executor": threads, "asynchronous": True, "seed": 0, "progress": False}
    truth = stats.norm.sf(4.8 / np.sqrt(1.2) if measured else 4 / np.sqrt(2))
    assert bupdate.failure_probability(model, **options).value == pytest.approx(truth, rel=0.1)


def test_one_run_that_hangs_far_from_the_posterior_is_not_waited_for(threads):
    release, hung = threading.Event(), []

    @bupdate.simulator
    def solver(x):
        if x[0] < -1.2 and not hung:
            hung.append(x)
            release.wait(60)
        return x

    idata = solve(linear(solver), executor=threads, asynchronous=True)
    release.set()
    assert_right(idata, LINEAR)
    assert any("still going" in message for message in bupdate.report(idata).messages)


@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_slow_failures_are_not_overlooked(threads, monkeypatch):
    case, run = ROUGH["diverging"](0), Simulator.run

    def slow_to_fail(simulator, calls):
        try:
            return run(simulator, calls)
        except RuntimeError:
            time.sleep(1)
            raise

    monkeypatch.setattr(Simulator, "run", slow_to_fail)
    assert_right(solve(case.model, executor=threads, asynchronous=True, retries=0), case.reference)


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

    waiting = bupdate.simulator(lambda x: {"x": x, "turn": together.wait(20) * 0})
    parallel = solve(model, waiting, executor=threads)
    serial = solve(model, bupdate.simulator(lambda x: {"x": x, "turn": 0}))
    np.testing.assert_array_equal(draws_of(parallel), draws_of(serial))
    assert bupdate.report(parallel).rounds == bupdate.report(serial).rounds == 2
    assert bupdate.report(parallel).calls == bupdate.report(serial).calls


def test_the_default_says_how_idle_its_workers_were(threads):
    messages = bupdate.report(solve(linear(uneven), executor=threads)).messages
    assert any("stood idle" in message and "asynchronous=True" in message for message in messages)


def test_a_sampler_cannot_be_asynchronous():
    with pytest.raises(ValueError, match="emulator, PBOQ and PABQ"):
        solve(linear(), method="tmcmc", asynchronous=True)
