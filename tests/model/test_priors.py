import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from bupdate import BUSProblem

U = np.linspace(-8, 8, 33)


def t(*values):
    return torch.tensor(values, dtype=torch.float64)


def values_of(prior, u):
    def model():
        pyro.sample("x", prior())
        pyro.factor("nothing", torch.zeros(()))

    problem = BUSProblem.from_model(model)
    u = (
        np.random.default_rng(0).standard_normal((u, problem.dim))
        if np.ndim(u) == 0
        else u[:, None]
    )
    return problem.to_physical(u)["x"]


def quantiles(truth):
    return np.where(U < 0, truth.ppf(stats.norm.cdf(U)), truth.isf(stats.norm.sf(U)))


EXACT = [
    (lambda: dist.Normal(0.1, 2.0), stats.norm(0.1, 2)),
    (lambda: dist.LogNormal(0.1, 0.7), stats.lognorm(0.7, scale=np.exp(0.1))),
    (lambda: dist.Uniform(0.0, 3.0), stats.uniform(0, 3)),
    (lambda: dist.HalfNormal(0.3), stats.chi(1, scale=0.3)),
    (lambda: dist.HalfCauchy(0.3), stats.halfcauchy(scale=0.3)),
    (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
    (lambda: dist.Gamma(2.5, 2.0), stats.gamma(2.5, scale=0.5)),
    (lambda: dist.Chi2(3.0), stats.chi2(3)),
    (lambda: dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (lambda: dist.Beta(2.0, 5.0), stats.beta(2, 5)),
    (lambda: dist.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    (lambda: dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    (lambda: dist.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (lambda: dist.Logistic(1.0, 2.0), stats.logistic(1, 2)),
    (lambda: dist.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    (lambda: dist.Pareto(2.0, 3.0), stats.pareto(3, scale=2)),
    (lambda: dist.Kumaraswamy(2.0, 1.0), stats.beta(2, 1)),
    (lambda: dist.Gamma(2.5, 2.0).mask(True), stats.gamma(2.5, scale=0.5)),
]


@pytest.mark.parametrize(("prior", "truth"), EXACT, ids=[truth.dist.name for _, truth in EXACT])
def test_exact_to_eight_standard_deviations(prior, truth):
    np.testing.assert_allclose(values_of(prior, U), quantiles(truth), rtol=1e-8, atol=1e-300)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.floats(0.2, 50), st.floats(0.2, 50))
def test_beta_is_increasing_and_keeps_its_lower_tail(a, b):
    values = values_of(lambda: dist.Beta(a, b), U)
    assert (np.diff(values) >= 0).all()
    np.testing.assert_allclose(stats.beta(a, b).cdf(values[:16]), stats.norm.cdf(U[:16]), rtol=1e-6)


def test_a_density_alone_is_enough():
    def mixture():
        return dist.MixtureSameFamily(
            dist.Categorical(t(0.3, 0.7)), dist.Normal(t(-2, 3), t(0.5, 1))
        )

    x = values_of(mixture, U)
    below = 0.3 * stats.norm(-2, 0.5).cdf(x) + 0.7 * stats.norm(3, 1).cdf(x)
    above = 0.3 * stats.norm(-2, 0.5).sf(x) + 0.7 * stats.norm(3, 1).sf(x)
    np.testing.assert_allclose(np.minimum(below, above), stats.norm.sf(abs(U)), rtol=2e-3)


def test_fisher_in_both_tails():
    x = values_of(lambda: dist.FisherSnedecor(4.0, 6.0), U)
    tail = np.minimum(stats.f(4, 6).cdf(x), stats.f(6, 4).cdf(1 / x))
    np.testing.assert_allclose(tail, stats.norm.sf(abs(U)), rtol=1e-8)


def test_every_lkj_correlation_has_its_beta_distribution():
    factors = values_of(lambda: dist.LKJCholesky(4, 1.5), 6000)
    for correlation in (factors @ factors.mT)[:, *np.tril_indices(4, -1)].T:
        assert stats.kstest(correlation, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 1e-3


COVARIANCE = torch.tensor([[2.0, 0.6], [0.6, 1.0]], dtype=torch.float64)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.MultivariateNormal(t(1, -1), COVARIANCE),
        lambda: dist.MultivariateStudentT(9.0, t(1, -1), torch.linalg.cholesky(COVARIANCE)),
        lambda: dist.Dirichlet(t(0.5, 2, 4)).expand([2]).to_event(1),
        lambda: dist.Wishart(t(5)[0], COVARIANCE),
        lambda: dist.VonMises(t(0.5, 3), t(2, 1)),
        lambda: dist.FoldedDistribution(dist.Normal(1.0, 2.0)),
        lambda: dist.AffineBeta(t(2, 3), t(3, 1), t(-1, 4), t(2, 5)),
        lambda: dist.LogisticNormal(t(0, 1), t(1, 0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_draws_match_the_distributions_own(prior):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        theirs = prior().sample((6000,)).reshape(6000, -1).numpy()
    ours = values_of(prior, 6000).reshape(6000, -1)
    # Random projections see the dependence between components as well.
    directions = np.random.default_rng(1).standard_normal((ours.shape[1], 4))
    for a, b in zip((ours @ directions).T, (theirs @ directions).T):
        assert stats.ks_2samp(a, b).pvalue > 1e-3
