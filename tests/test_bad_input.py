import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate import ModelError
from tests.helpers import linear, solve

DATA = torch.tensor([1.0, 2.0, 3.0])


def normal(name="x"):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def observe(mean, data=DATA):
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=data)


def with_prior(prior):
    def model(solver, data):
        mean = solver(normal())
        observe(mean + pyro.sample("odd", prior()), data)

    return model


def subsampled(solver, data):
    mean = solver(normal())
    with pyro.plate("readings", 3, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(mean[rows], 1.0), obs=data[rows])


REFUSED = {
    "'odd' is discrete": with_prior(lambda: dist.Poisson(2.0)),
    "'odd' is improper": with_prior(lambda: dist.ImproperUniform(dist.constraints.real, (), ())),
    "'odd' is improper, so": with_prior(lambda: dist.Normal(0.0, 1.0).mask(False)),
    "'odd' has no finite median": with_prior(lambda: dist.Uniform(0.0, torch.inf)),
    "'odd' has scale=-1": with_prior(lambda: dist.LogNormal(0.0, -1.0)),
    "'odd' has low=2": with_prior(lambda: dist.Uniform(2.0, 1.0)),
    "no latent site": lambda solver, data: observe(solver(1.0), data),
    "no observed site": lambda solver, data: pyro.deterministic("d", solver(normal())),
    "Plate 'readings'.*subsample_size": subsampled,
    r"'y' hold NaN.*\[0\].*mask": lambda solver, data: observe(solver(normal()), (data - 2).log()),
    "Two sites are named 'x'": lambda solver, data: observe(solver(normal()) + normal(), data),
    "cannot take these arguments": lambda solver: None,
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_before_any_run(message):
    runs = []
    solver = bupdate.simulator(lambda x: runs.append(x) or [x, x, x])
    with pytest.raises(ModelError, match=message):
        solve(REFUSED[message], solver, DATA)
    assert not runs


@pytest.mark.parametrize("mark", [bupdate.simulator, lambda function: function])
def test_sites_that_come_and_go(mark):
    def model():
        x = normal()
        y = mark(lambda x: x)(x) + (normal("extra") if x > 0.5 else 0)
        pyro.factor("f", -(y**2))

    with pytest.raises(ModelError, match="'extra' comes, goes"):
        solve(model)


def test_data_of_the_wrong_shape():
    with pytest.raises(ModelError, match=r"site 'y', of shape \(3,\)"):
        solve(lambda: observe(normal() * torch.ones(2)))


@pytest.mark.parametrize("method", ["emulator", "pboq", "tmcmc"])
def test_a_likelihood_that_is_zero_everywhere(method):
    def model():
        pyro.sample(
            "y",
            dist.Uniform(bupdate.simulator(lambda x: x)(normal()), 50.0),
            obs=torch.tensor(99.0),
        )

    with pytest.raises(ModelError, match=r"likelihood is zero.*support"):
        solve(model, method=method)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "pbok"},
        {"method": bupdate.PBOQ},
        {"draws": 0},
        {"chains": 1.5},
        {"workers": -1},
        {"max_calls": True},
        {"seed": "a"},
        {"executor": 4},
        {"on_failure": "ignore"},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(bupdate.BupdateError, match=next(iter(options))):
        solve(linear(lambda x: pytest.fail("the model ran")), **options)


@pytest.mark.parametrize(
    ("kind", "setting"),
    [
        (bupdate.PBOQ, {"batch_size": 0}),
        (bupdate.PBOQ, {"tolerance": float("nan")}),
        (bupdate.TMCMC, {"particles": 2}),
    ],
)
def test_bad_settings_are_refused_when_set(kind, setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        kind(**setting)
