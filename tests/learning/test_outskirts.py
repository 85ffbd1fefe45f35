"""Runs off the bulk of the posterior, in the directions that matter."""

import numpy as np
import pytest

from bupdate.learning.subspace.outskirts import within_reach
from bupdate.learning.subspace.refitting import _missed
from bupdate.surrogate.ridge import Ridge, Runs


def test_a_wild_step_is_cut_short_and_a_mild_one_is_not():
    runs = np.array([[-1.0, 0.0], [1.0, 2.0]])
    steps = np.array([[100.0, -50.0, 9.0], [2.0, -1.0, 9.0]])
    np.testing.assert_array_equal(within_reach(steps, runs), [[4, -3, 9], [2, -1, 9]])


@pytest.mark.parametrize(("foreseen", "counted"), [(10.0, 0.2), (1.0, 20.0)])
def test_a_miss_far_out_counts_in_full_only_if_the_run_was_expected_to_fit(foreseen, counted):
    flat = Ridge(np.zeros(1), np.zeros((1, 1)), np.empty((0, 1)))
    y, remoteness = np.array([[1.0], [1], [1], [20]]), np.array([1.0, 1, 1, 10])
    latest = Runs(np.zeros((4, 1)), y, y[..., None], remoteness)
    values, slopes = _missed(flat, latest, np.array([1, 1, 1, foreseen]), True)
    assert values[-1, 0] / values[0, 0] == pytest.approx(counted)
    np.testing.assert_allclose(slopes[..., 0], values)
