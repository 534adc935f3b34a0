"""The CPU back end cuts large fields into tasks; no result may depend on the cuts."""

import math

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import euler_number
from threadpoolctl import threadpool_info

from gpuscan.backends.cpu import CpuBackend, compiled
from gpuscan.backends.cpu.threads import run_tasks
from gpuscan.backends.cuda.selftest import self_test
from gpuscan.backends.portable import euler_curves, local_maxima
from gpuscan.backends.protocol import EULER_THRESHOLDS, AxisFilter, Floors
from gpuscan.filters.gaussian import gaussian_taps
from tests.backends.fields import noise
from tests.backends.test_maxima import maxima_by_rank
from tests.backends.test_smoothing import assert_smooths_like_scipy, uneven_filters

LARGE = [(2, 300_001), (2, 530, 517), (2, 70, 65, 67), (40, 90, 91), (50, 17, 18, 19)]
over_large_shapes = pytest.mark.parametrize("shape", LARGE, ids=str)


def pipeline(backend, source):
    items, size = len(source), source[0].size
    taps = np.exp(-(np.linspace(-3, 3, 13) ** 2) / 2) / 2
    field = backend.smooth(source, [AxisFilter(taps)] * (source.ndim - 1))
    maxima = local_maxima(backend, [field, source], 0, Floors(1, 1.0))
    is_maximum = np.zeros((items, size), bool)
    is_maximum.flat[maxima] = True
    return (
        field,
        is_maximum,
        euler_curves(backend, backend.euler_counts(field)),
        backend.spreads(field.reshape(items, -1), True),
    )


@over_large_shapes
def test_results_do_not_depend_on_threads(shape):
    one, three = (pipeline(CpuBackend(threads), noise(shape)) for threads in (1, 3))
    for first, second in zip(one, three, strict=True):
        np.testing.assert_array_equal(first, second)


@over_large_shapes
def test_results_do_not_depend_on_batching(shape):
    backend, source = CpuBackend(1), noise(shape)
    together = pipeline(backend, source)
    apart = zip(*(pipeline(backend, item[None]) for item in source), strict=True)
    for whole, parts in zip(together, apart, strict=True):
        np.testing.assert_array_equal(whole, np.concatenate(parts))


@over_large_shapes
def test_large_fields_match_scipy_and_scikit_image(shape):
    backend, source = CpuBackend(2), noise(shape)
    for gains in (False, True):
        filters = uneven_filters(shape, (9, 20, 3), gains)
        assert_smooths_like_scipy(backend, source, filters, noise(shape, 1))

    field = 3 * ndimage.uniform_filter(source, 3)
    np.testing.assert_array_equal(
        local_maxima(backend, [field], 0, Floors(1, 0.5)), maxima_by_rank(field[None], 0, 1, 0.5)
    )
    curve = euler_curves(backend, backend.euler_counts(field))
    for level in (115, 135):
        sets = field >= EULER_THRESHOLDS[level]
        assert curve[:, level].tolist() == [euler_number(np.atleast_2d(item), 1) for item in sets]


@pytest.mark.parametrize(
    "shape",
    [(2, 150, 40), (1, 301, 13), (2, 70, 9, 30), (1, 20, 90), (2, 41, 45, 50), (1, 9, 44, 30)],
    ids=str,
)
@pytest.mark.parametrize("sigma", [3.2, 3.6, 4.9, 7, 29])
def test_wide_gaussians_on_a_coarser_grid_match_scipy(shape, sigma):
    source, gain, taps = noise(shape), noise((1, *shape[1:]), 1), gaussian_taps(sigma)
    lines = [np.linspace(1, 2, length) for length in shape[1:]]
    expected = ndimage.gaussian_filter(
        source.astype(float),
        sigma,
        mode="constant",
        radius=len(taps) // 2,
        axes=range(1, len(shape)),
    )
    expected *= math.prod(np.ix_(*lines))
    got = CpuBackend(2).smooth(source, [AxisFilter(taps, line) for line in lines], gain)
    np.testing.assert_allclose(got / gain, expected, atol=1e-4 * expected.std())


@over_large_shapes
def test_numpy_gives_the_same_without_the_compiled_code(shape, monkeypatch):
    window, floors = list(np.round(4 * noise((3, *shape))) / 4), Floors(-1, 1.5)
    expected = local_maxima(CpuBackend(2), window, 1, floors)
    monkeypatch.setattr(compiled, "library", lambda: None)
    np.testing.assert_array_equal(local_maxima(CpuBackend(2), window, 1, floors), expected)
    filters = uneven_filters(shape, (9, 20, 3), True)
    assert_smooths_like_scipy(CpuBackend(2), noise(shape), filters, noise(shape, 1))


def test_a_failing_task_raises_and_blas_gets_its_threads_back():
    before = threadpool_info()
    with pytest.raises(ZeroDivisionError):
        run_tasks(lambda n: 1 / n, [3, 2, 1, 0, 1], threads=3)
    assert threadpool_info() == before


def test_the_twins_pass_the_self_test_beside_the_compiled_kernels():
    twins = CpuBackend(1)
    twins.device = None
    self_test(twins)
