"""How much memory there is, and temporary files for the arrays that it cannot hold."""

import functools
import math
import mmap
import os
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from gpuscan.arrays import Array
from gpuscan.errors import InputError
from gpuscan.io.stored import show_shape

# No scan holds less than the image and three layers, in float32.
_WORKING_BYTES = 16
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_RELEASE_SECONDS = 0.02


@functools.cache
def memory_bytes() -> float:
    """Return the least of the machine's memory, a container's limit and the process's own."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse voxels that could not be scanned in one piece."""
    needed = math.prod(shape) * (dtype.itemsize + _WORKING_BYTES)
    if needed > memory_bytes():
        raise InputError(
            f"{name} has {show_shape(shape)} voxels, which need at least {needed / 2**30:,.1f} GiB "
            f"of memory; there are {memory_bytes() / 2**30:,.1f}. Crop or bin the image, or check "
            "its header."
        )


def scratch_array(shape: tuple[int, ...], dtype: Any, order: Any) -> Array:
    """Return zeros whose file goes when they do."""
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape, order=order)


def release(array: Array) -> None:
    """Let go of the pages of a scratch array that count as this process's memory."""
    if isinstance(array, np.memmap) and hasattr(mmap, "MADV_DONTNEED"):
        array._mmap.madvise(mmap.MADV_DONTNEED)  # type: ignore[attr-defined]


@contextmanager
def releasing(arrays: Iterable[Array]) -> Iterator[None]:
    """Keep releasing pages while a library reads scratch arrays from end to end."""
    mapped, done = [array for array in arrays if isinstance(array, np.memmap)], threading.Event()

    def keep_releasing() -> None:
        while not done.wait(_RELEASE_SECONDS):
            for array in mapped:
                release(array)

    if mapped:
        threading.Thread(target=keep_releasing, daemon=True).start()
    try:
        yield
    finally:
        done.set()
