import gpytorch
import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.utils.sampling import manual_seed
from scipy import stats
from scipy.optimize import approx_fprime

from bupdate.learning.acquisition import upvc, values_of
from bupdate.learning.clustering import representatives
from bupdate.learning.likelihood.learning_functions import log_expected_improvement
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.fitting import Training, objective
from bupdate.surrogate.kriging import Kriging
from bupdate.surrogate.likelihood import Squash, fit_likelihood
from bupdate.surrogate.posterior import marginals

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(-2, 2, (30, 2)), RNG.uniform(-2, 2, (50, 2))
Y = np.column_stack([np.sin(X[:, 0]) * X[:, 1], np.exp(X[:, 1])])
PARAMETERS = np.log([0.9, 1.4, 1e-4, 1e-3])


@pytest.mark.filterwarnings("ignore")
def test_kriging_predicts_as_botorch_does():
    ours = Kriging(Training(X, Y[:, :1], "matern", "constant", np.zeros(30)), PARAMETERS)
    kernel = gpytorch.kernels.MaternKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor([0.9, 1.4], dtype=torch.float64)
    trend = gpytorch.kernels.ConstantKernel().double()
    trend.constant = torch.tensor(1e6)  # a flat prior on the mean, in the limit
    x, y = torch.tensor(X), torch.tensor(Y[:, :1])
    theirs = SingleTaskGP(
        x, y, torch.full_like(y, 1e-4), covar_module=kernel + trend, outcome_transform=None
    )
    mine, expected = (model.posterior(torch.tensor(NEW)).distribution for model in (ours, theirs))
    np.testing.assert_allclose(mine.mean, expected.mean.detach(), atol=1e-4)
    np.testing.assert_allclose(
        mine.covariance_matrix / ours.scale[0] ** 2, expected.covariance_matrix.detach(), atol=1e-5
    )


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
def test_the_posterior_is_differentiable(kernel):
    model = Kriging(Training(X, Y, kernel, "quadratic", np.zeros(30)), PARAMETERS)

    def moments(x):
        posterior = model.posterior(x)
        return posterior.mean, posterior.variance, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(moments, torch.tensor(NEW[:6]).view(2, 3, 2).requires_grad_())


def test_botorch_finds_the_peak_of_a_surrogate():
    bowl = -((X - [0.5, -1]) ** 2).sum(axis=1)
    acquisition = qLogExpectedImprovement(fit_likelihood(X, bowl, np.zeros(2, bool)), best_f=0.0)
    bounds = torch.tensor([[-2.0, -2], [2, 2]], dtype=torch.float64)
    with manual_seed(0):
        best, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=2, raw_samples=64)
    np.testing.assert_allclose(best[0], [0.5, -1], atol=0.01)


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
def test_the_gradient_is_exact(kernel):
    data = Training(X, Y, kernel, "linear", np.linspace(0, 1, 30))
    numerical = approx_fprime(PARAMETERS, lambda p: objective(p, data, Y)[0], 1e-6)
    np.testing.assert_allclose(objective(PARAMETERS, data, Y)[1], numerical, rtol=1e-3, atol=1e-3)


def test_an_output_that_the_trend_explains_does_not_sway_the_kernel():
    alone, beside = (
        Kriging.fit(Training(X, y, "matern", "linear", np.zeros(30))).log_parameters
        for y in (np.abs(X[:, :1]), np.column_stack([np.abs(X[:, 0]), X @ [1.0, 2.0]]))
    )
    np.testing.assert_allclose(beside, alone)


def test_repeated_points_do_not_end_a_fit():
    x = np.repeat(X[:10], 3, axis=0)
    fitted = Kriging.fit(Training(x, x[:, :1] ** 2, "gaussian", "constant", np.zeros(30)))
    np.testing.assert_allclose(fitted.mean(X[:10]), X[:10, :1] ** 2, atol=1e-3)


@pytest.mark.parametrize("power", [1, 0.5, 0])
def test_squashing_inverts_and_has_its_slope(power):
    squash, values = Squash(3.0, 5.0, power), np.array([-1e5, -40, 2.9, 7])
    np.testing.assert_allclose(squash.inverse(squash(values)), values)
    slope = (squash(values + 1e-4) - squash(values - 1e-4)) / 2e-4
    np.testing.assert_allclose(np.exp(squash.log_slope(values)), slope, rtol=1e-4)


def test_learning_functions_match_their_formulas():
    surrogate = fit_likelihood(X[:12], Y[:12, 0], np.zeros(2, bool))
    mean, sd = marginals(surrogate, NEW)
    expected = mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd)
    np.testing.assert_allclose(
        np.exp(values_of(log_expected_improvement(surrogate), NEW)), expected, atol=1e-10
    )
    np.testing.assert_allclose(
        upvc(np.array([0.0, 2.0]), 2.0), [0.5, np.sqrt(0.841345 * 0.158655)], 1e-5
    )


def test_each_weighted_cluster_sends_one_member():
    x = np.concatenate([centre + 0.1 * RNG.standard_normal((100, 1)) for centre in (-5, 0, 5)])
    weights = np.repeat([1.0, 0.0, 0.5], 100)
    chosen = representatives(x, weights, lambda i: np.exp(-((x[i] - x[i].T) ** 2)), 2, RNG)
    assert sorted(np.round(x[chosen, 0])) == [-5, 5]


@pytest.mark.parametrize("inside", [lambda x: x[:, 0] + x[:, 1] < 0.5, lambda x: (x**2).sum(1) < 2])
def test_a_boundary_is_learnt(inside):
    x = np.random.default_rng(1).uniform(-2, 2, (80, 2))
    assert ((Feasibility.fit(x, inside(x)).margin(NEW) > 0) == inside(NEW)).mean() > 0.9
