import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

import bupdate
from bupdate import BUSProblem, ModelError
from tests.helpers import linear

DATA = torch.tensor([0.3, float("nan"), -1.0, 2.0])
MATRIX = torch.tensor([[1.0, 0.5, 0.0], [0.0, 1.0, 2.0]])  # float32, and closed over


def normals(problem, size=40):
    return np.random.default_rng(0).standard_normal((size, problem.dim))


def everything(data, simulate):
    """Hierarchy, plates, masks, scales, a factor and conditioning, all at once."""
    shape = pyro.sample("shape", dist.Gamma(3.0, 1.0))
    with pyro.plate("groups", 3):
        rates = pyro.sample("rates", dist.Gamma(shape, 2.0))
    mean = pyro.deterministic("mean", simulate(MATRIX.to(rates) @ rates))
    with pyro.plate("readings", 4), poutine.mask(mask=data.isfinite()), poutine.scale(scale=0.5):
        pyro.sample("a", dist.StudentT(4.0, mean[0], 1.0), obs=data)
    hidden = dist.Normal(mean, 2.0).mask(torch.tensor([True, False])).to_event(1)
    pyro.sample("b", hidden, obs=torch.ones(2))
    pyro.sample("c", dist.Poisson(shape))
    pyro.factor("d", -(mean**2).sum())


@pytest.mark.parametrize("simulate", [torch.sin, bupdate.simulator(lambda x: np.sin(x))])
def test_log_likelihood_is_pyros(simulate):
    model = pyro.condition(everything, {"c": torch.tensor(2.0)})
    problem = BUSProblem.from_model(model, DATA, simulate)
    u = normals(problem)
    sites, found = problem.to_physical(torch.tensor(u)), problem.log_likelihood(u)
    assert problem.dim == 4
    assert list(sites) == ["shape", "rates"]
    for i in range(0, 40, 7):
        point = {name: value[i] for name, value in sites.items()}
        with pyro.validation_enabled(False):
            trace = poutine.trace(pyro.condition(model, point)).get_trace(DATA.double(), simulate)
            expected = trace.log_prob_sum(lambda name, site: name not in sites)
        assert found[i] == pytest.approx(float(expected), rel=1e-6)


def test_dependent_priors_follow_the_rosenblatt_transform():
    def model():
        a = pyro.sample("a", dist.LogNormal(0.0, 0.5))
        b = pyro.sample("b", dist.Gamma(a, 1.0))
        pyro.factor("f", -b)

    problem = BUSProblem.from_model(model)
    u = normals(problem)
    expected = stats.gamma(np.exp(u[:, 0] / 2)).ppf(stats.norm.cdf(u[:, 1]))
    np.testing.assert_allclose(problem.to_physical(u)["b"], expected, rtol=1e-9)


def test_limit_state_samples_the_posterior():
    problem = BUSProblem.from_model(linear())
    u = np.random.default_rng(0).standard_normal((200_000, 3))
    log_c = np.log(2 * np.pi * 0.09)
    failed = problem.limit_state(u, log_c) <= 0
    evidence = stats.norm(0, np.sqrt(1.09)).pdf([1.0, -0.5]).prod()
    assert failed.mean() / np.exp(log_c) == pytest.approx(evidence, rel=0.04)  # 4 standard errors


def test_float32_that_the_model_closes_over():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3, dtype=torch.float32), 1.0).to_event(1))
        pyro.factor("f", (MATRIX @ x).sum())

    problem = BUSProblem.from_model(model)
    u = normals(problem)
    np.testing.assert_allclose(problem.log_likelihood(u), u @ [1, 1.5, 2], rtol=1e-12)


def test_a_scaled_prior_is_raised_to_its_power():
    def model():
        with poutine.scale(scale=3.0):
            pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("f", torch.zeros(()))

    assert BUSProblem.from_model(model).log_likelihood([0.7]) == pytest.approx(
        2 * stats.norm.logpdf(0.7)
    )


def test_data_outside_the_support_are_impossible():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Exponential(1.0), obs=1 - x)

    found = BUSProblem.from_model(model).log_likelihood([[0.0], [2.0]])
    assert found.tolist() == [-1.0, -np.inf]


def test_a_batchable_model_is_executed_once_a_batch():
    executions = []
    problem = BUSProblem.from_model(linear(lambda x: executions.append(1) or x))
    problem.log_likelihood(normals(problem, 1000))
    assert len(executions) == 3  # the inspection, the check against it, and the batch


@pytest.mark.parametrize("marked", [True, False])
def test_draws_cost_no_runs_when_a_prior_follows_the_solver(marked):
    runs = []

    def solver(a):
        runs.append(a)
        return float(a) ** 2

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        y = bupdate.simulator(solver)(a) if marked else solver(a)
        pyro.sample(
            "y", dist.Normal(y, pyro.sample("s", dist.Exponential(1.0))), obs=torch.ones(())
        )

    problem = BUSProblem.from_model(model)
    u = normals(problem, 2000)
    np.testing.assert_allclose(problem.to_physical(u)["s"], -stats.norm.logsf(u[:, 1]))
    assert len(runs) == (1 if marked else 4)


def test_a_dependence_hidden_in_numpy_is_found_and_named(monkeypatch):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.factor("f", -pyro.sample("b", dist.Normal(np.exp(a.item()), 1.0)))

    problem = BUSProblem.from_model(model)
    u = normals(problem)
    with pytest.warns(UserWarning, match="@bupdate.simulator"):
        np.testing.assert_allclose(problem.to_physical(u)["b"], np.exp(u[:, 0]) + u[:, 1])
    monkeypatch.setattr("bupdate.model.unmarked._CHEAP_SECONDS", 0)
    with pytest.raises(ModelError, match=r"'b.*@bupdate\.simulator"):
        BUSProblem.from_model(model).to_physical(u)


def test_points_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        BUSProblem.from_model(linear()).limit_state(np.zeros((5, 2)), 0.0)
