"""The best box at each voxel, against scoring every box."""

import math
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuscan.backends.box_search import BoxSearch
from gpuscan.backends.cpu import CpuBackend, summed_area
from tests.windows.brute import all_boxes, box_stat, strength

KINDS = ["gaussian", "channels", "poisson", "varying", "bernoulli"]


def problem(kind, shape, known, rng):
    """Return the law, the data, their mean (None if unknown), the mask and a voxel's mean."""
    mask = rng.random(shape) > rng.choice([0, 0.1])
    mask.flat[:2] = True
    if kind in ("gaussian", "channels"):
        values = rng.normal(size=(1 + 2 * (kind == "channels"), *shape))
        return "gaussian", values, 0 if known else None, mask, 1.0
    mean = rng.uniform(0.1, 3, shape) if kind == "varying" else 0.3
    values = (rng.random(shape) < mean if kind == "bernoulli" else rng.poisson(mean, shape))[None]
    values = values * 1.0
    values.flat[:2] = 0, 1
    law = "bernoulli" if kind == "bernoulli" else "poisson"
    if known or kind == "varying":
        return law, values, mean, mask, mean
    return law, values, None, mask, values[:, mask].mean()


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_best_boxes(backend, kind, seed):
    rng = np.random.default_rng(seed)
    ndim = 1 + seed % 3
    shape = tuple(rng.integers(2, (25, 9, 5)[ndim - 1], ndim).tolist())
    low, high = map(tuple, np.sort(rng.integers(1, (9, 5, 4)[ndim - 1], (2, ndim)), 0).tolist())
    law, values, mean, mask, each = problem(kind, shape, rng.random() < 0.5, rng)
    sign = 1 if kind == "channels" else int(rng.integers(-1, 2))
    expected = np.zeros(shape)
    for box in all_boxes(mask, low, high):
        centre = tuple((part.start + part.stop - 1) // 2 for part in box)
        expected[centre] = max(
            expected[centre], strength(box_stat(values, box, law, mean, mask), sign)
        )

    baseline = values[:, mask].mean(1).reshape(-1, *[1] * ndim) if mean is None else mean
    excess = np.stack([0 * values, (values - baseline) * mask])
    total = each * mask.sum() if mean is None else math.inf
    search = BoxSearch(low, high, law, sign, each, total, None if mask.all() else ~mask)
    for floor in (0, 1.5, math.inf):
        # Tiny tiles and launches put seams everywhere.
        with (
            mock.patch.object(summed_area, "_TILE_VOXELS", 12),
            mock.patch("gpuscan.backends.cuda._BOXES_PER_LAUNCH", 400),
        ):
            scores, sizes = backend.best_boxes(excess, search, floor)
        sure = expected >= floor
        assert not scores[0].any()
        assert np.abs(scores[1])[sure] == pytest.approx(expected[sure], rel=1e-6, abs=1e-6)
        assert np.abs(scores[1]).max() == pytest.approx(expected.max(), rel=1e-6, abs=1e-6)
    for centre in np.argwhere(scores[1]):
        sides = search.sides(sizes[1][*centre])
        box = tuple(map(slice, centre - (sides - 1) // 2, centre + sides // 2 + 1))
        assert scores[1][*centre] == pytest.approx(box_stat(values, box, law, mean, mask), abs=1e-5)


def test_a_huge_value_costs_its_neighbours_no_digits(backend):
    image = np.random.default_rng(0).normal(size=(1, 1, 40, 9))
    search = BoxSearch((1, 1), (3, 3))
    plain = backend.best_boxes(image, search, 2)[0][0, 5:]
    image[0, 0, 0, 0] = 1e9
    spiked = backend.best_boxes(image, search, 2)[0][0, 5:]
    assert spiked[np.abs(plain) >= 2] == pytest.approx(plain[np.abs(plain) >= 2], abs=1e-5)


def test_tiles_and_threads_change_nothing():
    image = np.random.default_rng(1).normal(size=(1, 1, 1100, 150))
    search = BoxSearch((2, 1), (5, 3))
    scores, sizes = CpuBackend(2).best_boxes(image, search, 3)
    turned = CpuBackend(1).best_boxes(image.swapaxes(2, 3), BoxSearch((1, 2), (3, 5)), 0)[0]
    assert np.abs(turned.swapaxes(1, 2) - scores)[np.abs(turned.swapaxes(1, 2)) >= 3].max() < 1e-6
    assert np.array_equal(sizes, CpuBackend(1).best_boxes(image, search, 3)[1])
