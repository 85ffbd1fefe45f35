"""Runs off the bulk of the posterior, in the directions that matter."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import bupdate
from bupdate.learning.subspace.outskirts import within_reach
from bupdate.learning.subspace.refitting import _missed
from bupdate.surrogate.ridge import Ridge, Runs, Tuning, fit_ridge


def test_a_wild_step_is_cut_short_and_a_mild_one_is_not():
    runs = np.array([[-1.0, 0.0], [1.0, 2.0]])
    steps = np.array([[100.0, -50.0, 9.0], [2.0, -1.0, 9.0]])
    np.testing.assert_array_equal(within_reach(steps, runs), [[4, -3, 9], [2, -1, 9]])


@pytest.mark.parametrize(("foreseen", "counted"), [(10.0, 0.2), (1.0, 20.0)])
def test_a_miss_far_out_counts_in_full_only_if_the_run_was_expected_to_fit(foreseen, counted):
    flat = Ridge(np.zeros(1), np.zeros((1, 1)), np.empty((0, 1)))
    y, remoteness = np.array([[1.0], [1], [1], [20]]), np.array([1.0, 1, 1, 10])
    latest = Runs(np.zeros((4, 1)), y, y[..., None], remoteness)
    values, slopes = _missed(flat, latest, np.array([1, 1, 1, foreseen]), True)
    assert values[-1, 0] / values[0, 0] == pytest.approx(counted)
    np.testing.assert_allclose(slopes[..., 0], values)


def test_jacobians_that_never_change_are_fitted():
    a = np.random.default_rng(0).standard_normal((8, 3))
    runs = Runs(a, 2 * a, np.tile(2 * np.eye(3), (8, 1, 1)), np.ones(8))
    ridge = fit_ridge(runs, 4, np.ones(3), Tuning(), exact=True, separate=False).ridge
    np.testing.assert_allclose(ridge(np.ones((1, 3)))[0], 2, atol=1e-3)  # in units of the noise


def identity_model(bend=0.0, measured=0.5, edge=-np.inf):
    @bupdate.simulator(derivatives=True)
    def gauges(x):
        return x + bend * np.logaddexp(0, x - 6), {"x": np.diag(1 + bend * special.expit(x - 6))}

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([8]))
        if np.isfinite(edge):
            pyro.factor("edge", torch.where(x[0] > edge, 0.0, -torch.inf))
        pyro.sample("y", dist.Normal(gauges(x), 0.2), obs=torch.tensor([measured] + [0.0] * 7))

    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [{"bend": 0.5, "measured": 8.5}, {"measured": 1.4, "edge": 1.0}],
    ids=["far out, past a bend", "an edge that rules out the centre"],
)
def test_the_answer_is_that_of_quadrature(case):
    idata = bupdate.update(identity_model(**case), seed=0, progress=False)
    x = np.linspace(max(case.get("edge", -12), -12), 12, 20_001)
    predicted = x + case.get("bend", 0) * np.logaddexp(0, x - 6)
    density = stats.norm.pdf(x) * stats.norm.pdf(case.get("measured", 0.5), predicted, 0.2)
    log_evidence = np.log(np.trapezoid(density, x)) + 7 * stats.norm.logpdf(0, 0, np.hypot(1, 0.2))
    mean = np.average(x, weights=density)
    sd, draws = np.sqrt(np.average((x - mean) ** 2, weights=density)), idata.posterior["x"][..., 0]
    assert bupdate.evidence(idata).log == pytest.approx(log_evidence, abs=0.25)
    assert float(draws.mean()) == pytest.approx(mean, abs=0.2 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.15)
