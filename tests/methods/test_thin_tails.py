import functools

import pytest

import bupdate
from benchmarks import tails
from benchmarks.trust.judging import trial
from tests.helpers import solve

truth = functools.cache(lambda name: tails.truth(name, 2_000_000))


@pytest.mark.parametrize(
    ("name", "log_evidence", "column", "sd"),
    [("funnel", -4.862, 1, 0.177), ("ridge", -1.153, 2, 0.457)],
)
def test_the_true_answers(name, log_evidence, column, sd):
    assert truth(name)[0] == pytest.approx(log_evidence, abs=0.01)
    assert truth(name)[1][column] == pytest.approx(sd, rel=0.02)


@pytest.mark.parametrize(("method", "tolerance"), [("emulator", 0.05), ("tmcmc", 0.1)])
@pytest.mark.parametrize("name", tails.PROBLEMS)
def test_widths_and_quantiles(name, method, tolerance):
    idata = solve(tails.PROBLEMS[name][0], method=method)
    found = tails.errors(idata, *truth(name))
    assert max(found["sd_error"], found["quantile_error"]) < tolerance
    assert abs(found["log_error"]) < 3 * bupdate.evidence(idata).log_se + 0.005  # the truth's own


@pytest.mark.parametrize("family", ["lognormal_hierarchy", "bent_ridge"])
def test_a_random_problem(family, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert trial(family, 1, 3, "auto")["solved"]
    assert len(list(tmp_path.rglob("*.json"))) == 1
