"""Many inputs, many calls of one simulator, and long outputs."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.long_outputs import decay
from benchmarks.trust.judging import trial
from bupdate.models import Reference, tower18
from tests.helpers import FRESH_START, assert_right, inspected, solve


@pytest.mark.slow
def test_the_tower_takes_few_runs_and_rounds_and_says_what_is_unsure():
    idata = solve(tower18.model)
    assert_right(idata, tower18.REFERENCE)
    report = bupdate.report(idata)
    assert report.calls <= 100 and report.rounds <= 15
    assert "may shift a mean" in str(report) and "another mode" in report.messages[0]


@pytest.mark.slow
def test_the_towers_failure_probability():
    result = bupdate.failure_probability(tower18.softness, False, seed=0, progress=False)
    assert result.value == pytest.approx(tower18.SOFT_PROBABILITIES["before"], rel=0.1)
    assert result.converged and result.calls <= 100


def test_many_inputs_on_a_short_budget_are_not_converged():
    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        assert bupdate.report(solve(tower18.model, max_calls=24, draws=100, chains=2)).calls == 24


@pytest.mark.slow
def test_a_thin_girder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert trial("girder", 1, 0, "auto")["solved"]


def test_over_a_hundred_inputs_are_refused_in_one_message():
    runs = []
    total = bupdate.simulator(name="total")(lambda x: runs.append(1) or x.sum())

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(101), 1.0).to_event(1))
        x = torch.tensor(x.numpy())
        pyro.sample("y", dist.Normal(total(x), 1.0), obs=torch.tensor(0.0))

    with pytest.raises(
        bupdate.BupdateError, match=r"101 inputs, and the limit is 100 .*plain torch"
    ):
        solve(model)
    assert len(runs) == 1


def specimens(calls):
    """Each call is the index of a strength, and the simulator's other arguments."""
    response = bupdate.simulator(lambda x, load=1.0, kind=None: load * np.exp(0.3 * x))

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(1 + max(i for i, *_ in calls)), 1).to_event(1))
        predicted = torch.stack([response(x[i], *others) for i, *others in calls])
        pyro.sample("y", dist.Normal(predicted, 0.1).to_event(1), obs=torch.ones(len(calls)))

    return model


@pytest.mark.slow
def test_specimens_with_their_own_loads_share_an_emulator():
    loads = np.linspace(0.7, 1.4, 4).tolist()
    each = [
        on_grid(
            lambda x, load=load: stats.norm.logpdf(1, load * np.exp(0.3 * x), 0.1), stats.norm()
        )
        for load in loads
    ]
    means, sds = zip(*((one.mean[0], one.sd[0]) for one in each))
    idata = solve(specimens(list(enumerate(loads))))
    assert_right(idata, Reference(sum(one.log_evidence for one in each), means, sds))
    assert bupdate.report(idata).calls < 4 * FRESH_START  # the least, if each call had its own


@pytest.mark.parametrize(
    ("calls", "groups"),
    [
        ([(0,), (1,), (2,)], [[0, 1, 2]]),
        ([(0, 1.0), (0, 2.0), (0, 3.0)], [[0], [1], [2]]),
        ([(0, 1.0, "steel"), (1, 1.0, "wood"), (2, 1.0, "steel")], [[0, 2], [1]]),
        ([(0, 1.0, 1), (1, 1.0, 2), (2, 1.0, 3)], [[0], [1], [2]]),
        ([(0, 1.0, object()), (1, 1.0, object())], [[0], [1]]),
    ],
)
def test_only_calls_of_one_function_share(calls, groups):
    assert inspected(specimens(calls)).groups == groups


@pytest.mark.slow
def test_a_hundred_thousand_outputs():
    model, times, data = decay(100_000, deterministic=True)
    idata = solve(model)
    a, rate, sd = (idata.posterior[name].values.ravel() for name in ("a", "rate", "sd"))
    curve, slope = np.exp(-rate.mean() * times), -a.mean() * times * np.exp(-rate.mean() * times)
    jacobian, left = np.column_stack([curve, slope]), data - a.mean() * curve
    # So many readings leave a Gaussian posterior about the least squares fit.
    sds = left.std() * np.sqrt(np.linalg.inv(jacobian.T @ jacobian).diagonal())
    assert (np.abs(np.linalg.lstsq(jacobian, left)[0]) < 0.2 * sds).all()
    np.testing.assert_allclose([a.std(), rate.std()], sds, rtol=0.1)
    assert sd.mean() == pytest.approx(left.std(), abs=0.2 * sd.std())
    np.testing.assert_allclose(idata.posterior["last"].values.ravel(), a * np.exp(-3 * rate), 0.01)
    assert "left out" in str(bupdate.report(idata))


def long_record(site, size=2000):
    record = bupdate.simulator(lambda a: a + np.linspace(1, 2, size))

    def model():
        mean, sd = (
            record(pyro.sample("a", dist.Normal(0.0, 0.1))),
            pyro.sample("sd", dist.Gamma(9, 90)),
        )
        pyro.sample("y", site(mean, sd).to_event(1), obs=torch.linspace(1, 2, size))

    return model


@pytest.mark.parametrize(
    ("site", "compressed"),
    [
        (lambda mean, sd: dist.Normal(mean, sd * torch.linspace(1, 3, 2000)), True),
        (lambda mean, sd: dist.Normal(mean, sd).mask(torch.arange(2000) % 3 > 0), True),
        (lambda mean, sd: dist.Laplace(mean, sd), False),
        (lambda mean, sd: dist.Normal(mean, sd * mean), False),
        (lambda mean, sd: dist.Normal(mean, sd + torch.linspace(1, 3, 2000)), False),
        (lambda mean, sd: dist.Normal(mean.clamp(max=99), sd), False),
        (
            lambda mean, sd: pyro.factor("f", -1e3 * (mean.max() > 99)) or dist.Normal(mean, sd),
            False,
        ),
    ],
)
def test_only_a_plain_normal_site_is_compressed(site, compressed):
    assert bool(inspected(long_record(site)).long_output) == compressed


def test_other_long_outputs_are_refused():
    with pytest.raises(bupdate.ModelError, match="60,000 numbers, and the limit is 50,000"):
        solve(long_record(dist.Laplace, 60_000), method="emulator")
