"""The counts that docs/gpu.md gives: memory traffic, transfers, launches and waits."""

import numpy as np
import pytest

from gpuscan.backends.cuda import CudaBackend
from gpuscan.backends.protocol import AxisFilter
from gpuscan.tools.bench import make_workload
from tests.harness.counts import operations, traffic_of
from tests.harness.kernel import HostKernel, Traffic


@pytest.mark.parametrize(
    ("index", "expected"),
    [("i", (512, 512, 512)), ("8 * i", (512, 512, 2304)), ("0", (260, 264, 320))],
    ids=["in a row", "a sector each", "all the same"],
)
def test_the_meter_counts_known_patterns(cuda_on_host, index, expected):
    body = f"const int i = threadIdx.x; dst[i] = src[{index}];"
    kernel = HostKernel(
        f'extern "C" __global__ void k(const float* src, float* dst) {{{body}}}', "k"
    )
    arrays = np.ones(512, np.float32), np.ones(64, np.float32)
    assert kernel((1,), (64,), arrays, traffic=True) == Traffic(*expected)


@pytest.mark.parametrize("shape", [(9000,), (130, 270), (21, 35, 70)], ids=str)
def test_operations_move_at_most_twice_the_least(cuda_on_host, shape):
    for name, call in operations(CudaBackend(), shape).items():
        least, requested, in_sectors = traffic_of(cuda_on_host, call)
        assert least >= 3 * np.prod(shape), name
        # Each voxel that is remapped reads 16 bytes of a table, wherever its value points.
        if name == "remap, every voxel":
            requested -= 16 * np.prod(shape)
        # These two skip voxels by their values, which leaves gaps in a sector.
        if not name.startswith(("remap", "keep_extreme")):
            assert requested >= in_sectors / 2, name
        assert requested <= 2 * least, name


@pytest.mark.parametrize("radius", [27, 90, 100, 400])
def test_wide_filters_move_at_most_twice_the_least(cuda_on_host, radius):
    backend, cuda_on_host.traffic = CudaBackend(), True
    for shape, wide in (((2500, 32), 0), ((2, 5000), 1)):
        filters = [AxisFilter(np.ones(1))] * 2
        filters[wide] = AxisFilter(np.ones(2 * radius + 1), np.ones(shape[wide]))
        cuda_on_host.reset_counters()
        backend.smooth(backend.upload(np.ones((1, *shape))), filters)
        moved = cuda_on_host.counters.traffic[("smooth_columns", "smooth_rows")[wide]]
        assert 8 * np.prod(shape) <= moved.least <= moved.requested <= 2 * moved.least


# Uploads of a float32 image, and the most launches for each scale and waits in all.
BUDGETS = {
    "plain": (1, 10, 6),
    "masked": (1, 14, 6),
    "counts": (2, 14, 6),
    # Each layer's texture and rings are waited for, in two sweeps; and so is each round of fits.
    "local background": (1, 45, 44),
}


@pytest.mark.parametrize("kind", BUDGETS)
def test_a_whole_scan_keeps_to_its_budget(cuda_on_host, kind):
    job = make_workload(kind, (150, 160))
    job.options.update(scales=4, sigma=(1.5, 4))
    job.run(CudaBackend())
    counters, (images, launches, waits) = cuda_on_host.counters, BUDGETS[kind]
    assert 1 <= counters.uploads.count(4 * job.image.size) <= images
    assert counters.launches.total() <= 4 * launches
    assert counters.synchronisations <= waits
    # Sample indices and look-up tables go up once, not for each layer.
    large = [size for size in counters.uploads if size > 10_000 and size != 4 * job.image.size]
    assert len(large) == len(set(large))
    # The blocks that show a picture's noise outweigh so small an image, but no layer comes down.
    assert 4 * job.image.size not in counters.downloads
    assert kind == "local background" or max(counters.downloads) < 4 * job.image.size
