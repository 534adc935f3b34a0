"""What can be counted of the CUDA path with no GPU. Nothing here is a time.

    python -m bench.cuda_counts [resources] [traffic] [scans]

`resources` needs the nvrtc extra; the others need g++.
"""

import math
import sys

import numpy as np

from bench.common import print_header, print_row
from gpuscan.backends.cuda import CudaBackend
from gpuscan.backends.cuda.device import kernel_sources
from gpuscan.backends.protocol import AxisFilter
from gpuscan.tools.workloads import IMAGES, KINDS, make_workload
from tests import harness
from tests.harness import nvrtc
from tests.harness.counts import operations, traffic_of
from tests.harness.kernel import Traffic

SHAPES = ((91, 109, 91), (700, 900))
WIDE_SHAPE, WIDE_RADII = (2500, 32), (90, 200, 400, 600)
SCAN_SHAPE = (64, 64, 64)


def resources() -> None:
    files = {kernel.file: kernel.code for kernel in kernel_sources().values()}
    used = {
        architecture: {
            name: one
            for code in files.values()
            for name, one in nvrtc.compile_for(code, architecture).items()
        }
        for architecture in nvrtc.architectures()
    }
    print("NVRTC {}.{}: registers, bytes spilled, static shared bytes\n".format(*nvrtc.version()))
    print_header("kernel", *(f"sm_{architecture}" for architecture in used))
    for name in kernel_sources():
        each = (on[name] for on in used.values())
        print_row(name, *(f"{r.registers}, {r.spill_bytes}, {r.static_shared_bytes}" for r in each))


def _cells(moved: Traffic, shape: tuple[int, ...]) -> list[str]:
    least, requested, in_sectors = moved
    voxels = math.prod(shape)
    return [
        f"{requested / voxels:.1f} / {least / voxels:.1f} = {requested / least:.2f}",
        f"{requested / in_sectors:.0%}",
    ]


def traffic() -> None:
    print("Global bytes a voxel: requested / least possible\n")
    with harness.cuda_on_host() as stand_in:
        backend = CudaBackend()
        calls = {shape: operations(backend, shape) for shape in SHAPES}
        titles = (" × ".join(map(str, shape)) for shape in SHAPES)
        print_header("operation", *(cell for title in titles for cell in (title, "coalescing")))
        for name in calls[SHAPES[0]]:
            cells = (_cells(traffic_of(stand_in, calls[shape][name]), shape) for shape in SHAPES)
            print_row(name, *(cell for pair in cells for cell in pair))
        print()
        print_header(
            f"radius down the columns of {WIDE_SHAPE}", "bytes", "coalescing", "shared bytes"
        )
        field = backend.upload(np.ones((1, *WIDE_SHAPE)))
        for radius in WIDE_RADII:
            filters = [
                AxisFilter(np.ones(2 * radius + 1), np.ones(WIDE_SHAPE[0])),
                AxisFilter(np.ones(1)),
            ]
            stand_in.reset_counters()
            backend.smooth(field, filters)
            counters = stand_in.counters
            kernel = next(iter(counters.launches))
            cells = _cells(counters.traffic[kernel], WIDE_SHAPE)
            print_row(f"{radius}: {kernel}", *cells, counters.shared_bytes[kernel])


def scans() -> None:
    print(f"One gpuscan.scan of {SCAN_SHAPE}; sizes in float32 images\n")
    print_header("scan", "launches", "waits", "uploads", "image-sized", "in all", "down in all")
    for kind in (kind for kind in KINDS if kind not in IMAGES):
        job = make_workload(kind, SCAN_SHAPE)
        with harness.cuda_on_host() as stand_in:
            job.run(CudaBackend())
        counters, image = stand_in.counters, 4 * job.image.size
        print_row(
            kind,
            counters.launches.total(),
            counters.synchronisations,
            len(counters.uploads),
            counters.uploads.count(image),
            f"{sum(counters.uploads) / image:.2f}",
            f"{sum(counters.downloads) / image:.2f}",
        )


def main() -> None:
    tables = {table.__name__: table for table in (resources, traffic, scans)}
    if not set(sys.argv[1:]) <= set(tables):
        raise SystemExit(__doc__)
    for name in sys.argv[1:] or tables:
        tables[name]()
        print()


if __name__ == "__main__":
    main()
