import functools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from benchmarks import tails
from benchmarks.trust.judging import trial
from tests.helpers import solve

truth = functools.cache(lambda name: tails.truth(name, 2_000_000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "log_evidence", "column", "sd"),
    [("funnel", -4.862, 1, 0.177), ("ridge", -1.153, 2, 0.457)],
)
def test_the_true_answers(name, log_evidence, column, sd):
    assert truth(name)[0] == pytest.approx(log_evidence, abs=0.01)
    assert truth(name)[1][column] == pytest.approx(sd, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "tolerance"), [("emulator", 0.05), ("tmcmc", 0.1)])
@pytest.mark.parametrize("name", tails.PROBLEMS)
def test_widths_and_quantiles(name, method, tolerance):
    idata = solve(tails.PROBLEMS[name][0], method=method)
    found = tails.errors(idata, *truth(name))
    assert max(found["sd_error"], found["quantile_error"]) < tolerance
    assert abs(found["log_error"]) < 3 * bupdate.evidence(idata).log_se + 0.005  # the truth's own


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lognormal_hierarchy", "bent_ridge"])
def test_a_random_problem(family, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert trial(family, 1, 3, "auto")["solved"]
    assert len(list(tmp_path.rglob("*.json"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_small_mode_far_out_in_the_prior_is_kept(seed):
    """It holds 1% of the posterior, and two thirds of its variance."""
    solver = bupdate.simulator(lambda a: a)

    def model():
        a = solver(pyro.sample("a", dist.Normal(0.0, 1.0)))
        near, far = dist.Normal(0.0, 0.3).log_prob(a), dist.Normal(4.2, 0.05).log_prob(a)
        pyro.factor("y", torch.logaddexp(near, far + np.log(0.01) + 4.2**2 / 2))

    idata = solve(model, seed=seed)
    assert float((idata.posterior["a"] > 3).mean()) == pytest.approx(0.0106, abs=0.003)
