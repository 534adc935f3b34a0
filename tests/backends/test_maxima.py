import numpy as np
import pytest
from scipy import ndimage

from gpuscan.backends.cpu import stencil
from gpuscan.backends.portable import local_maxima, read_maxima
from gpuscan.backends.protocol import NEGATIVE_BIT, SHOULDER_BIT, TAG_BIT, Floors
from gpuscan.filters.spots import ring
from tests.backends.fields import SHAPES, holed, noise


def maxima_by_rank(layers, centre, sign, floors):
    """Rank all values, ties by position, and let SciPy find the first in each neighbourhood."""
    values = sign * layers
    ranks = np.argsort(-values.ravel(), kind="stable").argsort().reshape(values.shape)
    size = (3, 1, *[3] * (values.ndim - 2))
    first = ranks == ndimage.minimum_filter(ranks, size, mode="nearest")
    high = values[centre].reshape(values.shape[1], -1) >= np.float32(floors).reshape(-1, 1)
    return np.flatnonzero(first[centre].ravel() & high.ravel())


def find(backend, layers, centre, sign, floor):
    return local_maxima(backend, [*map(backend.upload, layers)], centre, Floors(sign, floor))


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_maxima(portable, shape):
    layers = np.stack([holed(shape, seed, step=0.5) for seed in range(3)])
    for count, centre, sign, floor in [
        (1, 0, 1, -np.inf),
        (2, 0, -1, 1.5),
        (2, 1, 1, 0.1),
        (3, 1, -1, 0.1),
        (3, 2, 1, 1.5),
    ]:
        expected = maxima_by_rank(layers[:count], centre, sign, floor)
        got = find(portable, layers[:count], centre, sign, floor)
        np.testing.assert_array_equal(got, expected, strict=True)


def test_keys_tell_signs_and_shoulders_and_weak_items_have_lower_floors(portable):
    layers = noise((3, 2, 30, 70)) * np.float32([[[1]], [[0.5]]])
    window, found = [*map(portable.upload, layers)], portable.maxima_list(999, 0)
    best = portable.raise_best(portable.raise_best(None, window[0], 0, 2.5), window[1], 0, 2.5)
    portable.add_maxima(found, 5, window, 1, Floors(0, 2.5, 0.75, best, 2.0))
    floors, expected = 0.75 * np.minimum(np.abs(layers[:2]).max(axis=(0, 2, 3)), 2.5), []
    assert floors[1] < floors[0]
    for negative, sign in enumerate((1, -1)):
        peaks = maxima_by_rank(layers, 1, sign, floors)
        shoulders = np.setdiff1d(maxima_by_rank(layers[1:2], 0, sign, 2.0), peaks)
        expected += [
            *peaks + (negative << NEGATIVE_BIT),
            *shoulders + (negative << NEGATIVE_BIT | 1 << SHOULDER_BIT),
        ]
    assert any(key >> SHOULDER_BIT & 1 for key in expected)
    np.testing.assert_array_equal(read_maxima(portable, found)[0], np.add(expected, 5 << TAG_BIT))


@pytest.mark.parametrize("shape", [(40,), (7, 9), (4, 5, 6)], ids=str)
def test_patches(portable, shape):
    inside, size, ndim = noise((1, *shape), 1) > -1, 3 ** (1 + len(shape)), len(shape)
    layers = np.where(inside, noise((2, 2, *shape)), np.nan)
    window, found = [*map(portable.upload, layers)], portable.maxima_list(99, 3 + 3 * size)
    firsts, covered = [layer[:1] for layer in window], portable.upload(inside)
    portable.add_maxima(found, 1, firsts, 0, Floors(1, 0))
    portable.add_patches(found, 1, window, covered, 3, 2)
    portable.add_patches(found, 1, [layer[1:] for layer in window], covered, 3 + 2 * size, None)
    portable.add_patches(found, 2, window[::-1], covered, 3, 2)
    keys, rows = read_maxima(portable, found)
    padded = np.pad(
        layers.swapaxes(0, 1), [(0, 0), (0, 1), *[(2, 2)] * ndim], constant_values=np.nan
    )
    for at, row in zip(keys % (1 << TAG_BIT), rows, strict=True):
        place = np.add(np.unravel_index(at, shape), 2)
        up, down = (
            np.isfinite(padded[0, 0][*(place + k * np.eye(ndim, dtype=int)).T]) for k in (1, -1)
        )
        place += (moves := up.astype(int) - down)
        expected = padded[:, :, *map(slice, place - 1, place + 2)][[0, 1, 1]]
        np.testing.assert_array_equal(row, [*[0] * (3 - ndim), *moves, *expected.ravel()])
    assert rows[:, :3].any()


def test_a_plateau_has_one_maximum_in_its_first_layer(portable):
    layers = np.ones((2, 2, 4, 5, 6))
    assert find(portable, layers, 0, 1, 1).tolist() == [0, 120]
    assert find(portable, layers, 1, 1, 1).tolist() == []


def test_floors_are_compared_in_float32(portable):
    assert float(np.float32(0.7)) < 0.7
    assert find(portable, np.array([[[0, 0.7, 0]]]), 0, 1, 0.7).tolist() == [1]


def test_every_other_voxel_can_be_a_maximum(portable):
    comb = np.arange(9001) % 2
    np.testing.assert_array_equal(find(portable, comb[None, None], 0, 1, 0), np.flatnonzero(comb))


def test_a_spot_on_a_slope_is_prominent_and_a_ridge_or_an_edge_is_not(portable):
    y, x = np.indices((41, 41)) - 20
    shapes = [np.exp(-(x**2 + y**2) / 18) + x / 9, np.exp(-((x - y / 3) ** 2) / 18), np.tanh(x / 3)]
    at, test = 41**2 * np.arange(3) + 41**2 // 2, ring((3.0, 3.0), 1.0)
    spot, ridge, edge = portable.prominence(portable.upload(-np.array(shapes)), at, -1, test)
    falls = 1 - np.exp(-np.sum(test.offsets**2, axis=1) / 18)
    assert spot == pytest.approx(np.min(falls / test.sds[:, 0]), rel=1e-5)
    assert ridge == edge == 0


@pytest.mark.parametrize("shape", [(2, 300), (2, 30, 40), (1, 12, 14, 16)], ids=str)
def test_prominence(portable, shape):
    field = ndimage.gaussian_filter(noise(shape), 1.2, axes=range(1, len(shape)))
    field[..., 7:9] = np.nan
    at, test = maxima_by_rank(field[None], 0, 1, -np.inf), ring((1.2,) * (len(shape) - 1), 0.1)
    expected = stencil.prominence(field, at, 1, test)
    assert 0 < np.count_nonzero(expected) < len(at)
    np.testing.assert_allclose(
        portable.prominence(portable.upload(field), at, 1, test), expected, rtol=1e-4
    )
