"""The proposal and the weights of real runs, on made-up likelihoods."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats

from bupdate.core.points import Points
from bupdate.core.tensors import differentiable
from bupdate.learning.starting import Start
from bupdate.learning.stopping import outdoing
from bupdate.learning.weighting.ladder import Ladder
from bupdate.learning.weighting.weighing import WeightedRuns, overlooked
from bupdate.sampling.mixture import Mixture
from bupdate.sampling.weights import log_mean
from tests.helpers import inspected, linear


def peak(u, at=1.0, sd=0.05):
    return -((u - at) ** 2).sum(-1) / (2 * sd**2)


def weighed(real, size=4000):
    """Runs from the prior."""
    u = np.random.default_rng(0).standard_normal((size, 1))
    return WeightedRuns(replace(Points.of(u, real(u)), physical=u), real(u), np.arange(size) % 4)


@pytest.mark.parametrize(
    "reference", [None, Mixture(np.ones(1), np.ones((1, 2)), 0.3 * np.eye(2)[None])]
)
def test_the_ladders_density_is_that_of_its_draws(reference):
    """Its surrogate is off by a standard deviation, and the weights still give the evidence."""
    task = SimpleNamespace(problem=inspected(linear()), rng=np.random.default_rng(0))
    rivals = differentiable(lambda u: torch.stack([peak(u, 1.05), peak(u, 1.06)]))
    u, log_ratio = Ladder.climb(task, rivals, 1.0, Start((), reference)).sample(1500, task.rng)
    exact = 2 * (stats.norm(0, np.hypot(1, 0.05)).logpdf(1) + np.log(0.05 * np.sqrt(2 * np.pi)))
    assert log_mean(peak(u) - log_ratio) == pytest.approx(exact, abs=0.2)  # noise is about 0.06


def test_weighted_runs_give_the_evidence_within_their_error():
    runs = weighed(lambda u: peak(u, 0, 0.3))
    assert runs.error.log_evidence < 0.03
    assert runs.log == pytest.approx(
        np.log(0.3 / np.hypot(1, 0.3)), abs=3 * runs.error.log_evidence
    )


def test_a_round_with_a_wrong_density_shows_in_the_error():
    runs = weighed(lambda u: peak(u, 0, 0.3))
    spoilt = replace(runs, log_weights=runs.log_weights + (runs.rounds == 0))
    assert spoilt.error.log_evidence > 0.2


def test_a_mode_that_the_surrogate_lacks_is_overlooked():
    u = np.random.default_rng(0).standard_normal((4000, 1))
    one, both = peak(u, 1, 0.05), np.logaddexp(peak(u, 1, 0.05), peak(u, -1, 0.05))
    assert overlooked(both, one, np.zeros(4000)) == pytest.approx(0.5, abs=0.07)
    assert overlooked(both, both + 3, np.zeros(4000)) == pytest.approx(0, abs=1e-9)


def test_a_few_runs_that_carry_all_the_weight_say_nothing():
    assert weighed(lambda u: peak(u, 0, 0.01), size=200).error.combined > 1


def test_a_run_outdoes_the_draws_only_if_the_prior_allows_it():
    draws = Points.of(np.zeros((5, 1)), np.zeros(5))
    assert len(outdoing(draws, Points.of(np.array([[1.0]]), np.array([30.0]))))
    assert not len(outdoing(draws, Points.of(np.array([[7.0]]), np.array([30.0]))))
