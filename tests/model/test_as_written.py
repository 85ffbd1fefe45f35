"""Data, outputs and labels in the forms that people have them."""

import collections
import math

import arviz as az
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from pyro.infer.reparam import LocScaleReparam
from scipy import stats

import bupdate
from bupdate import ModelError
from tests.helpers import DATA, LINEAR, assert_right, linear, solve

READINGS = [1.0, 2.0, 4.0]
KINDS = {
    "array": np.array(READINGS),
    "reversed": np.array(READINGS[::-1], np.float32)[::-1],
    "integers": np.array(READINGS, int),
    "series": pd.Series(READINGS, index=[7, 5, 9]),
    "nullable": pd.Series(READINGS, dtype="Float64"),
    "list": READINGS,
}
LINES = {
    "noise": lambda y, data: pyro.sample("y", dist.Normal(y, 0.5 * data).to_event(1), obs=data),
    "residual": lambda y, data: pyro.sample("y", dist.Normal(data - y, data / 2), obs=0.0),
    "ratio": lambda y, data: pyro.factor(
        "y", dist.Normal(y / data, 0.5).log_prob(torch.ones(3)) - np.log(data)
    ),
    "torch": lambda y, data: pyro.sample(
        "y", dist.Normal(np.sqrt(y**2), torch.abs(data) / 2).mask(data > 0), obs=data
    ),
}
flat = bupdate.simulator(name="flat")(lambda k: k * np.ones(3))


def prior():
    return pyro.sample("k", dist.Normal(2.0, 1.0))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("line", LINES)
def test_data_as_they_come(kind, line):
    problem = bupdate.BUSProblem.from_model(
        lambda data: LINES[line](flat(prior()), data), KINDS[kind]
    )
    expected = stats.norm.logpdf(READINGS, 2.5, np.array(READINGS) / 2).sum()
    assert problem.log_likelihood([0.5]) == pytest.approx(expected)
    assert not problem._problem.unbatchable


@pytest.mark.parametrize("mark", [flat, lambda k: k * torch.ones(3)])
def test_a_global_list_and_a_table(mark):
    table = pd.DataFrame([READINGS, READINGS], columns=list("abc"))

    def model():
        pyro.sample("y", dist.Normal(mark(prior()), 0.5 * READINGS), obs=table)

    expected = 2 * stats.norm.logpdf(READINGS, 2, np.array(READINGS) / 2).sum()
    assert bupdate.BUSProblem.from_model(model).log_likelihood([0.0]) == pytest.approx(expected)


def test_numpys_reductions_and_a_forgotten_observation():
    def model():
        y = flat(prior())
        pyro.sample("reading", dist.Normal(y + xr.DataArray(READINGS), (0.1, 0.1, 0.1)))
        pyro.factor("f", np.sum(y) + np.max(y) - np.mean(y, axis=0))

    problem = bupdate.BUSProblem.from_model(model)
    assert problem.log_likelihood([0.0] * 4) == pytest.approx(6)
    assert "give it obs=" in problem._problem.remarks[0]


TABLE = pd.DataFrame({"f": READINGS, "text": ["1", "n/a", "3"]})
tabled = bupdate.simulator(name="tabled")(lambda k: pd.DataFrame({"f": [k, k, k]}))
MISTAKES = {
    r"line \d+ of test_as_written.py, `.*torch.log\(TABLE.*torch.tensor\(numpy": lambda: (
        pyro.factor("f", flat(prior()) - torch.log(TABLE["f"]))
    ),
    "return a dict": lambda: pyro.factor("f", tabled(prior())["f"]),
    "have it return a dict": lambda: pyro.factor("f", tabled(prior()).f),
    "site 'y' are not an array of numbers: '1'": lambda: pyro.sample(
        "y", dist.Normal(flat(prior()), 1.0), obs=TABLE["text"]
    ),
    "'k' has a scipy.*from_scipy": lambda: pyro.sample("k", stats.norm(0, 1)),
    "to_event.*Remove it": lambda: pyro.sample("y", dist.Normal(prior(), 1).to_event(1), obs=1.0),
    "one number.*torch.exp": lambda: pyro.factor("f", math.exp(flat(prior()))),
    "by keyword": lambda: pyro.sample("y", dist.Normal(prior(), 1.0), torch.ones(2)),
    "two values of 'k'": lambda: pyro.factor("f", flat(prior() + torch.rand(()))),
    "two likelihoods": lambda: pyro.factor("f", flat(prior()) + torch.rand(())),
    "given a distribution": lambda: pyro.factor("f", flat(dist.Normal(0, 1)) + prior()),
    "of the logarithm": lambda: pyro.sample("modulus", dist.LogNormal(210e9, 21e9)),
    "hold NaN": lambda: pyro.sample(
        "y", dist.Normal(flat(prior()), 1.0), obs=np.ma.masked_equal(READINGS, 2)
    ),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises(ModelError, match=f"(?s){message}"):
        solve(MISTAKES[message])


def test_a_distribution_as_an_argument_and_a_fresh_parameter():
    def model(prior):
        noise = pyro.param("noise", torch.tensor(0.3), constraint=dist.constraints.positive)
        x = identity(pyro.sample("x", prior.expand([2]).to_event(1)))
        pyro.sample("y", dist.Normal(x, (noise + pyro.param("noise")) / 2), obs=DATA)

    assert not bupdate.BUSProblem.from_model(model, dist.Normal(0.0, 1.0))._problem.unbatchable
    assert_right(solve(model, dist.Normal(0.0, 1.0)), LINEAR)
    assert "noise" not in pyro.get_param_store()


def test_an_array_of_parameters_is_told_to_be_a_list():
    def model():
        pyro.factor("f", -(identity(np.array([prior(), pyro.sample("b", dist.Normal(0, 1))])) ** 2))

    with (
        pytest.warns(UserWarning, match=r"test_as_written.py.*a list, sim\(\[a, b\]\)"),
        pytest.raises(ValueError, match="max_calls"),
    ):
        solve(model, method="tmcmc", max_calls=2)


identity = bupdate.simulator(name="identity", vectorized=True)(lambda x: x)
Pair = collections.namedtuple("Pair", ["curve", "peak"])
STRUCTURES = {
    "dict": (lambda x: {"curve": x, "peak": x.max(-1)}, lambda y: y["curve"], ["curve", "peak"]),
    "tuple": (lambda x: (x, x.max(-1)), lambda y: y[0], ["solver.0", "solver.1"]),
    "named": (lambda x: Pair(x, x.max(-1)), lambda y: y.curve, ["curve", "peak"]),
    "nested": (lambda x: {"a": {1: x}, "b": x.max(-1)}, lambda y: y["a"][1], ["a.1", "b"]),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("dict", {}),
        ("dict", {"method": bupdate.TMCMC(particles=100)}),
        ("tuple", {}),
        ("named", {"workers": 2}),
        ("nested", {}),
    ],
)
def test_named_outputs_keep_their_names(kind, options, tmp_path):
    function, curve, names = STRUCTURES[kind]
    solver = bupdate.simulator(name="solver", vectorized="method" in options)(function)
    model, store = linear(lambda x: curve(solver(x))), tmp_path / "runs.db"
    idata = solve(model, store=store, **options)
    assert_right(idata, LINEAR)
    assert list(idata.response.data_vars) == names
    np.testing.assert_allclose(idata.response[names[0]], idata.posterior["x"], atol=0.02)
    stored = bupdate.read_runs(store).iloc[-1]
    np.testing.assert_array_equal(curve(stored["output"]), stored["x"])
    assert bupdate.report(solve(model, store=store, **options)).calls == 0


def test_a_dict_may_change_its_order():
    solver = bupdate.simulator(lambda x: dict(sorted(zip("ab", x), key=lambda item: item[1])))
    assert isinstance(solver(torch.ones(2))["a"], torch.Tensor)
    model = linear(lambda x: torch.stack([(y := solver(x))["a"], y["b"]]))
    assert_right(solve(model, method="pboq"), LINEAR)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["emulator", "pboq", bupdate.TMCMC(particles=200)], ids=str)
def test_a_reparametrised_site_stays_in_the_posterior(method):
    model = pyro.poutine.reparam(linear(identity), {"x": LocScaleReparam(0.0)})
    idata = solve(model, method=method)
    assert list(idata.observed_data.data_vars) == ["y"]
    np.testing.assert_allclose(idata.posterior["x"].mean(["chain", "draw"]), LINEAR.mean, atol=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@pytest.mark.parametrize("shape", [(6,), (2, 3)])
def test_cross_validation_leaves_out_masked_readings(shape):
    data = np.array([1.9, np.nan, 2.1, 2.0, 2.2, 1.8]).reshape(shape)

    def model():
        likelihood = dist.Normal(identity(prior()), 0.2 * data).mask(np.isfinite(data))
        pyro.sample("y", likelihood, obs=data)

    idata = solve(model)
    assert idata.log_likelihood["y"].shape == (4, 1000, 5)
    assert np.asarray(az.loo(idata, pointwise=True).pareto_k).max() < 0.7


def test_labels_reach_summaries_plots_and_files(tmp_path):
    labels = {
        "coords": {"storey": ["storey 2", "storey 3"]},
        "dims": {"x": "storey", "y": ["storey"]},
    }
    solve(linear(identity), **labels).to_netcdf(tmp_path / "result.nc")
    idata = az.from_netcdf(tmp_path / "result.nc")
    assert list(az.summary(idata).index) == ["x[storey 2]", "x[storey 3]"]
    assert idata.observed_data["y"].sel(storey="storey 3") == -0.5
    assert bupdate.plot_update(idata, ["x[storey 3]"])[0].get_xlabel() == "x[storey 3]"
    assert bupdate.plot_runs(idata).get_ylabel() == "x[storey 3]"


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"dims": {"z": ["a"]}}, "'z', which is not among"),
        ({"dims": {"x": ["a", "b"]}}, r"its shape is \(2,\)"),
        ({"dims": {"x": "a"}, "coords": {"a": [1, 2, 3]}}, "'a' has 3 entries"),
        ({"dims": {"x": "a"}, "coords": {"a": ["p", "p"]}}, "twice"),
        ({"dims": {"x": "y"}}, "both an axis and a site"),
        ({"dims": {"x": "draw"}}, "names of their own"),
        ({"coords": ["a"]}, "must be dicts"),
    ],
)
def test_labels_that_do_not_fit_are_refused_at_once(labels, message):
    runs = []
    with pytest.raises(ValueError, match=message):
        solve(linear(bupdate.simulator(lambda x: runs.append(x) or x)), **labels)
    assert len(runs) <= 1
