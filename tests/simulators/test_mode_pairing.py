import numpy as np
import pytest

import bupdate

SHAPES = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 4)))[0].T


def test_crossed_and_flipped_modes_are_put_back():
    computed = SHAPES[[2, 0, 3, 1]] * [[-3], [1], [1], [-2]]
    frequencies, shapes = bupdate.pair_modes(SHAPES[:3] + 0.02, [1.0, 2, 3, 4], computed)
    np.testing.assert_array_equal(frequencies, [2, 4, 1])
    np.testing.assert_allclose(shapes, SHAPES[:3] * [[1], [2], [3]])


def test_no_mode_is_used_twice():
    measured = [SHAPES[0], SHAPES[0] + 0.8 * SHAPES[1]]
    assert bupdate.pair_modes(measured, [1, 2, 3, 4], SHAPES)[0].tolist() == [1, 2]


def test_a_missing_reading_has_no_say():
    assert bupdate.pair_modes([1, 1, np.nan], [1, 2], [[1, 0.5, 0], [1, 1, 50]])[0] == [2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((SHAPES, np.ones(4), SHAPES.T), "a row a mode"),
        ((SHAPES, np.ones(2), SHAPES[:2]), "only 2 computed"),
        ((0 * SHAPES, np.ones(4), SHAPES), "no reading"),
        ((SHAPES, np.ones(4), SHAPES * 1j), "real modes"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        bupdate.pair_modes(*arguments)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
@pytest.mark.parametrize("noise", [1e-12, -1e-10])
def test_a_shape_of_rounding_error_matches_nothing(noise, scale):
    shapes = scale * np.array([[noise, 2 * noise, 1.1 * noise], [1, 2, 1]])
    assert bupdate.pair_modes([[1, 2, 1.1]], [2.4, 5.0], shapes)[0] == [5.0]


def test_the_modal_assurance_criterion():
    table = bupdate.mac([[1, 0, 0], [1, 1, np.nan]], [[-3, 0, 0], [1j, 1j, 5], [0, 0, 0]])
    np.testing.assert_allclose(table, [[1, 1 / 27, 0], [0.5, 1, 0]])
    with pytest.raises(ValueError, match="a row a mode"):
        bupdate.mac(np.ones((2, 3)), np.ones((3, 2)))
