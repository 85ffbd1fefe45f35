import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from tests.helpers import solve

X = np.linspace(-1, 1, 12)
Y = 0.5 + X + 0.2 * X**2 + 0.2 * np.random.default_rng(0).standard_normal(12)
polynomial = bupdate.simulator(lambda coefficients: np.vander(X, len(coefficients)) @ coefficients)


def model(terms):
    coefficients = pyro.sample("coefficients", dist.Normal(torch.zeros(terms), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(polynomial(coefficients), 0.2).to_event(1), obs=torch.tensor(Y))


@pytest.mark.slow
def test_nested_linear_models_have_their_closed_form_bayes_factors():
    table = bupdate.compare_models({terms: solve(model, terms) for terms in (1, 2, 3, 4)})
    designs = [np.vander(X, terms) for terms in table.index]
    exact = np.array(
        [stats.multivariate_normal(cov=a @ a.T + 0.04 * np.eye(12)).logpdf(Y) for a in designs]
    )
    assert table.log_bayes_factor_se.max() < 0.02
    assert table.log_bayes_factor.tolist() == pytest.approx(exact - exact.max(), abs=0.03)
    assert table.probability.tolist() == pytest.approx(
        np.exp(exact) / np.exp(exact).sum(), abs=0.01
    )
