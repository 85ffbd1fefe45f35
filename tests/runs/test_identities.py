"""Any ordinary simulator is known again by a store, and told from its namesakes."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from numpy import sqrt
from scipy.special import erf

import bupdate
from bupdate.runs.store.fingerprint import fingerprint
from tests.helpers import solve


class Closed:
    def __getattr__(self, name):
        raise ConnectionError(name)


class Mesh:
    identity = "fine"


@pytest.mark.parametrize(
    "used", [sqrt, erf, np.add, Closed(), Mesh(), mock.Mock(), torch.eye(2).to_sparse()], ids=type
)
def test_whatever_a_simulator_reads_it_has_a_fingerprint(used):
    def made(gain):
        return fingerprint(bupdate.simulator(lambda x: (used, gain * x)))

    assert made(1.0) == made(1.0) != made(2.0)


def test_loading_one_of_our_functions_changes_no_fingerprint(tmp_path):
    (script := tmp_path / "twice.py").write_text(
        "import bupdate\n"
        "from bupdate.runs.store.fingerprint import fingerprint\n"
        "read = lambda folder: (bupdate.pair_modes, bupdate.mac)\n"
        "solver = bupdate.ExternalSolver(['true'], {}, read)\n"
        "before = fingerprint(solver)\n"
        "read(None)\n"
        "assert fingerprint(solver) == before\n"
    )
    subprocess.run([sys.executable, script], check=True)


def program(gain):
    return bupdate.ExternalSolver(["cp", "in", "out"], {"in": f"{{{{ {gain} * k }}}}\n"}, "out")


def closure(gain):
    return bupdate.simulator(lambda k: [gain * k])


@pytest.mark.parametrize("made", [pytest.param(program, marks=pytest.mark.slow), closure])
def test_two_simulators_of_one_name_are_told_apart(made, tmp_path):
    solvers = made(1.0), made(2.0)

    def model():
        k = pyro.sample("k", dist.Normal(0.0, 10.0))
        mean = torch.cat([solver(k=k) for solver in solvers])
        pyro.sample("y", dist.Normal(mean, 0.1), obs=torch.tensor([1.0, 2.0]))

    idata = solve(model, store=tmp_path / "runs.db")
    assert float(idata.posterior["k"].mean()) == pytest.approx(1, abs=0.01)
    assert float(idata.posterior["k"].std()) == pytest.approx(0.0447, rel=0.1)
    runs = bupdate.read_runs(tmp_path / "runs.db")
    assert runs.simulator.value_counts().tolist() == [len(runs) / 2] * 2
    assert bupdate.report(solve(model, store=tmp_path / "runs.db")).calls == 0
