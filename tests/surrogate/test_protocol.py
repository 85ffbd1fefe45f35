"""The loop needs nothing of a surrogate but its protocol."""

import numpy as np
import torch

import bupdate
from bupdate.learning.ensemble_loop.surrogates import SURROGATES
from tests.helpers import LINEAR, assert_right, linear, solve


class Plane:
    """Least squares, with an error of one size everywhere."""

    width = 1

    def __init__(self, examples, previous):
        terms = np.c_[np.ones(len(examples.x)), examples.x]
        self.slopes = torch.tensor(np.linalg.lstsq(terms, examples.y)[0])
        self.error = 1e-3

    def mean(self, x):
        return self.slopes[0] + x @ self.slopes[1:]

    def members(self, scales, rng):
        offsets = self.error * scales[:, None, None] * rng.standard_normal((len(scales), 1, 2))
        return lambda x: self.mean(x) + torch.tensor(offsets)


def test_a_plane_can_take_the_gaussian_process_s_place(monkeypatch):
    monkeypatch.setitem(SURROGATES, "Gaussian process", Plane)
    idata = solve(linear(bupdate.simulator(lambda x: x)))
    assert_right(idata, LINEAR)
    assert float(idata.run_stats["predicted_sd"].max()) > 1e-3  # ours would be exact
