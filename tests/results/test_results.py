"""These need no torch, and run under both ArviZ 0.23 and 1.x."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import arviz as az
import matplotlib
import numpy as np
import pytest
from scipy import stats

import bupdate
from bupdate.results.summary import heavy_tail_note
from tests.results.synthetic import REPORT, result

matplotlib.use("agg")


def test_arviz_takes_a_result():
    idata = result()
    summary = az.summary(idata, round_to="none")
    assert list(summary.index) == ["a", "b.c[0]", "b.c[1]", "twice"]
    assert summary.loc["a", "sd"] == pytest.approx(1, abs=0.05)
    assert az.rhat(idata)["a"] < 1.01
    assert az.ess(idata)["a"] > 1500
    loo = az.loo(idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(3 * stats.norm(0, np.sqrt(24)).logpdf(0), abs=0.15)
    assert az.plot_trace(idata) is not None
    assert az.plot_pair(idata) is not None


def test_netcdf_round_trip(tmp_path):
    idata = result()
    idata.to_netcdf(tmp_path / "result.nc")
    reloaded = az.from_netcdf(tmp_path / "result.nc")
    assert bupdate.report(reloaded) == REPORT
    assert bupdate.evidence(reloaded) == (-3.0, 0.1)
    assert reloaded.failures["cause"].values.tolist() == ["It diverged.\nAt step 2 ± 1."]
    np.testing.assert_array_equal(reloaded.posterior["b.c"], idata.posterior["b.c"])


def test_the_report_reads_plainly():
    assert str(REPORT).startswith("pboq: NOT CONVERGED after 1,030 runs (2 failed) in 8 rounds")
    assert str(REPORT).endswith("\n- Raise max_calls.")


def test_other_data_and_newer_formats_are_refused():
    with pytest.raises(bupdate.BupdateError, match="not a result"):
        bupdate.evidence("result.nc")
    idata = result()
    idata.posterior.attrs["bupdate_format"] += 1
    with pytest.raises(bupdate.BupdateError, match="Upgrade"):
        bupdate.report(idata)


def test_compare_methods_measures_a_shift():
    table = bupdate.compare_methods({"shifted": result(shift=0.5, seed=1), "tmcmc": result()})
    assert table.distance.tolist() == [pytest.approx(0.5, abs=0.1), 0]
    assert table.calls.tolist() == [1030, 1030]
    with pytest.raises(ValueError, match="baseline"):
        bupdate.compare_methods({"shifted": result()})


def test_reading_results_imports_no_torch():
    code = "import sys, bupdate as b; b.report, b.compare_methods; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


SETTLED = dataclasses.replace(REPORT, converged=True)


def test_compare_models_carries_errors_and_priors():
    results = {
        name: result(evidence=e, report=SETTLED)
        for name, e in {"a": (-2, 0.03), "b": (-1, 0.04)}.items()
    }
    table = bupdate.compare_models(results, priors={"b": 1, "a": 2})
    probability = np.e / (np.e + 2)
    assert list(table.index) == ["b", "a"]
    assert table.bayes_factor["a"] == pytest.approx(1 / np.e)
    assert table.log_bayes_factor_se["a"] == pytest.approx(0.05)
    assert table.probability["b"] == pytest.approx(probability)
    assert table.probability_se["b"] == pytest.approx(
        0.05 * probability * (1 - probability), rel=0.03
    )
    with pytest.raises(ValueError, match="priors"):
        bupdate.compare_models(results, priors={"a": 1})


def test_compare_models_warns_of_what_spoils_it():
    with pytest.warns(UserWarning, match="different data"):
        bupdate.compare_models({"a": result(report=SETTLED), "b": result(report=SETTLED, data=1.0)})
    with pytest.warns(bupdate.ConvergenceWarning, match="'b'"):
        bupdate.compare_models({"a": result(report=SETTLED), "b": result()})


def test_a_failure_probability_prints_and_is_saved(tmp_path):
    samples = {"a/b": np.arange(6.0).reshape(3, 2)}
    found = bupdate.FailureProbability._of(1e-6, 0.05, False, REPORT, [(9, 2e-6, np.inf)], samples)
    assert str(found).startswith("P(failure) = 1e-06 +/- 5.0%, reliability index 4.75\npboq: NOT")
    found.save(tmp_path / "found.nc")
    loaded = bupdate.FailureProbability.load(tmp_path / "found.nc")
    assert repr(loaded) == repr(found)
    assert loaded.history.equals(found.history)
    np.testing.assert_array_equal(loaded.samples["a/b"], samples["a/b"])
    with pytest.raises(bupdate.BupdateError, match="not a saved failure probability"):
        bupdate.FailureProbability.load(__file__)


def test_files_of_format_1_open_whole():
    idata = az.from_netcdf(Path(__file__).with_name("result-format-1.nc"))
    report = bupdate.report(idata)
    assert (report.method, report.converged, report.calls) == (
        "emulator",
        True,
        idata.runs.sizes["run"],
    )
    assert bupdate.evidence(idata).log == pytest.approx(-5.0905, abs=0.05)
    assert bupdate.compare_methods({"tmcmc": idata}).distance.tolist() == [0]
    found = bupdate.FailureProbability.load(Path(__file__).with_name("probability-format-1.nc"))
    assert found.value == pytest.approx(5.24e-6, rel=0.1)
    assert found.samples["force"].shape == (5,)
    assert found.history.calls.iloc[-1] == found.calls


def test_files_of_the_second_release_open_whole():
    idata = az.from_netcdf(Path(__file__).with_name("result-format-1-with-residuals.nc"))
    assert bupdate.evidence(idata).log == -2.4907584128893254
    assert (bupdate.report(idata).calls, bupdate.report(idata).fits) == (12, True)
    assert bupdate.misfit(idata)["readings"].tolist() == [2]
    path = Path(__file__).with_name("probability-format-1-oscillator.nc")
    found = bupdate.FailureProbability.load(path)
    assert (found.value, found.calls) == (5.245657331398785e-06, 20)


def test_files_of_the_third_release_open_whole():
    idata = az.from_netcdf(Path(__file__).with_name("result-format-1-with-origin.nc"))
    report = bupdate.report(idata)
    assert (report.calls, report.converged, report.surrogates) == (16, True, ())
    forecast = az.from_netcdf(Path(__file__).with_name("forecast-format-1.nc"))
    assert bupdate.report(forecast).calls == 20
    assert bupdate.sensitivity(forecast)["total"].tolist() == pytest.approx([0.5, 0.5], abs=0.001)


def test_a_tail_too_heavy_for_the_draws_is_named():
    normal = np.random.default_rng(0).standard_normal((4, 1000, 2))
    tame = {"normal": normal, "skewed": np.exp(0.5 * normal), "constant": 0 * normal}
    assert heavy_tail_note(tame) == ()
    (note,) = heavy_tail_note(tame | {"wild": np.exp(1.5 * normal[..., 0])})
    assert "of wild has" in note
