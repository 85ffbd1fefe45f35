"""An analysis with an external solver, killed at random moments by each signal, and resumed.

Each start is a fork of this process, which spares it the imports. It needs a POSIX system.
"""

import argparse
import collections
import multiprocessing
import os
import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pyro
import pyro.distributions as dist
import torch

import bupdate
import bupdate.analysis.api
from benchmarks.harness import draws_of
from bupdate.simulators.guardian import is_alive

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL)
_SOLVER = """#!/bin/sh
setsid sleep 600 &
echo $$ $! >> {{ home }}/started
sleep 0.4
kill $!
echo {{ k }} | awk '{ printf "%.12g %.12g\\n", $1 + 0.3 * $2 * $2, sin($2) - $1 }' > out.txt
echo $(date +%s.%N) {{ k }} >> {{ home }}/finished
"""
_HANDOVER = 0.05  # seconds from a solver's last line, in which its result may not be stored yet
_GRACE = 5.0


def analyse(home, workers, seed):
    os.setsid()
    os.chdir(home)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup it would be ignored
    deck = {"run.sh": _SOLVER.replace("{{ home }}", "..")}
    solver = bupdate.ExternalSolver(["sh", "run.sh"], deck, "out.txt", directory=".")

    def model():
        k = pyro.sample("k", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(solver(k=k), 0.2).to_event(1), obs=torch.ones(2) / 2)

    idata = bupdate.update(model, workers=workers, store="runs.db", seed=seed, progress=False)
    np.save("draws.npy", draws_of(idata))


def start(home, workers, seed):
    process = multiprocessing.get_context("fork").Process(
        target=analyse, args=(home, workers, seed)
    )
    process.start()
    return process


def lines(path):
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def kill_once(home, workers, seed, sent, rng, counts):
    """Whether the analysis was still running."""
    before, process = len(lines(home / "started")), start(home, workers, seed)
    finished = len(lines(home / "finished"))
    while len(lines(home / "started")) == before and process.is_alive():
        time.sleep(0.005)
    process.join(rng.uniform(0, 1.2))
    if not process.is_alive():
        return False
    moment = time.time()
    os.kill(process.pid * rng.choice([1, -1]), sent)  # the analysis, or its group
    solvers = [int(pid) for line in lines(home / "started")[before:] for pid in line]
    while any(map(is_alive, [process.pid, *solvers])) and time.time() < moment + _GRACE:
        time.sleep(0.02)
    counts["slowest end, in seconds"] = max(
        counts["slowest end, in seconds"], round(time.time() - moment, 2)
    )
    counts["solvers alive"] += sum(map(is_alive, solvers))
    for pid in filter(is_alive, [process.pid, *solvers]):
        psutil.Process(pid).kill()
    process.join()
    stored = list(bupdate.read_runs(home / "runs.db").dropna(subset="output").get("k", []))
    for ended, *k in np.array(lines(home / "finished")[finished:], float).tolist():
        lost = not any(np.allclose(k, run, 1e-12, 0) for run in stored)
        when = "after the signal" if ended > moment else "before the signal"
        when = "just before the signal" if 0 <= moment - ended < _HANDOVER else when
        counts[f"runs that ended {when}"] += 1
        counts[f"runs that ended {when}, and were lost"] += lost
    return True


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    kills, rng, counts = parser.parse_args().kills, np.random.default_rng(0), collections.Counter()
    while counts["kills"] < kills:
        seed, workers = counts["analyses"], (1, 3)[counts["analyses"] % 2]
        with tempfile.TemporaryDirectory() as whole, tempfile.TemporaryDirectory() as broken:
            start(whole, 4, seed).join()
            while kill_once(Path(broken), workers, seed, SIGNALS[counts["kills"] % 4], rng, counts):
                counts["kills"] += 1
            results = [np.load(Path(home) / "draws.npy") for home in (whole, broken)]
        counts["analyses"] += 1
        counts["equal to the uninterrupted"] += np.array_equal(*results)
    print(*(f"{name}: {count}" for name, count in sorted(counts.items())), sep="\n")


if __name__ == "__main__":
    main()
