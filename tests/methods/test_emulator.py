import warnings
from unittest import mock

import arviz as az
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.harness import on_grid
from benchmarks.problems import PROBLEMS
from benchmarks.rough import ROUGH
from bupdate.models import coupon
from tests.helpers import FRESH_START, LINEAR, assert_right, linear, solve, solved

NORMALS = stats.norm(), stats.norm()


def normals():
    return [pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab"]


@pytest.mark.parametrize(
    ("name", "usual"),
    [
        ("gauss10", 17),
        ("shear", 16),
        pytest.param("sine", 21, marks=pytest.mark.slow),
        pytest.param("bump", 25, marks=pytest.mark.slow),
        pytest.param("pier", 12, marks=pytest.mark.slow),
        pytest.param("frame4", 57, marks=pytest.mark.slow),
        pytest.param("frame4_shapes", 22, marks=pytest.mark.slow),
    ],
)
def test_auto_is_right_in_few_runs(name, usual):
    """The usual runs are a mean over seeds, which benchmarks/accuracy.py holds more closely."""
    assert_right(idata := solved(name), PROBLEMS[name].reference)
    assert bupdate.report(idata).method == "emulator"
    assert bupdate.report(idata).calls < 2 * usual
    before, final = idata.history["log_evidence"].values[-2:]
    assert before == pytest.approx(final, abs=0.25)  # the last round's estimate is right too


@pytest.mark.slow
@pytest.mark.parametrize("name", ["crossing", "kinked", "drifting", "noisy"])
def test_rough_responses(name):
    case = ROUGH[name](0)
    assert_right(solve(case.model), case.reference)


@pytest.mark.slow
def test_a_ridge_is_followed_to_its_end():
    """The first runs often reach only halfway along it."""
    case = PROBLEMS["history"]
    assert_right(solve(case.model, seed=107), case.reference)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_solver_noise_near_the_size_of_the_datas_is_not_converged(seed):
    """Some fits smooth the noise over, and others follow it."""
    rng = np.random.default_rng(seed)
    model = linear(bupdate.simulator(lambda x: x + 0.2 * rng.standard_normal(x.shape)))
    with pytest.warns(bupdate.ConvergenceWarning, match="misses its own runs.*noise"):
        solve(model, seed=seed)


@pytest.mark.slow
def test_the_number_of_draws_decides_no_runs():
    one, two = solved("sine"), solve(PROBLEMS["sine"].model, draws=50, chains=2)
    np.testing.assert_array_equal(one.runs["amplitude"], two.runs["amplitude"])
    assert two.posterior["amplitude"].shape == (2, 50)


@pytest.mark.slow
def test_a_response_that_cannot_be_learnt_is_not_converged():
    model = linear(bupdate.simulator(lambda x: x + np.sin(1e4 * x)))
    with pytest.warns(bupdate.ConvergenceWarning, match="rough"):
        solve(model, max_calls=40)


@pytest.mark.slow
def test_unknown_noise_costs_no_runs_and_details_are_emulated():
    grid = np.linspace(0, 2, 30)
    data = np.exp(-0.4 * grid) + 0.05 * np.random.default_rng(0).standard_t(5, 30)
    decay = bupdate.simulator(name="decay")(lambda rate, grid: np.exp(-rate * grid))

    def model():
        mean = decay(pyro.sample("rate", dist.LogNormal(0.0, 1.0)), grid=grid)
        pyro.deterministic("last", mean[-1])
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        pyro.sample("y", dist.StudentT(5.0, mean, noise).to_event(1), obs=torch.tensor(data))

    def log_likelihood(rate, noise):
        return sum(stats.t.logpdf(y, 5, np.exp(-rate * t), noise) for t, y in zip(grid, data))

    idata = solve(model)
    assert_right(idata, on_grid(log_likelihood, stats.lognorm(1), stats.chi(1), size=401))
    assert bupdate.report(idata).calls < 2 * FRESH_START
    exact = np.exp(-idata.posterior["rate"].values[..., None] * grid)
    np.testing.assert_allclose(idata.response["decay"], exact, atol=2e-3)
    np.testing.assert_allclose(idata.posterior["last"], exact[..., -1], atol=2e-3)
    assert idata.posterior_predictive["y"].shape == (4, 1000, 30)
    assert idata.log_likelihood.attrs["emulated"] == 1
    assert np.max(az.loo(idata, pointwise=True).pareto_k) < 0.7
    assert "fresh runs" in str(bupdate.report(idata))


@pytest.mark.slow
def test_a_long_history_of_mixed_scales_with_constants():
    time = np.linspace(0, 1, 10_000)
    scale = np.where(time < 0.5, 1e-6, 1e8)
    history = bupdate.simulator(
        lambda x: scale * np.where(time < 0.1, 0, np.exp(0.2 * x[0]) * time + x[1])
    )
    data, noise = torch.tensor(history(np.array([0.5, 0.2]))), torch.tensor(5 * scale)

    def model():
        pyro.sample("y", dist.Normal(history(normals()), noise).to_event(1), obs=data)

    def log_likelihood(a, b):
        slope, shift, t = np.exp(0.2 * a) - np.exp(0.1), b - 0.2, time[time >= 0.1]
        squares = slope**2 * (t @ t) + 2 * slope * shift * t.sum() + shift**2 * len(t)
        return -squares / 50 + stats.norm.logpdf(0, 0, 5 * scale).sum()

    assert_right(solve(model, draws=400, chains=2), on_grid(log_likelihood, *NORMALS))


@pytest.mark.slow
def test_load_cases_and_several_simulators():
    runs = []

    @bupdate.simulator
    def static(stiffness, load):
        runs.append(load)
        return load * np.exp(-0.3 * stiffness[0, 0]) + 0.1 * stiffness[0, 1] * load**2

    modal = bupdate.simulator(name="modal")(lambda b: runs.append(0) or np.exp(0.2 * b))

    def model():
        a, b = normals()
        matrix = torch.stack([torch.stack([a, b]), torch.stack([b, a + b])])
        y = torch.stack([static(matrix, 1.0), static(matrix, 2.0), modal(b), modal(0.0)])
        pyro.factor("f", -(((y - torch.tensor([0.9, 1.9, 1.1, 1.0])) / 0.1) ** 2).sum())

    def log_likelihood(a, b):
        soft = np.exp(-0.3 * a)
        misfits = soft + 0.1 * b - 0.9, 2 * soft + 0.4 * b - 1.9, np.exp(0.2 * b) - 1.1
        return -100 * sum(misfit**2 for misfit in misfits)

    idata = solve(model)
    assert_right(idata, on_grid(log_likelihood, *NORMALS))
    assert bupdate.report(idata).calls == len(runs) == 3 * idata.runs.sizes["run"] + 1
    assert list(idata.response) == ["static_0", "static_1", "modal_0", "modal_1"]


def test_a_simulator_that_no_parameter_reaches_runs_once():
    offset = bupdate.simulator(lambda: np.zeros(2))
    idata = solve(linear(lambda x: x + offset()))
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).calls == 1


def test_a_missing_reading_is_imputed_from_the_emulated_response():
    identity = bupdate.simulator(lambda x: x)

    def model():
        y = identity(torch.tensor(normals()))  # and this habit does not prevent batching
        with pyro.plate("readings", 2):
            data, seen = torch.tensor([1.0, torch.nan]), torch.tensor([True, False])
            pyro.sample("y", dist.Normal(y, 0.3), obs=data, obs_mask=seen)

    with warnings.catch_warnings(action="error", category=UserWarning):
        idata = solve(model)
    assert bupdate.evidence(idata).log == pytest.approx(
        stats.norm(0, 1.09**0.5).logpdf(1), abs=0.05
    )
    assert float(idata.posterior["y_unobserved"][..., 1].std()) == pytest.approx(
        1.09**0.5, rel=0.05
    )


@pytest.mark.slow
def test_a_cauchy_prior():
    solver = bupdate.simulator(lambda a: np.arctan(a))

    def model():
        pyro.factor("f", -200 * (solver(pyro.sample("a", dist.Cauchy(0.0, 1.0))) - 0.8) ** 2)

    assert_right(solve(model), on_grid(lambda a: -200 * (np.arctan(a) - 0.8) ** 2, stats.cauchy()))


def test_chained_simulators_fall_back_to_pboq():
    double, half = (
        bupdate.simulator(lambda x: 2 * x),
        bupdate.simulator(name="half")(lambda x: x / 2),
    )
    model = linear(lambda x: half(double(x)))
    with pytest.raises(bupdate.ModelError, match="'half' depend on another simulator"):
        solve(model, method="emulator")
    with pytest.warns(UserWarning, match="Falling back to PBOQ"):
        idata = solve(model)
    assert_right(idata, LINEAR)
    assert bupdate.report(idata).method == "pboq"


def test_an_unmarked_model_is_told_to_mark_its_simulator():
    with pytest.raises(bupdate.ModelError, match=r"@bupdate\.simulator"):
        solve(linear(), method="emulator")


@pytest.mark.slow
def test_a_model_that_cannot_be_batched_works_and_says_why():
    identity = bupdate.simulator(lambda x: x)
    with pytest.warns(UserWarning, match="cannot be batched.*numpy"):
        idata = solve(linear(lambda x: torch.tensor(identity(x).numpy())), draws=400)
    assert_right(idata, LINEAR)


def test_the_coupon_yields_hardens_and_reverses():
    strain = np.r_[np.linspace(0, 0.02, 41), np.linspace(0.02, -0.02, 81)]
    stress = coupon.stresses(strain, 400.0, 200e3, 0.01, 0.0, 0.1, 0.0, 0.0)
    # With sharp corners and no isotropic hardening, the law is bilinear.
    assert stress[1] == pytest.approx(200e3 * strain[1])
    assert stress[40] == pytest.approx(400 + 2e3 * 0.018) == stress[41]
    assert stress[42] == pytest.approx(stress[40] - 100)
    assert stress[-1] == pytest.approx(-stress[40])


@pytest.mark.slow
def test_a_run_on_the_flank_of_a_narrow_mode_is_followed_up():
    """The nearest of these runs sees a sixth of the bump, and none comes near fitting there."""
    case = ROUGH["hidden"](0)
    a, b = np.array([[-1.9, -0.3, -1.1, 0.1, 0.9, 1.3, 1.9], [1.4, 0, -1.1, 2.2, 1.2, -2.0, -0.4]])
    bump = 2.2 * np.exp(-2 * ((a + 1.2) ** 2 + (b - 0.8) ** 2))
    assert bump.max() < 0.45
    design = np.c_[a, b]
    with mock.patch("bupdate.learning.goals.posterior_goal.orthogonal_design", lambda *_: design):
        assert_right(solve(case.model), case.reference)
