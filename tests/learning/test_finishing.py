"""The proposal and the weights of the finish on real runs, on made-up likelihoods."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from bupdate.core.points import Points
from bupdate.core.tensors import differentiable
from bupdate.learning.finishing.ladder import Ladder
from bupdate.learning.finishing.weighing import Weighed
from bupdate.learning.stopping import outdoing, unchecked
from bupdate.sampling.weights import log_mean
from tests.helpers import inspected, linear


def peak(u, at=1.0, sd=0.05):
    return -((u - at) ** 2).sum(-1) / (2 * sd**2)


def weighed(real, guessed, size=4000):
    """Runs from the prior."""
    u = np.random.default_rng(0).standard_normal((size, 1))
    return Weighed(replace(Points.of(u, real(u)), physical=u), guessed(u), np.zeros(size))


def test_the_ladders_density_is_that_of_its_draws():
    """Its surrogate is off by a standard deviation, and the weights still give the evidence."""
    runs = SimpleNamespace(table=SimpleNamespace(points=Points.of(np.zeros((1, 2)), np.zeros(1))))
    task = SimpleNamespace(problem=inspected(linear()), rng=np.random.default_rng(0), runs=runs)
    rivals = differentiable(lambda u: torch.stack([peak(u, 1.05), peak(u, 1.06)]))
    u, log_ratio = Ladder.climb(task, rivals, rough=False).sample(1500, task.rng)
    exact = 2 * (stats.norm(0, np.hypot(1, 0.05)).logpdf(1) + np.log(0.05 * np.sqrt(2 * np.pi)))
    assert log_mean(peak(u) - log_ratio) == pytest.approx(exact, abs=0.2)  # noise is about 0.06


def test_weights_show_how_far_a_surrogate_has_shifted_the_posterior():
    found = weighed(lambda u: peak(u, 0, 0.3), lambda u: peak(u, 0.06, 0.3) + 1)
    sd = 0.3 / np.hypot(1, 0.3)
    assert found.surrogate_error.mean == pytest.approx(0.06 / 1.09 / sd, rel=0.15)
    assert found.correction == pytest.approx(-1, abs=0.03)


def test_a_mode_that_the_surrogate_lacks_is_a_large_error():
    def both(u):
        return np.logaddexp(peak(u, 1, 0.2), peak(u, -1, 0.2))

    found = weighed(both, lambda u: peak(u, 1, 0.2))
    assert found.overlooked(1) == pytest.approx(0.5, abs=0.05)
    assert found.surrogate_error.combined > 1


def test_a_few_runs_that_carry_all_the_weight_say_nothing():
    found = weighed(lambda u: peak(u, 0, 0.01), lambda u: peak(u, 0, 0.01), size=200)
    assert min(found.surrogate_error.combined, found.own_error([100, 100]).combined) > 1


def test_far_draws_that_decide_an_sd_are_to_be_run():
    rng = np.random.default_rng(0)
    bulk, runs = 0.01 * rng.standard_normal((4000, 2)), 0.01 * rng.standard_normal((30, 2))
    phantom = np.r_[bulk, [[1.0, 0.0]]]

    def suspects(draws, runs):
        return unchecked(*(Points.of(u, np.zeros(len(u))) for u in (draws, runs)), lambda u: u)

    assert not len(suspects(bulk, runs))
    assert suspects(phantom, runs).tolist() == [[1, 0]]
    assert not len(suspects(phantom, np.r_[runs, [[0.99, 0.0]]]))


def test_a_run_outdoes_the_draws_only_if_the_prior_allows_it():
    draws = Points.of(np.zeros((5, 1)), np.zeros(5))
    assert len(outdoing(draws, Points.of(np.array([[1.0]]), np.array([30.0]))))
    assert not len(outdoing(draws, Points.of(np.array([[7.0]]), np.array([30.0]))))
