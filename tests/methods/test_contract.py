"""What every method owes its user."""

import random

import arviz as az
import numpy as np
import pyro
import pytest
import torch

import bupdate
from benchmarks.harness import draws_of
from tests.helpers import LINEAR, assert_right, linear, solve

METHODS = {
    "emulator": bupdate.Emulator(),
    "pboq": bupdate.PBOQ(),
    "tmcmc": bupdate.TMCMC(particles=200),
    "abus": bupdate.ABUS(samples=2000),
    "bus": bupdate.BUS(log_c=np.log(2 * np.pi * 0.09), samples=2000),
    "rejection": bupdate.Rejection(),
    "buak": bupdate.BUAK(),
    "gpvc": bupdate.GPVC(),
}

pytestmark = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def counted():
    runs = []
    return linear(bupdate.simulator(lambda x: runs.append(1) or x)), runs


def global_state():
    return (
        torch.get_default_dtype(),
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        np.random.get_state()[1].tolist(),  # noqa: NPY002
        random.getstate(),
        pyro.distributions.is_validation_enabled(),
        torch.distributions.Distribution._validate_args,
        list(pyro.get_param_store()),
    )


def test_right_counted_tidy_and_saved(method, tmp_path):
    model, runs = counted()
    before = global_state()
    idata = solve(model, method=method, draws=500, chains=3)
    assert global_state() == before
    assert_right(idata, LINEAR)
    assert idata.posterior["x"].shape == (3, 500, 2)
    assert bupdate.report(idata).calls == len(runs) == idata.runs.sizes["run"]
    idata.to_netcdf(tmp_path / "result.nc")
    reloaded = az.from_netcdf(tmp_path / "result.nc")
    assert bupdate.report(reloaded) == bupdate.report(idata)
    assert bupdate.evidence(reloaded) == bupdate.evidence(idata)
    np.testing.assert_array_equal(draws_of(reloaded), draws_of(idata))


@pytest.mark.slow
def test_the_seed_fixes_the_result_whatever_the_workers(method):
    model = linear(bupdate.simulator(lambda x: x, vectorized=True))
    serial, parallel, other = (
        solve(model, method=method, seed=seed, workers=workers, draws=200)
        for seed, workers in ((1, 1), (1, 2), (2, 1))
    )
    np.testing.assert_array_equal(draws_of(serial), draws_of(parallel))
    assert bupdate.evidence(serial) == bupdate.evidence(parallel) != bupdate.evidence(other)


@pytest.mark.parametrize("budget", [3, 7])
def test_the_budget_is_kept(method, budget):
    model, runs = counted()
    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        idata = solve(model, method=method, max_calls=budget, draws=100)
    report = bupdate.report(idata)
    assert report.calls == len(runs) <= budget
    assert not report.converged
    assert np.isfinite(draws_of(idata)).all()
