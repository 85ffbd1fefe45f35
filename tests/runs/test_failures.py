import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bupdate
from benchmarks.harness import draws_of
from benchmarks.rough import ROUGH
from tests.helpers import LINEAR, assert_right, linear, solve


@pytest.mark.slow
@pytest.mark.parametrize("method", ["emulator", "pboq", "tmcmc"])
def test_a_region_of_failure_has_zero_likelihood(method):
    case = ROUGH["diverging"](0)
    with pytest.warns(UserWarning, match=r"About [1-5]\d% of the posterior.*diverged"):
        idata = solve(case.model, method=method)
    assert_right(idata, case.reference)
    assert bupdate.report(idata).failures == idata.failures.sizes["failure"] > 0
    assert idata.failures["inputs"].values[0].startswith("solver(a=")


def test_retries_recover_the_very_same_answer():
    runs = []

    def flaky(x):
        runs.append(x)
        return x * np.nan if len(runs) % 4 == 0 else x

    with pytest.warns(UserWarning, match="made up for"):
        idata = solve(linear(bupdate.simulator(flaky)))
    np.testing.assert_array_equal(
        draws_of(idata), draws_of(solve(linear(bupdate.simulator(lambda x: x))))
    )
    assert bupdate.report(idata).calls == len(runs)
    assert bupdate.report(idata).failures == len(runs) // 4


def test_a_solver_that_fails_at_the_median_is_inspected_elsewhere():
    with pytest.warns(UserWarning, match="1 of"):
        idata = solve(linear(bupdate.simulator(lambda x: x if x.any() else 1 / 0)))
    assert_right(idata, LINEAR)


@pytest.mark.slow
@pytest.mark.parametrize("nonsense", [None, np.full(2, 1j)])
def test_a_solver_that_stops_giving_real_numbers_has_only_failed_a_run(nonsense):
    solver = bupdate.simulator(lambda x: x if x[0] > -1.5 else nonsense)
    with pytest.warns(UserWarning, match="About 0%.*real numbers"):
        assert_right(solve(linear(solver)), LINEAR)


@pytest.mark.slow
def test_one_bad_input_does_not_spoil_a_vectorized_batch():
    @bupdate.simulator(vectorized=True)
    def solver(x):
        assert (x[:, 0] > -1.5).all()
        return x

    with pytest.warns(UserWarning, match="About 0%"):
        assert_right(solve(linear(solver)), LINEAR)


def test_on_failure_raise():
    with pytest.raises(bupdate.SimulatorError, match=r"(?s)solver\(a=.*Traceback.*diverged"):
        solve(ROUGH["diverging"](0).model, on_failure="raise")


@pytest.mark.parametrize("mark", [bupdate.simulator, lambda function: function])
@pytest.mark.parametrize("successes", [0, 1])
def test_a_first_design_that_fails_gives_the_first_traceback(mark, successes):
    runs = []

    def broken(x):
        runs.append(x)
        if len(runs) > successes:
            raise OSError(f"failure number {len(runs) - successes}")
        return x

    with pytest.raises(bupdate.SimulatorError, match=r"(?s)Traceback.*failure number 1\b"):
        solve(linear(mark(broken)))


def dies_once(folder, at):
    """A simulator that kills its own process on run number `at`."""

    @bupdate.simulator
    def solver(x):
        for number in range(1, 1000):
            try:
                (folder / str(number)).touch(exist_ok=False)
            except FileExistsError:
                continue
            if number == at:
                os.kill(os.getpid(), signal.SIGKILL)
            return x

    return solver


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_run(tmp_path):
    with pytest.warns(UserWarning, match="worker was lost"):
        idata = solve(linear(dies_once(tmp_path, 5)), workers=2)
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).failures == 1
    assert bupdate.report(idata).calls == len(list(tmp_path.iterdir()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_dask_survives_a_killed_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **local) as cluster, cluster.get_client() as client:
        idata = solve(linear(dies_once(tmp_path, 5)), executor=client)
    assert_right(idata, LINEAR)
    assert len(list(tmp_path.iterdir())) > idata.runs.sizes["run"]  # the killed run was made again


@pytest.mark.slow
@pytest.mark.parametrize("mark", [bupdate.simulator, lambda function: function])
def test_the_batch_grows_to_the_executor(mark):
    with ThreadPoolExecutor(6) as executor:
        idata = solve(linear(mark(lambda x: x)), executor=executor)
        assert executor.submit(int).result() == 0  # it is left open
    assert_right(idata, LINEAR)
    assert np.bincount(idata.run_stats["round"])[-1] == 6
