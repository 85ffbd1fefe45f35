"""Labels and units are never matched by position in silence, and a model means what Pyro's does."""

import numpy as np
import pandas as pd
import pint
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from scipy import special, stats

import bupdate
from tests.helpers import RISE, TIMES, assert_risen, inspected, rise, rising, solve

UNITS = pint.UnitRegistry()
DATA = pd.Series({"mid": 1.0, "top": 2.0})
pytestmark = pytest.mark.filterwarnings("ignore:The unit of the quantity is stripped")


def pair(function, data, use=lambda y: y):
    solver = bupdate.simulator(function)

    def model():
        k = pyro.sample("k", dist.Normal(0.0, 10.0))
        pyro.sample("y", dist.Normal(use(solver(k)), 0.1), obs=data)

    return model


@pytest.mark.parametrize(
    ("function", "data", "message"),
    [
        (lambda k: pd.Series({"top": 2 * k, "mid": k}), DATA, "'top', 'mid'.*'mid', 'top'"),
        (
            lambda k: pd.Series({"top": 2 * k, "mid": k}).to_xarray(),
            DATA.to_xarray(),
            "'top', 'mid'",
        ),
        (lambda k: pd.Series({"Top": 2 * k, "Mid": k}), DATA, "'Top', 'Mid'"),
        (lambda k: pd.Series({12: 2 * k, 7: k}), DATA.set_axis(["7", "12"]), "12, 7"),
        (lambda k: pd.Series({"top": 2 * k, "roof": k}), DATA, "'top', 'roof'"),
        (lambda k: pd.DataFrame({7: [k], 3: [k]}), pd.DataFrame({3: [1.0], 7: [1.0]}), r"\[7, 3\]"),
        (
            lambda k: xr.DataArray(k * np.eye(2), dims=("x", "t")),
            xr.DataArray(np.eye(2), dims=("t", "x")),
            "'x', 't'",
        ),
        (
            lambda k: pd.Series({"mid": k, "top": -2 * k}).sort_values(),
            [1.0, -2.0],
            "order .* changes",
        ),
        (lambda k: [k, 2 * k] * UNITS.m, [1000, 2000] * UNITS.mm, "in meter.* in millimeter"),
        (
            lambda k: UNITS.Quantity([k, k], "K"),
            UNITS.Quantity([1.0, 1.0], "degC"),
            "kelvin.*Celsius",
        ),
        (lambda k: [k, k] * (UNITS.m if k > 0 else UNITS.mm), [1.0, 1.0], "units .* change"),
    ],
)
def test_labels_or_units_that_disagree_are_refused(function, data, message):
    with pytest.raises(bupdate.ModelError, match=message):
        solve(pair(function, data))


@pytest.mark.filterwarnings("error:.*matched by position")
@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda k: pd.Series({"mid": k, "top": 2 * k}), DATA),
        (lambda k: [k, 2 * k] * UNITS.m, [1, 2] * UNITS.m),
    ],
)
def test_those_that_agree_pass(function, data):
    assert float(solve(pair(function, data)).posterior["k"].mean()) == pytest.approx(1, abs=0.01)


def test_a_model_that_may_have_reordered_them_is_only_warned():
    model = pair(lambda k: pd.Series({"top": 2 * k, "mid": k}), DATA, lambda y: y.flip(0))
    with pytest.warns(UserWarning, match="matched by position"):
        assert float(solve(model).posterior["k"].mean()) == pytest.approx(1, abs=0.01)


GAPPED = torch.where(torch.arange(8) == 2, torch.nan, RISE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noise",
    [
        lambda mean: dist.NanMaskedNormal(mean, 0.03).to_event(1),
        lambda mean: dist.NanMaskedMultivariateNormal(mean, 0.03**2 * torch.eye(8)),
    ],
)
def test_distributions_that_skip_missing_readings(noise):
    idata = solve(rising(bupdate.simulator(rise), noise, GAPPED))
    assert_risen(idata, sd=0.079, log_evidence=12.654)
    assert bupdate.misfit(idata).loc["y", "readings"] == 7


def test_correlated_readings_with_a_gap_have_their_marginal_density():
    covariance, kept = 0.01 * np.exp(-np.abs(TIMES - TIMES[:, None])), np.arange(8) != 2
    model = rising(
        bupdate.simulator(rise), lambda m: dist.NanMaskedMultivariateNormal(m, covariance), GAPPED
    )
    problem, u = inspected(model), np.array([[0.2, -0.4]])
    mean = rise(*np.exp(u[0] / 2))
    exact = stats.multivariate_normal(mean[kept], covariance[kept][:, kept]).logpdf(RISE[kept])
    assert problem.log_likelihood(u, mean[None]) == pytest.approx(exact)
    assert not problem.unbatchable


@pytest.mark.parametrize("value", [torch.complex, lambda a, b: torch.fft.fft(torch.stack([a, b]))])
def test_a_complex_site_is_refused_by_name(value):
    def predict(a, b):
        pyro.deterministic("h", value(a, b))
        return bupdate.simulator(rise)(a, b)

    with pytest.raises(bupdate.ModelError, match="'h' is complex"):
        inspected(rising(predict))


@pytest.mark.parametrize("shifted", ["points", "grid"])
def test_numpys_interpolation_is_batched(shifted):
    def mean(lag, y):
        return (
            np.interp(TIMES + lag, TIMES, y)
            if shifted == "points"
            else np.interp(TIMES, TIMES + lag, y)
        )

    solver = bupdate.simulator(rise)
    problem = inspected(
        rising(lambda a, b: mean(pyro.sample("lag", dist.Normal(0.0, 1.0)), solver(a, b)))
    )
    u, y = np.c_[np.zeros((3, 2)), [-0.7, 0.0, 1.3]], rise(1.1, 0.9)
    exact = [stats.norm(mean(lag, y), 0.03).logpdf(RISE).sum() for lag in u[:, 2]]
    np.testing.assert_allclose(problem.log_likelihood(u, np.tile(y, (3, 1))), exact)
    assert not problem.unbatchable


def test_a_step_that_torch_lacks_gets_advice_that_mends_it():
    solver = bupdate.simulator(rise)
    problem = inspected(rising(lambda a, b: special.j0(solver(a, b))))
    assert "special.j0" in problem.unbatchable and "inside the simulator" in problem.unbatchable


@pytest.mark.parametrize("start", [[0.5], [0.5, 2.0], []])
def test_a_list_is_extended_as_under_plain_pyro(start):
    solver = bupdate.simulator(lambda masses: masses[-1])

    def model():
        masses = list(start)
        masses += pyro.sample("k", dist.Normal(torch.ones(1), 0.3).to_event(1))
        pyro.sample("y", dist.Normal(solver(masses), 0.01), obs=torch.tensor(1.0))

    found = bupdate.BUSProblem.from_model(model).log_likelihood(np.array([[0.0], [0.1]]))
    np.testing.assert_allclose(found, stats.norm(1, 0.01).logpdf([1, 1.03]))
