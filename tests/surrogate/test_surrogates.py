import gpytorch
import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats
from scipy.optimize import approx_fprime

from bupdate.surrogate import kriging
from bupdate.surrogate.batches import representatives
from bupdate.surrogate.botorch import expected_improvement
from bupdate.surrogate.feasibility import Feasibility
from bupdate.surrogate.kriging import Kriging
from bupdate.surrogate.learning import upvc
from bupdate.surrogate.likelihood import Squash, fit_likelihood

RNG = np.random.default_rng(0)
X, NEW = RNG.uniform(-2, 2, (30, 2)), RNG.uniform(-2, 2, (50, 2))
Y = np.column_stack([np.sin(X[:, 0]) * X[:, 1], np.exp(X[:, 1])])
PARAMETERS = np.log([0.9, 1.4, 1e-4, 1e-3])


@pytest.mark.filterwarnings("ignore")
def test_kriging_predicts_as_botorch_does():
    ours = Kriging(X, Y[:, :1], "matern", "constant", np.zeros(30), PARAMETERS).predict(NEW)
    kernel = gpytorch.kernels.MaternKernel(ard_num_dims=2).double()
    kernel.lengthscale = torch.tensor([0.9, 1.4], dtype=torch.float64)
    trend = gpytorch.kernels.ConstantKernel().double()
    trend.constant = torch.tensor(1e6)  # a flat prior on the mean, in the limit
    x, y = torch.tensor(X), torch.tensor(Y[:, :1])
    theirs = SingleTaskGP(
        x, y, torch.full_like(y, 1e-4), covar_module=kernel + trend, outcome_transform=None
    )
    posterior = theirs.posterior(torch.tensor(NEW))
    np.testing.assert_allclose(ours.mean, posterior.mean.detach(), atol=1e-4)
    np.testing.assert_allclose(ours.sd**2, posterior.variance.detach()[:, 0], atol=1e-5)


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
def test_the_gradient_is_exact(kernel):
    objective = kriging._Objective(X, Y, kernel, "linear", np.linspace(0, 1, 30))
    numerical = approx_fprime(PARAMETERS, lambda p: objective(p)[0], 1e-6)
    np.testing.assert_allclose(objective(PARAMETERS)[1], numerical, rtol=1e-3, atol=1e-3)


def test_an_output_that_the_trend_explains_does_not_sway_the_kernel():
    alone, beside = (
        Kriging.fit(X, y, "matern", "linear", np.zeros(30)).parameters
        for y in (np.abs(X[:, :1]), np.column_stack([np.abs(X[:, 0]), X @ [1.0, 2.0]]))
    )
    np.testing.assert_allclose(beside, alone)


def test_repeated_points_do_not_end_a_fit():
    x = np.repeat(X[:10], 3, axis=0)
    fitted = Kriging.fit(x, x[:, :1] ** 2, "gaussian", "constant", np.zeros(30))
    np.testing.assert_allclose(fitted.mean(X[:10]), X[:10, :1] ** 2, atol=1e-3)


@pytest.mark.parametrize("power", [1, 0.5, 0])
def test_squashing_inverts_and_has_its_slope(power):
    squash, values = Squash(3.0, 5.0, power), np.array([-1e5, -40, 2.9, 7])
    np.testing.assert_allclose(squash.inverse(squash(values)), values)
    slope = (squash(values + 1e-4) - squash(values - 1e-4)) / 2e-4
    np.testing.assert_allclose(np.exp(squash.log_slope(values)), slope, rtol=1e-4)


def test_learning_functions_match_their_formulas():
    surrogate = fit_likelihood(X[:12], Y[:12, 0], np.zeros(2, bool))
    mean, sd = surrogate.latent(NEW)
    expected = mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd)
    np.testing.assert_allclose(expected_improvement(surrogate, NEW), expected, atol=1e-10)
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
