"""Small models with known answers, and the test of a result against one."""

import functools
import time

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import draws_of, errors, is_right
from benchmarks.problems import PROBLEMS
from bupdate.models import Reference

DATA = torch.tensor([1.0, -0.5], dtype=torch.float64)
LINEAR = Reference(
    stats.norm(0, np.sqrt(1.09)).logpdf(DATA).sum(),
    tuple(DATA.numpy() / 1.09),
    (0.3 / np.sqrt(1.09),) * 2,
)

FRESH_START = 12
"""The fewest runs that an analysis takes with no store: a first design, and one round."""


def linear(response=lambda x: x):
    """The model whose answer is `LINEAR`, if `response` is the identity."""

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event(1))
        pyro.sample("y", dist.Normal(response(x), 0.3).to_event(1), obs=DATA)

    return model


def solve(model, *args, seed=0, **options):
    return bupdate.update(model, *args, seed=seed, progress=False, **options)


def assert_right(idata, reference):
    """Log evidence within 0.25, means within 0.2 sd, and sds within 15%."""
    found = errors(draws_of(idata), bupdate.evidence(idata).log, reference)
    assert is_right(found), found
    assert bupdate.report(idata).converged


@functools.cache
def solved(name):
    """A named problem by the default method, once for all the tests that only read the result."""
    return solve(PROBLEMS[name].model, *PROBLEMS[name].args)


def inspected(model, *args):
    return bupdate.BUSProblem.from_model(model, *args)._problem


def eventually(condition, seconds=120):
    """The limit only keeps a test that fails from hanging."""
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.002)
    return condition()


TIMES = np.arange(1, 9) / 2
RISE = torch.tensor(1 - np.exp(-TIMES))


def rise(a, b):
    return a * (1 - np.exp(-b * TIMES))


def rising(predict, noise=lambda mean: dist.Normal(mean, 0.03).to_event(1), data=RISE):
    """The model whose answer is `assert_risen`'s, if `predict(a, b)` is `rise`."""

    def model():
        a, b = (pyro.sample(name, dist.LogNormal(0.0, 0.5)) for name in "ab")
        pyro.sample("y", noise(predict(a, b)), obs=data)

    return model


def assert_risen(idata, sd=0.074, log_evidence=15.108):
    """By quadrature, b = 1.002."""
    assert bupdate.report(idata).converged
    assert float(idata.posterior["b"].mean()) == pytest.approx(1.002, abs=0.2 * sd)
    assert float(idata.posterior["b"].std()) == pytest.approx(sd, rel=0.15)
    assert bupdate.evidence(idata).log == pytest.approx(log_evidence, abs=0.25)


def said(idata):
    return " ".join(bupdate.report(idata).messages)
