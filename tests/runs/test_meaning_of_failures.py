"""A failed run cuts the posterior only if the likelihood reads it, and the structure is why."""

import os
import re
import sys
import time

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate.simulators import timed
from bupdate.simulators.guardian import is_alive
from bupdate.simulators.outcome import by_circumstance
from tests.helpers import TIMES, assert_risen, inspected, rise, rising, said, solve

pytestmark = pytest.mark.filterwarnings("ignore:.*(runs failed|are NaN)")
slow = pytest.mark.slow


class Diverged(Exception):
    pass


def failing(error=RuntimeError, above=1.0):
    @bupdate.simulator
    def solver(a, b):
        if b > above:
            raise error() if callable(error) else error
        return rise(a, b)

    return solver


def test_which_outputs_are_read():
    solver = bupdate.simulator(lambda a, b: {"u": np.r_[rise(a, b), 1], "limit": a, "extra": b})

    def predict(a, b):
        out = solver(a, b)
        pyro.factor("bound", torch.where(out["limit"] > 50, -torch.inf, 0.0))
        pyro.deterministic("shown", out["extra"])
        return out["u"][:8]

    assert np.flatnonzero(inspected(rising(predict)).spare).tolist() == [8, 10]


@pytest.mark.parametrize(
    ("above", "method"),
    [
        (1, "auto"),
        *(pytest.param(*own, marks=slow) for own in [(0, "auto"), (0.9, "pboq"), (1, "tmcmc")]),
    ],
)
def test_an_output_that_nothing_reads_may_be_missing(above, method, tmp_path):
    solver = bupdate.simulator(lambda a, b: {"u": rise(a, b), "extra": np.nan if b > above else b})
    store = None if method == "tmcmc" else tmp_path / "runs.db"
    idata = solve(model := rising(lambda a, b: solver(a, b)["u"]), method=method, store=store)
    assert_risen(idata)
    assert bupdate.report(idata).failures == 0
    assert not store or bupdate.report(solve(model, method=method, store=store)).calls == 0


@slow
@pytest.mark.parametrize("method", ["auto", "tmcmc"])
def test_a_forecast_that_fails_is_nan_there(method):
    solver, forecast = bupdate.simulator(rise), failing()

    def predict(a, b):
        pyro.deterministic("later", forecast(a, b)[-1])
        return solver(a, b)

    assert_risen(idata := solve(rising(predict), method=method))
    a, b, later = (idata.posterior[name].values for name in ("a", "b", "later"))
    assert np.isnan(later[b > 1.1]).mean() > 0.9
    np.testing.assert_allclose(np.nanmedian((later / a)[b < 0.92]), 0.972, atol=0.01)
    assert np.isnan(later[b < 0.9]).mean() < 0.1
    assert "are NaN: 'later'" in said(idata)


def test_a_solvers_table_may_lack_what_is_not_read():
    solver = bupdate.ExternalSolver(["cp", "in", "out"], {"in": "{{ x }}\nNaN\n"}, "out")
    assert inspected(rising(lambda a, b: solver(x=a)[:1])).spare.tolist() == [False, True]
    with pytest.raises(bupdate.SimulatorError, match="NaN"):
        inspected(rising(lambda a, b: solver(x=a)[1:]))


@slow
@pytest.mark.parametrize("method", ["auto", "tmcmc"])
@pytest.mark.parametrize(("above", "share"), [(1, 49), (1.075, 16)])
def test_the_report_says_how_much_a_cut_removes(above, share, method):
    idata = solve(rising(failing(above=above)), method=method)
    assert bupdate.report(idata).converged
    assert int(
        re.search(r"About (\d+)% of the posterior is removed", said(idata))[1]
    ) == pytest.approx(share, abs=12)


@pytest.mark.parametrize("above", [1, pytest.param(0.95, marks=slow)])
def test_failures_that_are_missing_cut_nothing(above):
    assert_risen(idata := solve(rising(failing(above=above)), on_failure="missing"))
    assert "count as missing" in said(idata)


@slow
@pytest.mark.parametrize("method", ["pboq", "tmcmc"])
def test_a_method_that_cannot_bridge_missing_runs_says_so(method):
    with pytest.warns(bupdate.ConvergenceWarning, match="stand in for those runs"):
        solve(rising(failing()), on_failure="missing", method=method)


@slow
@pytest.mark.parametrize("error", [TimeoutError(), OSError("No licence is free")])
def test_a_circumstance_is_no_property_of_the_structure(error, tmp_path):
    (trouble := tmp_path / "trouble").touch()

    @bupdate.simulator
    def solver(a, b):
        if b > 1 and trouble.exists():
            raise error
        return rise(a, b)

    with pytest.warns(bupdate.ConvergenceWarning, match="no property of the structure"):
        solve(rising(solver), store=tmp_path / "runs.db")
    trouble.unlink()
    assert_risen(solve(rising(solver), store=tmp_path / "runs.db"))


@slow
def test_a_timeout_far_from_the_posterior_is_only_noted():
    assert_risen(solve(rising(failing(TimeoutError, above=1.6))))


@pytest.mark.parametrize(
    ("cause", "expected"),
    [
        ("The solver timed out after 0.2 s, and was ended.", True),
        ("The end of stderr.txt:\n  Abaqus Error: license checkout failed", True),
        ("RuntimeError: Cannot allocate memory", True),
        ("  Licensed number of users already reached", True),
        ("  Checked out 5 tokens from Flexnet server lic01\n  ERROR: negative Jacobian", False),
        ("  NO WARRANTY; see the license\n  time limit = 3600\n  singular", False),
        ("exit status 201\n  CalculiX is under the GNU General Public License\n  *ERROR", False),
        ('  File "timed out.py"\n    run(timeout=9)  # TimeoutError\nValueError: singular', False),
    ],
)
def test_what_counts_as_a_circumstance(cause, expected):
    assert by_circumstance(cause) == expected


@pytest.mark.parametrize(("raised", "caught"), [(RuntimeError, Exception), (Diverged, Diverged)])
def test_a_fallback_in_the_model_is_refused(raised, caught):
    solver = failing(raised)

    def predict(a, b):
        try:
            return solver(a, b)
        except caught:
            return a * (1 - torch.exp(-b * torch.tensor(TIMES)))

    with pytest.raises(bupdate.ModelError, match="fallback inside the simulator"):
        solve(rising(predict))


@slow
@pytest.mark.parametrize("sentinel", [-9999.0, 1e10])
def test_a_sentinel_is_known_while_predicting(sentinel):
    solver = bupdate.simulator(lambda a, b: rise(a, b) if b < 1.5 else np.full(8, sentinel))

    def predict(a, b):
        pyro.deterministic("last", (out := solver(a, b))[-1])
        return out

    assert_risen(idata := solve(rising(predict), predict=["last"], max_calls=60))
    assert f"{sentinel:g} is taken as a sign of failure" in said(idata)


@pytest.mark.parametrize(
    "text", [os.fsdecode(b"Tr\xe4ger"), pytest.param("Tr\ud800\0", marks=slow)]
)
def test_any_text_of_a_failure_can_be_kept(text, tmp_path):
    idata = solve(rising(failing(RuntimeError(text), 1.5)), store=tmp_path / "runs.db")
    idata.to_netcdf(tmp_path / "result.nc")
    assert bupdate.read_runs(tmp_path / "runs.db").failure.str.contains(r"Tr\\(?:xe4|ud800)").any()


@pytest.mark.parametrize("hang", [lambda: time.sleep(600), lambda: re.match("(a+)+b", "a" * 99)])
def test_a_simulator_that_hangs_is_ended(hang):
    def function(x):
        return hang() if x > 0 else [os.getpid()] if x == 0 else sys.exit("no mesh")

    patient, hasty = (bupdate.simulator(timeout=seconds)(function) for seconds in (600, 0.1))
    timed.dismiss()
    with pytest.raises(SystemExit, match="no mesh"):
        patient(-1.0)
    assert is_alive(pid := int(patient(0.0)[0])) and pid != os.getpid()
    with pytest.raises(bupdate.SimulatorError, match="timed out"):
        hasty(1.0)
    assert not is_alive(pid)


@slow
def test_an_analysis_outlives_runs_that_hang():
    solver = bupdate.simulator(timeout=3)(lambda a, b: time.sleep(600) if b > 1.8 else rise(a, b))
    assert_risen(solve(rising(solver), workers=2, retries=0))


@slow
def test_a_store_that_was_cut_can_be_read_as_missing(tmp_path):
    model, store = rising(failing()), tmp_path / "runs.db"
    assert float(solve(model, store=store).posterior["b"].max()) < 1.02
    assert_risen(solve(model, store=store, on_failure="missing"))


@slow
def test_missing_runs_are_no_failures_of_the_structure():
    solver = bupdate.simulator(lambda x: 2.5 - x[0] if x[1] < 1 else np.nan)

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.deterministic("g", solver(x))

    found = bupdate.failure_probability(model, seed=0, on_failure="missing", progress=False)
    assert found.converged
    assert found.value == pytest.approx(0.00621, rel=0.1)
