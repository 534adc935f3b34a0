"""From stored values to unit noise, against the same sums written out in float64."""

import numpy as np
import pytest
from scipy import integrate

from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.cuda import CudaBackend
from gpuscan.backends.protocol import LARGEST, LEAST_SHARE, Lattice
from tests.backends.fields import SHAPES, holed, noise

TYPES = ["u1", "i1", "u2", ">i2", "u4", "i4", "u8", "i8", "f2", "f4", ">f8", "?"]


def test_convert(portable):
    values = np.arange(2 * 2100).reshape(2, 30, 70) % 251 - 120
    for kind in TYPES:
        stored = np.asfortranarray(values.astype(kind))
        got = portable.download(portable.convert(stored, np.array([0, 3.5]), np.array([1, 0.25])))
        expected = (stored.astype(float) - [[[0]], [[3.5]]]) * [[[1]], [[0.25]]]
        np.testing.assert_array_equal(got, np.float32(expected).clip(-LARGEST, LARGEST), kind)


def test_convert_keeps_the_digits_above_an_origin_and_marks_what_is_not_finite(portable):
    stored = np.array([[1e12 + 0.125, np.inf, -np.inf, np.nan, -1e300]])
    got = portable.download(portable.convert(stored, np.array([1e12]), np.array([8.0])))
    np.testing.assert_array_equal(got, np.float32([[1, np.nan, np.nan, np.nan, -LARGEST]]))


def test_an_image_goes_up_in_its_own_type(cuda_on_host):
    CudaBackend().convert(np.ones((1, 5000), np.uint16), np.zeros(1), np.ones(1))
    assert max(cuda_on_host.counters.uploads) == 2 * 5000


def test_census(portable):
    field = holed((2, 40_000), step=0.5).clip(-2, 1.5)
    field[1, 32_768:] = np.nan
    (parts,) = portable.fetch(portable.census(portable.upload(field), np.array([0, 1])))
    for item, level, own in zip(field, (0, 1), parts, strict=True):
        counts = [np.isnan(item).sum(), *((item == value).sum() for value in (level, -2, 1.5))]
        assert own[:, [0, 1, 3, 5]].sum(axis=0).tolist() == counts
        assert (np.nanmin(own[:, 2]), np.nanmax(own[:, 4])) == (-2, 1.5)


def test_adjust(portable):
    values = holed(SHAPES[1])
    field = portable.upload(values.copy())
    portable.adjust(field, [0.5, -1], 3, -2, [1, 9])
    expected = [((values[0] - 0.5) * 3).clip(-2, 1), ((values[1] + 1) * 3).clip(-2, 9)]
    np.testing.assert_array_equal(portable.download(field), expected)


def test_deflate(portable):
    values = holed((4, 2100))
    field, spreads, own = map(
        portable.upload, (values.copy(), np.r_[4, 1, 0, 2], np.r_[1, 2, 1, 0])
    )
    portable.deflate(field, spreads, own)
    np.testing.assert_array_equal(portable.download(field), values * [[0.25], [1], [1], [1]])


def test_stabilise(portable):
    values, growths = np.tile(np.float32([-50, -1, 0, 0.5, 3000]), (3, 1)), np.array([0, 0.1, 2])
    got = portable.download(portable.stabilise(portable.upload(values), growths))
    for row, growth in zip(got, growths, strict=True):
        expected = [
            integrate.quad(
                lambda x, g=growth: max(1 + g * x, LEAST_SHARE) ** -0.5,
                0,
                end,
                points=[-7.5, -0.375],
                limit=200,
            )[0]
            for end in values[0]
        ]
        np.testing.assert_allclose(row, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [(2, 2100), (2, 19, 9), (2, 3, 5, 19)], ids=str)
@pytest.mark.parametrize("items", [1, 2])
def test_lattice(portable, shape, items):
    rng, sides = np.random.default_rng(0), shape[1:]
    image = cells = rng.uniform(1, 2, (items, *[4] * len(sides)))
    firsts, weights = [rng.integers(3, size=n) for n in sides], [rng.random((n, 2)) for n in sides]
    firsts[0][1:3], weights[0][1:3] = firsts[0][0], weights[0][0]
    for first, own in zip(firsts, weights, strict=True):
        matrix = own[:, :1] * np.eye(4)[first] + own[:, 1:] * np.eye(4)[first + 1]
        image = np.tensordot(image, matrix, (1, 1))
    lattice, (field, other, gain) = Lattice(cells, firsts, weights), noise((3, *shape))
    everywhere = np.broadcast_to(image, shape).ravel()
    np.testing.assert_allclose(CpuBackend(1).lattice_at(lattice, np.arange(field.size)), everywhere)
    for use, given, expected in [
        ("store", (None, None, None), image),
        ("divide", (field, None, gain[:1]), field / image * gain[:1]),
        ("contrast", (field, other, gain), (other - field) / np.sqrt(image) * gain),
    ]:
        fields = [None if one is None else portable.upload(one.copy()) for one in given]
        got = portable.download(portable.apply_lattice(use, lattice, *fields))
        np.testing.assert_allclose(got, expected, rtol=1e-5)


def test_a_level_item_of_a_lattice_is_exact(portable):
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 50)
    lattice = Lattice(
        np.array([[1, 1, 1], [1, 2, 3], [0.3, 0.3, 0.3]]), [np.zeros(50, int)], [weights]
    )
    got = portable.download(portable.apply_lattice("store", lattice, None, None, None))
    assert (np.float32([1, 0.3]) == got[::2].T).all() and np.ptp(got[1]) > 1


@pytest.mark.parametrize("sign", [1, -1, 0])
def test_tilted_sums(portable, sign):
    field, levels = holed(SHAPES[0]), np.array([3.0, 4.5])
    (got,) = portable.fetch(portable.tilted_sums(portable.upload(field), sign, levels, 2.5))
    x = np.multiply.outer([sign] if sign else [1, -1], field)[..., None]
    expected = np.where(x > levels - 2.5, np.exp(levels * x - levels**2 / 2), 0).sum(axis=(0, 2, 3))
    np.testing.assert_allclose(got.sum(axis=1), expected, rtol=1e-5)
