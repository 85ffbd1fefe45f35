"""Every surrogate serves every goal, however the runs are made and whatever becomes of them."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import bupdate
from bupdate.learning.ensemble_loop import surrogates
from bupdate.models import Reference
from tests.helpers import assert_right, solve
from tests.runs.pacing import Paced

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*runs (had )?failed")]

SIZES = {"initial": 15, "batch_size": 8}
READING, NOISE, LIMIT = 0.5, 0.3, 2.0
MEAN, SD = READING / (1 + NOISE**2), NOISE / np.hypot(1, NOISE)
LOG_EVIDENCE = stats.norm.logpdf(READING, 0, np.hypot(1, NOISE))


def solver_of(fails=lambda x: False):
    """It gives derivatives if the surrogate under test takes them."""

    def solver(x):
        value = np.nan if fails(x) else np.sinh(x / 2)
        return (value, {"x": np.cosh(x / 2) / 2}) if takes_derivatives() else value

    return bupdate.simulator(name="solver", version="1", derivatives=takes_derivatives())(solver)


def takes_derivatives():
    return surrogates.worth_trying() == [surrogates.GRADIENT]


def model(solver, reading=None):
    x = pyro.deterministic("value", 2 * solver(pyro.sample("x", dist.Normal(0.0, 1.0))).asinh())
    pyro.deterministic("g", LIMIT - x)
    if reading is not None:
        pyro.sample("y", dist.Normal(x, NOISE), obs=torch.tensor(reading))


class Posterior:
    edge = 0.8
    """The solver fails above this, in the tests of failures."""

    def ask(self, solver, **options):
        return solve(model, solver, READING, method=bupdate.Emulator(**SIZES), **options)

    def report(self, idata):
        return bupdate.report(idata)

    def check(self, idata, edge=np.inf):
        kept = stats.truncnorm(-np.inf, (edge - MEAN) / SD, MEAN, SD)
        log_evidence = LOG_EVIDENCE + stats.norm.logcdf(edge, MEAN, SD)
        assert_right(idata, Reference(log_evidence, (kept.mean(),), (kept.std(),)))


class Probability:
    edge = 1.7

    def ask(self, solver, **options):
        method = bupdate.PABQ(**SIZES)
        return bupdate.failure_probability(
            model, solver, method=method, seed=0, progress=False, **options
        )

    def report(self, result):
        return result

    def check(self, result, edge=np.inf):
        assert result.value == pytest.approx(stats.norm.sf(min(edge, LIMIT)), rel=0.1)
        assert result.converged == (edge == np.inf)


class Forecast:
    edge = 1.3

    def ask(self, solver, **options):
        method = bupdate.Emulator(**SIZES)
        return bupdate.predict(model, solver, method=method, seed=0, progress=False, **options)

    def report(self, idata):
        return bupdate.report(idata)

    def check(self, idata, edge=np.inf):
        x, value = (idata.predictions[name].values for name in ("x", "value"))
        assert np.isnan(value).mean() == pytest.approx(stats.norm.sf(edge), abs=0.03)
        assert np.nanmean((value - x) ** 2) < 0.1**2
        assert bupdate.report(idata).converged == (edge == np.inf)


@pytest.fixture(params=list(surrogates.SURROGATES), autouse=True)
def surrogate(request, monkeypatch):
    name = request.param
    monkeypatch.setattr(surrogates, "worth_trying", lambda *_: [name])
    return name


@pytest.fixture(params=[Posterior, Probability, Forecast])
def goal(request):
    return request.param()


def test_resumed_it_ends_as_it_would_have(goal, surrogate, tmp_path):
    goal.check(whole := goal.ask(solver_of()))
    assert goal.report(whole).surrogates == (surrogate,)
    with pytest.warns(bupdate.ConvergenceWarning, match="max_calls"):
        goal.ask(solver_of(), store=tmp_path / "runs.db", max_calls=18)
    goal.check(resumed := goal.ask(solver_of(), store=tmp_path / "runs.db"))
    assert goal.report(resumed).calls == goal.report(whole).calls - 18


def test_asynchronous(goal, monkeypatch):
    goal.check(goal.ask(solver_of(), executor=Paced(monkeypatch), asynchronous=True))


def test_by_hand(goal, tmp_path):
    """Only an update can be asked for by hand. The other goals start from the runs that it left."""
    solver, options = solver_of(), {"store": tmp_path / "runs.db"}
    method = bupdate.Emulator(**SIZES)
    while len(table := bupdate.next_runs(model, solver, READING, method=method, seed=0, **options)):
        x = table["x"].round(4)
        derivatives = {"x": np.cosh(x / 2) / 2} if takes_derivatives() else None
        bupdate.add_runs(options["store"], solver, {"x": x}, np.sinh(x / 2), derivatives)
    goal.check(result := goal.ask(solver, **options))
    assert goal.report(result).calls == 0 or not isinstance(goal, Posterior)


@pytest.mark.filterwarnings("ignore::bupdate.ConvergenceWarning")
def test_a_region_where_runs_fail(goal):
    goal.check(goal.ask(solver_of(lambda x: x > goal.edge), retries=0), goal.edge)


def test_runs_that_are_missing(goal):
    solver = solver_of(lambda x: goal.edge - 0.4 < x < goal.edge)
    goal.check(goal.ask(solver, retries=0, on_failure="missing"))
