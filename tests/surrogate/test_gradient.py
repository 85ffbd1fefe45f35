"""The surrogate that learns from derivatives, on made-up runs."""

import numpy as np
import pytest
import torch

from bupdate.core.tensors import tensor
from bupdate.surrogate.gradient.enhanced import fit_gradient
from bupdate.surrogate.gradient.jacobians import JacobianGP
from bupdate.surrogate.gradient.straightening import Straightening
from bupdate.surrogate.protocol import Examples
from bupdate.surrogate.scaling import Inputs


def examples_of(x, y, jacobians, inexactness=0.0):
    frames, sensitivity = [Inputs.standard(x.shape[1])], np.full(y.shape[1], 100.0)
    return Examples(x, y, frames, y[:1], sensitivity, True, None, jacobians, inexactness)


def test_a_few_jacobians_fix_a_quadratic_and_autograd_gives_its_gradient():
    rng = np.random.default_rng(0)
    hessians = rng.standard_normal((2, 10, 10))
    hessians, x = hessians + hessians.mT, 0.02 * rng.standard_normal((20, 10))
    fit = JacobianGP.fit(x[:14], (hessians @ x[:14].T).transpose(2, 0, 1), np.full(14, 1e-9))
    values, pullback = fit.with_pullback(x[14:])
    gradients = pullback(np.tile([1.0, 0], (6, 1)))
    assert gradients == pytest.approx(x[14:] @ hessians[0], abs=0.02)
    change = (fit.with_pullback(x[14:] + 1e-6)[0] - values)[:, 0] / 1e-6
    assert gradients.sum(axis=1) == pytest.approx(change, abs=1e-3)
    fit(points := torch.tensor(x[14:], requires_grad=True))[:, 0].sum().backward()
    assert points.grad.numpy() == pytest.approx(gradients, abs=0.02)  # in single precision


def test_straightening_undoes_a_flexibility():
    a = np.random.default_rng(0).standard_normal((12, 1))
    mapped = Straightening.fit(a, np.exp(-0.5 * a), np.ones(12))(a)[0]
    assert np.corrcoef(mapped[:, 0], np.exp(-0.5 * a[:, 0]))[0, 1] < -0.9999


def test_jacobians_that_never_change_are_fitted():
    x = np.random.default_rng(0).standard_normal((8, 3))
    fit = fit_gradient(examples_of(x, 2 * x, np.tile(2 * np.eye(3), (8, 1, 1))), None)
    np.testing.assert_allclose(fit.mean(tensor(np.ones((1, 3)))), 2, atol=1e-3)


def test_fewer_runs_than_inputs_serve_and_the_members_show_the_error():
    rng = np.random.default_rng(0)
    mixing, x = rng.standard_normal((30, 5)) / 10, rng.standard_normal((216, 30))
    y = np.tanh(x @ mixing)
    jacobians = (1 - y[..., None] ** 2) * mixing.T
    fit = fit_gradient(examples_of(x[:16], y[:16], jacobians[:16]), None)
    members = fit.members(np.r_[0, np.ones(20)], rng)(tensor(x[None, 16:])).numpy()
    miss, spread = np.std(members[0] - y[16:]), np.std(members[1:] - members[0])
    assert miss < 0.2 * y.std()
    assert 1 / 4 < spread / miss < 4


def test_inexact_jacobians_only_guide():
    x = np.random.default_rng(0).standard_normal((40, 3))
    fit = fit_gradient(examples_of(x, 2 * x, np.tile(2.2 * np.eye(3), (40, 1, 1)), 0.1), None)
    assert not fit.trusts_jacobians
    np.testing.assert_allclose(fit.mean(tensor(np.ones((1, 3)))), 2, atol=0.01)


@pytest.mark.parametrize("redundant", [False, True])
def test_jacobians_are_chained_through_every_scaling_of_the_inputs(redundant):
    rng = np.random.default_rng(0)
    parameters = np.c_[
        rng.lognormal(0, 1, 600), rng.standard_cauchy(600), -rng.lognormal(0, 1, 600)
    ]
    mixing = rng.standard_normal((3, 5)) if redundant else np.eye(3)
    x, weights = parameters @ mixing, rng.standard_normal((2, len(mixing.T)))
    steps = 1e-6 * rng.standard_normal((4, 3)) @ mixing
    for frame in Inputs.choices(x, parameters):
        chained = frame.chained(x[:4], np.tile(weights, (4, 1, 1)))
        moved = frame(x[:4] + steps) - frame(x[:4])
        np.testing.assert_allclose(
            (chained @ moved[..., None])[..., 0], steps @ weights.T, rtol=1e-3
        )
