"""Samples and their robust statistics, against NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from gpuscan.backends.cpu import CpuBackend
from tests.backends.fields import holed, noise

SHARES = [0, 0.1587, 0.5, 1]


def hard_rows():
    """With gaps, ties, one value, an outlier, an offset, tiny values, and most of them 0."""
    row = holed((301,))
    lone = np.where(np.arange(301) == 3, np.float32(2), np.nan)
    rows = [row, np.round(row), 0 * row, lone, np.append(row[1:], 1e18), 1000 + row, 1e-30 * row]
    return np.float32([*rows, row * (row > 1), np.exp(9 * row)])


@pytest.mark.parametrize("magnitudes", [False, True])
def test_quantiles(portable, magnitudes):
    rows = np.vstack([hard_rows(), np.full((1, 301), np.nan, np.float32)])
    (got,) = portable.fetch(portable.quantiles(portable.upload(rows), SHARES, magnitudes))
    expected = np.nanquantile(np.abs(rows[:-1]) if magnitudes else rows[:-1], SHARES, axis=1)
    np.testing.assert_allclose(got[:-1], expected.T, rtol=1e-5)
    assert np.isnan(got[-1]).all()


@given(
    st.lists(
        st.floats(-(2.0**60), 2.0**60, width=32, allow_subnormal=False), min_size=1, max_size=40
    )
)
def test_every_rank_is_found_exactly(values):
    count = 2 ** int(np.ceil(np.log2(len(values)))) + 1
    row = np.resize(np.float32(values), (1, count))
    np.testing.assert_array_equal(
        CpuBackend(1).quantiles(row, np.linspace(0, 1, count)), np.sort(row)
    )


def clipped_sd(values, thorough):
    values = np.abs(values[np.isfinite(values)], dtype=float)
    sd = np.sort(values)[len(values) // 2] / stats.norm.ppf(0.75)
    sd = sd or thorough * np.sqrt(np.mean(values**2))
    for _ in range(8 if thorough else 2):
        sd = np.sqrt(np.mean(values[values <= 3 * sd] ** 2) / stats.truncnorm(-3, 3).var())
    return sd, len(values)


@pytest.mark.parametrize("thorough", [False, True])
def test_spreads(portable, thorough):
    rows = np.vstack([hard_rows(), np.full((1, 301), np.nan, np.float32)])
    (got,) = portable.fetch(portable.spreads(portable.upload(rows), thorough))
    expected = [clipped_sd(row, thorough) for row in rows[:-1]]
    np.testing.assert_allclose(got, [*expected, (0, 0)], rtol=1e-5)


def test_take(portable):
    field, points = noise((3, 40, 50)), np.arange(-1, 2199).reshape(2, -1) % 2001 - 1
    expected = np.append(field.reshape(3, -1), np.full((3, 1), np.nan), axis=1)[:, points]
    sent = portable.upload(field), portable.points(points), portable.points(points[::-1])
    alone, less = portable.fetch(portable.take(*sent[:2]), portable.take(*sent))
    np.testing.assert_array_equal(alone, expected)
    np.testing.assert_array_equal(less, np.float32(expected - expected[:, ::-1]))


def test_probe(portable):
    field, at = holed((2, 60, 50)), np.arange(3000).reshape(60, 50)[1:-1, 1:-1].ravel()
    stencil = portable.points(at + np.array([[0], [50], [1], [-50], [-1]]))
    heights, slopes = portable.fetch(*portable.probe(portable.upload(field), stencil))
    np.testing.assert_array_equal(heights, field.reshape(2, -1)[:, at])
    expected = 4 * np.square(np.gradient(field, axis=(1, 2))).sum(axis=0).reshape(2, -1)[:, at]
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)


def test_keep_flattest(portable):
    heights, slopes = holed((2, 3, 300)), holed((2, 3, 300), seed=1) ** 2
    fields = portable.upload(heights.copy()), portable.upload(slopes.copy())
    flat, sums = portable.keep_flattest(*fields, np.array([0, 100, 290]), 0.01, 1 / 3)
    kept, flat, sums = portable.fetch(fields[0], flat, sums)
    for row in np.ndindex(2, 3):
        used = np.flatnonzero((slopes[row] > 0.01) & np.isfinite(heights[row]) & (row[1] < 2))
        flattest = np.sort(used[np.argsort(slopes[row][used])][: len(used) // 3])
        np.testing.assert_array_equal(np.flatnonzero(np.isfinite(kept[row])), used)
        np.testing.assert_array_equal(kept[row][used], heights[row][used])
        np.testing.assert_array_equal(
            flat[row], np.append(heights[row][flattest], [np.nan] * 101)[:101]
        )
        powers = [np.sum(heights[row][used].astype(float) ** k) for k in (0, 2, 3)]
        np.testing.assert_allclose(sums[row], [len(flattest), *powers])


@pytest.mark.parametrize("steps", [(18, 1), (1, 0)])
def test_second_differences(portable, steps):
    blocks = noise((3, 18, 18))
    blocks[0, 3:9, 3:9], blocks[1, 5, 5] = 7, np.nan
    size, line = (1, 3 if steps[1] else 1, 3), np.array([1, -2, 1]) / np.sqrt(6)
    kernel = np.outer(line if steps[1] else 1, line)[None]
    means = ndimage.correlate(blocks, np.ones(size) / kernel.size)
    level = ndimage.maximum_filter(blocks, size) == ndimage.minimum_filter(blocks, size)
    details = np.where(level, np.nan, ndimage.correlate(blocks, kernel))
    usable = np.where(np.arange(324 - 2 * sum(steps)) % 18 < 16, 0, np.nan)
    made = portable.second_differences(portable.upload(blocks.reshape(3, -1)), steps, usable)
    for got, expected in zip(portable.fetch(*made), (means, details), strict=True):
        middles = expected.reshape(3, -1)[:, sum(steps) : -sum(steps)]
        np.testing.assert_allclose(got, middles + usable, atol=1e-5)
