"""Siegmund & Yakir (2000), Siegmund & Worsley (1995, section 7.2) and Chan.

Siegmund & Yakir print no numbers, so their values are recomputed independently.
"""

import math

import numpy as np
import pytest
from scipy import special

from gpuscan import InputError, theory
from gpuscan.theory.chan import Marks
from gpuscan.theory.siegmund_yakir import _side_integral, box_positions
from tests.windows.brute import all_boxes

# The offset keeps these values off every lattice.
_GRID = np.arange(-9, 10, 0.025) + math.pi / 300
NORMAL = {"marks": _GRID, "weights": np.exp(-(_GRID**2) / 2)}


def test_overshoot():
    expected = [1, 0.94340816, 0.74761501, 0.56037023, 0.32043464, 0.11913767]
    assert theory.overshoot([0, 0.1, 0.5, 1, 2, 4]) == pytest.approx(expected, rel=1e-7)
    assert theory.overshoot(3 - 1e-12) == pytest.approx(theory.overshoot(3), rel=1e-8)
    assert _side_integral(1, 1e6) == pytest.approx(0.8595092, rel=1e-4)


@pytest.mark.parametrize(
    ("m", "a", "low", "high", "options", "expected"),
    [
        (64, 8, 8, None, {}, 0.04464603),
        (64, 8, 16, None, {}, 0.01576345),
        (64, 8, 16, None, {"unknown_baseline": True}, 0.01702502),
        (64, 10, (4, 16), None, {}, 0.005365810),
        (32, 13, 1, 32, {}, 0.006497309),
        (32, 13, 1, 32, {"integral": True}, 0.007045834),
        (256, 18, 1, 256, {}, 0.01023851),
        (256, 18, 1, 256, {"integral": True}, 0.01098458),
        (32, 12, 4, 16, {}, 0.004127550),
        (32, 12, 4, 16, {"unknown_baseline": True}, 0.004732389),
        (32, 16, 1, 32, {"channels": 2}, 0.005483470),
    ],
)
def test_rectangles(m, a, low, high, options, expected):
    tail = theory.rectangle_tail((m, m), low, high, rule="ec", **options)
    assert tail.p_value(math.sqrt(2 * a)) == pytest.approx(expected, rel=1e-5)


def test_with_its_ends_a_range_is_likelier_than_any_one_size_and_less_than_all():
    each = [theory.rectangle_tail([500], side, rule="ec").p_value(4) for side in (40, 41, 42)]
    assert (
        max(each)
        < theory.rectangle_tail([500], 40, 42, ends=True, rule="ec").p_value(4)
        < sum(each)
    )


@pytest.mark.parametrize("shape", [(30,), (9, 11), (5, 6, 7)])
def test_positions_in_a_mask(shape):
    mask = np.random.default_rng(0).random(shape) > 0.05
    low, high = [2, 1, 1][: len(shape)], [5, 4, 3][: len(shape)]
    expected = np.zeros(np.subtract(high, low) + 1)
    for box in all_boxes(mask, low, high):
        expected[*np.subtract(mask[box].shape, low)] += 1
    assert np.array_equal(box_positions(mask, low, high), expected)
    assert np.array_equal(box_positions(mask | True, low, high), box_positions(shape, low, high))


def test_the_box_kernel():
    for side, recomputed, printed in (1, 5.750666, 5.75), (2.8, 5.339115, 5.34):
        threshold = theory.box_kernel_tail(1e4, side, rule="ec").threshold(0.05)
        assert threshold == pytest.approx(recomputed, abs=1e-6) and round(threshold, 2) == printed
    assert theory.box_kernel_power(5.75, 6.49) == pytest.approx(0.8962509)


@pytest.mark.parametrize(
    ("ndim", "positions", "count", "expected"),
    [(2, 25, 25, 0.09911305), (1, 100, 25, 0.04405025), (3, 125, 32, 0.01088273)],
)
def test_moving_counts(ndim, positions, count, expected):
    height = Marks().heights(np.array(count), 10)
    assert height**2 / 2 == pytest.approx(count * math.log(count / 10) - count + 10)
    tail = theory.moving_sum_tail(10, positions, ndim, rule="ec")
    assert tail.p_value(height) == pytest.approx(expected, rel=1e-5)
    # The unit of the marks is immaterial.
    tenths = theory.moving_sum_tail(10, positions, ndim, marks=[0.1], rule="ec")
    assert tenths.p_value(height) == pytest.approx(expected, rel=1e-5)


def test_the_constants_of_a_box():
    assert theory.moving_sum_constant(math.log(2.5), 1) == pytest.approx(1.35, rel=1e-6)
    assert theory.moving_sum_constant(1, 1, **NORMAL) == pytest.approx(0.7535179, rel=1e-6)
    law = Marks(*NORMAL.values())
    assert law.overshoot(1) == pytest.approx(0.5265014, rel=1e-6)
    p = theory.moving_sum_tail(10, 25, rule="ec", **NORMAL).p_value(law.heights(np.array(16), 10))
    assert p == pytest.approx(0.009277125, rel=1e-5)


@pytest.mark.parametrize(
    ("marks", "span"), [([2, 6, -4], 2), ([0.3, 0.5, 0], 0.1), ([1, math.e, math.pi], 0)]
)
def test_the_span_of_marks(marks, span):
    assert Marks(marks).span == pytest.approx(span)


@pytest.mark.parametrize(
    ("m", "printed", "box"), [(4, 0.818, 0.8482), (7, 1.47, 1.515), (10, 1.85, 1.893)]
)
def test_row_one_of_chans_table(m, printed, box):
    assert theory.moving_sum_constant(math.log(m), math.pi) / (1 + m) ** 2 == pytest.approx(
        box, rel=1e-3
    )
    disc = theory.moving_sum_constant(math.log(m), math.pi, "disc", draws=1200)
    assert disc / (1 + m) ** 2 == pytest.approx(printed, rel=0.04)


def test_a_cylinder_is_a_disc_times_an_interval():
    disc, cylinder = (
        theory.moving_sum_constant(math.log(5), volume, shape, draws=5)
        for shape, volume in (("disc", math.pi), ("cylinder", 2 * math.pi))
    )
    assert cylinder == pytest.approx(4 * disc * math.pi * (5 - 1) ** 2 / 5)


def test_an_outlier_does_not_blur_the_other_marks():
    marks = np.append(np.random.default_rng(0).normal(size=5000), -1e4)
    assert Marks(marks).moment(1) == pytest.approx(np.exp(marks).mean(), rel=0.01)


def test_far_heights_keep_their_exponent():
    for tail in theory.rectangle_tail((64, 64), 1, 32), theory.moving_sum_tail(10, 100):
        assert tail.log_p(3e4) == pytest.approx(special.log_ndtr(-3e4), rel=1e-6)


def test_bad_arguments():
    with pytest.raises(InputError, match="fit the shape"):
        theory.rectangle_tail((8, 8), 1, 9)
    with pytest.raises(InputError, match="tail's sign"):
        theory.moving_sum_tail(10, 100, tail="negative")
