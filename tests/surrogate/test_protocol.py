"""The loop needs nothing of a surrogate but its protocol."""

from typing import NamedTuple

import numpy as np
import torch

import bupdate
from tests.helpers import LINEAR, assert_right, linear, solve


class Plane:
    """Least squares, with an error of one size everywhere."""

    width = 1

    def __init__(self, examples, previous):
        terms = np.c_[np.ones(len(examples.x)), examples.x]
        self.slopes = torch.tensor(np.linalg.lstsq(terms, examples.y)[0])
        self.error_sizes = (1e-3 * examples.sensitivity) ** 2

    def predict(self, x):
        return OnPlane(self.slopes[0] + x @ self.slopes[1:], x.new_full([len(x)], 1e-6))


class OnPlane(NamedTuple):
    mean: torch.Tensor
    ignorance: torch.Tensor

    @property
    def correlation(self):
        return torch.eye(len(self.mean), dtype=torch.float64)

    def sample(self, z, noisy=False):
        return self.mean + 1e-3 * z @ torch.eye(z.shape[1], self.mean.shape[1], dtype=z.dtype)


def test_a_plane_can_take_the_gaussian_process_s_place(monkeypatch):
    monkeypatch.setattr("bupdate.learning.emulator.emulation.fit_response", Plane)
    idata = solve(linear(bupdate.simulator(lambda x: x)))
    assert_right(idata, LINEAR)
    assert float(idata.run_stats["predicted_sd"].max()) > 1e-3  # ours would be exact
