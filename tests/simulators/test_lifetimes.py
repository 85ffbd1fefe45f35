"""No solver outlives the process that started it, or the analysis that wanted it."""

import os
import signal
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from bupdate import ExternalSolver, SimulatorError
from bupdate.simulators.guardian import is_alive
from tests.helpers import eventually

# Without a model, so that it starts in a moment.
SCRIPT = """
import concurrent.futures as cf, sys
from bupdate import ExternalSolver
from bupdate.simulators.mark import Call
from bupdate.runs.workers import jobs
from bupdate.runs.workers import pools

script = "setsid sleep 600 & echo $! $$ $PPID >> {{ log }}; sleep 600"
solver = ExternalSolver(["sh", "-c", script], {}, "out", directory=".")
call = Call.of(solver, {"values": {"log": sys.argv[2]}})
executors = {"threads": cf.ThreadPoolExecutor, "processes": cf.ProcessPoolExecutor}
executor = executors[sys.argv[1]](2) if sys.argv[1] in executors else None
pool = pools.open_pool(2 if sys.argv[1] == "workers" else 1, executor)
try:
    list(pool.run([(jobs.simulate, jobs.Parcel(solver), [(call.arguments, call.nesting)])], print))
finally:
    pool.close()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pool", "name", "target"),
    [
        ("alone", "SIGKILL", "analysis"),
        ("alone", "SIGHUP", "group"),
        ("alone", "SIGINT", "analysis"),
        ("workers", "SIGKILL", "group"),
        ("workers", "SIGTERM", "analysis"),
        ("workers", "SIGKILL", "worker"),
        ("threads", "SIGINT", "analysis"),
        ("processes", "SIGKILL", "analysis"),
    ],
)
def test_the_whole_tree_ends(pool, name, target, tmp_path):
    (tmp_path / "analysis.py").write_text(SCRIPT)
    log, command = tmp_path / "log", [sys.executable, "analysis.py", pool]
    options = {"cwd": tmp_path, "start_new_session": True, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*command, log], **options) as analysis:
        assert eventually(lambda: log.exists() and log.read_text().endswith("\n"))
        *solver, worker = map(int, log.read_text().split())
        family = psutil.Process(analysis.pid).children(recursive=True)
        victim = {"analysis": analysis.pid, "group": -analysis.pid, "worker": worker}[target]
        os.kill(victim, getattr(signal, name))
        try:
            assert eventually(lambda: not any(map(is_alive, solver)))
            assert eventually(lambda: analysis.poll() is not None)
        finally:
            for process in family:  # the idle workers of an executor that was not ours
                if process.is_running():
                    process.kill()


@pytest.mark.parametrize("start", ["setsid sleep 600", "env -i sleep 600"])
def test_what_a_solver_leaves_behind_ends_with_its_run(start):
    solver = ExternalSolver(["sh", "-c", f"{start} & echo $! > out"], {}, "out")
    pid = int(solver()[0])
    assert eventually(lambda: not is_alive(pid))


@pytest.mark.parametrize("then", ["exit", "sleep 600"])
def test_a_solver_is_asked_to_end_before_it_is_killed(then, tmp_path, monkeypatch):
    def clock():
        """It stands still until the trap is set."""
        readings.append(100 * (bool(readings) and (tmp_path / "pid").exists()))
        return readings[-1]

    readings = []
    monkeypatch.setattr("bupdate.simulators.lease.time", SimpleNamespace(monotonic=clock))
    script = f"cd {tmp_path}; trap ': > returned; {then}' TERM; sleep 600 & echo $$ > pid; wait"
    with pytest.raises(SimulatorError, match="timed out"):
        ExternalSolver(["sh", "-c", script], {}, "out", timeout=1, directory=tmp_path)()
    assert (tmp_path / "returned").exists()
    assert eventually(lambda: not is_alive(int((tmp_path / "pid").read_text())))
