"""Gauss-Newton searches, on made-up responses and in whole analyses."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import bupdate
from bupdate.core.purposes import Purpose, Reason
from bupdate.learning.descent.linear_model import Objective
from bupdate.learning.descent.search import Runs, Search
from bupdate.learning.starting import Enclosure
from bupdate.models import Reference
from tests.helpers import assert_right, solve
from tests.runs.pacing import Paced

MIXING, TRUTH = np.eye(4) + 0.5 * np.eye(4, k=1), np.array([-1.0, -0.3, 0.4, 1.0])


def decades(u):
    return np.sinh(3 * u[:, :4]) @ MIXING.T


def searched(response, log_likelihood, start, jacobian=None, at_once=100):
    """Return a search once it has finished, with its sidesteps, and the rounds that it took."""
    objective, rng = Objective(log_likelihood, np.arange(len(start)) < 4), np.random.default_rng(0)
    u, purposes = np.array([start], float), [Purpose()]
    for rounds in range(400):
        given = (lambda row: None) if jacobian is None else (lambda row, u=u: jacobian(u[row]))
        search = Search(Runs(u, response(u), purposes, objective, given), np.arange(len(u)))
        if not search.is_finished:
            proposed = search.next_steps(rng)
        elif not len(sidesteps := search.sidesteps(rng)):
            return search, rounds
        else:
            proposed = [(Reason.SIDESTEP, sidesteps)]
        new = [(reason, point) for reason, points in proposed for point in points][:at_once]
        purposes = purposes + [Purpose(reason, chosen_after=len(u)) for reason, _ in new]
        u = np.r_[u, [point for _, point in new]]
    pytest.fail("The search did not end.")


def gaussian(u, y):
    return stats.norm.logpdf(y, decades(TRUTH[None]), 0.01).sum(axis=1)


def with_a_corner(u, y):
    return -np.abs(y - decades(TRUTH[None])).sum(axis=1) / 0.01


@pytest.mark.parametrize("likelihood", [gaussian, with_a_corner])
def test_steps_come_down_through_many_decades(likelihood):
    search, rounds = searched(decades, likelihood, [2.0, 2.0, -2.0, 2.5])
    np.testing.assert_allclose(search.point, TRUTH, atol=0.02)
    assert rounds < 35


def test_given_jacobians_need_no_differences():
    search, _ = searched(decades, gaussian, [2.0] * 4, lambda u: (3 * np.cosh(3 * u) * MIXING).T)
    np.testing.assert_allclose(search.point, TRUTH, atol=0.02)
    assert search.runs.made_for(Reason.DIFFERENCE).sum() == 1  # which marks its start


def test_runs_may_come_back_a_few_at_a_time():
    search, _ = searched(decades, gaussian, [1.0] * 4, at_once=4)
    np.testing.assert_allclose(search.point, TRUTH, atol=0.02)


def test_runs_that_blow_up_lose_no_ground():
    def fragile(u):
        return np.where(u[:, 3:4] > 1.01, np.nan, decades(u))

    search, _ = searched(fragile, gaussian, [0.0] * 4)
    np.testing.assert_allclose(search.point, TRUTH, atol=0.02)


def test_a_sidestep_leaves_a_plateau():
    def level_below(u):
        return decades(np.c_[u[:, :3], u[:, 3].clip(0)])

    search, _ = searched(level_below, gaussian, [0.0, 0.0, 0.0, -1.5])
    np.testing.assert_allclose(search.point, TRUTH, atol=0.02)


def test_a_noise_level_is_fitted_without_runs():
    data = np.tile(decades(TRUTH[None]), 10) + np.random.default_rng(0).normal(0, 0.01, 40)

    def unknown_noise(u, y):
        return stats.norm.logpdf(data, y, np.exp(3 * u[:, 4:])).sum(axis=1)

    search, _ = searched(lambda u: np.tile(decades(u), 10), unknown_noise, [0.0] * 5)
    np.testing.assert_allclose(search.point, [*TRUTH, np.log(0.01) / 3], atol=0.1)


def test_members_dispute_only_the_edge_of_an_enclosure():
    runs = np.random.default_rng(0).standard_normal((60, 3)) * [0.1, 0.01, 1]
    enclosure = Enclosure.around(runs, np.array([True, True, False]))
    line = np.outer(np.linspace(0, 0.1, 200), [0, 1, 0]) + np.array([0, 0, 50])
    excluded = enclosure.excludes(line, 13).mean(axis=0)
    assert (excluded[0], excluded[-1]) == (0, 1)
    assert ((excluded > 0) & (excluded < 1)).any()


def test_a_ridge_as_long_as_the_prior_is_wide_is_not_enclosed():
    along = np.random.default_rng(0).standard_normal((60, 1))
    ridge = along * [1, -0.5, 0.7] + np.random.default_rng(1).normal(0, 0.001, (60, 3))
    assert Enclosure.around(ridge, np.ones(3, bool)) is None
    assert Enclosure.around(ridge / 100, np.ones(3, bool)) is not None


TIMES = np.linspace(0.1, 5, 30)
READINGS = 40 * (1 - np.exp(-TIMES * 40 / 60)) + np.random.default_rng(1).normal(0, 0.2, 30)


def relaxing(spring, dashpot):
    return spring * (1 - np.exp(-TIMES * spring / dashpot))


def ignorant(simulator):
    """Priors that stand for ignorance: the posterior lies nearly six sds out in both."""
    spring, dashpot = (pyro.sample(name, dist.Uniform(0.0, 1e10)) for name in ("spring", "dashpot"))
    pyro.deterministic("g", 40.1 - spring)
    predicted = simulator(spring, dashpot)
    pyro.sample("y", dist.Normal(predicted, 0.2).to_event(1), obs=torch.tensor(READINGS))


def on_a_grid():
    values = np.array(np.meshgrid(np.linspace(39, 41, 400), np.linspace(56, 64, 400)))
    logs = stats.norm.logpdf(READINGS, relaxing(*values[..., None]), 0.2).sum(axis=-1)
    weights = special.softmax(logs)
    mean = (weights * values).sum(axis=(1, 2))
    sd = np.sqrt((weights * values**2).sum(axis=(1, 2)) - mean**2)
    return Reference(special.logsumexp(logs) + np.log(16 / 399**2 / 1e20), mean, sd)


@pytest.mark.slow
def test_a_posterior_far_in_the_tail_is_found_and_a_store_resumes_it(tmp_path):
    simulator, store = bupdate.simulator(relaxing), tmp_path / "runs.db"
    with pytest.warns(bupdate.ConvergenceWarning):
        solve(ignorant, simulator, store=store, max_calls=40)
    assert_right(solve(ignorant, simulator, store=store, max_calls=400), on_a_grid())


@pytest.mark.slow
def test_it_is_found_asynchronously(monkeypatch):
    options = {"executor": Paced(monkeypatch), "asynchronous": True, "max_calls": 500}
    assert_right(solve(ignorant, bupdate.simulator(relaxing), **options), on_a_grid())


@pytest.mark.slow
def test_a_failure_probability_is_given_on_it():
    found = bupdate.failure_probability(
        ignorant, bupdate.simulator(relaxing), seed=0, progress=False
    )
    true = on_a_grid()
    assert found.value == pytest.approx(stats.norm.sf(40.1, true.mean[0], true.sd[0]), rel=0.1)
