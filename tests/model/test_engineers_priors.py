import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from bupdate import Truncated, from_scipy
from tests.helpers import assert_right, solve

U = np.array([-8.0, -5, -1, 0, 0.5, 5, 8])


def values(prior, u=U):
    def model():
        pyro.factor("f", pyro.sample("x", prior()).sum())

    problem = bupdate.BUSProblem.from_model(model)
    assert not problem._problem.unbatchable
    return problem.to_physical(np.repeat(u[:, None], problem.dim, axis=1))["x"]


def cut(frozen, low, high, u=U):
    """Quantiles from the nearer tail of the base, in SciPy."""
    below, above = stats.norm.cdf(u), stats.norm.sf(u)
    lower = frozen.cdf(low) * above + frozen.cdf(high) * below
    upper = frozen.sf(low) * above + frozen.sf(high) * below
    return np.where(lower < upper, frozen.ppf(lower), frozen.isf(upper))


@pytest.mark.parametrize(
    ("base", "frozen", "low", "high"),
    [
        (lambda: dist.Normal(1.0, 2.0), stats.norm(1, 2), 0.5, 3.0),
        (lambda: dist.Normal(0.0, 1.0), stats.norm(), 12.0, np.inf),
        (lambda: dist.Normal(0.0, 1.0), stats.norm(), -np.inf, -9.0),
        (lambda: dist.LogNormal(0.0, 0.5), stats.lognorm(0.5), 0.0, 2.0),
        (lambda: dist.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5), 20.0, np.inf),
        (lambda: dist.Gumbel(0.0, 1.0), stats.gumbel_r(), -1.0, 4.0),
        (lambda: dist.Exponential(1.0), stats.expon(), -1.0, 2.0),
        (lambda: from_scipy(stats.rayleigh()), stats.rayleigh(), 1.0, np.inf),
    ],
)
def test_truncated_is_exact_in_the_tails(base, frozen, low, high):
    np.testing.assert_allclose(
        values(lambda: Truncated(base(), low, high)), cut(frozen, low, high), 1e-7
    )
    x = cut(frozen, low, high, np.array([-1.0, 1.0]))
    mass = max(frozen.cdf(high) - frozen.cdf(low), frozen.sf(low) - frozen.sf(high))
    prior = Truncated(base(), low, high)
    np.testing.assert_allclose(
        prior.log_prob(torch.tensor(x)), frozen.logpdf(x) - np.log(mass), 1e-4
    )
    np.testing.assert_allclose(prior.cdf(torch.tensor(x)), stats.norm.cdf([-1, 1]), 1e-4)


@pytest.mark.parametrize(
    ("frozen", "tolerance"),
    [
        (stats.genextreme(-0.1, 30, 5), 1e-12),
        (stats.weibull_min([1.5, 3.0], scale=2), 1e-12),
        (stats.triang(0.3), 1e-12),
    ],
)
def test_from_scipy_is_exact_in_the_tails(frozen, tolerance):
    tail = stats.norm.sf(abs(U)).reshape(-1, *[1] * np.ndim(frozen.mean()))
    expected = np.where(U.reshape(tail.shape) < 0, frozen.ppf(tail), frozen.isf(tail))
    np.testing.assert_allclose(values(lambda: from_scipy(frozen)), expected, tolerance)


def test_scipy_without_a_quantile_formula_and_its_new_classes():
    u, slow = U[1:-1] + 0.013, stats.exponnorm(1.5)
    np.testing.assert_allclose(
        values(lambda: from_scipy(slow), u), slow.ppf(stats.norm.cdf(u)), 1e-4
    )
    np.testing.assert_allclose(values(lambda: from_scipy(stats.Normal(mu=1, sigma=2))), 1 + 2 * U)


def test_both_work_in_plain_pyro():
    torch.manual_seed(0)
    with pyro.plate("n", 4000):
        x = pyro.sample("x", Truncated(dist.Normal(0.0, 1.0), low=0.0))
        y = pyro.sample("y", from_scipy(stats.gamma(2.0)))
    assert (x.dtype, y.dtype) == (torch.float32, torch.float32)
    assert stats.kstest(x, stats.halfnorm.cdf).pvalue > 0.01
    assert stats.kstest(y, stats.gamma(2).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.filterwarnings("error:There is a performance drop")
def test_ordered_parameters_and_a_truncated_likelihood():
    solver = bupdate.simulator(lambda a, b: a + b)

    def model():
        a = pyro.sample("a", from_scipy(stats.norm(0, 1)))
        b = pyro.sample("b", Truncated(dist.Normal(0.0, 1.0), low=a))
        pyro.sample("y", Truncated(dist.Normal(solver(a, b), 0.5), low=0.0), obs=0.3)

    def log_likelihood(a, b):
        reading = stats.norm.logpdf(0.3, a + b, 0.5) - stats.norm.logsf(0, a + b, 0.5)
        return np.where(a < b, reading - stats.norm.logsf(a), -np.inf)

    assert_right(solve(model), on_grid(log_likelihood, stats.norm(), stats.norm()))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Truncated(dist.Normal(0.0, 1.0), 2, 1), "low < high"),
        (lambda: Truncated(dist.Poisson(2.0), 1), "continuous"),
        (lambda: Truncated(stats.norm(), 1), "from_scipy"),
        (lambda: from_scipy(stats.poisson(2)), "continuous scalar"),
        (lambda: from_scipy(stats.gamma), "parameters given"),
        (lambda: from_scipy(stats.gamma(-1)), "out of its range"),
        (lambda: values(lambda: Truncated(dist.Uniform(0.0, 1.0), 2, 3)), "no finite median"),
    ],
)
def test_bad_priors_are_named(make, message):
    with pytest.raises(bupdate.ModelError, match=message):
        make()
