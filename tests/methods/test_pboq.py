import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

import bupdate
from benchmarks.problems import PROBLEMS
from bupdate.learning.validation import Validation
from tests.helpers import assert_right, linear, solve


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "published"),
    [("bump", 37), ("gauss2", 26), ("gauss10", 125), ("shear", 66), ("pier", 45)],
)
def test_right_in_few_runs(name, published):
    case = PROBLEMS[name]
    idata = solve(case.model, *case.args, method="pboq")
    assert_right(idata, case.reference)
    assert bupdate.report(idata).calls <= published


@pytest.mark.slow
@pytest.mark.parametrize(("name", "seed"), [("shear", 108), ("sine", 119)])
def test_a_peak_that_only_the_trend_raises_is_not_believed(name, seed):
    assert_right(solve(PROBLEMS[name].model, method="pboq", seed=seed), PROBLEMS[name].reference)


@pytest.mark.slow
def test_agrees_with_tmcmc_on_the_measured_frame():
    case = PROBLEMS["frame4_shapes"]
    results = {method: solve(case.model, *case.args, method=method) for method in ("pboq", "tmcmc")}
    for idata in results.values():
        assert_right(idata, case.reference)
    assert bupdate.compare_methods(results).distance["pboq"] < 0.15


def test_published_settings():
    idata = solve(PROBLEMS["gauss2"].model, method=bupdate.PBOQ.published())
    assert_right(idata, PROBLEMS["gauss2"].reference)
    assert (idata.run_stats["round"] <= 1).sum() == 10


@pytest.mark.slow
def test_a_likelihood_that_cannot_be_learnt_is_not_converged():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.factor("f", 3 * torch.sin(500 * x).sum() - (x**2).sum())

    with pytest.warns(bupdate.ConvergenceWarning, match="@bupdate.simulator"):
        idata = solve(model, method="pboq", max_calls=50)
    assert not bupdate.report(idata).converged


def test_check_needs_runs_that_matter_and_no_luck():
    def check(error, sd, actual=0.0):
        return Validation().after(
            np.full(4, actual + error), np.full(4, sd), np.full(4, actual), floor=-5
        )

    assert check(0.05, 0.1).passes(0.1)
    assert not check(2.0, 0.1).passes(0.1)
    assert not check(0.05, 2.0).passes(0.1)
    assert not check(0.05, 0.1, actual=-50.0).passes(0.1)
    assert check(0.3, 0.1).surprise == pytest.approx(3, rel=0.01)


def single_task(train_x, train_y):
    model = SingleTaskGP(train_x, train_y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")
def test_a_users_botorch_model_solves_the_shear_building():
    sizes = []
    method = bupdate.PBOQ(surrogate=lambda x, y: sizes.append(len(x)) or single_task(x, y))
    idata = solve(PROBLEMS["shear"].model, method=method)
    assert_right(idata, PROBLEMS["shear"].reference)
    assert sizes[-1] == bupdate.report(idata).calls
    assert "surrogate=<lambda>" in idata.posterior.attrs["origin"]


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda x, y: None, "returned a NoneType"),
        (lambda x: x, "argument"),
        (lambda x, y: 1 / 0, "zero"),
    ],
)
def test_a_faulty_surrogate_is_refused_before_the_first_design(fit, cause):
    runs = []
    with pytest.raises(ValueError, match=f"surrogate failed.*{cause}"):
        solve(
            linear(bupdate.simulator(lambda x: runs.append(1) or x)),
            method=bupdate.PBOQ(surrogate=fit),
        )
    assert len(runs) == 1


def test_a_model_in_place_of_its_fit_is_refused():
    x = torch.linspace(0, 1, 5, dtype=torch.float64)[:, None]
    with pytest.raises(ValueError, match="must be a function"):
        bupdate.PBOQ(surrogate=SingleTaskGP(x, x))


def test_a_store_knows_the_settings_by_the_same_words():
    assert repr(bupdate.PBOQ()) == "PBOQ(batch_size=None, initial=None, tolerance=0.1)"
    assert (
        repr(bupdate.PBOQ.published()) == "PublishedPBOQ(batch_size=4, initial=10, tolerance=0.1)"
    )
