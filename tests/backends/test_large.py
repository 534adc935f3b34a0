"""Fields of more than 2³² voxels, and devices with too little memory.

A huge field here is zeros that take no memory, with noise in its far corner. Only the blocks at the
end of each grid run, and the corner must come out as it does in a small field on the CPU.
"""

import math

import numpy as np
import pytest

import gpuscan
from gpuscan.backends import cuda
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.portable import euler_curves, local_maxima
from gpuscan.backends.protocol import AxisFilter, Factor, Floors, Remapping
from tests.backends.fields import noise
from tests.synthetic import WHITE, assert_same_peaks, ellipsoid, two_signals

HUGE = [(1, 2**32 + 5000), (3, 45_000_005, 33), (1, 8_200_002, 16, 33)]
CPU = CpuBackend(1)


@pytest.fixture(params=HUGE, ids=str)
def pair(request, cuda_on_host):
    """A CUDA back end, a huge field on it, and that field's last rows on the host."""
    cuda_on_host.last_blocks = 40
    backend = cuda.CudaBackend()
    huge, small = backend.device.zeros(request.param), noise((1, 8, *request.param[2:]))
    assert huge.size > 2**32
    small[:, :6] = 0
    huge._data[-1:, -8:] = small
    return backend, huge, small


def tail(field, rows=8):
    return field._data[-1:, -rows:]


def test_smoothing(pair):
    backend, huge, small = pair
    filters = [AxisFilter(np.array([0.2, 0.5, 0.9]))] * (huge.ndim - 1)
    got = backend.smooth(huge, filters, huge)
    np.testing.assert_allclose(tail(got), CPU.smooth(small, filters, small), atol=1e-5)


def test_arithmetic(pair, cuda_on_host):
    (backend, huge, small), cuda_on_host.last_blocks = pair, 6
    squares, labels = backend.combine("multiply", huge, huge), backend.device.zeros(huge.shape)
    backend.rescale(squares, np.full(1, 2))
    backend.keep_extreme(squares, labels, huge, 7, 1)
    np.testing.assert_array_equal(tail(squares), np.maximum(2 * small**2, small))
    np.testing.assert_array_equal(tail(labels), 7 * (small > 2 * small**2))
    margins = [1] * (huge.ndim - 1)
    np.testing.assert_array_equal(tail(backend.trim(huge, margins), 6), CPU.trim(small, margins))
    last = np.arange(huge.shape[0]) == huge.shape[0] - 1
    np.testing.assert_array_equal(tail(backend.item_sum(huge, 3.0 * last)), 3 * small)


def test_searching(pair, cuda_on_host, monkeypatch):
    (backend, huge, small), cuda_on_host.last_blocks = pair, 6
    offset, floors = huge.size - small.size, Floors(1, 0.01)
    at = local_maxima(CPU, [small], 0, floors)
    assert len(at)
    np.testing.assert_array_equal(local_maxima(backend, [huge], 0, floors), at + offset)
    np.testing.assert_array_equal(backend.gather(huge, at + offset), CPU.gather(small, at))
    got, expected = backend.derivatives([huge], 0, at + offset), CPU.derivatives([small], 0, at)
    for one, other in zip(got, expected, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5)
    monkeypatch.setattr(cuda, "_EULER_BLOCKS", 2**31 - 1)
    monkeypatch.setattr(backend.device, "launch", one_tile_a_block(backend.device.launch))
    np.testing.assert_array_equal(
        euler_curves(backend, backend.euler_counts(huge))[-1:, 128:],
        euler_curves(CPU, CPU.euler_counts(small))[:, 128:],
    )


def one_tile_a_block(launch):
    def launch_euler(name, blocks, field, other, each, nz, ny, nx, *rest):
        tile = (8, 16, 32) if nz > 1 else (1, 32, 128) if ny > 1 else (1, 1, 4096)
        tiles = math.prod(-(-n // side) for n, side in zip((nz, ny, nx), tile, strict=True))
        launch(name, blocks // each * tiles, field, other, tiles, nz, ny, nx, *rest)

    return launch_euler


def test_remapping(cuda_on_host):
    cuda_on_host.last_blocks, side = 2, 66_000
    backend, small = cuda.CudaBackend(), noise((1, 1, 50))
    huge, lines = backend.device.zeros((1, side, side)), np.linspace(1, 2, side)
    huge._data[:, -1:, -50:] = small
    table = Remapping(-2, 0.5, noise((8, 4)))
    backend.remap(huge, Factor(lines, lines), None, table, -1)
    CPU.remap(small, Factor(lines[-1:], lines[-50:]), None, table, -1)
    np.testing.assert_allclose(huge._data[:, -1:, -50:], small, atol=1e-5)


def test_a_32_bit_index_would_be_caught(pair, cuda_on_host):
    backend, huge, small = pair
    cuda_on_host.last_blocks = 6
    cuda_on_host.edit = lambda code: code.replace(
        "[chunk.first + i] *=", "[(unsigned)chunk.first + i] *="
    )
    backend.rescale(huge, np.full(1, 2))
    np.testing.assert_array_equal(tail(huge), small)


@pytest.mark.parametrize("masked", [False, True])
def test_a_scan_that_the_device_cannot_hold_is_done_in_tiles(cuda_on_host, masked):
    image = two_signals((240, 260)).astype(np.float32)
    options = WHITE | {
        "sigma": (1.5, 3),
        "scales": 3,
        "mask": ellipsoid(image.shape) if masked else None,
    }
    cuda_on_host.memory_limit = 4 * image.nbytes
    got = gpuscan.scan(image, backend="cuda", **options)
    whole = gpuscan.scan(image, backend="cpu", **options)
    assert got.backend == "cuda" and got.options["tiles"] > 1
    assert_same_peaks(got.peaks, whole.peaks)
    np.testing.assert_allclose(got.maps["stat_max"], whole.maps["stat_max"], atol=1e-4)


def test_a_device_with_no_room_for_a_tile_says_so(cuda_on_host):
    cuda_on_host.memory_limit = 1000
    with pytest.raises(MemoryError, match=r"GPU is out of memory.*--backend cpu"):
        gpuscan.scan(two_signals((100, 100)), backend="cuda", sigma=(1.5, 3), **WHITE)
