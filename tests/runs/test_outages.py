"""Trouble that is not the parameters': outages, runs that do not repeat, locks and interrupts."""

import _thread
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import PureWindowsPath

import numpy as np
import pytest

import bupdate
from benchmarks.harness import draws_of
from bupdate.runs.store import database
from tests.helpers import linear, solve


class Licence:
    """A fingerprint does not look inside a set."""

    runs, down = set(), set()


@bupdate.simulator
def licensed(x):
    Licence.runs.add(len(Licence.runs))
    if len(Licence.runs) in Licence.down:
        raise OSError("No licence is free.")
    return x


@pytest.mark.slow
@pytest.mark.parametrize("method", ["emulator", "pboq"])
def test_an_outage_stops_the_analysis_and_blames_no_region(method, tmp_path):
    Licence.runs, Licence.down = set(), set(range(7, 1000))
    model, options = linear(licensed), {"method": method, "store": tmp_path / "runs.db"}
    with pytest.raises(bupdate.SimulatorError, match=r"(?s)worked before.*No licence is free"):
        solve(model, **options)
    assert len(Licence.runs) <= 15
    Licence.down = set()
    resumed, whole = solve(model, **options), solve(model, method=method)
    np.testing.assert_array_equal(draws_of(resumed), draws_of(whole))
    assert bupdate.report(resumed).calls == bupdate.report(whole).calls - 6


def test_workers_that_share_a_scratch_file_are_told_so():
    scratch = {"x": np.zeros(2)}

    @bupdate.simulator
    def solver(x):
        """It reads what another run has left."""
        left, scratch["x"] = scratch["x"], x
        return left

    with (
        ThreadPoolExecutor(1) as in_turn,
        pytest.warns(bupdate.ConvergenceWarning, match="do not repeat.*scratch file"),
    ):
        report = bupdate.report(solve(linear(solver), executor=in_turn, workers=2, max_calls=40))
    assert report.calls < 30
    assert not any("max_calls" in message for message in report.messages)


def test_an_interrupt_does_not_wait_for_threads_and_keeps_what_they_finish(tmp_path):
    started, release = [], threading.Event()

    @bupdate.simulator
    def solver(x):
        started.append(1)
        if len(started) == 4:
            _thread.interrupt_main()
        if len(started) > 2:
            assert release.wait(120)
        return x

    with ThreadPoolExecutor(2) as executor:
        with pytest.raises(KeyboardInterrupt):
            solve(linear(solver), executor=executor, store=tmp_path / "runs.db")
        release.set()
    assert len(started) == bupdate.read_runs(tmp_path / "runs.db")["output"].count() == 4


def test_a_locked_store_says_so_and_then_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "_BUSY_SECONDS", 0.005)
    path, model = tmp_path / "runs.db", linear(bupdate.simulator(lambda x: x))
    database.connect(path, writing=True).close()
    with closing(sqlite3.connect(path, isolation_level=None, check_same_thread=False)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with (
            pytest.warns(UserWarning, match="locked.*Waiting"),
            pytest.raises(bupdate.StoreError, match="locked by another program"),
        ):
            solve(model, store=path)
        other.rollback()

        def lock_once(x):
            if x.any() and not turns:
                other.execute("BEGIN EXCLUSIVE")
            return x

        def released_late(error):
            """After more turns than it would wait at the start."""
            turns.append(error)
            if len(turns) > 2 * database._PATIENCE:
                other.rollback()
            return is_locked(error)

        turns, is_locked = [], database._is_locked
        monkeypatch.setattr(database, "_is_locked", released_late)
        with pytest.warns(UserWarning, match="locked.*Waiting"):
            idata = solve(linear(bupdate.simulator(lock_once)), store=path)
    assert len(bupdate.read_runs(path)) == bupdate.report(idata).calls


def test_a_store_on_a_network_drive_or_the_desktop(tmp_path):
    share = database.address_of(PureWindowsPath(r"\\server\share\my runs.db"))
    assert share == "file:////server/share/my%20runs.db"
    assert database.address_of(PureWindowsPath(r"C:\runs.db")) == "file:///C:/runs.db"
    sqlite3.connect(f"file:///{tmp_path}/runs.db?mode=rwc", uri=True).close()  # four slashes
    desktop = type(tmp_path)(tmp_path)
    desktop.chmod(0o555)
    try:
        database._check_access(desktop / "runs.db", writing=True, windows=True)
        with pytest.raises(bupdate.StoreError, match="read-only"):
            database._check_access(desktop / "runs.db", writing=True, windows=False)
    finally:
        desktop.chmod(0o755)
