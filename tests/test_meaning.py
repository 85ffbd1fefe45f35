"""What an answer means: whether it fits, what was learnt, and what it predicts."""

import re

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate.model.execution.residuals import normal_scores
from bupdate.models import tower18
from tests.helpers import linear, solve, solved

identity = bupdate.simulator(name="identity", vectorized=True)(lambda x: x)
TMCMC = bupdate.TMCMC(particles=150)


def said(idata, pattern):
    return any(re.search(pattern, message) for message in bupdate.report(idata).messages)


def readings(data, prior=lambda: dist.Normal(0.0, 1.0), noise=0.01, solver=identity):
    def model():
        mean = solver(pyro.sample("k", prior()))
        pyro.sample("y", dist.Normal(mean, noise), obs=torch.tensor(data, dtype=torch.float64))

    return model


@pytest.mark.parametrize(
    ("method", "solver"),
    [("emulator", identity), ("pboq", identity), ("pboq", lambda k: k), (TMCMC, lambda k: k)],
)
def test_a_gross_misfit_is_named_with_its_site_and_size(method, solver):
    idata = solve(readings([50.0, -50.0], solver=solver), method=method)
    assert (bupdate.report(idata).converged, bupdate.report(idata).fits) == (True, False)
    assert said(idata, r"misses site 'y' by 5,00\d\.\d noise")
    assert "DOES NOT FIT" in str(bupdate.report(idata))
    assert bupdate.misfit(idata).loc["y", "rms"] == pytest.approx(5000, abs=5)


def test_a_right_model_fits_and_a_factor_cannot_be_judged():
    assert bupdate.report(solve(linear(identity))).fits is True
    factor = solve(lambda: pyro.factor("f", -(identity(pyro.sample("k", dist.Normal(0, 1))) ** 2)))
    assert bupdate.report(factor).fits is None
    assert bupdate.misfit(factor).empty
    with pytest.warns(bupdate.ConvergenceWarning):
        assert bupdate.report(solve(linear(identity), max_calls=4)).fits is None


@pytest.mark.slow
def test_a_truth_far_out_in_the_prior_or_beyond_its_bound():
    far = solve(readings([4.5], noise=0.1))
    assert bupdate.report(far).fits is False
    assert said(far, r"far out in the prior: k by \+4\.5")
    pressed = solve(readings([1.05], lambda: dist.Uniform(0.0, 1.0), noise=0.05))
    assert bupdate.report(pressed).fits is True
    assert said(pressed, "pressed against a bound of the prior: k against 1")


@pytest.mark.slow
def test_one_bad_reading_and_a_wave_in_the_residuals():
    noise = np.random.default_rng(0).normal(0, 0.01, 200)
    spiked = solve(readings(noise + 0.06 * (np.arange(200) == 17)))
    assert said(spiked, r"y\[17\] by \d")
    assert bupdate.misfit(spiked).loc["y", "worst_readings"].startswith("[17]")
    waved = solve(readings(0.6 * noise + 0.01 * np.sin(np.arange(200) / 8)))
    assert bupdate.report(waved).fits is False
    assert said(waved, "correlated along the record.*too narrow")


@pytest.mark.slow
def test_the_third_mode_of_the_tower_does_not_fit_beside_the_first_two():
    table = bupdate.misfit(solve(tower18.model, 3, draws=200))
    assert table["readings"].tolist() == [3, 15]
    assert table.loc["frequency", "worst_readings"].startswith("[2]")


@pytest.mark.parametrize(
    "family",
    [
        dist.StudentT(2.0, 1.0, 2.0),
        dist.LogNormal(0.0, 1.0),
        dist.Gamma(2.0, 3.0),
        dist.Weibull(1.0, 2.0),
        dist.Poisson(30.0),
        dist.Binomial(100, 0.3),
        dist.NegativeBinomial(20, 0.7),
        dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.9], [0.9, 1.0]])),
    ],
    ids=lambda family: type(family).__name__,
)
def test_residuals_of_any_family_are_standard_normal(family):
    torch.manual_seed(0)
    scores = normal_scores(family, None, family.sample([4000]).double()).numpy()
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.05)  # three errors


def resonant():
    def response(a, b):
        return np.array([a + b, 1 / np.hypot(1 - (b / 1.1) ** 2, 0.1 * b), 2 * a])

    solver = bupdate.simulator(response)

    def model():
        y = solver(*(pyro.sample(name, dist.Normal(1.0, 0.3)) for name in "ab"))
        pyro.deterministic("peak", y[1])
        pyro.deterministic("smooth", y[2])
        pyro.sample("sum", dist.Normal(y[0], 0.05), obs=2.0)

    return model


@pytest.fixture(scope="module")
def plain():
    return solve(resonant())


@pytest.mark.slow
def test_a_poor_prediction_is_named_and_can_be_learnt(plain):
    assert said(plain, r"spread of 'peak'.*predict=\['peak'\]")
    assert not said(plain, "smooth")
    learnt = solve(resonant(), predict=["peak"])
    assert float(learnt.posterior["peak"].quantile(0.95)) == pytest.approx(8.85, rel=0.02)
    assert not said(learnt, "spread of")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predict": ["a"]}, "deterministic sites are"),
        ({"predict": "peak", "method": "pboq"}, "predict nothing"),
    ],
)
def test_what_cannot_be_predicted_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(resonant(), **options)


def test_a_fixed_sum_and_a_free_difference(plain):
    table = bupdate.identifiability(idata := plain)
    kept = 0.05 / np.hypot(0.05, 0.3 * np.sqrt(2))
    fixed, free = table.attrs["combinations"]
    assert (fixed["kept"], free["kept"]) == pytest.approx((kept, 1), rel=0.08)
    np.testing.assert_allclose(table.filter(like="fixed 1").iloc[:, 0], np.sqrt(0.5), atol=0.05)
    np.testing.assert_allclose(table["narrowing"], 1 - np.sqrt((1 + kept**2) / 2), atol=0.05)
    assert not said(idata, "modes")


def test_two_modes_are_told_apart_with_their_weights():
    table = bupdate.identifiability(idata := solved("shear"))
    assert table.attrs["mode_weights"] == pytest.approx([0.532, 0.468], abs=0.03)
    assert table.filter(like="mode 1").iloc[0, 0] < 1 < table.filter(like="mode 2").iloc[0, 0]
    assert said(idata, "2 separate modes")
