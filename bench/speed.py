"""gpuscan's speed and memory beside its peers, as ratios from one run."""

import argparse
import functools
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np
from scipy import spatial

import gpuscan
from bench import batch_speed, group_speed, peers
from bench.common import (
    best_seconds,
    brain_mask,
    compile_bytecode,
    data_file,
    planted,
    print_header,
    print_row,
)
from gpuscan.arrays import Floats
from gpuscan.backends.cpu import CpuBackend, compiled
from gpuscan.backends.protocol import AxisFilter
from gpuscan.filters.gaussian import gaussian_taps
from gpuscan.tools.bound import host_bound
from gpuscan.tools.workloads import Workload, raw_picture

JOBS = (((91, 109, 91), 5, 8), ((128, 128, 80), 5, 8), ((2048, 2048), 12, 12))
"""Each one's shape, greatest σ from 1, and scales."""
# That of the middle spot of a raw picture.
SPOT_SIGMA = 2.0
# After so long, another call would hardly change a ratio.
ENOUGH_SECONDS = 5


@functools.lru_cache(1)
def _image(shape: tuple[int, ...]) -> Floats:
    rng = np.random.default_rng(0)
    image = rng.standard_normal(shape, np.float32)
    for sigma in (1.5, 2.5, 4):
        image += planted(shape, rng.uniform(0.3, 0.7, len(shape)) * shape, sigma, 15)
    return image


def _scan(
    shape: tuple[int, ...], high: float, count: int, **options: object
) -> functools.partial[object]:
    options = {"sigma": (1, high), "scales": count, "backend": "cpu"} | options
    return functools.partial(gpuscan.scan, _image(shape), **options)


def _compare(job: str, peer: str, theirs: float, ours: float) -> None:
    print_row(job, peer, f"{theirs * 1e3:,.0f}", f"{ours * 1e3:,.0f}", f"{theirs / ours:.2f}")


def _name(shape: tuple[int, ...], count: int) -> str:
    return f"{' × '.join(map(str, shape))}, {count} scales"


def _cpu_seconds(call: Callable[[], Any], most: int = 5) -> tuple[float, Any]:
    """Return the least CPU time of several calls, or of one that takes long; and its outcome."""
    times: list[float] = []
    while len(times) < most and sum(times) < ENOUGH_SECONDS:
        start, outcome = time.process_time(), call()
        times.append(time.process_time() - start)
    return min(times), outcome


def maps() -> None:
    """With the noise estimated, in CPU time on one thread for all."""
    for shape, high, count in JOBS[::2]:
        name, scan = f"map, {_name(shape, count)}", _scan(shape, high, count, threads=1)
        ours, _ = _cpu_seconds(scan)
        for peer, search in peers.detectors(np.geomspace(1, high, count), len(shape)).items():
            _compare(name, peer, _cpu_seconds(functools.partial(search, _image(shape)))[0], ours)
        with mock.patch.object(compiled, "library", lambda: None):
            _compare(name, "gpuscan without its C code", _cpu_seconds(scan, 2)[0], ours)


def _picture(shape: tuple[int, ...], high: float, count: int) -> None:
    """A raw picture of many spots, in CPU time on one thread for all."""
    picture, centres = raw_picture(shape, np.random.default_rng(0))

    def found(places: Floats) -> str:
        hits = np.count_nonzero(spatial.KDTree(places).query(centres)[0] <= SPOT_SIGMA)
        return f"finds {hits} and {len(places) - hits} more"

    options = {"sigma": (1, high), "scales": count, "backend": "cpu", "threads": 1}
    gpuscan.scan(picture[(slice(64),) * len(shape)], **options)
    ours, result = _cpu_seconds(functools.partial(gpuscan.scan, picture, **options))
    places = np.column_stack([result.peaks[axis] for axis in "ijk"[: len(shape)]])
    name = f"raw picture, {_name(shape, count)}, {len(centres)} spots; {found(places)}"
    searches = peers.detectors(np.geomspace(1, high, count), len(shape), SPOT_SIGMA)
    for peer, search in searches.items():
        theirs, places = _cpu_seconds(functools.partial(search, peers.unit_noise(picture)))
        _compare(name, f"{peer}; {found(places)}", theirs, ours)


def picture_2d() -> None:
    _picture(*JOBS[2])


def picture_3d() -> None:
    _picture(*JOBS[0])


def _in_turns(calls: Sequence[Callable[[], Any]], rounds: int) -> Floats:
    """Return each one's shortest wall time. By taking turns, they meet the same load."""
    return np.min([[best_seconds(call, 1) for call in calls] for _ in range(rounds)], axis=0)


def threads() -> None:
    one, two = _in_turns([_scan(*JOBS[0], threads=count) for count in (1, 2)], 15)
    _compare(f"two threads, {_name(*JOBS[0][::2])}", "one thread", one, two)


def _python(*arguments: str) -> Callable[[], Any]:
    compile_bytecode()
    line = [sys.executable, *arguments]
    return functools.partial(subprocess.run, line, check=True, capture_output=True)


def command() -> None:
    scan = _python("-m", "gpuscan", "scan", str(data_file("fmri/spm_auditory/TStatistic.nii.gz")))
    imports = "import nibabel, scipy.special"
    _compare(imports, "gpuscan scan of the SPM map", *_in_turns([scan, _python("-c", imports)], 7))


def gpu() -> None:
    """Beside CuPy and cuCIM, if there is a GPU."""
    for shape, high, count in JOBS if gpuscan.info().backends["cuda"]["available"] else ():
        ours = best_seconds(_scan(shape, high, count, backend="cuda"))
        sigmas = np.geomspace(1, high, count)
        for peer, job in peers.on_gpu(_image(shape), sigmas).items():
            _compare(f"map, {_name(shape, count)}, on the GPU", peer, best_seconds(job), ours)


def smoothing() -> None:
    """On one thread, after checking that the results agree away from the edges."""
    for shape, high, count in JOBS[::2]:
        image, sigmas = _image(shape), np.geomspace(1, high, count)
        inner = (slice(4 * high, -4 * high),) * len(shape)

        def ours(sigma: float, image: Floats = image) -> Floats:
            return CpuBackend(1).smooth(
                image[None], [AxisFilter(gaussian_taps(sigma))] * image.ndim
            )[0]

        def seconds(
            smooth: Callable[[float], Floats], repeats: int, sigmas: Floats = sigmas
        ) -> float:
            return sum(best_seconds(functools.partial(smooth, s), repeats) for s in sigmas)

        own, expected = seconds(ours, 5), ours(high)[inner]
        for peer, smooth in peers.smoothers(image, 1).items():
            np.testing.assert_allclose(smooth(high)[inner], expected, atol=2e-3 * expected.std())
            _compare(f"smoothing, {_name(shape, count)}", peer, seconds(smooth, 3), own)


def scaling() -> None:
    for shape, high, count in (((4096, 4096), 12, 12), ((256, 256, 256), 5, 8)):
        one, two = (best_seconds(_scan(shape, high, count, threads=n), 3) for n in (1, 2))
        _compare(f"two threads, {_name(shape, count)}", "one thread", one, two)
    for small, large in (((1295, 1295), (4096, 4096)), ((119, 119, 119), (256, 256, 256))):
        times = [best_seconds(_scan(shape, 5, 8), 3) for shape in (large, small)]
        _compare(f"scan, {_name(small, 8)}", "ten times the voxels", *times)
    points = np.random.default_rng(0).uniform(0, 2047, (1_000_000, 2))
    events = functools.partial(gpuscan.events, points, region="0:2047,0:2047", sigma=(2, 10))
    image = _scan((2048, 2048), 10, 8, sigma=(2, 10))
    _compare(
        "scan, 2048 × 2048, 8 scales",
        "a million events on that grid",
        best_seconds(events),
        best_seconds(image),
    )


def bound(frames: int, only: list[str] | None) -> None:
    """The most that any GPU could gain over one CPU thread. No GPU is timed."""

    def scan(shape: tuple[int, ...], high: float, count: int) -> Workload:
        return Workload("plain", _image(shape), {"sigma": (1, high), "scales": count})

    def batch() -> Workload:
        options = {"sigma": batch_speed.SIGMAS, "scales": batch_speed.SCALES}
        return Workload("batch", np.array(list(batch_speed.maps(frames))), options)

    def group() -> Workload:
        options = {"mask": brain_mask("mni"), "draws": 1000, "spacing": 2, "fwhm": (6, 30)}
        options |= {"scales": 8, "kernel": "gaussian"}
        return Workload("group", np.array(list(group_speed.subjects(30, 2.5))), options)

    jobs = {
        "brain": (_name(*JOBS[0][::2]), lambda: scan(*JOBS[0]), 5),
        "batch": (f"{frames} frames of 256 × 256", batch, 2),
        "large": (_name((4096, 4096), 12), lambda: scan((4096, 4096), 12, 12), 2),
        "group": ("30 subjects, 1000 draws", group, 2),
    }
    titles = "one thread, ms", "left on the host, ms", "bound", "launches", "waits", "MB up, down"
    print_header("job", *titles)
    for name, make, repeats in (jobs[key] for key in only or jobs):
        host = host_bound(make().run, repeats)
        times = (f"{1e3 * host[key]:,.1f}" for key in ("one_thread_seconds", "seconds"))
        moved = ", ".join(f"{host[f'{way}_bytes'] / 1e6:.1f}" for way in ("upload", "download"))
        print_row(name, *times, f"{host['bound']:.1f}", host["launches"], host["waits"], moved)


def starting() -> None:
    for words in ("--help", "threshold --hemisphere 70 --sigma 2.87:14.3"):
        calls = _python("-m", "gpuscan", *words.split()), _python("-c", "import numpy")
        _compare("import numpy", f"gpuscan {words.split()[0]}", *_in_turns(calls, 7))


def memory() -> None:
    print_header("image", "scales", "peak memory, in float32 copies of the image")
    for shape, masked in (((2048, 2048), False), ((91, 109, 91), False), ((91, 109, 91), True)):
        for count in (8, 32):
            job = _scan(shape, 5, count, mask=brain_mask("mni") if masked else None)
            tracemalloc.start()
            job()
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print_row(
                " × ".join(map(str, shape)) + ", masked" * masked,
                count,
                f"{peak / _image(shape).nbytes:.1f}",
            )


def main() -> None:
    timed = maps, picture_2d, picture_3d, threads, command, gpu, smoothing, scaling, starting
    ratios = {part.__name__: part for part in timed}
    tables = {"memory": memory, "bound": lambda: bound(args.frames, args.job)}
    parser = argparse.ArgumentParser(description=__doc__)
    parts = [*ratios, *tables]
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--frames", type=int, default=1000, help="of the bound's batch")
    jobs = ["brain", "batch", "large", "group"]
    parser.add_argument("--job", action="append", choices=jobs, help="of the bound; may repeat")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"there is no part {', '.join(unknown)}")
    if set(args.parts) & set(ratios):
        print_header("job", "beside", "its ms", "the job's ms", "ratio")
    for name in sorted(args.parts, key=parts.index):
        if name in tables:
            print()
        (ratios | tables)[name]()


if __name__ == "__main__":
    main()
