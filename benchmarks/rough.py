"""Synthetic problems with awkward simulators: two parameters each, and an answer by quadrature."""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.problems import Case


def declare(response, truth, noise, solver=None, works=lambda a, b: True):
    """Standard normal priors, and data made without noise at `truth`.

    `response(a, b)` broadcasts, with outputs on the last axis. The `solver` is its imperfect form.
    """
    data = response(*np.array(truth)[:, None])
    simulator = bupdate.simulator(name="solver")(
        solver or (lambda a, b: response(a[None], b[None]))
    )

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
        pyro.sample("y", dist.Normal(simulator(a, b), noise).to_event(1), obs=torch.tensor(data))

    def log_likelihood(a, b):
        rows = [
            stats.norm.logpdf(data, response(p[:, None], q[:, None]), noise) for p, q in zip(a, b)
        ]
        return np.where(works(a, b), np.sum(rows, axis=-1), -np.inf)

    return Case(model, on_grid(log_likelihood, stats.norm(), stats.norm(), size=801))


def _join(*outputs):
    return np.concatenate(np.broadcast_arrays(*outputs), axis=-1)


def _smooth(a, b):
    return _join(np.exp(0.3 * a + 0.1 * b), 2 + np.tanh(0.4 * b - 0.1 * a), 3 + 0.2 * a * b)


def _crossing(a, b):
    return np.sort(
        _join(2 * np.exp(0.15 * a), 2.1 * np.exp(0.15 * b), 5 + 0.2 * a + 0.1 * b), axis=-1
    )


def _kinked(a, b):
    load = np.array([0.5, 1.0, 1.5, 2.0])
    return load * np.exp(-0.2 * a) + 2 * np.maximum(load - 1.4 * np.exp(0.2 * b), 0)


def _drifting(a, b, size=100):
    time = np.linspace(0, 5, size)
    return np.exp(-0.3 * np.exp(0.3 * b) * time) * np.cos(2 * np.pi * np.exp(0.1 * a) * time)


def _hidden(a, b):
    """A second, narrow way to fit the data, far from the first."""
    return _join(0.5 * a + 2.2 * np.exp(-2 * ((a + 1.2) ** 2 + (b - 0.8) ** 2)), 0.3 * b)


def noisy(seed):
    rng = np.random.default_rng(seed)

    def solver(a, b):
        return _smooth(a[None], b[None]) * (1 + 1e-3 * rng.standard_normal(3))

    return declare(_smooth, (0.8, -0.6), 0.03, solver)


def diverging(seed):
    """It fails on a third of the prior, with the boundary through the posterior."""

    def works(a, b):
        return 0.8 * a + 0.6 * b + 0.05 * (a - b) ** 2 < 0.52

    def solver(a, b):
        if not works(a, b):
            raise RuntimeError("The solution diverged.")
        return _smooth(a[None], b[None])

    return declare(_smooth, (0.9, -0.5), 0.05, solver, works)


def flaky(seed):
    """A tenth of its runs fail, whatever the inputs."""
    rng = np.random.default_rng(seed)

    def solver(a, b):
        if rng.random() < 0.1:
            raise RuntimeError("No licence is free.")
        return _smooth(a[None], b[None])

    return declare(_smooth, (0.9, -0.5), 0.05, solver)


@functools.cache
def _once(*arguments):
    return declare(*arguments)


def _steady(*arguments):
    return lambda seed: _once(*arguments)


ROUGH = {
    "crossing": _steady(_crossing, (0.5, 0.1), 0.03),
    "kinked": _steady(_kinked, (-0.5, 0.3), 0.03),
    "drifting": _steady(_drifting, (1.2, -0.5), 0.15),
    "hidden": _steady(_hidden, (2.0, 0.8), 0.1),
    "noisy": noisy,
    "diverging": diverging,
    "flaky": flaky,
}
"""Each makes its problem from a seed."""
