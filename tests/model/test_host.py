"""No other thread, and no interrupt, sees torch, Pyro or the warning filters changed."""

import copy
import gc
import io
import itertools
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions.distribution import COERCIONS
from pyro.poutine.runtime import _DIM_ALLOCATOR, _PYRO_STACK
from threadpoolctl import threadpool_info, threadpool_limits

import bupdate
from bupdate.core.host import quietly
from tests.helpers import DATA, LINEAR, assert_right, inspected, linear, solve

identity = bupdate.simulator(name="identity")(lambda x: x)


def shared_state():
    return (
        dict(vars(torch.Tensor)),
        dict(vars(torch.distributions.Distribution)),
        torch.get_default_dtype(),
        torch.get_rng_state().tolist(),
        pyro.poutine.is_validation_enabled(),
        list(warnings.filters),
    )


def what_a_thread_can_do():
    with pytest.raises(ValueError, match="scale"):
        dist.Normal(0.0, -1.0)
    with pytest.raises(ValueError, match="must all be"):
        dist.Normal(np.zeros(2), 1.0)
    assert pyro.sample("x", dist.Delta(torch.ones(8, 1) @ torch.ones(1))).dtype == torch.float32
    return shared_state()


def test_another_thread_sees_nothing_while_a_model_executes():
    seen = []

    class Watched(dist.Normal):
        def rsample(self, *shape):
            seen.append(other.submit(what_a_thread_can_do).result())
            return super().rsample(*shape)

    def model():
        x = pyro.sample("x", dist.Normal(np.zeros(2), 1).to_event(1))
        seen.append(other.submit(what_a_thread_can_do).result())
        pyro.sample("y", Watched(np.ones(2) * identity(x), 0.3).to_event(1), obs=DATA)

    solve(linear(identity), method="tmcmc", draws=400)  # libraries add filters as they are imported
    with ThreadPoolExecutor(1) as other:
        before = shared_state()
        assert_right(solve(model), LINEAR)
    assert len(seen) > 10 and all(state == before for state in seen)


def test_an_interrupt_anywhere_in_an_execution_leaves_nothing_behind(monkeypatch):
    def model():
        with pyro.plate("both", 2):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(identity(x) * np.ones(2), 0.3), obs=DATA)

    def interrupt(frame, event, argument):
        """Where Python looks for signals: on entering a function, and on leaving one of C."""
        if event in ("call", "c_return") and next(events) == moment:
            raise KeyboardInterrupt

    def watched():
        try:
            gc.disable()  # or other objects' finalisers would be interrupted
            sys.setprofile(interrupt)
            problem.log_likelihood(u, u)
        finally:
            sys.setprofile(None)
            gc.enable()

    monkeypatch.setattr(sys, "unraisablehook", lambda lost: None)  # as a generator is closed
    problem, u, before = inspected(model), np.zeros((3, 2)), shared_state()
    expected, kept = problem.log_likelihood(u, u), []
    for moment in itertools.count():
        events = itertools.count()
        try:
            watched()
        except KeyboardInterrupt as error:
            kept.append(error)  # as a prompt does
        if next(events) <= moment:  # it has ended before the interrupt
            break
        assert not (COERCIONS or _PYRO_STACK or _DIM_ALLOCATOR._stack), moment
        assert not torch._C._len_torch_function_stack(), moment
        assert not torch._C._are_functorch_transforms_active(), moment
        assert isinstance(identity(np.ones(2)), np.ndarray)
    assert len(kept) > 500 and shared_state() == before
    np.testing.assert_array_equal(problem.log_likelihood(u, u), expected)


def test_two_analyses_at_once_leave_the_filters_and_the_threads_as_they_were():
    alone = solve(linear(identity))
    with warnings.catch_warnings(), threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as threads:
        warnings.resetwarnings()
        limits = threadpool_info()
        results = list(threads.map(lambda seed: solve(linear(identity), seed=seed), (0, 1)))
        assert (warnings.filters, threadpool_info()) == ([], limits)
    assert results[0].posterior_predictive.equals(alone.posterior_predictive)


def test_a_librarys_warnings_are_hidden_in_one_thread_only():
    with warnings.catch_warnings(record=True, action="always") as caught:
        filters = list(warnings.filters)
        with quietly(), ThreadPoolExecutor(1) as other:
            warnings.warn("ours", stacklevel=1)
            other.submit(warnings.warn, "theirs").result()
        assert warnings.filters == filters
    assert [str(warning.message) for warning in caught] == ["theirs"]


SINGLE, STEPS, WEIGHTS = torch.tensor([[2.0, 1.0], [1.0, 3.0]]), torch.arange(1, 4), np.arange(3.0)


def weighted_steps():
    return WEIGHTS * STEPS


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: torch.tensor([0.1, 0.2]), 0.1 + 0.2),
        (lambda: torch.full((2,), 1e60), 2e60),
        (lambda: torch.linspace(0.1, 0.3, 3), 0.6),
        (lambda: torch.arange(0.1, 0.25, 0.1), 0.3),
        (lambda: STEPS * 0.1, 0.6),
        (lambda: 1 / STEPS, 11 / 6),
        (lambda: STEPS.sqrt(), 1 + 2**0.5 + 3**0.5),
        (lambda: torch.where(STEPS > 1, 0.1, -0.3), -0.1),
        (lambda: torch.linalg.eigh(SINGLE)[0][0], (5 - 5**0.5) / 2),
        (lambda: SINGLE @ torch.ones(2) / 3, 7 / 3),
        (lambda: dist.Normal(0.1, 0.3).mean, 0.1),
        (lambda: torch.distributions.Normal(0.1, -0.3).mean, 0.1),
        (lambda: weighted_steps() / 7, 8 / 7),
        (lambda: WEIGHTS * torch.from_numpy(WEIGHTS) / 7, 5 / 7),
        (lambda: SINGLE[0] * [0.1, 0.2], 0.4),
        (lambda: torch.fft.rfftfreq(3), 1 / 3),
        (lambda: SINGLE[1] / 3, 4 / 3),
    ],
)
def test_a_model_computes_in_double_precision(make, expected):
    def model():
        pyro.factor("f", 0 * pyro.sample("x", dist.Normal(0.0, 1.0)) + make())

    found = bupdate.BUSProblem.from_model(model).log_likelihood([0.0])
    assert found == pytest.approx(expected, rel=1e-14)


def test_operators_that_every_tensor_must_have_act_in_one_thread_only():
    def refused():
        with pytest.raises(TypeError):
            weighted_steps()
        return (STEPS + STEPS).tolist(), hasattr(STEPS, "__array_ufunc__")

    def model():
        pyro.factor("f", identity(pyro.sample("x", dist.Normal(0.0, 1.0))) * weighted_steps())
        seen.append(other.submit(refused).result())

    seen, before = [], shared_state()
    with ThreadPoolExecutor(1) as other:
        assert bupdate.BUSProblem.from_model(model).log_likelihood([0.5]) == 4
    assert seen and all(found == ([2, 4, 6], False) for found in seen)
    assert shared_state() == before


def through_a_row(a):
    matrix = torch.Tensor([[1, 0], [0, 1]])
    matrix[0][0] = a
    return matrix[0, 0]


def through_an_index(a):
    vector = torch.ones(3).float()
    vector[torch.tensor([0, 2])] = torch.stack([a, a])
    return vector[2]


def through_a_file(a):
    torch.save(a, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "same",
    [
        through_a_row,
        through_an_index,
        through_a_file,
        lambda a: float(f"{a:.6e}"),
        lambda a: float(f"{a}"),
        lambda a: a + ("Mixing" in repr(a)),
        lambda a: copy.deepcopy({"a": a})["a"],
        lambda a: (torch.eye(2).to_sparse() @ (a * torch.ones(2)))[0],
    ],
)
def test_a_sampled_value_is_an_ordinary_tensor(same):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        for i in torch.arange(2):
            pyro.factor(f"f{i}", torch.as_tensor(same(a)))
        pyro.factor("mixed", 0 * a * np.ones(2))

    problem = bupdate.BUSProblem.from_model(model)
    assert problem._problem.plan.observed == ("f0", "f1", "mixed")
    np.testing.assert_allclose(problem.log_likelihood([[0.25], [-2.0]]), [0.5, -4])
