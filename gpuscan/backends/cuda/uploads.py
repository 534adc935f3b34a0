"""Large uploads, on a stream of their own, so that neither the host nor the kernels wait."""

import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from gpuscan.arrays import Array

# The host fills one page-locked piece while the device fetches the others.
_PIECE_BYTES, _PIECES = 8 << 20, 4


def _pieces(host: Array, most: int) -> Iterator[Array]:
    """Yield views of at most so many values, which follow each other in C order."""
    if host.size <= most:
        yield host
    elif rows := most // math.prod(host.shape[1:]):
        yield from (host[start : start + rows] for start in range(0, len(host), rows))
    else:
        for row in host:
            yield from _pieces(row, most)


class Uploads:
    """Make and use it while its GPU is the current one."""

    def __init__(self, cupy: Any) -> None:
        self._cupy, self._number = cupy, cupy.cuda.runtime.getDevice()
        self._stream = cupy.cuda.Stream(non_blocking=True)
        self._staging: deque[tuple[Any, Any]] = deque()
        """Page-locked memory, oldest first, with the event that follows its latest copy."""
        self._lock = threading.Lock()

    def send(self, host: Array, dtype: np.dtype[Any]) -> Any:
        """Return `host` in C order, for work on the current stream. It may be changed at once."""
        user = self._cupy.cuda.get_current_stream()
        with self._lock, self._stream:
            # CuPy pools memory by stream, and the user's may still be in use by queued kernels.
            target = self._cupy.empty(host.shape, dtype)
            flat, start = target.reshape(-1), 0
            for piece in _pieces(host, _PIECE_BYTES // dtype.itemsize):
                memory = self._free_staging()
                staged: Array = np.ndarray(piece.shape, dtype, memory)
                np.copyto(staged, piece, "unsafe")
                flat[start : start + piece.size].set(staged.reshape(-1))
                self._staging.append((memory, copied := self._stream.record()))
                start += piece.size
        user.wait_event(copied)
        # Every view of an array keeps it alive, and this keeps its memory a moment longer.
        weakref.finalize(target, self._release, user, target.data).atexit = False
        return target

    def _free_staging(self) -> Any:
        if not (self._staging and self._staging[0][1].done):
            if len(self._staging) < _PIECES:
                return self._cupy.cuda.alloc_pinned_memory(_PIECE_BYTES)
            self._staging[0][1].synchronize()
        return self._staging.popleft()[0]

    def _release(self, user: Any, memory: Any) -> None:
        """Hold later uploads, which may get this memory, until its last kernel has run."""
        # A device that has failed says so at its next use.
        with suppress(RuntimeError), self._cupy.cuda.Device(self._number):
            self._stream.wait_event(user.record())
