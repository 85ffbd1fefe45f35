import numpy as np
import pytest

from bupdate.learning.emulator.answer_error import answer_error

SIZE, PATHS = 3000, 400
SHARE = np.full(SIZE, 1 / SIZE)


def error_if(errors_at):
    """x + 0.5 z is observed as 0 with noise 1, and x has a flat prior."""
    rng = np.random.default_rng(0)
    x = 1.25**0.5 * rng.standard_normal(SIZE)
    return answer_error(x[:, None], SHARE, -(x**2) / 2, -((x + 0.5 * errors_at(rng)) ** 2) / 2)


def test_an_error_common_to_all_points_shifts_the_mean():
    found = error_if(lambda rng: rng.standard_normal((PATHS, 1)))
    # The mean is -0.5 z, the sd is sqrt(1.25), and Z does not depend on z. Noise is about 0.02.
    assert found.mean == pytest.approx(0.5 / 1.25**0.5, abs=0.05)
    assert found.log_evidence < 0.05


def test_errors_that_vary_from_point_to_point_average_out():
    found = error_if(lambda rng: rng.standard_normal((PATHS, 100))[:, rng.integers(100, size=SIZE)])
    assert found.mean == pytest.approx(0.5 / 1.25**0.5 / 10, abs=0.015)
