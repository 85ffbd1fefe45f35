"""Vague priors, needles and rough responses, on which the default method must still arrive."""

import warnings
import zlib
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.trust.hard import printed
from bupdate.core.purposes import Purpose
from bupdate.learning.emulator.eligibility import emulated_inputs
from bupdate.models import Reference
from bupdate.task import Task
from tests.helpers import LINEAR, assert_right, inspected, linear, solve

TIME = np.linspace(0.2, 5, 12)
DECAY = 2 * np.exp(-0.7 * TIME) + 0.03 * np.random.default_rng(0).standard_normal(12)


def observed(response, size, data, noise):
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(size), 1).to_event(1))
        pyro.sample("y", dist.Normal(response(x), noise).to_event(1), obs=torch.tensor(data))

    return model


def exactly(matrix, data, noise):
    """The answer to `observed`, for a linear response."""
    covariance = np.linalg.inv(np.eye(matrix.shape[1]) + matrix.T @ matrix / noise**2)
    marginal = stats.multivariate_normal(cov=matrix @ matrix.T + noise**2 * np.eye(len(data)))
    mean = covariance @ matrix.T @ data / noise**2
    return Reference(marginal.logpdf(data), mean, np.sqrt(covariance.diagonal()))


@pytest.mark.slow
def test_scattered_failures_are_not_learnt_as_a_region():
    @bupdate.simulator
    def flaky(x):
        if zlib.crc32(x.tobytes()) % 10 == 0:
            raise RuntimeError("no mesh")
        return x.cumsum()

    data = np.arange(1, 21) / 2
    with pytest.warns(UserWarning, match="by chance, so no region"):
        idata = solve(
            observed(flaky, 20, data, 0.1), max_calls=160, method=bupdate.Emulator(initial=50)
        )
    assert_right(idata, exactly(np.tri(20), data, 0.1))


@pytest.mark.parametrize("spread", [0.1, 1.0])
def test_a_matrix_counts_as_the_parameters_that_it_is_built_from(spread):
    eigenvalues = bupdate.simulator(lambda matrix: np.linalg.eigvalsh(matrix))
    drifts = torch.eye(7, dtype=torch.float64) - torch.ones(6, dtype=torch.float64).diag(-1)

    def model():
        k = pyro.sample("k", dist.LogNormal(torch.zeros(7), spread).to_event(1))
        pyro.factor("f", -eigenvalues(drifts.T * k @ drifts).square().sum())

    assert emulated_inputs(inspected(model)) == 7


def test_outputs_printed_to_four_digits_converge():
    text = bupdate.simulator(lambda x: printed(10 + x, 4) - 10)
    assert_right(solve(linear(text)), LINEAR)


@pytest.mark.slow
def test_a_response_of_steps_is_finished_on_real_runs():
    idata = solve(linear(bupdate.simulator(lambda x: np.round(2 * x) / 2)))

    def log_likelihood(a, b):
        return sum(stats.norm.logpdf(y, np.round(2 * x) / 2, 0.3) for x, y in ((a, 1), (b, -0.5)))

    assert_right(idata, on_grid(log_likelihood, stats.norm(), stats.norm(), size=1200))


@pytest.mark.slow
def test_pboq_with_unknown_noise_says_what_it_needs_and_a_larger_budget_carries_on(tmp_path):
    made = []
    decay = bupdate.simulator(name="decay", version="1")(
        lambda a, rate: made.append((a, rate)) or a * np.exp(-rate * TIME)
    )

    def model():
        a, rate, noise = (pyro.sample(name, dist.LogNormal(0.0, 2.0)) for name in "abs")
        pyro.sample("y", dist.Normal(decay(a, rate), noise).to_event(1), obs=torch.tensor(DECAY))

    with pytest.warns(bupdate.ConvergenceWarning, match=r"budget of 30 .* \d+ more runs"):
        solve(model, method="pboq", max_calls=30, store=tmp_path / "runs.db")
    idata = solve(model, method="pboq", store=tmp_path / "runs.db")
    assert bupdate.report(idata).calls == len(made) - 30

    logs = np.meshgrid(*np.linspace([0.45, -0.65, -5], [0.95, -0.05, -2], 90).T, indexing="ij")
    a, rate, noise = values = np.exp(logs)
    density = stats.norm.logpdf(logs, 0, 2).sum(axis=0) + sum(
        stats.norm.logpdf(y, a * np.exp(-rate * t), noise) for t, y in zip(TIME, DECAY)
    )
    weights = special.softmax(density)
    mean = (weights * values).sum(axis=(1, 2, 3))
    sd = np.sqrt((weights * values**2).sum(axis=(1, 2, 3)) - mean**2)
    assert_right(idata, Reference(special.logsumexp(density) + np.log(0.9 / 89**3), mean, sd))


def test_batches_grow_in_whole_multiples_of_the_workers_unless_they_are_fixed():
    source = SimpleNamespace(
        table=SimpleNamespace(purposes=[Purpose()] * 200 + [Purpose(search=1)] * 90)
    )
    task = Task(None, source, None, 1, 1, 8, 8, grows=True)
    assert (task.grown(0), task.grown(1), replace(task, grows=False).grown(1)) == (8, 56, 8)


@pytest.mark.slow
def test_a_first_design_on_a_plateau_settles_nothing():
    solver = bupdate.simulator(lambda x: np.exp(-3 * ((x - 1.3) ** 2).sum()) * np.ones(12))

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
        noise = pyro.sample("noise", dist.LogNormal(-2.0, 1.0))
        pyro.sample("y", dist.Normal(solver(x), noise), obs=0.5 + 0.01 * torch.arange(12.0).sin())

    for seed in range(3):
        with warnings.catch_warnings(action="ignore"):
            idata = solve(model, seed=seed, max_calls=20)
        assert not bupdate.report(idata).converged or idata.posterior["noise"].mean() < 0.05
