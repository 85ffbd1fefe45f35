import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.problems import PROBLEMS
from tests.helpers import assert_right, solve


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bump", "gauss2", "shear", "frame4"])
def test_right(name):
    idata = solve(PROBLEMS[name].model, method="tmcmc")
    assert_right(idata, PROBLEMS[name].reference)
    assert bupdate.report(idata).calls < 40_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "square", [torch.square, bupdate.simulator(np.square), lambda x: x.item() ** 2]
)
def test_details_belong_to_their_draws(square):
    data = torch.linspace(3, 5, 20, dtype=torch.float64)

    def model():
        mean = pyro.deterministic(
            "mean", torch.as_tensor(square(pyro.sample("x", dist.Normal(2.0, 0.2))))
        )
        with pyro.plate("readings", 20):
            pyro.sample("y", dist.StudentT(30.0, mean, 0.7), obs=data)

    idata = solve(model, method=bupdate.TMCMC(particles=200), draws=400, chains=2)
    mean = idata.posterior["mean"].values[..., None]
    np.testing.assert_allclose(mean[..., 0], idata.posterior["x"] ** 2)
    np.testing.assert_allclose(idata.log_likelihood["y"], stats.t(30, mean, 0.7).logpdf(data))
    scatter = (idata.posterior_predictive["y"].values - mean).std()
    assert scatter == pytest.approx(stats.t(30, 0, 0.7).std(), rel=0.05)
    assert np.max(az.loo(idata, pointwise=True).pareto_k) < 0.7


@pytest.mark.slow
def test_too_few_particles_for_many_modes_is_noticed():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.factor("f", -((torch.sin(3 * x) / 1e-3) ** 2).sum())

    with pytest.warns(bupdate.ConvergenceWarning, match="particles"):
        solve(model, method=bupdate.TMCMC(particles=30), draws=300)
