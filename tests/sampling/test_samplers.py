import numpy as np
import pytest
from scipy import stats

from bupdate.core.points import Points
from bupdate.sampling import collecting
from bupdate.sampling.asking import answer, together
from bupdate.sampling.collecting import Collector
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.moves import MarkovKernel, Population, hamiltonian_move
from bupdate.sampling.pooling import pool
from bupdate.sampling.proposal import Proposal
from bupdate.sampling.subset import subset
from bupdate.sampling.tempering import temper


def two_peaks(u):
    """A quarter of the likelihood's mass at -2, and the rest at 2."""
    left, right = (stats.norm(centre, 0.05).logpdf(u).sum(axis=1) for centre in (-2, 2))
    return Points.of(u, np.logaddexp(np.log(0.25) + left, np.log(0.75) + right))


def chains(evaluate, seed=0, count=4):
    rngs = np.random.default_rng(seed).spawn(count)
    return answer(together([temper(2, 1000, MarkovKernel(), rng) for rng in rngs]), evaluate)


def test_tempering_weighs_separate_modes():
    collector = Collector(4, lambda points: points.u, 0.35, 0.015, np.random.default_rng(0))
    pooled = answer(collector.collect(chains(two_peaks), 1000), two_peaks)
    truth = 2 * stats.norm(0, np.hypot(1, 0.05)).logpdf(2)
    assert pooled.log_evidence == pytest.approx(truth, abs=3 * pooled.log_se)
    assert (pooled.points.u[:, 0] > 0).mean() == pytest.approx(0.75, abs=0.03)
    assert pooled.log_se < 0.03
    assert not pooled.doubts


def test_chains_on_different_targets_are_doubted():
    mirrored = chains(lambda u: Points.of(u, two_peaks(-u).log_likelihood), count=2)
    assert "disagree" in pool(chains(two_peaks, count=2) + mirrored, 1000).doubts[0]


def test_a_local_step_leaves_the_mixture_as_it_is():
    rng = np.random.default_rng(0)
    mixture = Mixture(np.array([0.3, 0.7]), np.array([[0.0], [2.0]]), np.array([[[0.2]], [[1.0]]]))
    u = mixture.sample(20_000, rng)
    for _ in range(10):
        u = mixture.step(u, 0.6, rng)
    parts = [stats.t(mixture.freedom, 0, 0.2), stats.t(mixture.freedom, 2, 1)]
    assert (
        stats.kstest(u[:, 0], lambda x: 0.3 * parts[0].cdf(x) + 0.7 * parts[1].cdf(x)).pvalue > 0.01
    )
    density = 0.3 * parts[0].pdf(u[:, 0]) + 0.7 * parts[1].pdf(u[:, 0])
    np.testing.assert_allclose(mixture.log_density(u), np.log(density))


def test_subset_simulation_reaches_a_rare_event():
    asking = subset(20, 20_000, lambda p: 5 - p.log_likelihood, 0.0, np.random.default_rng(0))
    level = answer(asking, lambda u: Points.of(u, u.sum(axis=1) / np.sqrt(20)))
    # Seven levels of 20,000 correlated samples have an error near 0.1.
    assert level.log_probability == pytest.approx(stats.norm.logsf(5), abs=0.3)
    assert level.points.log_likelihood.min() >= 5


def parabola(width):
    """u_0 = 0.4 u_1^2 within `width`: the log-likelihood, its gradient, and the true sd of u_0."""

    def evaluate(u):
        return Points.of(u, -0.5 * ((u[:, 0] - 0.4 * u[:, 1] ** 2) / width) ** 2)

    def gradient(u):
        across = (0.4 * u[:, 1] ** 2 - u[:, 0]) / width**2
        return np.column_stack([across, -0.8 * u[:, 1] * across])

    along = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(along) * stats.norm.pdf(0.4 * along**2)
    return evaluate, gradient, np.sqrt(np.cov(0.4 * along**2, aweights=weights) + width**2)


@pytest.mark.parametrize("slope", [1.0, 0.8])
def test_hamiltonian_moves_regain_a_lost_tail_even_with_a_wrong_gradient(slope):
    (evaluate, gradient, sd), rng = parabola(0.05), np.random.default_rng(0)
    along = rng.uniform(-0.5, 0.5, 4000)
    points = evaluate(np.column_stack([0.4 * along**2 + rng.normal(0, 0.05, 4000), along]))
    kernel = MarkovKernel(gradient=lambda u: slope * gradient(u))
    population = Population.of(points, 1, Proposal.around([points.u], None, False, rng), kernel)
    for _ in range(80):
        population = answer(hamiltonian_move(population, rng), evaluate)
    # A kurtosis of 7 leaves 4,000 particles an error of 2%.
    assert population.points.u[:, 0].std() == pytest.approx(sd, rel=0.06)


def test_a_tail_that_the_draws_lack_is_doubted(monkeypatch):
    (evaluate, _, _), rng = parabola(0.02), np.random.default_rng(0)
    short = chains(
        lambda u: Points.of(u, np.where(abs(u[:, 1]) < 1, evaluate(u).log_likelihood, -np.inf))
    )
    monkeypatch.setattr(collecting, "_MOST_MOVES", 1)
    monkeypatch.setattr(collecting, "_MOST_CATCHING_UP", 0)
    pooled = answer(Collector(4, lambda p: p.u, 0.35, 0.05, rng).collect(short, 1000), evaluate)
    assert "thin tail" in pooled.doubts[0]


def test_few_particles_do_not_close_in_on_themselves_in_many_dimensions():
    rng, slopes = np.random.default_rng(0), np.geomspace(10, 0.1, 60)
    kernel = MarkovKernel(gradient=lambda u: -u * slopes**2, most_moves=6)
    chains = answer(
        together([temper(60, 500, kernel, own) for own in rng.spawn(4)]),
        lambda u: Points.of(u, -((u * slopes) ** 2).sum(axis=1) / 2),
    )
    chain, log_evidence = chains[0], np.mean([own.log_evidence for own in chains])
    assert np.mean(chain.points.u.std(axis=0) * np.hypot(1, slopes)) == pytest.approx(1, abs=0.03)
    assert log_evidence == pytest.approx(-np.log(np.hypot(1, slopes)).sum(), abs=1)
