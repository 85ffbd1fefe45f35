"""An analysis is killed outright, again and again, and must neither lose nor repeat a run."""

import signal
import subprocess
import sys
import time

import arviz as az
import numpy as np

import bupdate
from bupdate.models import frame
from tests.helpers import assert_right

SCRIPT = """
import time, bupdate
from bupdate.models import frame

exact = frame.modes.function

@bupdate.simulator
def modes(k):
    with open("log", "a", buffering=1) as log:
        print(k.tolist(), file=log)
    time.sleep(0.05)
    return exact(k)

frame.modes = modes
bupdate.update(frame.with_shapes, store="runs.db", seed=0, progress=False).to_netcdf("result.nc")
"""


def test_killed_at_ten_moments(tmp_path):
    (tmp_path / "analysis.py").write_text(SCRIPT)
    log, rng = tmp_path / "log", np.random.default_rng(0)
    log.touch()
    command, stored, interrupted = [sys.executable, "analysis.py"], [], 0
    for _ in range(10):
        before = len(log.read_text().splitlines())
        with subprocess.Popen(command, cwd=tmp_path) as analysis:
            # From the start of its first new run: in a run, in a commit, or between batches.
            while len(log.read_text().splitlines()) == before and analysis.poll() is None:
                time.sleep(0.002)
            time.sleep(rng.uniform(0.02, 0.13))
            analysis.send_signal(signal.SIGKILL)
        assert analysis.returncode == -signal.SIGKILL
        started = log.read_text().splitlines()[before:]
        assert not set(started) & set(stored)
        now = [str(k.tolist()) for k in bupdate.read_runs(tmp_path / "runs.db").get("k", [])]
        assert now in (stored + started, stored + started[:-1])  # all but the one in progress
        stored, interrupted = now, interrupted + (now != stored + started)
    before = len(log.read_text().splitlines())
    subprocess.run(command, cwd=tmp_path, check=True)
    assert not set(log.read_text().splitlines()[before:]) & set(stored)
    assert interrupted
    assert len(stored) >= 5
    assert_right(az.from_netcdf(tmp_path / "result.nc"), frame.REFERENCE_WITH_SHAPES)
