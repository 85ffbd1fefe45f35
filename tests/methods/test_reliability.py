import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from benchmarks.reliability import PROBLEMS, linear
from bupdate.learning.reliability.integration import Integral
from bupdate.learning.reliability.limit_states import LimitPrediction
from bupdate.models import dome, frame

BEFORE, AFTER = stats.norm.sf(4 / np.sqrt(2)), 5.886e-6
METHODS = {
    "pabq": bupdate.PABQ(),
    "direct": bupdate.PABQ(emulate=False),
    "alpi": bupdate.ALPI(),
    "akmcs": bupdate.AKMCS(),
    "subset": bupdate.Subset(),
    "mc": bupdate.MonteCarlo(),
}


def assess(model, *args, seed=0, **options):
    return bupdate.failure_probability(model, *args, seed=seed, progress=False, **options)


def declare(g, dim=2, mark=bupdate.simulator, **options):
    solver = mark(g, **options)

    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(dim), 1.0).to_event(1))
        pyro.deterministic("g", solver(x))

    return model


def unmarked(function):
    return function


def assert_right(result, truth):
    """Within 10%, and within three of its own standard deviations."""
    assert result.converged
    assert result.value == pytest.approx(truth, rel=min(0.1, 3 * result.cov))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "four_branches",
        "four_branches_rare",
        "oscillator",
        "dome",
        "ten_dimensions",
        "frame_before",
        "frame_after",
    ],
)
def test_pabq_is_right_in_few_runs(name):
    model, args, truth, batch_size = PROBLEMS[name]
    result = assess(model, *args, method=bupdate.PABQ(batch_size=batch_size))
    assert_right(result, truth)
    assert result.calls < 80


@pytest.mark.slow
def test_the_bracket():
    pytest.importorskip("skfem")
    model, _, truth, _ = PROBLEMS["bracket"]
    assert_right(assess(model), truth)


def test_the_dome_is_a_linear_truss():
    loads = np.array([500.0, 200, 100, 300, 200])
    assert len(set(map(frozenset, dome._BARS.tolist()))) == 120
    assert dome.sag(loads, 2e3, 2e5) == pytest.approx(
        dome.sag(2 * np.r_[500, 100, 300, 200, 200], 4e3, 2e5)
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_every_method_counts_its_runs_and_samples_the_failure_region(method):
    runs = []
    model = declare(lambda x: runs.append(len(x)) or 4 - x.sum(axis=1), vectorized=True)
    result = assess(model, method=method)
    assert_right(result, BEFORE)
    assert result.calls == sum(runs) == result.history.calls.iloc[-1]
    assert result.beta == pytest.approx(np.sqrt(8), abs=0.04)
    total = result.samples["x"].sum(axis=1)
    assert total.min() > 3.98
    assert total.mean() == pytest.approx(
        stats.truncnorm(np.sqrt(8), np.inf, 0, np.sqrt(2)).mean(), abs=0.05
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pabq", "direct", "subset"])
def test_the_probability_given_the_data(method):
    result = assess(linear, True, method=METHODS[method])
    assert result.value == pytest.approx(AFTER, rel=max(0.1, 2 * result.cov))
    assert result.converged
    assert result.history.value.max() < 1e-3
    assert method == "subset" or result.calls <= 40


@pytest.mark.slow
def test_the_last_round_on_record_agrees_with_the_probability_given_the_data():
    result = assess(frame.drift, True)
    assert result.history.value.iloc[-2] == pytest.approx(result.value, rel=0.1)


def test_an_input_that_varies_only_in_the_tail():
    solver = bupdate.simulator(lambda excess: 0.5 - excess)

    def model():
        pyro.deterministic("g", solver((pyro.sample("x", dist.Normal(0.0, 1.0)) - 4).relu()))

    assert_right(assess(model), stats.norm.sf(4.5))


def test_monte_carlo_is_not_fooled_by_one_heavy_sample():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("g", (x - 1).abs() * -1e3 + 0.01)
        pyro.sample("y", dist.Normal(x, 1e-5), obs=torch.tensor(1.0))

    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        assess(model, method="mc", max_calls=5000)


def test_monte_carlo_weighs_by_the_data():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.deterministic("g", 2 - x)
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(1.0))

    assert_right(assess(model, method="mc"), stats.norm(0.5, np.sqrt(0.5)).sf(2))


@pytest.mark.slow
@pytest.mark.parametrize("mark", [bupdate.simulator, unmarked])
@pytest.mark.parametrize(("dim", "beta"), [(1, 7.5), (2, -1.0), (10, 5.2)])
def test_very_small_and_large_probabilities(mark, dim, beta):
    assert_right(
        assess(declare(lambda x: beta - x.sum() / dim**0.5, dim, mark)), stats.norm.sf(beta)
    )


@pytest.mark.parametrize("mark", [bupdate.simulator, unmarked])
def test_two_opposite_regions_in_five_dimensions(mark):
    assert_right(
        assess(declare(lambda x: 16 - x[0] ** 2 + 0 * x[1], 5, mark)), 2 * stats.norm.sf(4)
    )


@pytest.mark.slow
@pytest.mark.parametrize("g", [lambda x: 1 + x[0] ** 2, lambda x: 1 + 0 * x[0]])
@pytest.mark.parametrize(
    "method",
    [
        "pabq",
        bupdate.PABQ(emulate=False),
        bupdate.AKMCS(population=20_000),
        bupdate.Subset(samples=100),
    ],
)
def test_never_failing_gives_a_bound_and_not_zero(method, g):
    with pytest.warns(bupdate.ConvergenceWarning, match="upper bound"):
        result = assess(declare(g), method=method)
    assert result.upper_bound
    assert result.value > 0
    assert str(result).startswith("P(failure) <")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize("method", ["pabq", "direct", "mc"])
def test_a_failed_run_is_not_safe(method):
    model = declare(lambda x: np.where(x[:, 1] > 2, np.nan, 2.5 - x[:, 0]), vectorized=True)
    with pytest.warns(bupdate.ConvergenceWarning, match="counted as failed"):
        result = assess(model, method=METHODS[method])
    assert result.value == pytest.approx(1 - stats.norm.cdf(2) * stats.norm.cdf(2.5), rel=0.2)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_the_budget_is_kept(method):
    with pytest.warns(bupdate.ConvergenceWarning):
        result = assess(linear, False, method=method, max_calls=6)
    assert result.calls <= 6
    assert not result.converged


@pytest.mark.slow
def test_workers_and_the_store_change_nothing(tmp_path):
    first = assess(linear, True, workers=2, store=tmp_path / "runs.db")
    again = assess(linear, True, store=tmp_path / "runs.db")
    assert (again.value, again.calls) == (first.value, 0)
    assert assess(linear, True).value == first.value


@pytest.mark.parametrize("method", ["pabq", "direct"])
def test_stored_runs_near_the_centre_do_not_stand_for_the_first_design(method, tmp_path):
    solver, x = bupdate.simulator(lambda x: 4 - x.sum()), np.random.default_rng(0).random((30, 2))
    bupdate.add_runs(tmp_path / "runs.db", solver, {"x": x}, 4 - x.sum(axis=1))
    model = declare(solver, mark=unmarked)
    assert_right(assess(model, method=METHODS[method], store=tmp_path / "runs.db"), BEFORE)
    made = np.stack(bupdate.read_runs(tmp_path / "runs.db")["x"])[30:]
    assert (made.sum(axis=1) < -2).any()  # far from where it fails


@pytest.mark.parametrize(("site", "cause"), [("h", "missing"), ("g", "not a scalar")])
def test_a_bad_limit_state_lists_the_sites(site, cause):
    with pytest.raises(bupdate.ModelError, match=rf"{cause}.*sites are \['g'\]"):
        assess(declare(lambda x: x), limit_state=site)


def test_a_pole_far_in_the_tail_does_not_set_the_scale_of_the_checks():
    g = np.r_[-np.random.default_rng(0).standard_exponential(2000), -1e50]
    nothing = np.zeros(len(g))
    predicted = LimitPrediction(g, nothing + 1e-3, nothing, nothing, nothing + np.inf)
    assert Integral(nothing[:, None], predicted, nothing - 10).depth == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize(("method", "margin", "seed"), [("alpi", 1.5, 0), ("akmcs", 1.0, 1)])
def test_a_failure_in_the_first_design_counts(method, margin, seed):
    solver = bupdate.simulator(lambda x: margin - x)

    def model():
        pyro.deterministic("g", solver(pyro.sample("x", dist.Normal(0.0, 1.0))))

    found = bupdate.failure_probability(
        model, method=method, seed=seed, max_calls=30, progress=False
    )
    assert found.converged
    assert found.value == pytest.approx(stats.norm.sf(margin), rel=0.05)


@pytest.mark.slow
def test_stored_runs_of_two_simulators_need_share_no_point(tmp_path):
    @bupdate.simulator
    def resistance(a):
        return 3 + a

    @bupdate.simulator
    def load(b):
        return 0.75 * b

    def one_of_them(simulator):
        pyro.deterministic("y", simulator(pyro.sample("x", dist.Normal(0.0, 1.0))))

    def both():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in "ab")
        pyro.sample("measured", dist.Normal(strength := resistance(a), 1.0), obs=torch.tensor(3.0))
        pyro.deterministic("g", strength - load(b))

    options = {"store": tmp_path / "runs.db", "progress": False}
    for seed, simulator in enumerate([resistance, load], 1):
        bupdate.predict(one_of_them, simulator, seed=seed, **options)
    result = bupdate.failure_probability(both, seed=0, **options)
    assert result.value == pytest.approx(stats.norm.cdf(-3 / np.sqrt(0.5 + 0.75**2)), rel=0.1)
