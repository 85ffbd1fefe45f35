import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.problems import PROBLEMS
from bupdate.surrogate.kriging import Conditional
from bupdate.surrogate.quadrature import Quadrature
from tests.helpers import LINEAR, assert_right, linear, solve

U = np.random.default_rng(0).standard_normal((12, 2))
LINE = np.linspace(-6, 6, 61)
WEIGHTS = stats.norm.pdf(LINE) * 0.2
GRID = np.stack(np.meshgrid(LINE, LINE, indexing="ij"), -1).reshape(-1, 2)


@pytest.fixture(scope="module")
def rule():
    return Quadrature.fit(U, -1e5 - (U[:, 0] - 0.5) ** 2 - np.sin(U[:, 1]) ** 2)


def test_the_closed_forms_match_numerical_integration(rule):
    weights, root = np.outer(WEIGHTS, WEIGHTS).ravel(), rule.kriging.mean(GRID)[:, 0]
    of_root = Conditional(rule.kriging, torch.tensor(GRID)).covariance.numpy()
    covariance = rule.variance * root[:, None] * of_root * root
    assert rule.evidence == pytest.approx(weights @ rule.likelihood(GRID), rel=1e-6)
    assert rule.evidence_variance == pytest.approx(weights @ covariance @ weights, rel=1e-5)
    np.testing.assert_allclose(rule.contribution(GRID), covariance @ weights, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(rule.likelihood_variance(GRID), covariance.diagonal(), atol=1e-12)
    table = rule.likelihood(GRID).reshape(61, 61) / rule.evidence
    expected = np.column_stack([table @ WEIGHTS, WEIGHTS @ table]) * stats.norm.pdf(LINE)[:, None]
    np.testing.assert_allclose(rule.marginals(LINE), expected, rtol=1e-6)


def test_believing_a_point_keeps_the_mean_and_lowers_the_variance(rule):
    point = np.array([[0.5, 1.9]])
    believed = rule.believing(point)
    gain = rule.contribution(point)[0] ** 2 / rule.likelihood_variance(point)[0]
    assert believed.evidence == pytest.approx(rule.evidence, rel=1e-6)
    assert rule.evidence_variance - believed.evidence_variance == pytest.approx(gain, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sine", "shear_gpvc"])
def test_right(name):
    assert_right(solve(PROBLEMS[name].model, method="gpvc"), PROBLEMS[name].reference)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{"learning": "gus", "prior_power": 2}, {"variance_power": "sqrt", "likelihood_weight": 1}],
)
def test_learning_functions_and_schedules(settings):
    assert_right(solve(linear(), method=bupdate.GPVC(**settings)), LINEAR)


@pytest.mark.slow
def test_marginals_are_densities_in_the_users_units():
    idata = solve(PROBLEMS["shear_gpvc"].model, method="gpvc")
    x, density = idata.marginal_values["x1"].values, idata.marginal_densities["x1"].values
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-3)
    assert np.trapezoid(x * density, x) == pytest.approx(1.1729, abs=0.05)


@pytest.mark.slow
def test_it_says_when_it_is_out_of_its_depth():
    with pytest.warns(bupdate.ConvergenceWarning, match="out of its depth"):
        solve(PROBLEMS["gauss2"].model, method="gpvc")


@pytest.mark.slow
def test_a_tail_that_hardly_moves_the_evidence_is_found():
    """A contact opens, and leaves a long ridge on which the first reading says nothing."""

    def log_likelihood(a, b):
        gap, sway = np.maximum(a - 0.3 * b, 0), 0.5 * b + 0.1 * a**2
        return stats.norm.logpdf(0.03, gap, 0.05) + stats.norm.logpdf(0.3, sway, 0.05)

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)).item() for name in "ab")
        pyro.factor("y", torch.tensor(log_likelihood(a, b)))

    reference = on_grid(log_likelihood, stats.norm(), stats.norm())
    assert_right(solve(model, method="gpvc", seed=3), reference)
