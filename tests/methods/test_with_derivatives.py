"""A simulator that gives derivatives gets every check that one without them does."""

import zlib

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import bupdate
from benchmarks.trust.fields import matern
from tests.helpers import said, solve

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*runs (had )?failed")]

PLACES = np.linspace(0, 1, 100)
WINDOWS = np.exp(-(((np.linspace(0.1, 0.9, 6)[:, None] - PLACES) / 0.1) ** 2))
WINDOWS /= WINDOWS.sum(axis=1, keepdims=True)


def normal(size):
    return pyro.sample("x", dist.Normal(torch.zeros(size), 1).to_event(1))


def first_entry(size, fails):
    @bupdate.simulator(derivatives=True)
    def entry(x):
        if fails(x):
            raise RuntimeError("It diverged.")
        return x[0], {"x": np.eye(size)[0]}

    return entry


def of_the_sum(size, function, slope):
    """A function of t, which is standard normal."""

    def response(x):
        t = x.sum() / np.sqrt(size)
        return function(t), {"x": np.full(size, slope(t) / np.sqrt(size))}

    return bupdate.simulator(derivatives=True)(response)


def field_model(simulator):
    prior = dist.MultivariateNormal(
        torch.zeros(100), torch.tensor(matern(PLACES[:, None], 0.3, 0.3))
    )
    data = torch.tensor(WINDOWS @ (0.3 * np.sin(5 * PLACES)))
    pyro.sample("y", dist.Normal(simulator(pyro.sample("f", prior)), 0.03).to_event(1), obs=data)


def assert_moments(draws, mean, sd):
    assert float(draws.mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)


@pytest.mark.filterwarnings("ignore::bupdate.ConvergenceWarning")
def test_where_the_solver_fails_counts_towards_a_probability():
    entry = first_entry(30, lambda x: x[0] < -0.5)
    found = bupdate.failure_probability(
        lambda: pyro.deterministic("g", 3 - entry(normal(30))), seed=0, progress=False, retries=0
    )
    assert found.value == pytest.approx(stats.norm.cdf(-0.5), rel=0.2)
    assert not found.converged


@pytest.mark.filterwarnings("ignore::bupdate.ConvergenceWarning")
@pytest.mark.parametrize("seed", [2, 3])
def test_failures_along_an_input_that_the_outputs_ignore_cut_the_posterior(seed):
    entry = first_entry(7, lambda x: x[1] > 0.8)

    def model():
        pyro.sample("y", dist.Normal(entry(normal(7)), 0.1), obs=torch.tensor(0.5))

    idata = solve(model, seed=seed, retries=0)
    assert_moments(idata.posterior["x"][..., 1], -0.368, 0.756)
    assert bupdate.evidence(idata).log == pytest.approx(-1.286, abs=0.25)


@pytest.mark.filterwarnings("ignore::bupdate.ConvergenceWarning")
def test_failures_cut_a_field():
    @bupdate.simulator(derivatives=True)
    def averages(f):
        return np.where(f[-1] < -0.3, np.nan, WINDOWS @ f), {"f": WINDOWS}

    idata = solve(field_model, averages, retries=0)
    assert_moments(idata.posterior["f"][..., -1], -0.200, 0.073)
    assert bupdate.evidence(idata).log == pytest.approx(3.600, abs=0.25)


def test_failures_by_chance_leave_a_field_whole():
    def averages(f):
        return np.where(zlib.crc32(f.tobytes()) % 100 < 15, np.nan, WINDOWS @ f)

    idata = solve(field_model, bupdate.simulator(averages), retries=0)
    assert bupdate.evidence(idata).log == pytest.approx(4.139, abs=0.25)
    assert bupdate.report(idata).converged


@pytest.mark.parametrize("seed", [0, 2])
def test_a_response_that_saturates_keeps_its_long_tail(seed):
    response = of_the_sum(8, lambda t: np.tanh(2 * t), lambda t: 2 / np.cosh(2 * t) ** 2)

    def model():
        pyro.sample("y", dist.Normal(response(normal(8)), 0.05), obs=torch.tensor(0.85))

    idata = solve(model, seed=seed)
    assert_moments(idata.posterior["x"].values.sum(axis=-1) / np.sqrt(8), 0.698, 0.190)


def test_a_forecast_finds_a_corner_in_a_tail():
    response = of_the_sum(7, lambda t: t + 5 * max(t - 1.645, 0), lambda t: 1 + 5 * (t > 1.645))
    idata = bupdate.predict(
        lambda: pyro.deterministic("y", response(normal(7))), seed=3, progress=False
    )
    assert float(idata.predictions["y"].std()) == pytest.approx(1.405, rel=0.1)


def mixing_model(simulator):
    pyro.sample("y", dist.Normal(simulator(normal(8)), 0.1).to_event(1), obs=torch.ones(8))


MIXING = np.eye(8) + np.random.default_rng(0).normal(0, 0.3, (8, 8))


@pytest.mark.parametrize("size", [1.0, 0.2])
def test_a_missing_column_of_the_jacobian_is_named_or_the_values_are_fitted(size):
    mixing = MIXING * np.where(np.arange(8) == 3, size, 1)
    lacking = mixing * (np.arange(8) != 3)
    response = bupdate.simulator(derivatives=True)(lambda x: (mixing @ x, {"x": lacking}))
    try:
        idata = solve(mixing_model, response, max_calls=60)
    except bupdate.ModelError as error:
        message = str(error)
    else:
        covariance = mixing @ mixing.T + 0.01 * np.eye(8)
        true = stats.multivariate_normal(cov=covariance).logpdf(np.ones(8))
        assert bupdate.evidence(idata).log == pytest.approx(true, abs=0.25)
        assert bupdate.report(idata).converged
        message = said(idata)
    assert "wrong derivative of output" in message or "only guided" in message


def test_by_hand_derivatives_of_the_wrong_sign_are_named(tmp_path):
    response = bupdate.simulator(name="response", version="1", derivatives=True)(lambda x: None)
    store = tmp_path / "runs.db"

    def a_few_rounds():
        for _ in range(4):
            x = np.stack(bupdate.next_runs(mixing_model, response, store=store, seed=0)["x"])
            bupdate.add_runs(store, response, {"x": x}, x @ MIXING.T, {"x": [-MIXING] * len(x)})

    with pytest.raises(bupdate.ModelError, match="sign seems to be wrong"):
        a_few_rounds()


def identity_model(bend=0.0, measured=0.5, edge=-np.inf):
    @bupdate.simulator(derivatives=True)
    def gauges(x):
        return x + bend * np.logaddexp(0, x - 6), {"x": np.diag(1 + bend * special.expit(x - 6))}

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([8]))
        if np.isfinite(edge):
            pyro.factor("edge", torch.where(x[0] > edge, 0.0, -torch.inf))
        pyro.sample("y", dist.Normal(gauges(x), 0.2), obs=torch.tensor([measured] + [0.0] * 7))

    return model


@pytest.mark.parametrize(
    "case",
    [
        {"bend": 0.5, "measured": 8.5},
        {"measured": 1.4, "edge": 1.0},
        {"measured": 2.5, "edge": 2.3},
    ],
    ids=["far out, past a bend", "an edge that rules out the centre", "and nearly all the prior"],
)
def test_the_answer_is_that_of_quadrature(case):
    idata = bupdate.update(identity_model(**case), seed=0, progress=False)
    x = np.linspace(max(case.get("edge", -12), -12), 12, 20_001)
    predicted = x + case.get("bend", 0) * np.logaddexp(0, x - 6)
    density = stats.norm.pdf(x) * stats.norm.pdf(case.get("measured", 0.5), predicted, 0.2)
    log_evidence = np.log(np.trapezoid(density, x)) + 7 * stats.norm.logpdf(0, 0, np.hypot(1, 0.2))
    mean = np.average(x, weights=density)
    sd, draws = np.sqrt(np.average((x - mean) ** 2, weights=density)), idata.posterior["x"][..., 0]
    assert bupdate.evidence(idata).log == pytest.approx(log_evidence, abs=0.25)
    assert float(draws.mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)
