import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_numpy_inside_and_tensors_outside(dtype):
    seen = []

    @bupdate.simulator
    def solver(a, b):
        seen.extend([a, b])
        return a * b

    result = solver(torch.tensor(2.0, dtype=dtype), b=torch.ones(3, dtype=dtype))
    assert isinstance(seen[0], float)
    assert seen[1].dtype == np.float64
    assert result.dtype == dtype
    assert result.tolist() == [2, 2, 2]
    assert isinstance(solver(2.0, np.ones(3)), np.ndarray)


@pytest.mark.parametrize("vectorized", [False, True])
def test_every_kind_of_argument(vectorized):
    grid = np.linspace(0, 1, 5)

    @bupdate.simulator(vectorized=vectorized, name="solver")
    def solver(pair, *rest, options, mode, **more):
        assert mode == "fast"
        assert np.ndim(more["grid"]) == 1 + vectorized
        total = pair.sum(-1) + rest[0] + options["gain"]
        more["grid"] += total[..., None]  # writing to an argument must not spoil later runs
        return more["grid"]

    def model():
        a, b, c = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "abc")
        y = solver([a, b], 3.0, options={"gain": 2 * c}, mode="fast", grid=grid)
        pyro.factor("f", y.mean())

    u = np.random.default_rng(0).standard_normal((6, 3))
    found = bupdate.BUSProblem.from_model(model).log_likelihood(u)
    np.testing.assert_allclose(found, u @ [1, 1, 2] + 3.5)


def test_one_simulator_feeds_another():
    first, second = bupdate.simulator(lambda x: x + 1), bupdate.simulator(name="b")(lambda x: x**2)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("f", second(first(x)) + first(2 * x))

    found = bupdate.BUSProblem.from_model(model).log_likelihood([[1.0], [2.0]])
    assert found.tolist() == [7, 14]


def test_a_method_can_be_marked():
    class Beam:
        length = 2.0

        @bupdate.simulator
        def deflection(self, load):
            return load * self.length

    assert Beam().deflection(torch.tensor(3.0)) == 6


@pytest.mark.parametrize("result", [None, {"a": "failed"}, [np.ones(2), None], object(), 1j])
def test_a_result_that_is_no_array_is_named(result):
    with pytest.raises(bupdate.ModelError, match="array of real numbers"):
        bupdate.simulator(lambda x: result)(1.0)
