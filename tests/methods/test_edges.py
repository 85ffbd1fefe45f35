"""Awkward problems that must simply work."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from tests.helpers import assert_right, solve

NORMAL, UNIT = (
    (lambda: dist.Normal(0.0, 1.0), stats.norm()),
    (lambda: dist.Uniform(0.0, 1.0), stats.uniform()),
)

EDGES = {
    "one parameter": (lambda a: -((a - 1) ** 2) * 8, [NORMAL]),
    "flat": (lambda a, b: 0 * a, [NORMAL, UNIT]),
    "far below zero": (lambda a, b: -1e5 - 4 * (a - b) ** 2, [NORMAL, UNIT]),
    "impossible in part": (
        lambda a, b: torch.where(a + b > 0.8, -3 * (a - 0.6) ** 2 - b**2, -torch.inf),
        [NORMAL, NORMAL],
    ),
    "mixed sizes": (
        lambda a, b: -(((a - 2e-6) / 2e-7) ** 2) - (torch.log(b / 2e11) / 0.1) ** 2,
        [
            (lambda: dist.Uniform(1e-6, 5e-6), stats.uniform(1e-6, 4e-6)),
            (lambda: dist.LogNormal(26.0, 0.5), stats.lognorm(0.5, scale=np.exp(26))),
        ],
    ),
    "mode on a bound": (lambda a, b: -(((a - 1.1) / 0.15) ** 2) - 5 * b**2, [UNIT, NORMAL]),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["emulator", "pboq", "tmcmc"])
@pytest.mark.parametrize("name", EDGES)
def test_edge(name, method):
    log_likelihood, priors = EDGES[name]
    identity = bupdate.simulator(lambda x: x)

    def model():
        values = [pyro.sample(f"x{i}", prior()) for i, (prior, _) in enumerate(priors)]
        pyro.factor("f", log_likelihood(*identity(values)))

    truth = on_grid(
        lambda *x: log_likelihood(*map(torch.tensor, x)).numpy(), *(p for _, p in priors)
    )
    assert_right(solve(model, method=method), truth)
