"""A GPU that does nothing, under the real `Device`, so that only the host's work takes time."""

import math
import sys
from collections import Counter
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import DTypeLike

from gpuscan.arrays import Array
from gpuscan.backends.cuda.device import Device

_FLAGS = np.empty(0).flags


class IdleArray:
    """A shape and a dtype with no memory. It comes down as zeros."""

    flags, data = _FLAGS, None

    def __init__(self, gpu: "IdleGpu", shape: Any, dtype: DTypeLike = float) -> None:
        self._gpu, self.dtype = gpu, np.dtype(dtype)
        self.shape = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.nbytes = self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def _hollow(self) -> Array:
        """NumPy works out the shapes of views, on items of no size."""
        return np.empty(self.shape, "V0")

    def __getitem__(self, key: Any) -> "IdleArray":
        return IdleArray(self._gpu, self._hollow()[key].shape, self.dtype)

    def reshape(self, *shape: Any) -> "IdleArray":
        return IdleArray(self._gpu, self._hollow().reshape(*shape).shape, self.dtype)

    def view(self, dtype: DTypeLike) -> "IdleArray":
        last = self.shape[-1] * self.dtype.itemsize // np.dtype(dtype).itemsize
        return IdleArray(self._gpu, (*self.shape[:-1], last), dtype)

    def set(self, host: Array, stream: Any = None) -> None:
        self._gpu.counts["upload_bytes"] += host.nbytes

    def get(self, stream: Any = None, out: Array | None = None, blocking: bool = True) -> Array:
        self._gpu.counts["waits"] += blocking
        self._gpu.counts["download_bytes"] += self.nbytes
        return np.zeros(self.shape, self.dtype) if out is None else out


class _Inert:
    """Any part of ``cupy.cuda``: a device, a stream, an event or the runtime."""

    def __init__(self, counts: Counter[str], waits: bool = False) -> None:
        self._counts, self._waits = counts, waits

    def __getattr__(self, name: str) -> "_Inert":
        part = vars(self)[name] = _Inert(self._counts, name.lower().endswith("synchronize"))
        return part

    def __call__(self, *arguments: Any, **keywords: Any) -> Self:
        if self._waits:
            self._counts["waits"] += 1
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pass


class _Kernel:
    def __init__(self, counts: Counter[str], *source: Any, **keywords: Any) -> None:
        self._counts = counts

    def compile(self) -> None:
        pass

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        self._counts["launches"] += 1


class IdleGpu:
    """Poses as the module ``cupy``, and counts what it is asked to do."""

    ndarray = IdleArray

    def __init__(self) -> None:
        self.counts = Counter(launches=0, waits=0, upload_bytes=0, download_bytes=0)
        self.empty = self.zeros = partial(IdleArray, self)
        self.cuda, self.RawKernel = _Inert(self.counts), partial(_Kernel, self.counts)
        vars(self.cuda)["alloc_pinned_memory"] = partial(np.zeros, dtype=np.uint8)
        self._staging = np.empty(0, np.uint8)

    def stage(self, host: Array) -> None:
        """CuPy first copies what `asarray` is given to page-locked memory."""
        self.counts["upload_bytes"] += host.nbytes
        if len(self._staging) < host.nbytes:
            self._staging = np.empty(host.nbytes, np.uint8)
        np.ndarray(host.shape, host.dtype, self._staging)[...] = host

    def asarray(self, host: Array) -> IdleArray:
        self.stage(host)
        return IdleArray(self, host.shape, host.dtype)

    def device(self) -> Device:
        """Return a new `Device`, which takes this for CuPy, and start the counts again."""
        modules: dict[str, Any] = sys.modules
        before = {name: modules[name] for name in ["cupy"] if name in modules}
        modules["cupy"] = self
        try:
            return Device()
        finally:
            del modules["cupy"]
            modules.update(before)
            self.counts.subtract(self.counts.copy())
