import dataclasses
import re
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bupdate
from bupdate.results.inference_data import Contents, to_arviz
from bupdate.results.labels import Labels
from bupdate.results.multimodality import mode_labels
from bupdate.results.summary import Evidence, attributes
from tests.results.synthetic import REPORT

HOSTILE = "<script>alert('$^$')</script>"


def wide(count=40):
    rng, labels = np.random.default_rng(0), [HOSTILE, *map(str, range(1, count))]
    k = rng.standard_normal((2, 300, count))
    contents = Contents(
        latent={"k": k / 3},
        prior={"k": k[:1]},
        observed={"y": np.zeros(count)},
        predictive={"y": k},
        residuals={"y": 5 * np.eye(count)[0]},
        runs={"k": k[0, :4]},
        run_stats=dict.fromkeys(["round", "log_likelihood", "failed", "predicted"], np.zeros(4))
        | {"predicted_sd": np.ones(4)},
        history={"calls": [2, 4], "log_evidence": [-50, -3], "log_se": [10, 0.1]},
        labels=Labels.of({"part": labels}, {"k": "part", "y": "part"}),
    )
    report = dataclasses.replace(REPORT, messages=(HOSTILE,), fits=False)
    return to_arviz(contents, attributes(Evidence(-3, 0.1), report, 0))


def test_the_page_stands_alone_and_escapes_the_users_text(tmp_path):
    figures = plt.get_fignums()
    bupdate.write_report(wide(), tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "k[&lt;script&gt;" in page
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="(.{8})', page))
    order = ["Not converged", "does not fit", "<h2>Parameters", "<h2>Fit", "How to repeat"]
    assert sorted(order, key=page.index) == order
    assert plt.get_fignums() == figures


def test_forty_parameters_share_one_panel_and_the_evidence_fills_its_own():
    plt.switch_backend("agg")
    (ax,) = bupdate.plot_update(idata := wide())
    assert len(ax.get_yticklabels()) == 40
    assert np.ptp(bupdate.plot_evidence(idata).get_ylim()) < 2
    assert bupdate.plot_fit(idata).shape == (2, 1)
    plt.close("all")


def test_a_result_of_the_first_release_has_a_page_too(tmp_path):
    idata = az.from_netcdf(Path(__file__).with_name("result-format-1.nc"))
    assert bupdate.report(idata).fits is None
    bupdate.write_report(idata, tmp_path / "page.html")
    assert "Verdict" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_modes_are_neither_missed_nor_imagined():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((4000, 3))
    for single in (
        z,
        np.exp(2 * z),
        rng.random((4000, 3)),
        np.c_[z[:, 0], z[:, 0] ** 2],
        z[:400].repeat(10, 0),
    ):
        assert not mode_labels(single).any()
    centres = np.repeat([[0, 0, 0], [8, 0, 0], [0, 0, 9]], [2600, 1200, 200], axis=0)
    assert np.bincount(mode_labels(z + centres)) == pytest.approx([2600, 1200, 200], abs=5)
