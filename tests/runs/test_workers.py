import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import bupdate
from benchmarks.harness import draws_of
from tests.helpers import linear, solve


@pytest.mark.slow
def test_an_unmarked_closure_runs_in_other_processes(tmp_path):
    def response(x):
        with (tmp_path / "runs").open("a") as log:
            print(os.getpid(), file=log)
        return x.sin()

    serial = solve(linear(response))
    (tmp_path / "runs").unlink()
    parallel = solve(linear(response), workers=2)
    processes = (tmp_path / "runs").read_text().split()
    assert len(processes) == bupdate.report(parallel).calls
    assert len(set(processes) - {str(os.getpid())}) == 2
    np.testing.assert_array_equal(draws_of(serial), draws_of(parallel))


@pytest.mark.slow
def test_a_script_with_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text(
        "import bupdate, pyro, pyro.distributions as dist\n"
        "solver = bupdate.simulator(lambda x: 2 * x)\n"
        "def model(): pyro.factor('f', -solver(pyro.sample('x', dist.Normal(0, 1))) ** 2)\n"
        "print(bupdate.report(bupdate.update(model, workers=2, seed=0)).converged)\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "True\n", done.stderr
    assert " runs [" in done.stderr  # the progress bar


def test_code_that_cannot_be_sent_is_explained():
    lock = threading.Lock()
    with pytest.raises(bupdate.BupdateError, match="cannot be sent to a worker"):
        solve(linear(bupdate.simulator(lambda x: lock and x)), workers=2)


@pytest.mark.slow
def test_calls_of_an_unmarked_numpy_model_are_counted_exactly():
    runs = []
    model = linear(lambda x: runs.append(1) or x.new_tensor(x.tolist()))
    idata = solve(model, method=bupdate.TMCMC(particles=150), draws=150, chains=2)
    assert bupdate.report(idata).calls == len(runs)
