import numpy as np
import torch

from bupdate.surrogate.networks import fit_networks
from bupdate.surrogate.protocol import Examples
from bupdate.surrogate.scaling import Inputs


def test_outputs_that_blow_up_do_not_spoil_the_fit_near_the_data():
    def response(x):
        return np.exp(np.outer(np.exp(x[:, 0]) - 1, [1.0, 2.0]) + x[:, 1:])

    rng = np.random.default_rng(0)
    x = np.r_[rng.standard_normal((100, 2)), 0.1 * rng.standard_normal((50, 2)), [[4.0, 0.0]]]
    assert response(x).max() > 1e40
    examples = Examples(x, response(x), [Inputs.standard(2)], np.ones((1, 2)), np.full(2, 20.0))
    fresh = 0.05 * rng.standard_normal((50, 2))
    predicted = fit_networks(examples, None).mean(torch.tensor(fresh)).numpy()
    np.testing.assert_allclose(predicted, response(fresh), atol=0.02)  # 0.4 of the data's noise
