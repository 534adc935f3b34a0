"""How long a scan and its stages take on a back end, beside the most that the machine can do."""

import math
import time
import tracemalloc
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from gpuscan.backends.cuda import CudaBackend
from gpuscan.backends.cuda.device import MeteredDevice
from gpuscan.backends.protocol import AxisFilter, Backend, Field

STAGES = ("upload", "smoothing", "arithmetic", "maxima", "sampling", "euler")
# Any other operation counts as arithmetic.
_STAGE_OF = {
    "upload": "upload",
    "smooth": "smoothing",
    "convert": "upload",
    **dict.fromkeys(("raise_best", "add_maxima", "add_patches", "prominence"), "maxima"),
    **dict.fromkeys(("take", "probe", "quantiles", "spreads", "fetch"), "sampling"),
    "gather": "sampling",
    "derivatives": "sampling",
    "download": "sampling",
    "euler_counts": "euler",
}
_MATRIX_SIDE = 1024
# Too large for the caches.
_COPY_BYTES = 256 << 20
_TRIES = 4


class HostClock:
    def mark(self) -> float:
        return time.perf_counter()

    def synchronize(self) -> None:
        """The host's work is done when its call returns."""

    def seconds(self, start: float, end: float) -> float:
        return end - start


Clock = HostClock | MeteredDevice


def _wall_seconds(clock: Clock, call: Callable[[], Any]) -> float:
    """Return how long the caller waits, from an idle device until it is idle again."""
    clock.synchronize()
    start = time.perf_counter()
    call()
    clock.synchronize()
    return time.perf_counter() - start


class TimedBackend:
    """Poses as a back end, and marks the clock around each operation without waiting for it."""

    def __init__(self, backend: Backend, clock: Clock) -> None:
        self._backend, self._clock = backend, clock
        self._spans: list[tuple[str, Any, Any]] = []
        self.smoothing_flops = self.smoothing_bytes = 0
        """Of a separable filter at full resolution: two a tap, and a read and a write a pass."""

    def __getattr__(self, name: str) -> Any:
        operation = getattr(self._backend, name)
        if not callable(operation):
            return operation

        def timed(*arguments: Any, **keywords: Any) -> Any:
            if name == "smooth":
                self._count(*arguments[:2])
            start = self._clock.mark()
            outcome = operation(*arguments, **keywords)
            self._spans.append((_STAGE_OF.get(name, "arithmetic"), start, self._clock.mark()))
            return outcome

        return timed

    def _count(self, source: Field, filters: Sequence[AxisFilter]) -> None:
        voxels = math.prod(source.shape)
        self.smoothing_flops += 2 * voxels * sum(len(one.taps) for one in filters)
        self.smoothing_bytes += 8 * voxels * len(filters)

    def stage_seconds(self) -> dict[str, float]:
        self._clock.synchronize()
        seconds = dict.fromkeys(STAGES, 0.0)
        for stage, start, end in self._spans:
            seconds[stage] += self._clock.seconds(start, end)
        return seconds


def _peak_host_bytes(call: Callable[[], Any]) -> int:
    traced_already = tracemalloc.is_tracing()
    tracemalloc.start()
    try:
        tracemalloc.reset_peak()
        before = tracemalloc.get_traced_memory()[0]
        call()
        return tracemalloc.get_traced_memory()[1] - before
    finally:
        if not traced_already:
            tracemalloc.stop()


def time_scan(
    run: Callable[[Any], Any],
    voxels: int,
    backend: Backend,
    ceilings: dict[str, float],
    repeats: int,
) -> dict[str, Any]:
    """Return the time, the stages and the memory of ``run(backend)``.

    Each is taken from a run of its own, so that none slows another.
    """
    # A new device has none of the filters yet, so the counts are those of a first scan.
    device = MeteredDevice() if backend.name == "cuda" else None
    counted = backend if device is None else CudaBackend(device)
    memory = {
        "peak_host_bytes": _peak_host_bytes(lambda: run(counted)),
        "peak_device_bytes": None if device is None else device.peak_bytes,
        "transfers": None if device is None else dict(device.counts),
    }
    clock = device or HostClock()
    if device is not None:
        run(backend)  # The run above has warmed up the host, but not this back end's filters.
    seconds = min(_wall_seconds(clock, lambda: run(backend)) for _ in range(repeats))

    timed = TimedBackend(backend, clock)
    whole = _wall_seconds(clock, lambda: run(timed))
    stages = timed.stage_seconds()
    stages["host"] = max(whole - sum(stages.values()), 0)
    work = {"flops_per_second": timed.smoothing_flops, "bytes_per_second": timed.smoothing_bytes}
    shares = {name: work[name] / stages["smoothing"] / most for name, most in ceilings.items()}
    return {
        "seconds": seconds,
        "voxels_per_second": voxels / seconds,
        "stage_seconds": stages,
        "share_of_matrix_rate": shares.get("flops_per_second"),
        "share_of_bandwidth": shares["bytes_per_second"],
        **memory,
    }


def _best_seconds(clock: Clock, call: Callable[[], Any]) -> float:
    """The first call, which pays for new memory, is left out."""
    marks = []
    for _ in range(1 + _TRIES):
        start = clock.mark()
        call()
        marks.append((start, clock.mark()))
    clock.synchronize()
    return min(clock.seconds(*pair) for pair in marks[1:])


def cpu_ceilings(threads: int) -> dict[str, float]:
    """Return the float32 matrix-product rate, and the bytes read and written a second by a copy."""
    matrix = np.ones((_MATRIX_SIDE, _MATRIX_SIDE), np.float32)
    products = np.empty((threads, *matrix.shape), np.float32)
    source, target = np.ones((2, threads, _COPY_BYTES // 2 // threads), np.uint8)
    multiply = partial(np.matmul, matrix, matrix)
    # As in a scan, each thread runs single-threaded BLAS.
    with ThreadPoolExecutor(threads) as pool, threadpool_limits(1, "blas"):
        product = _best_seconds(HostClock(), lambda: list(pool.map(multiply, products)))
        copy = _best_seconds(HostClock(), lambda: list(pool.map(np.copyto, target, source)))
    return {
        "flops_per_second": 2 * threads * _MATRIX_SIDE**3 / product,
        "bytes_per_second": 2 * source.nbytes / copy,
    }


def gpu_ceilings() -> dict[str, float]:
    """Return the bytes read and written a second by a copy within the device."""
    device = MeteredDevice()
    source = device.zeros(_COPY_BYTES, np.uint8)
    seconds = _best_seconds(device, lambda: device.copy(source))
    return {"bytes_per_second": 2 * source.nbytes / seconds}
