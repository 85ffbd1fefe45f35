"""The model as a differentiable function, and the priors' maps in both directions."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate.core.tensors import gradient_of
from bupdate.learning.chain_rule import pulled_back
from bupdate.sampling.proposal import Coordinates, Scale

PRIORS = {
    "normal": lambda a: dist.Normal(a, a),
    "lognormal": lambda a: dist.LogNormal(a, a),
    "uniform": lambda a: dist.Uniform(0.1, 1 + a),
    "half normal": lambda a: dist.HalfNormal(a),
    "gamma": lambda a: dist.Gamma(2 + a, a),
    "beta": lambda a: dist.Beta(1 + a, 2.0),
    "student": lambda a: dist.StudentT(3 + a, a),
    "weibull": lambda a: dist.Weibull(a, 2.0),
    "correlated": lambda a: dist.MultivariateNormal(torch.zeros(2) + a, a * (1 + torch.eye(2))),
}
U = np.random.default_rng(0).standard_normal((5, 3))


def problem_with(prior):
    identity = bupdate.simulator(lambda x: x)

    def model():
        fn = prior(pyro.sample("a", dist.Gamma(8.0, 8.0)))
        x = pyro.sample("x", fn if fn.event_shape else fn.expand([2]).to_event(1))
        pyro.sample("y", dist.Normal(identity(x), 1).to_event(1), obs=torch.ones(2))

    return bupdate.BUSProblem.from_model(model)._problem


def slopes(function, u):
    steps = 1e-5 * np.eye(u.shape[1])
    return np.stack([(function(u + step) - function(u - step)) / 2e-5 for step in steps], axis=-1)


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
def test_autograd_passes_through_a_dependent_prior(prior):
    problem = problem_with(prior)

    def log_likelihood(u):
        return problem.log_likelihood(u, problem.inputs(u)[0])

    gradient = gradient_of(log_likelihood, 3, 10)
    np.testing.assert_allclose(gradient(U), slopes(log_likelihood, U), rtol=1e-4, atol=1e-6)


AT_THE_MEDIAN = PRIORS | {
    "cauchy": lambda a: dist.Cauchy(a, a),
    "laplace": lambda a: dist.Laplace(a, a),
    "half cauchy": lambda a: dist.HalfCauchy(a),
    "truncated": lambda a: bupdate.Truncated(dist.Normal(a, 1.0), 0.0, 5.0),
}


@pytest.mark.parametrize("prior", AT_THE_MEDIAN.values(), ids=AT_THE_MEDIAN)
def test_a_prior_has_its_slope_at_the_median(prior):
    problem, u = problem_with(prior), np.zeros((1, 3))
    expected = slopes(lambda u: problem.inputs(u)[0].sum(axis=1), u)
    np.testing.assert_allclose(pulled_back(problem, u, np.ones((1, 2))), expected, 1e-4, 1e-6)


@pytest.mark.parametrize("prior", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("scale", [Scale.LOG, Scale.RECIPROCAL])
def test_centred_coordinates_invert_and_have_their_jacobian(prior, scale):
    coordinates = Coordinates(problem_with(prior).centring, (scale, Scale.VALUE))
    y, log_slope = coordinates.forward(U)
    np.testing.assert_allclose(coordinates.inverse(y), U, atol=1e-8)
    jacobians = slopes(lambda u: coordinates.forward(u)[0], U)
    np.testing.assert_allclose(log_slope, np.linalg.slogdet(jacobians)[1], atol=1e-5)


def test_a_prior_that_does_not_invert_keeps_its_coordinates():
    assert problem_with(lambda a: dist.Dirichlet(a + torch.ones(2))).centring.names == ("a",)
