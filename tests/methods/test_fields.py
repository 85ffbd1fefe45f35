"""Fields, and many inputs with derivatives. Most are linear in the field's logarithm, which
bupdate is not told, so their answers have a closed form."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.trust import fields, many
from bupdate.models import Reference
from bupdate.results.inference_data import summary_table
from tests.helpers import assert_right, inspected, said, solve

CELLS, NOISE = 240, 0.03
PLACES = np.linspace(0, 1, CELLS)
COVARIANCE = fields.matern(PLACES[:, None], 0.4, 0.15)
WINDOWS = stats.norm.pdf(PLACES, np.linspace(0.1, 0.9, 6)[:, None], 0.06) / CELLS
DATA = np.array([0.3, 0.1, -0.2, -0.4, 0.0, 0.2])


def exact(data=DATA, noise=NOISE):
    spread = WINDOWS @ COVARIANCE @ WINDOWS.T + noise**2 * np.eye(len(data))
    gain = COVARIANCE @ WINDOWS.T @ np.linalg.inv(spread)
    covariance = COVARIANCE - gain @ WINDOWS @ COVARIANCE
    log_evidence = stats.multivariate_normal(cov=spread).logpdf(data)
    return Reference(log_evidence, gain @ data, np.sqrt(covariance.diagonal())), covariance


def averaging(factor=1.0, fails=lambda k: False):
    @bupdate.simulator(derivatives=bool(factor))
    def averages(k):
        outputs = np.where(fails(k), np.nan, WINDOWS @ np.log(k))
        return (outputs, {"k": factor * WINDOWS / k}) if factor else outputs

    return averages


def model(simulator, data=DATA, covariance=COVARIANCE):
    field = pyro.sample("field", dist.MultivariateNormal(torch.zeros(CELLS), covariance))
    predicted = simulator(field.exp())
    pyro.deterministic("g", 0.55 - predicted[0] + 0.2 * predicted[3])
    if data is not None:
        pyro.sample("y", dist.Normal(predicted, NOISE).to_event(1), obs=data)


@functools.cache
def solved():
    return solve(model, averaging(), coords={"x": PLACES}, dims={"field": ["x"]})


def test_a_covariance_is_factorised_once_and_again_if_it_changes():
    covariance = torch.tensor(COVARIANCE)
    problem = inspected(model, averaging(), DATA, covariance)
    kept, u = problem.plan.model.factors._kept, np.ones((1, CELLS))
    problem.inputs(u)
    assert len(kept) == 1
    covariance *= 4
    problem.inputs(u)
    assert problem.plan.model.factors._kept[0][1][0, 0] == pytest.approx(0.8)


def test_a_rough_prior_without_derivatives_is_refused_after_one_run():
    runs = []
    total = bupdate.simulator(lambda k: runs.append(k) or k.sum())

    def rough():
        k = pyro.sample("k", dist.Normal(torch.zeros(600), 1).to_event(1))
        pyro.sample("y", dist.Normal(total(k), 1), obs=torch.tensor(0.0))

    with pytest.raises(ValueError, match="too rough"):
        solve(rough)
    assert len(runs) == 1


def test_too_many_parameters_are_refused_before_any_run():
    def huge():
        k = pyro.sample("k", dist.Normal(torch.zeros(10_001), 1).to_event(1))
        pyro.sample("y", dist.Normal(bupdate.simulator(pytest.fail)(k), 1), obs=torch.tensor(0.0))

    with pytest.raises(bupdate.ModelError, match="10,001 parameters"):
        solve(huge)


@pytest.mark.slow
def test_a_field_is_right_and_its_report_is_short(tmp_path):
    assert_right(idata := solved(), exact()[0])
    assert bupdate.report(idata).fits
    assert len(summary_table(idata)) < 10
    bupdate.write_report(idata, tmp_path / "page.html")
    assert (tmp_path / "page.html").read_text("utf-8").count("<tr>") < 10
    (ax,) = bupdate.plot_update(idata)
    assert ax.lines[0].get_xdata() == pytest.approx(PLACES)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0, 1.08])
def test_no_derivatives_or_inexact_ones_cost_only_runs(factor):
    assert_right(idata := solve(model, averaging(factor)), exact()[0])
    assert ("only guided" in said(idata)) == bool(factor)


@pytest.mark.slow
def test_a_store_resumes_a_field_and_serves_new_data(tmp_path):
    options = {"store": tmp_path / "runs.db", "workers": 2}
    solve(model, simulator := averaging(), **options)
    assert bupdate.report(solve(model, simulator, **options)).calls == 0
    assert_right(idata := solve(model, simulator, DATA + 0.05, **options), exact(DATA + 0.05)[0])
    assert "store" in said(idata)


@pytest.mark.slow
def test_runs_that_fail_off_the_posterior_do_no_harm():
    simulator = averaging(fails=lambda k: WINDOWS[3] @ np.log(k) > 0.1)
    with pytest.warns(UserWarning, match="failed"):
        assert_right(solve(model, simulator), exact()[0])


@pytest.mark.slow
@pytest.mark.parametrize("data", [None, DATA])
def test_a_fields_failure_probability(data):
    reference, covariance = exact(noise=1e6 if data is None else NOISE)
    weights = WINDOWS[0] - 0.2 * WINDOWS[3]
    true = stats.norm.sf(
        0.55 - weights @ reference.mean, 0, np.sqrt(weights @ covariance @ weights)
    )
    found = bupdate.failure_probability(model, averaging(), data, seed=0, progress=False)
    assert found.converged
    assert found.value == pytest.approx(true, rel=max(0.1, 3 * found.cov))


@pytest.mark.slow
@pytest.mark.parametrize("family", [many.eccentric, many.network_of_unknown_noise])
def test_derivatives_find_a_second_mode_and_an_unknown_noise(family):
    problem = family(np.random.default_rng(0))
    assert_right(solve(problem.sloped), problem.answer())


@pytest.mark.slow
def test_a_term_of_the_likelihood_that_acts_only_on_the_posterior_is_kept():
    def proof_loaded():
        field = pyro.sample("field", dist.MultivariateNormal(torch.zeros(CELLS), COVARIANCE))
        level = pyro.deterministic("level", simulator(field.exp())[0])
        pyro.sample("y", dist.Normal(level, 0.1), obs=torch.tensor(1.5))
        pyro.factor("survived", -(((level - 1.3).clamp(min=0) / 0.02) ** 2))

    simulator = averaging()
    assert float(solve(proof_loaded).posterior["level"].max()) < 1.4
