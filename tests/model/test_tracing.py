"""A traced model gives what the model itself does."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate.model.execution.tracing import Trace, Traces, traced_size
from tests.helpers import inspected


def called_often(function, traces, rows=5):
    """Return the last of several answers, and the argument that it was for."""
    for seed in range(6):
        x = torch.tensor(np.random.default_rng(seed).standard_normal((rows, 3)))
        answer = traces.call("key", function, [x].__getitem__, 1)
    return answer, x


def writes_in_place(arguments):
    total = torch.zeros(5, 3, dtype=torch.float64)
    total[:, 1:] += arguments[0][:, :2]
    return total.mul_(2)


@pytest.mark.parametrize(
    "function",
    [
        writes_in_place,
        lambda a: torch.from_numpy(np.exp(a[0].numpy())),
        lambda a: a[0] * a[0].max().item(),
        lambda a: a[0].sort(dim=1).values,
    ],
    ids=["in place", "through NumPy", "through a number", "with two results"],
)
def test_the_answer_is_the_functions_own(function):
    answer, x = called_often(function, Traces())
    assert torch.equal(answer, function([x]))


def test_what_the_answer_does_not_read_is_left_out():
    trace = Trace.of(
        lambda a: (a[0].exp(), a[1] + torch.ones(3).cos())[1], torch.ones(2, 3).unbind()
    )
    assert trace.read == (1,)


def test_a_model_is_not_executed_again_and_its_gradient_is_kept():
    executions, response = [], bupdate.simulator(lambda x: x**2)

    def model():
        executions.append(1)
        x, noise = pyro.sample("x", dist.Gamma(2.0, 1.0)), pyro.sample("sd", dist.Uniform(1.0, 2.0))
        pyro.sample("y", dist.StudentT(4.0, response(x) + np.ones(2), noise), obs=torch.ones(2))

    problem, rng = inspected(model), np.random.default_rng(0)
    for _ in range(5):
        u = torch.tensor(rng.standard_normal((37, 2)), requires_grad=True)
        y, before = torch.tensor(rng.standard_normal((37, 1))), len(executions)
        traced = problem.log_likelihood(u, y)
    assert len(executions) == before
    noise = 1 + torch.special.ndtr(u[:, 1:])
    expected = dist.StudentT(4.0, y + 1, noise).log_prob(torch.ones(2)).sum(dim=1)
    assert torch.allclose(traced, expected)
    assert torch.allclose(*(torch.autograd.grad(own.sum(), u)[0] for own in (traced, expected)))


def test_sizes_are_rounded_up_by_at_most_a_quarter():
    sizes = np.arange(1, 5000)
    rounded = np.array([traced_size(size) for size in sizes.tolist()])
    assert (sizes <= rounded).all()
    assert (rounded <= 1.25 * sizes).all()
    assert len(set(rounded)) < 50
