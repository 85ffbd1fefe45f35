import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import bupdate
from tests.results.synthetic import result

matplotlib.use("agg")


@pytest.fixture
def idata():
    yield result()
    plt.close("all")


def test_the_evidence_ends_on_its_final_value(idata):
    assert bupdate.plot_evidence(idata).lines[0].get_xydata().tolist() == [[2, -5], [4, -3]]


def test_failed_runs_are_set_apart(idata):
    ax = bupdate.plot_runs(idata, ["b.c[1]", "a"])
    good, failed = (dots.get_offsets().tolist() for dots in ax.collections)
    assert (good, failed) == ([[1, 0], [5, 2], [7, 3]], [[3, 1]])
    assert ax.get_xlabel() == "b.c[1]"


def test_predictions_are_measured_from_the_best_run(idata):
    dots = bupdate.plot_predictions(idata).collections[-1]
    assert dots.get_offsets().tolist() == [[0, -0.5], [-1, -1]]


def test_overlays_are_densities_with_a_panel_each(idata):
    axes = bupdate.plot_update(idata)
    assert [ax.get_xlabel() for ax in axes] == ["a", "b.c[0]", "b.c[1]"]
    heights, edges, _ = axes[0].patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.01)
    (ax,) = bupdate.plot_methods({"one": idata, "two": result(1.0)}, ["a"])
    assert [patch.get_label() for patch in ax.patches] == ["one, 1,030 runs", "two, 1,030 runs"]
    with pytest.raises(ValueError, match="'z' is not among"):
        bupdate.plot_update(idata, ["z"])
