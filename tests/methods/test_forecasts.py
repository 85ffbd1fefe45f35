"""`predict`, and the sensitivities that come with it."""

import functools
import warnings
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from benchmarks import forward
from bupdate.cli import main
from tests.helpers import DATA, FRESH_START, LINEAR, assert_right, linear, said, solve
from tests.methods import test_fields

WEIGHTS = np.array([2.0, 1.0])


def foresee(model, *args, **options):
    return bupdate.predict(model, *args, seed=0, progress=False, **options)


@functools.cache
def posterior():
    return solve(linear(bupdate.simulator(name="first")(lambda x: x)))


def loaded(deck=lambda x, load: x @ WEIGHTS + load, name="x", size=2):
    simulator = bupdate.simulator(name="deck")(deck)

    def model(y=None):
        x = pyro.sample(name, dist.Normal(torch.zeros(size), 1).to_event(1))
        total = pyro.deterministic("total", simulator(x, pyro.sample("load", dist.Normal(0.0, 1))))
        pyro.sample("y", dist.Normal(total, 2.0), obs=y)

    return model


@pytest.mark.parametrize("y", [None, torch.tensor(50.0)])
def test_the_prior_is_carried_forward_and_no_data_are_scored(y):
    idata = foresee(loaded(), y)
    assert bupdate.report(idata).converged
    assert float(idata.predictions["total"].std()) == pytest.approx(6**0.5, rel=0.05)
    assert float(idata.predictions["y"].std()) == pytest.approx(10**0.5, rel=0.05)
    table = bupdate.sensitivity(idata)
    assert list(table.loc["y"].index) == ["x[0]", "x[1]", "load"]
    for site, variance in (("total", 6), ("y", 10)):
        true = np.array([[4], [1], [1]]) / variance * [1, 1]
        assert table.loc[site][["first", "total"]].to_numpy() == pytest.approx(true, abs=0.03)


def test_a_saved_posterior_drives_a_second_deck(tmp_path):
    posterior().to_netcdf(path := str(tmp_path / "posterior.nc"))
    idata = foresee(loaded(), posterior=path, sites=["total"])
    found = idata.predictions
    assert np.array_equal(found["x"], posterior().posterior["x"])
    assert found["total"].values == pytest.approx(
        found["x"].values @ WEIGHTS + found["load"].values, abs=0.05
    )
    assert "load" in said(idata)
    idata.to_netcdf(path := str(tmp_path / "forecast.nc"))
    table = bupdate.sensitivity(az.from_netcdf(path)).loc["total"]
    assert table["total"].isna().all()
    assert table.loc["load", "first"] == pytest.approx(1 / (1 + 5 * LINEAR.sd[0] ** 2), abs=0.04)


@pytest.mark.parametrize("name", ["result-format-1", "result-format-1-with-residuals"])
def test_files_of_earlier_releases_serve_as_the_posterior(name):
    earlier = az.from_netcdf(path := Path(__file__).parents[1] / "results" / f"{name}.nc")
    site, values = next(iter(earlier.posterior.data_vars.items()))

    def model():
        pyro.deterministic(
            "twice", 2 * pyro.sample(site, dist.Normal(torch.zeros(values.shape[2:]), 1))
        )

    idata = foresee(model, posterior=path, chains=values.shape[0], draws=values.shape[1])
    assert idata.predictions["twice"].values == pytest.approx(2 * values.values)


def test_another_unit_and_a_slip_in_a_name_are_warned_of(tmp_path):
    posterior().to_netcdf(path := str(tmp_path / "posterior.nc"))
    both = az.from_netcdf(path)
    both.posterior["e_left"] = both.posterior["x"][..., 0]
    both.posterior.attrs["latent_sites"] = '["x", "e_left"]'

    def model():
        x = pyro.sample("x", dist.Normal(1e9, 1e7).expand([2]))
        pyro.deterministic("total", x.sum() + pyro.sample("E_left", dist.Normal(0.0, 1.0)))

    with pytest.warns(UserWarning) as caught:
        idata = foresee(model, posterior=both)
    for words in ("'x' lies far outside", "has 'e_left', but not 'E_left'"):
        assert words in said(idata) and any(words in str(own.message) for own in caught)
    assert "far outside" not in said(foresee(loaded(), posterior=path))


def test_a_posterior_that_does_not_suit_is_refused_before_any_run():
    with pytest.raises(bupdate.ModelError, match=r"shape \(3,\) in the model, and \(2,\)"):
        foresee(loaded(pytest.fail, size=3), posterior=posterior())
    with pytest.raises(bupdate.ModelError, match="no site in common"):
        foresee(loaded(pytest.fail, name="k"), posterior=posterior())
    (unsure := posterior().copy()).posterior.attrs["converged"] = 0
    with pytest.raises(ValueError, match="not converged"):
        foresee(loaded(pytest.fail), posterior=unsure)


def test_a_new_specimen_comes_from_its_population():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event(1))
        pyro.deterministic("twice", 2 * pyro.sample("specimen", dist.Normal(x[0], 0.1)))

    twice = foresee(model, posterior=posterior()).predictions["twice"]
    assert float(twice.mean()) == pytest.approx(2 * LINEAR.mean[0], abs=0.1)
    assert float(twice.std()) == pytest.approx(2 * np.hypot(LINEAR.sd[0], 0.1), rel=0.1)


@pytest.mark.slow
def test_its_runs_serve_a_later_update(tmp_path):
    model = linear(bupdate.simulator(name="same")(lambda x: x))
    idata = foresee(model, store=tmp_path / "runs.db")
    assert idata.predictions["y"].shape[2:] == DATA.shape
    assert_right(idata := solve(model, store=tmp_path / "runs.db"), LINEAR)
    assert bupdate.report(idata).calls < FRESH_START


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed")
def test_a_small_budget_or_a_failing_solver_is_not_converged():
    with pytest.warns(bupdate.ConvergenceWarning, match="budget"):
        foresee(forward.model_of("ishigami"), max_calls=16)
    with pytest.warns(bupdate.ConvergenceWarning, match="solver fails"):
        idata = foresee(loaded(lambda x, load: load if load < 0.5 else np.nan), max_calls=40)
    assert float(idata.predictions["total"].isnull().mean()) == pytest.approx(0.31, abs=0.12)


@pytest.mark.slow
def test_the_command_writes_a_result_and_a_page(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(
        [
            "predict",
            "frame:drift",
            "--site",
            "g",
            "--max-calls",
            "30",
            "--quiet",
            "--seed",
            "0",
            "--out",
            "f.nc",
            "--report",
            "f.html",
        ]
    ) in (0, 3)
    assert "97.5%" in capsys.readouterr().out
    assert "What g depends on" in Path("f.html").read_text("utf-8")
    (ax,) = bupdate.plot_sensitivity(saved := az.from_netcdf("f.nc"))
    assert "acceleration" in [label.get_text() for label in ax.get_yticklabels()]
    plt.close("all")
    with pytest.raises(bupdate.BupdateError, match="forecast"):
        bupdate.evidence(saved)


@pytest.mark.slow
@pytest.mark.parametrize("name", forward.FUNCTIONS)
def test_the_indices_of_two_known_functions(name):
    found = forward.ours(name, 0)
    assert found["converged"]
    assert found["error"] < 0.03


@pytest.mark.slow
def test_a_fields_posterior_is_carried_forward():
    earlier = test_fields.solved()
    idata = foresee(test_fields.model, test_fields.averaging(), posterior=earlier, sites=["g"])
    assert bupdate.report(idata).converged
    spread = float(earlier.posterior["g"].std())
    assert idata.predictions["g"].values == pytest.approx(
        earlier.posterior["g"].values, abs=0.3 * spread
    )


def test_an_unmarked_model_keeps_its_nans_and_knows_a_reading_from_a_parameter():
    def model(level):
        root = pyro.deterministic("root", pyro.sample("a", dist.Normal(level, 1.0)).sqrt())
        pyro.sample("y", dist.Normal(root.nan_to_num(), 0.1))

    assert list(bupdate.sensitivity(foresee(model, 9.0, draws=100)).index) == [
        ("y", "a"),
        ("root", "a"),
    ]
    with pytest.warns(bupdate.ConvergenceWarning, match="'root' is NaN"):
        foresee(model, 1.0, draws=100)


@pytest.mark.slow
def test_a_kink_in_a_corner_of_the_prior_is_found():
    def deck(x, load):
        return x[..., 0] + 0.5 * x[..., 1] + 8 * np.maximum(x[..., 1] + load - 2.3, 0)

    with warnings.catch_warnings(action="ignore"):
        idata = foresee(loaded(deck), sites=["total"], max_calls=40)
    assert bupdate.sensitivity(idata).loc[("total", "load"), "total"] > 0.1
