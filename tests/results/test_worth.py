"""`data_worth`, on made-up draws whose answers have a closed form."""

import numpy as np
import pytest

import bupdate
from bupdate.results.inference_data import Contents, to_arviz
from bupdate.results.summary import Evidence, Report, attributes


def result(x, **sites):
    stored = attributes(Evidence(0, 0), Report("emulator", 0, 0, 0, True, 0, ()), 0)
    latent, others = (
        {k: v.reshape(4, -1, *v.shape[1:]) for k, v in own.items()} for own in ({"x": x}, sites)
    )
    return to_arviz(Contents(latent, {}, deterministic=others), stored)


def normal(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def test_a_linear_model_agrees_with_its_closed_form():
    x, gauges = normal(4000, 8), normal(200, 8) * np.geomspace(1, 0.1, 8)
    table = bupdate.data_worth(result(x, strain=x @ gauges.T), {"strain": 0.5})
    gauges = gauges[[int(name[7:-1]) for name in table.index]] / 0.5

    def removed(rows):
        return 1 - np.trace(np.linalg.inv(np.eye(8) + rows.T @ rows)) / 8

    assert table["alone"].to_numpy() == pytest.approx([removed(g[None]) for g in gauges], abs=0.03)
    true = [removed(gauges[: count + 1]) for count in range(200)]
    assert table["together"].to_numpy() == pytest.approx(true, abs=0.03)


def test_a_square_is_seen_and_a_twin_adds_little():
    x = normal(4000, 2)
    idata = result(x, square=x[:, 0] ** 2, gauge=x[:, [0, 0, 1]] * [1, 1, 0.5])
    table = bupdate.data_worth(idata, {"gauge": 0.5}, "square")
    assert table["alone"].iloc[0] == pytest.approx(1.25**-2, abs=0.05)
    assert bupdate.data_worth(idata, {"gauge": 0.2}).index[1] == "gauge[2]"


def test_one_reading_decides_between_two_modes_and_two_may_act_jointly():
    x = np.sign(normal(4000, 2)) + 0.05 * normal(2, 4000).T
    idata = result(x, gauge=x, product=x.prod(axis=1), first=x[:, 0])
    assert bupdate.data_worth(idata, {"gauge": 0.3}, "first")["alone"].iloc[0] > 0.97
    table = bupdate.data_worth(idata, {"gauge": 0.3}, "product")
    assert table["alone"].max() < 0.03
    assert table["together"].iloc[-1] > 0.93


def test_too_few_draws_and_bad_input_are_named():
    idata = result(x := normal(60, 2), gauge=x)
    with pytest.warns(bupdate.ConvergenceWarning, match="too few"):
        bupdate.data_worth(idata, {"gauge": 0.5})
    with pytest.raises(ValueError, match="'strain' is not among"):
        bupdate.data_worth(idata, {"strain": 0.5})
    with pytest.raises(ValueError, match="noise of 'gauge'"):
        bupdate.data_worth(idata, {"gauge": [1, 2, 3]})
