"""The operations that take in a group's images, against the same sums written out in float64."""

import numpy as np
import pytest

from gpuscan.backends.cohort import ABSENT, BRIGHT, DIM, PRESENT, Box, Rule, Survey

SHAPE = (11, 37, 45)


def image(seed, dtype="f4", level=0):
    values = (level + 20 + 5 * np.random.default_rng(seed).standard_normal(SHAPE)).astype(dtype)
    values[seed] = 0
    if values.dtype.kind == "f":
        values[:, seed, :3] = np.nan, np.inf, -np.inf
    return values


@pytest.mark.parametrize("dtype", ["f4", ">f4", "f8", "i2", "u2", "u1", "i8"])
def test_survey(portable, dtype):
    values = image(1, dtype, -15 * (dtype[0] != "u")).T
    found = Survey.of(*portable.fetch(portable.survey(portable.store(values), 9)))
    known = values[np.isfinite(values)].astype(float)
    above, sizes = known[known > 9], np.abs(known)
    expected = len(known), sum(known == 0), known.sum(), sizes.sum(), len(above), above.sum()
    assert found == pytest.approx((*expected, sizes.max()), rel=1e-12)


@pytest.mark.parametrize("paired", [False, True])
def test_admit(portable, paired):
    level, rules = 1e10, [Rule(True, 1.5, 1e10 + 21), Rule(False, 0.5, 15)][: 1 + paired]
    subjects = [[image(n, "f8", level), image(n + 3, "u2")][: 1 + paired] for n in range(3)]
    ledger, marks, first = None, np.zeros(SHAPE, int), None
    for images in subjects:
        ledger, *made = portable.admit(ledger, [*map(portable.store, images)], rules, 4)
        values = 0
        for sign, one, rule in zip((1, -1), images, rules, strict=False):
            present = np.isfinite(one) & ~(rule.zero_is_absent & (one == 0))
            marks |= np.where(present, PRESENT, ABSENT)
            marks |= np.where(present & (one > rule.bright), BRIGHT, DIM)
            values = values + sign * rule.factor * np.where(present, one, 0).ravel()
        change = 0 * values if first is None else (values - first) / 4
        difference, sums = portable.fetch(*made)
        # The last digit of float64 at the level, and no more, is lost to it.
        np.testing.assert_allclose(difference, values / 4 if first is None else change, 1e-7, 2e-6)
        expected = np.count_nonzero(values), change.sum(), np.abs(change).sum()
        np.testing.assert_allclose(sums.sum(axis=0), expected, 0, 1e-7 * expected[2])
        first = values if first is None else first
    np.testing.assert_array_equal(portable.fetch(ledger.marks)[0], marks.ravel())


def test_an_image_less_itself_is_exactly_zero(portable):
    stored, rule = portable.store(image(0)), Rule(True, 1 / 3, 0)
    ledger, _, paired = portable.admit(None, [stored] * 2, [rule] * 2, 1)
    ledger, *_ = portable.admit(None, [stored], [rule], 1)
    _, _, repeated = portable.admit(ledger, [stored], [rule], 1)
    paired, repeated = portable.fetch(paired, repeated)
    assert not paired.any() and not repeated[:, 1:].any() and repeated[:, 0].any()


@pytest.mark.parametrize(
    ("box", "part"),
    [
        (Box(9 * 14 + 3, (4, 9, 8), (9 * 14, 14, 1)), lambda one: one[1:5, :, 3:11]),
        (Box(2 * 14, (14, 6), (1, 9 * 14)), lambda one: one[:, 2].T),
    ],
    ids=["in order", "a slice, transposed"],
)
def test_components(backend, box, part):
    rng = np.random.default_rng(0)
    images = rng.standard_normal((13, 6, 9, 14), np.float32)
    weights = np.linalg.qr(rng.standard_normal((13, 11)))[0]
    # The effects alone explain these voxels.
    images[:, 3] = np.multiply.outer(weights[:, 0], images[0, 3])
    made = backend.components([*map(backend.store, images)], box, weights, 2)
    field, squares = backend.fetch(*made)
    expected = np.tensordot(weights.T, [*map(part, images)], 1)
    np.testing.assert_allclose(field, expected, 1e-7, 1e-12)
    residual = np.square(expected[2:]).sum(axis=0)
    np.testing.assert_allclose(squares, residual * (residual > 1e-9), 1e-9)
    assert 0 < np.count_nonzero(squares) < squares.size
