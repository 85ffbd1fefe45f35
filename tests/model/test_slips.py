"""Models with the slips that people make: each gives the right answer, or says what is wrong."""

import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from bupdate import ModelError
from bupdate.models import Reference
from tests.helpers import LINEAR, assert_right, linear, solve

METHODS = ["emulator", "pboq", bupdate.TMCMC(particles=200)]
by_each_method = pytest.mark.parametrize("method", METHODS, ids=["emulator", "pboq", "tmcmc"])

STEPS = np.arange(1.0, 6)
DATA = torch.tensor(2 * STEPS)
SLOPE = Reference(
    stats.multivariate_normal(cov=100 * np.outer(STEPS, STEPS) + 0.01 * np.eye(5)).logpdf(DATA),
    (2.0,),
    (0.1 / np.sqrt(55),),
)
identity = bupdate.simulator(name="identity", vectorized=True)(lambda k: k)


def line(observe, response=lambda a: a * STEPS):
    """The model, and a list of the runs that it makes."""
    runs = []
    solver = bupdate.simulator(name="line")(lambda a: runs.append(a) or response(a))
    return lambda: observe(solver(pyro.sample("a", dist.Normal(0.0, 10.0)))), runs


def normal(mean, data=DATA, noise=0.1, events=0):
    pyro.sample("y", dist.Normal(mean, noise).to_event(events), obs=data)


def in_plate(mean, data, events=0):
    with pyro.plate("readings", 5):
        normal(mean, data, events=events)


CROSSED = {
    "data": lambda y: normal(y, DATA[:, None]),
    "data, to_event": lambda y: normal(y, DATA[:, None], events=1),
    "output": lambda y: normal(y[:, None]),
    "noise": lambda y: normal(y, DATA[:, None], 0.05 * DATA[:, None]),
    "plate": lambda y: in_plate(y, DATA[:, None]),
    "plate, one mean": lambda y: in_plate(y[0], DATA[:, None]),
    "plate and to_event": lambda y: in_plate(y, DATA, events=1),
    "mask": lambda y: pyro.sample("y", dist.Normal(y, 0.1).mask(DATA[:, None] > 3), obs=DATA),
    "multivariate": lambda y: pyro.sample(
        "y", dist.MultivariateNormal(y, torch.eye(5)), obs=DATA[:, None]
    ),
    "factor": lambda y: pyro.factor("y", -((y - DATA[:, None]) ** 2).sum()),
    "factor of log_prob": lambda y: pyro.factor("y", dist.Normal(y, 0.1).log_prob(DATA[:, None])),
    "residual": lambda y: normal(y - DATA[:, None], torch.zeros(5)),
}


@pytest.mark.parametrize("observe", CROSSED.values(), ids=CROSSED)
def test_a_column_against_a_row_is_refused_at_the_inspection(observe):
    model, runs = line(observe)
    with pytest.raises(ModelError, match=r"(?s)\(5,.*ravel"):
        solve(model)
    assert len(runs) == 1


@pytest.mark.parametrize(
    ("observe", "repeats"),
    [
        (lambda y: normal(y, DATA.expand(3, 5)), 3),
        (lambda y: normal(y, DATA.expand(5, 5), events=1), 5),
        (lambda y: in_plate(y, DATA.expand(3, 5)), 3),
        (lambda y: normal(y[:, None], DATA[:, None].expand(5, 2)), 2),
        (lambda y: normal(y - DATA, 0.0), 1),
        (lambda y: normal((y - DATA[:, None]).abs().amin(dim=1), torch.zeros(5)), 1),
    ],
)
def test_what_is_meant_is_scored(observe, repeats):
    found = bupdate.BUSProblem.from_model(line(observe)[0]).log_likelihood([0.201])
    assert found == pytest.approx(repeats * stats.norm.logpdf(0.01 * STEPS, 0, 0.1).sum())


shapes = st.lists(st.integers(1, 3), max_size=2).map(tuple)


@pytest.mark.slow
@settings(max_examples=120, derandomize=True, deadline=None)
@given(shapes, shapes, shapes, st.integers(0, 2))
def test_any_shapes_are_scored_as_by_pyro_or_refused(output, data, plates, events):
    slopes = np.random.default_rng(0).uniform(1, 2, output)
    solver = bupdate.simulator(lambda a: a * slopes)
    observed = torch.tensor(np.random.default_rng(1).normal(size=data))

    def model():
        mean = solver(pyro.sample("a", dist.Normal(0.0, 1.0)))
        with pyro.plate_stack("plate", plates):
            normal(mean, observed, 1.0, min(events, len(output)))

    try:
        trace = pyro.poutine.trace(pyro.condition(model, {"a": torch.tensor(0.5).double()}))
        expected = (trace.get_trace().log_prob_sum(lambda name, site: name == "y")).item()
    except (ValueError, RuntimeError):
        expected = None
    try:
        found = bupdate.BUSProblem.from_model(model).log_likelihood([0.5])
    except ModelError:
        site = trace.msngr.trace.nodes.get("y") if expected is not None else None
        assert site is None or site["log_prob_sum"] is None or site["fn"].shape() != observed.shape
    else:
        assert found == pytest.approx(expected)


def bounded_model(likelihood, data):
    def model():
        k = identity(pyro.sample("k", dist.Normal(1.0, 0.5)))
        pyro.sample("y", likelihood(k), obs=torch.tensor(data))

    return model


def shifted(k):
    return dist.TransformedDistribution(
        dist.Exponential(2.0), dist.transforms.AffineTransform(k, 1)
    )


@pytest.mark.slow
@by_each_method
def test_data_below_a_shifted_support_have_zero_likelihood(method):
    truth = on_grid(lambda k: stats.expon.logpdf(1, k, 0.5), stats.norm(1, 0.5), size=20001)
    assert (truth.mean[0], truth.log_evidence) == pytest.approx((0.737, -0.648), abs=2e-3)
    assert_right(solve(bounded_model(shifted, 1.0), method=method), truth)


@pytest.mark.slow
@by_each_method
def test_a_negative_rate_has_zero_likelihood_and_is_named(method):
    truth = on_grid(lambda k: np.where(k > 0.8, 0.8 - k, -np.inf), stats.norm(1, 0.5), size=20001)
    with pytest.warns(UserWarning, match="site 'y' has a parameter out of its range"):
        idata = solve(bounded_model(lambda k: dist.Poisson(k - 0.8), 0.0), method=method)
    assert_right(idata, truth)


@pytest.mark.parametrize(
    ("likelihood", "data", "message"),
    [
        (lambda k: dist.Bernoulli(logits=k), 2.0, "outside the support of its Bernoulli"),
        (lambda k: dist.Poisson(k.exp()), [1.0, 2.5], r"support of its Poisson.*\[1\]"),
        (lambda k: dist.Categorical(logits=k * torch.ones(3)), 3, "support of its Categorical"),
        (lambda k: dist.LogNormal(k, 1.0), [1.0, -1.0], "support of its LogNormal"),
        (lambda k: dist.Normal(k, torch.tensor([0.1, -0.1])), [1.0, -1.0], "scale.*absolute"),
        (lambda k: dist.Normal(k, -k.exp()), 1.0, "zero.*site 'y' has a parameter out of"),
        (lambda k: dist.Normal(k, 1.0), [1.0, np.nan], "hold NaN"),
    ],
)
def test_what_no_parameter_can_explain_is_named(likelihood, data, message):
    with pytest.raises(ModelError, match=message):
        solve(bounded_model(likelihood, data))


def test_validation_can_be_waived_for_a_count():
    model = bounded_model(lambda k: dist.Poisson(k, validate_args=False), 2.5)
    found = bupdate.BUSProblem.from_model(model).log_likelihood([0.0])
    assert found == pytest.approx(-1 - np.log(15 * np.sqrt(np.pi) / 8))


def test_a_mixture_has_the_support_of_any_of_its_parts():
    def mixture(k=None):
        parts = dist.Uniform(torch.tensor([0.9, 0.0]), torch.tensor([1.1, 2.0]))
        return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)

    found = bupdate.BUSProblem.from_model(bounded_model(mixture, 1.5)).log_likelihood([0.0])
    assert found == pytest.approx(np.log(0.25))
    as_prior = bupdate.BUSProblem.from_model(lambda: pyro.factor("f", pyro.sample("x", mixture())))
    assert as_prior.to_physical([stats.norm.ppf(0.875)])["x"] == pytest.approx(1.5, abs=2e-3)


def rooted(edge):
    def model():
        k = identity(pyro.sample("k", dist.Normal(0.0, 1.0)))
        pyro.sample("y", dist.Normal(k + 1e-3 * (k - edge).sqrt(), 0.2), obs=torch.tensor(0.0))

    return model


@by_each_method
def test_nan_on_the_posterior_is_a_doubt(method):
    message = r"At [\d,]+ of [\d,]+ runs.* site 'y' is NaN or \+inf, as at k=-.*cuts the posterior"
    with pytest.warns(bupdate.ConvergenceWarning, match=message):
        assert not bupdate.report(solve(rooted(0.0), method=method)).converged


@by_each_method
def test_nan_far_from_the_posterior_is_a_note(method):
    with pytest.warns(UserWarning, match="site 'y' is NaN.*clear of the posterior"):
        assert bupdate.report(solve(rooted(-1.5), method=method)).converged


@pytest.mark.slow
@by_each_method
@pytest.mark.parametrize("short", [1, 3])
def test_the_shape_that_fits_the_data_is_the_right_one(short, method):
    model, runs = line(normal, lambda a: (a * STEPS)[: short if abs(a) < 0.5 else 5])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        idata = solve(model, method=method)
    assert_right(idata, SLOPE)
    assert bupdate.report(idata).calls == len(runs)


@pytest.mark.parametrize(("steps", "most"), [(lambda a: 2 + int(abs(a)) % 3, 5), (lambda a: 9, 1)])
def test_adaptive_steps_are_told_to_interpolate(steps, most):
    model, runs = line(normal, lambda a: a * np.ones(steps(a)))
    with pytest.raises(ModelError, match=r"(?s)site 'y', of shape \(5,\).*numpy\.interp"):
        solve(model)
    assert len(runs) == most


@pytest.mark.slow
@pytest.mark.parametrize("method", [*METHODS, "buak"], ids=str)
def test_no_run_is_made_where_the_model_has_said_no(method):
    runs = []
    solver = bupdate.simulator(lambda x: runs.append(x) or x)

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.factor("ordered", torch.where(x[0] < x[1], 0.0, -torch.inf))
        normal(solver(x), torch.tensor([0.0, 0.2]), 0.3)

    def log_likelihood(a, b):
        return np.where(
            a < b, stats.norm.logpdf(a, 0, 0.3) + stats.norm.logpdf(b, 0.2, 0.3), -np.inf
        )

    idata = solve(model, method=method)
    assert_right(idata, on_grid(log_likelihood, stats.norm(), stats.norm()))
    assert all(a < b for a, b in runs)
    assert bupdate.report(idata).calls == len(runs) == idata.runs.sizes["run"]


@pytest.mark.slow
@pytest.mark.parametrize("sentinel", [-1e300, 1e30, -9999])
def test_a_sentinel_counts_as_failure_with_one_message(sentinel):
    solver = bupdate.simulator(lambda x: x if x[0] > -1 else np.full(2, sentinel))
    with warnings.catch_warnings(record=True, action="always") as caught:
        idata = solve(linear(solver))
    assert_right(idata, LINEAR)
    assert sum("Return NaN" in message for message in bupdate.report(idata).messages) == 1
    assert len(caught) <= 1
    assert bupdate.report(idata).calls < 40
