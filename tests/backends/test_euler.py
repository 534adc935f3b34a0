import functools

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import euler_number

from gpuscan.backends.portable import euler_curves
from gpuscan.backends.protocol import EULER_THRESHOLDS
from tests.backends.fields import SHAPES, holed


def curve_by_scikit_image(field):
    def characteristic(inside):
        return euler_number(np.atleast_2d(inside), connectivity=1)

    return np.array([[characteristic(item >= b) for b in EULER_THRESHOLDS] for item in field])


@functools.cache
def case(shape):
    """Rough or smooth, with values on thresholds and beyond both ends of their range."""
    field = 4 * holed(shape, step=1 / 128)
    gaps = np.isnan(field[-1])
    field[-1] = np.where(gaps, np.nan, 3 * ndimage.gaussian_filter(np.nan_to_num(field[-1]), 1.5))
    return field, curve_by_scikit_image(field)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_euler_curve(backend, shape):
    field, expected = case(shape)
    np.testing.assert_array_equal(
        euler_curves(backend, backend.euler_counts(backend.upload(field))), expected, strict=True
    )


def test_euler_curve_of_two_fields(backend):
    first, second = holed((1, 9, 18, 34)), holed((1, 9, 18, 34), seed=1)
    got = euler_curves(backend, backend.euler_counts(backend.upload(first), backend.upload(second)))
    np.testing.assert_array_equal(got, curve_by_scikit_image(np.minimum(first, second)))


def test_a_hollow_cube_of_huge_values_has_characteristic_two(backend):
    field = np.full((1, 3, 3, 3), np.inf)
    field[0, 0], field[0, 1, 1, 1] = 3e38, -np.inf
    assert set(euler_curves(backend, backend.euler_counts(backend.upload(field)))[0]) == {2}
