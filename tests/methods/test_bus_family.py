import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.problems import PROBLEMS
from benchmarks.rough import ROUGH
from bupdate.models import sum_of_variables, tail
from tests.helpers import LINEAR, assert_right, linear, solve

LOG_C = np.log(2 * np.pi * 0.09)  # of `linear`


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("abus", "gauss2"),
        ("abus", "shear"),
        ("buak", "tail"),
        ("buak", "gauss2"),
        ("buak", "shear"),
    ],
)
def test_right(method, name):
    assert_right(solve(PROBLEMS[name].model, method=method), PROBLEMS[name].reference)


@pytest.mark.slow
def test_abus_needs_no_more_runs_in_many_dimensions():
    results = [solve(sum_of_variables.model, dim, method="abus") for dim in (2, 300)]
    for idata in results:
        assert bupdate.evidence(idata).log == pytest.approx(-8.6309, abs=0.25)
        assert float(idata.posterior["h"].mean()) == pytest.approx(3.8462, abs=0.04)
    few, many = (bupdate.report(idata).calls for idata in results)
    assert many < 1.1 * few


@pytest.mark.parametrize("kind", [bupdate.BUS, bupdate.Rejection])
def test_a_likelihood_above_the_constant_is_reported(kind):
    with pytest.warns(bupdate.ConvergenceWarning, match=r"above 1/c.*log_c below -0\.5"):
        solve(linear(), method=kind(log_c=LOG_C + 2), draws=200)


@pytest.mark.parametrize("method", ["bus", "pboq", "buak", "gpvc", "tmcmc"])
def test_what_a_method_cannot_do_is_refused_at_once(method):
    runs = []

    def model():
        runs.append(1)
        pyro.factor(
            "f", pyro.sample("x", dist.Normal(torch.zeros(500), 1.0).to_event(1)).sum().item()
        )

    with pytest.raises(bupdate.BupdateError, match='method="abus"'):
        solve(model, method=method)
    assert len(runs) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        bupdate.BUAK(sampler="mc"),
        bupdate.BUAK(factors="sites"),
        bupdate.BUAK(log_c=[LOG_C / 2] * 2),
    ],
)
def test_buak_settings_on_an_unmarked_model(method):
    assert_right(solve(linear(), method=method), LINEAR)


@pytest.mark.slow
def test_buak_goes_on_until_it_has_met_the_peak_of_each_factor():
    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
        pyro.sample("y", dist.Normal(torch.stack(response(a, b)), 0.02).to_event(1), obs=data)

    def response(a, b):
        return (0.2 * a).exp() + 0.1 * b, (1 + (0.3 * b + 0.1 * a).exp()).sqrt()

    def log_likelihood(a, b):
        outputs = torch.stack(response(torch.tensor(a), torch.tensor(b)), dim=-1)
        return dist.Normal(outputs, 0.02).log_prob(data).sum(dim=-1).numpy()

    data = torch.stack(response(*torch.tensor([4.5, -2.0], dtype=torch.float64)))
    reference = on_grid(log_likelihood, stats.norm(), stats.norm())
    assert_right(solve(model, method="buak", seed=1), reference)


def test_buak_corrects_a_constant_that_is_too_large():
    idata = solve(tail.model, method=bupdate.BUAK(log_c=[3.0]))
    assert_right(idata, tail.REFERENCE)
    assert "above its 1/c" in str(bupdate.report(idata))
    with pytest.raises(ValueError, match="2 values, for 1 factors"):
        solve(tail.model, method=bupdate.BUAK(log_c=[0.0, 0.0]))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["abus", "rejection", "buak", "gpvc"])
def test_failed_runs_are_handled_as_everywhere(method):
    solver = bupdate.simulator(lambda x: x if x[0] > -1 else x * np.nan)
    with pytest.warns(UserWarning, match="runs failed"):
        assert_right(solve(linear(solver), method=method, draws=300), LINEAR)


@pytest.mark.slow
def test_buak_learns_a_boundary_through_the_posterior():
    case = ROUGH["diverging"](0)
    with pytest.warns(UserWarning, match="posterior is removed"):
        assert_right(solve(case.model, method="buak"), case.reference)
