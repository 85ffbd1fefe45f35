"""The manual's own examples for SLURM and UM-Bridge, against stand-ins on this machine."""

import _thread
import os
import re
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bupdate
from bupdate.runs.workers import pools
from bupdate.simulators.guardian import end
from tests.helpers import LINEAR, assert_right, eventually, linear, solve

LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKER = "distributed.cli.dask_worker --host 127.0.0.1 --no-dashboard"
SBATCH = """#!/bin/sh
cp "$1" "$0.$$"
BUPDATE_RUN=$JOB_MARK setsid sh "$0.$$" > /dev/null 2>&1 &
echo "Submitted batch job $!"
"""
SERVER = """
import functools, sys, umbridge
from aiohttp import web

class Doubling(umbridge.Model):
    get_input_sizes = get_output_sizes = lambda self, config: [1]
    supports_evaluate = lambda self: True
    __call__ = lambda self, parameters, config: [[2 * parameters[0][0]]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Doubling("forward")], int(sys.argv[1]))
"""


def example(word):
    page = (Path(__file__).parents[2] / "docs" / "clusters.md").read_text(encoding="utf-8")
    return next(code for code in re.findall(r"```py\n(.*?)```", page, re.S) if word in code)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The Dask cluster has no workers")
def test_slurm_gives_the_solver_its_threads_and_replaces_a_job_that_ends(tmp_path, monkeypatch):
    dask = pytest.importorskip("dask")
    pytest.importorskip("dask_jobqueue")
    for name, text in {"sbatch": SBATCH, "scancel": '#!/bin/sh\nkill -9 -"$1"\nexit 0\n'}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("JOB_MARK", mark := f"job{os.getpid()}")
    monkeypatch.chdir(tmp_path)

    @bupdate.simulator(name="solver")
    def solver(x):
        import os

        assert os.environ["OMP_NUM_THREADS"] == "8"
        if x.any() and not os.path.exists("wall time"):
            os.mkdir("wall time")
            os.killpg(0, 9)
        return x

    model = linear(solver)
    names = {"bupdate": bupdate, "model": lambda measured: model(), "measured": None}
    settings = {
        "jobqueue.slurm.scheduler-options": LOCAL,
        "jobqueue.slurm.worker-command": WORKER,
        "distributed.deploy.lost-worker-timeout": "1s",
    }
    try:
        with dask.config.set(settings):
            exec(example("SLURMCluster").replace("JOBS = 16", "JOBS = 1"), names)
    finally:
        end([mark])
    assert_right(names["idata"], LINEAR)
    assert len(list(tmp_path.glob("sbatch.*"))) > 1


def test_a_cluster_with_no_workers_is_named_while_it_is_waited_for(monkeypatch):
    monkeypatch.setattr(pools, "_POLL_SECONDS", 0.001)
    monkeypatch.setattr(pools, "_DESERTED_SECONDS", -1)
    job, looks = Future(), []

    def nthreads():
        looks.append(1)
        if len(looks) == 10:
            job.set_result(["done"])
        return {}

    client = SimpleNamespace(
        status="running", nthreads=nthreads, get_executor=None, submit=lambda *_, pure: job
    )
    with pytest.warns(UserWarning, match="has no workers") as caught:
        assert list(pools.Borrowed(client, 2).run([()], lambda *kept: None)) == [(0, ["done"])]
    assert len(caught) == 1


@pytest.mark.slow
def test_dask_runs_asynchronously_and_a_closed_client_is_named():
    distributed = pytest.importorskip("distributed")
    model = linear(bupdate.simulator(lambda x: x))
    options = LOCAL | {"processes": False, "dashboard_address": None, "protocol": "tcp"}
    with distributed.Client(n_workers=1, threads_per_worker=3, **options) as client:
        assert_right(solve(model, executor=client, asynchronous=True), LINEAR)
    with pytest.raises(bupdate.SimulatorError, match="Dask client is closed"):
        solve(model, executor=client)


@pytest.mark.slow
def test_um_bridge_with_a_scalar(monkeypatch):
    pytest.importorskip("umbridge")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as server:
        try:
            assert eventually(listening)
            names = {"bupdate": bupdate, "np": np}
            exec(example("umbridge").replace("localhost:4242", f"127.0.0.1:{port}"), names)
            assert_right(
                solve(
                    linear(lambda x: sum(names["forward"](v) * e for v, e in zip(x / 2, np.eye(2))))
                ),
                LINEAR,
            )
        finally:
            server.kill()


@pytest.mark.slow
@pytest.mark.parametrize("processes", [False, True])
def test_runs_that_dask_finishes_after_an_interrupt_are_stored(processes, tmp_path):
    distributed, store = pytest.importorskip("distributed"), tmp_path / "runs.db"

    @bupdate.simulator
    def solver(x):
        (tmp_path / f"began {x}").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.01)
        return x

    def interrupt():
        eventually(lambda: len([*tmp_path.glob("began*")]) == 3)
        _thread.interrupt_main()

    options = LOCAL | {"processes": processes, "dashboard_address": None, "protocol": "tcp"}
    with distributed.Client(n_workers=1, threads_per_worker=3, **options) as client:
        threading.Thread(target=interrupt).start()
        with pytest.raises(KeyboardInterrupt):
            solve(linear(solver), executor=client, store=store)
        (tmp_path / "go").touch()
        assert eventually(lambda: len(bupdate.read_runs(store)) == 3, 30)
    assert len([*tmp_path.glob("began*")]) == 3
