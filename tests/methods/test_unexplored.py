"""Responses on which the members could agree too soon, and what happens when they never do."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.trust.judging import trial
from bupdate.learning.ensemble_loop import probes
from bupdate.learning.reliability import integration
from bupdate.models import Reference
from bupdate.surrogate.feasibility import fails_at_random
from tests.helpers import LINEAR, assert_right, linear, solve

NORMALS = stats.norm(), stats.norm()


def normals(size=2):
    return pyro.sample("x", dist.Normal(torch.zeros(size), 1).to_event(1))


@pytest.mark.slow
@pytest.mark.parametrize(("start", "reading"), [(1.8, 0.3), (2.4, 0.4)])
def test_a_response_that_is_level_at_every_run_is_explored(start, reading):
    def excess(a, b):
        return np.maximum((a + b) / np.sqrt(2) - start, 0)

    solver = bupdate.simulator(lambda x: excess(*x))

    def model():
        pyro.sample("y", dist.Normal(solver(normals()), 0.1), obs=torch.tensor(reading))

    truth = on_grid(lambda a, b: stats.norm.logpdf(reading, excess(a, b), 0.1), *NORMALS)
    assert_right(solve(model), truth)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bupdate.ConvergenceWarning")
@pytest.mark.parametrize(("low", "high"), [(0.5, 0.8), (-0.3, -0.04)])
def test_a_band_that_holds_a_tenth_of_a_forecast_is_found(low, high):
    solver = bupdate.simulator(lambda x: x[0] + 5 * (low < x[1] < high))

    def model():
        pyro.deterministic("y", solver(normals()))

    idata = bupdate.predict(model, seed=0, max_calls=200, progress=False)
    share = stats.norm.cdf(high) - stats.norm.cdf(low)
    true_sd = np.sqrt(1 + 25 * share * (1 - share))
    assert float(idata.predictions["y"].std()) == pytest.approx(true_sd, rel=0.1)


def test_pabq_that_gives_up_has_not_converged(monkeypatch):
    """A run of the design fails, and yet the surrogate finds failure plausible nowhere."""
    monkeypatch.setattr(integration.Integral, "plausible", 0.0)

    def model():
        pyro.deterministic("g", 3 - normals().sum())

    with pytest.warns(bupdate.ConvergenceWarning, match="finds no failure"):
        result = bupdate.failure_probability(model, seed=0, progress=False)
    assert not result.converged


@pytest.mark.slow
@pytest.mark.parametrize("emulate", [True, False])
def test_the_first_design_of_a_probability_given_data_has_the_size_asked_for(emulate, tmp_path):
    solver = bupdate.simulator(lambda x: x)

    def model():
        x = solver(normals())
        pyro.deterministic("g", 4 - x.sum())
        pyro.sample("y", dist.Normal(x[0], 0.5), obs=torch.tensor(-1.0))

    method = bupdate.PABQ(initial=19, emulate=emulate)
    with pytest.warns(bupdate.ConvergenceWarning):
        result = bupdate.failure_probability(
            model, method=method, max_calls=20, seed=0, progress=False
        )
    assert (result.calls, result.rounds) == (20, 1)


def test_runs_on_either_side_of_an_edge_are_no_sign_of_chance_however_near():
    x = 0.003 * np.random.default_rng(0).standard_normal((20, 2))
    assert not fails_at_random(x, x[:, 0] < 0)
    failed = x[x[:, 0] > 0][:1]
    assert fails_at_random(np.r_[x, failed + 1e-6], np.r_[x[:, 0] < 0, True])


@pytest.mark.slow
def test_an_edge_of_failures_through_a_narrow_posterior_is_a_region():
    solver = bupdate.simulator(lambda x: x if x[0] < 0.5 else np.nan * x)

    def model():
        pyro.sample(
            "y", dist.Normal(solver(normals()), 0.003).to_event(1), obs=torch.full([2], 0.5)
        )

    with pytest.warns(UserWarning, match="of the posterior is removed"):
        idata = solve(model, retries=0)
    half = stats.truncnorm(-np.inf, 0, 0.5, 0.003)
    log_evidence = 2 * stats.norm.logpdf(0.5) + np.log(0.5)
    assert_right(idata, Reference(log_evidence, (half.mean(), 0.5), (half.std(), 0.003)))


@pytest.mark.slow
def test_a_response_of_steps_comes_to_an_end_by_hand(tmp_path):
    def steps(x):
        return np.round(2 * x) / 2

    solver, store = bupdate.simulator(steps), tmp_path / "runs.db"
    while len(table := bupdate.next_runs(linear(solver), store=store, seed=0, workers=200)):
        x = np.stack(table["x"]).round(5)
        bupdate.add_runs(store, solver, {"x": x}, steps(x))
        assert len(bupdate.read_runs(store)) < 2500

    def log_likelihood(a, b):
        return stats.norm.logpdf(1, steps(a), 0.3) + stats.norm.logpdf(-0.5, steps(b), 0.3)

    idata = solve(linear(solver), store=store)
    assert_right(idata, on_grid(log_likelihood, *NORMALS, size=1200))
    assert bupdate.report(idata).calls == 0


@pytest.mark.slow
def test_sites_to_predict_come_to_an_end_by_hand(tmp_path):
    solver, store = bupdate.simulator(lambda x: np.r_[x, np.sin(3 * x[0])]), tmp_path / "runs.db"

    def response(x):
        pyro.deterministic("wave", (outputs := solver(x))[2])
        return outputs[:2]

    options = {"store": store, "predict": ["wave"], "seed": 0}
    while len(table := bupdate.next_runs(linear(response), **options)):
        x = np.stack(table["x"]).round(5)
        bupdate.add_runs(store, solver, {"x": x}, np.c_[x, np.sin(3 * x[:, 0])])
        assert len(bupdate.read_runs(store)) < 100
    assert_right(idata := solve(linear(response), **options), LINEAR)
    exact = np.sin(3 * idata.posterior["x"][..., 0])
    assert float((idata.posterior["wave"] - exact).std()) < 0.1 * float(exact.std())


def test_when_the_budget_ends_the_draws_are_wider_by_the_emulators_error():
    solver = bupdate.simulator(lambda x: x + 0.3 * np.sin(5 * x))

    def model():
        pyro.sample("y", dist.Normal(solver(normals()), 0.01).to_event(1), obs=torch.ones(2))

    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        idata = solve(model, max_calls=8)
    # So few runs show a slope of about 1, under which any one member has an sd of 0.01.
    assert float(idata.posterior["x"].std(["chain", "draw"]).min()) > 2 * 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bupdate.ConvergenceWarning")
def test_a_forecast_explores_even_one_run_at_a_time():
    made = []
    solver = bupdate.simulator(lambda x: made.append(x[0]) or x.sum() + 5 * (0.1 < x[0] < 0.4))

    def model():
        pyro.deterministic("y", solver(normals()))

    method = bupdate.Emulator(batch_size=1)
    bupdate.predict(model, method=method, seed=2, draws=300, max_calls=33, progress=False)
    assert any(0.1 < x < 0.4 for x in made)


@pytest.mark.slow
def test_a_probability_given_that_nothing_was_found_converges():
    solver = bupdate.simulator(lambda x: max(x[0] - 1, 0))

    def model():
        crack = solver(x := normals())
        pyro.deterministic("g", 2.5 - x[1] - crack)
        pyro.sample("found", dist.Normal(crack, 0.2), obs=torch.tensor(0.0))

    result = bupdate.failure_probability(model, seed=0, progress=False)
    cracks = np.maximum((x := np.linspace(-6, 6, 2001)) - 1, 0)
    weights = stats.norm.pdf(x) * stats.norm.pdf(cracks, 0, 0.2)
    assert result.converged
    true = np.average(stats.norm.sf(2.5 - cracks), weights=weights)
    assert result.value == pytest.approx(true, rel=0.1)


@pytest.mark.slow
def test_both_labellings_of_two_like_terms_are_found(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert trial("two_exponentials", 77, 3, "auto")["solved"]


@pytest.mark.slow
def test_a_response_that_explodes_far_from_the_data_is_not_called_noisy(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(probes, "may_be_noisy", lambda table, emulation: True)
    assert trial("levelling", 501, 0, "auto")["solved"]
