"""A simulator's own derivatives: how they are given, kept and checked."""

import sys

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import bupdate
from bupdate.models import beam_field, membrane
from bupdate.runs.store.run_store import Store
from bupdate.simulators.mark import Call
from tests.helpers import TIMES, assert_risen, rise, rising, solve


def slopes(a, b):
    return {"a": 1 - np.exp(-b * TIMES), "b": a * TIMES * np.exp(-b * TIMES)}


def sloped(spoil=lambda entries, a, b: entries):
    def response(a, b):
        return rise(a, b), spoil(slopes(a, b), a, b)

    return bupdate.simulator(derivatives=True)(response)


def stored(path):
    store = Store(path)
    try:
        return store.derivatives(0)
    finally:
        store.close()


def test_the_model_gets_the_outputs_alone():
    assert sloped()(torch.tensor(1.0), 2.0).numpy() == pytest.approx(rise(1, 2))


def test_few_inputs_are_solved_and_their_derivatives_kept(tmp_path):
    assert_risen(idata := solve(rising(sloped()), store=tmp_path / "runs.db"))
    kept = stored(tmp_path / "runs.db")
    assert len(kept) == bupdate.report(idata).calls
    run, entries = kept[-1]
    assert entries["b"] == pytest.approx(slopes(**run.inputs)["b"])
    bupdate.remove_runs(tmp_path / "runs.db", run.id)
    assert len(stored(tmp_path / "runs.db")) == len(kept) - 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda e, a, b: e | {"b": -e["b"]}, r"output response\[\d\] by 'b'.*sign"),
        (lambda e, a, b: e | {"a": 2 * np.pi * e["a"]}, r"output response\[\d\] by 'a'.*chain"),
        (lambda e, a, b: e | {"b": e["b"][::-1]}, "by 'b'"),
        (lambda e, a, b: e | {"b": 0 * e["b"]}, "by 'b'"),
        (lambda e, a, b: {"a": e["a"]}, "no derivative by 'b'"),
        (lambda e, a, b: e | {"c": e["a"]}, "by 'c', and the arguments"),
        (lambda e, a, b: e | {"a": e["a"][:3]}, r"shape \(3,\), and must have \(8,\)"),
        (lambda e, a, b: e["a"], "must return `outputs"),
    ],
)
def test_wrong_derivatives_are_named_early(spoil, message):
    with pytest.raises(bupdate.ModelError, match=message):
        solve(rising(sloped(spoil)), max_calls=14)


def test_a_transposed_square_jacobian_is_caught():
    mixing = np.tril(np.ones((9, 9)))
    response = bupdate.simulator(derivatives=True)(lambda k: (mixing @ k, {"k": mixing.T}))

    def model():
        k = pyro.sample("k", dist.LogNormal(0.0, 0.3).expand([9]).to_event(1))
        pyro.sample("y", dist.Normal(response(k), 0.1).to_event(1), obs=torch.arange(1.0, 10))

    with pytest.raises(bupdate.ModelError, match=r"by 'k'.*transpose"):
        solve(model, max_calls=14)


def test_a_batch_and_nested_arguments_keep_their_structure():
    @bupdate.simulator(derivatives=True, vectorized=True)
    def response(p):
        return {"y": p["k"] ** 2}, {"p": {"k": {"y": 2 * p["k"][:, None] * np.eye(2)}}}

    calls = [Call.of(response, {"p": {"k": np.array([1.0, k])}}) for k in (2, 3)]
    assert response.run(calls)[1].derivatives["p.k"]["y"].tolist() == [[2, 0], [0, 6]]


def test_added_runs_may_have_derivatives_or_not(tmp_path):
    path, simulator, a, b = tmp_path / "runs.db", sloped(), [1.0, 2.0], [0.5, 0.7]
    given = {name: np.array([slopes(*own)[name] for own in zip(a, b)]) for name in "ab"}
    outputs = [rise(*own) for own in zip(a, b)]
    with pytest.raises(ValueError, match="a row for each of the 2 runs"):
        bupdate.add_runs(path, simulator, {"a": a, "b": b}, outputs, {"a": given["a"].T})
    bupdate.add_runs(path, simulator, {"a": a, "b": b}, outputs, derivatives=given)
    bupdate.add_runs(path, simulator, {"a": [3.0], "b": [1.0]}, [rise(3, 1)])
    assert len(bupdate.read_runs(path)) == 3
    assert np.array([entries["b"] for _, entries in stored(path)]) == pytest.approx(given["b"])


def test_a_program_gives_derivatives_through_its_output_function():
    def read(folder):
        square, slope = np.loadtxt(folder / "out.txt")
        return square, {"k": slope}

    script = {"job.py": "open('out.txt', 'w').write(f'{ {{ k }} ** 2} {2 * {{ k }} }')"}
    solver = bupdate.ExternalSolver([sys.executable, "job.py"], script, read, derivatives=True)
    assert solver(k=3.0) == 9
    assert solver.run([Call.of(solver, {"values": {"k": 3.0}})])[0].derivatives == {"k": 6}
    with pytest.raises(ValueError, match="function"):
        bupdate.ExternalSolver(["solver"], script, "out.txt", derivatives=True)


def test_the_bundled_derivatives_agree_with_differences():
    rng = np.random.default_rng(0)
    step = 1e-3 * rng.standard_normal(beam_field.CELLS)
    up, down = (beam_field.modes(beam_field.TRUTH + own) for own in (step, -step))
    for name, entry in beam_field.modes.function(beam_field.TRUTH)[1]["stiffness"].items():
        change = (up[name] - down[name]) / 2
        assert entry @ step == pytest.approx(change, abs=1e-2 * np.abs(change).max())
    step = 1e-5 * rng.standard_normal((8, 8))
    up, down = (membrane.deflections(membrane.TRUTH + own) for own in (step, -step))
    entry = membrane.deflections.function(membrane.TRUTH)[1]["theta"]
    assert np.tensordot(entry, step) == pytest.approx((up - down) / 2, abs=1e-10)
