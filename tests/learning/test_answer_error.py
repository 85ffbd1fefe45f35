import numpy as np
import pytest

from bupdate.learning.emulator.answer_error import answer_error

SIZE = 3000


def samples(rng):
    """x + 0.5 z is observed as 0 with noise 1, and x has a flat prior."""
    z = rng.standard_normal((SIZE, 1))
    return rng.standard_normal((SIZE, 1)) - 0.5 * z, z


def test_an_error_common_to_all_points_shifts_the_mean():
    x, z = samples(np.random.default_rng(0))
    found = answer_error(x, np.full(SIZE, 1 / SIZE), [(z, np.ones((SIZE, SIZE)))], np.arange(SIZE))
    # The mean is -0.5 z, the sd is sqrt(1.25), and Z does not depend on z. Noise is about 0.02.
    assert found.mean == pytest.approx(0.5 / 1.25**0.5, abs=0.05)
    assert found.log_evidence < 0.05


def test_errors_that_vary_from_point_to_point_average_out():
    x, z = samples(rng := np.random.default_rng(0))
    place = rng.integers(100, size=SIZE)
    correlation = (place == place[:, None]).astype(float)
    found = answer_error(x, np.full(SIZE, 1 / SIZE), [(z, correlation)], np.arange(SIZE))
    assert found.mean == pytest.approx(0.5 / 1.25**0.5 / 10, abs=0.015)
