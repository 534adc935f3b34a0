"""Run one CUDA kernel on the CPU, on NumPy arrays, and refuse whatever a device would mishandle."""

import ctypes
import functools
import math
import mmap
import re
from typing import NamedTuple

import numpy as np

from tests.harness.build import shared_library

ORDERS = ("forward", "reverse", "random")
"""Forward guards the buffers' ends, reverse their starts; random also interrupts ``x += 1``."""

_GUARD = 1 << 26
_MAP_NORESERVE = 0x4000
_LIMITS = (2**31 - 1, 65535, 65535, 1024, 1024, 64)
# The letters of mangled C++ types, and NumPy's for the same.
_LETTERS = "fdahstijxyb"
_TO_NUMPY = str.maketrans(_LETTERS, "fdbBhHiIqQ?")
_DYNAMIC_SHARED = re.compile(r"extern\s+__shared__\s+([\w ]+?)\s+(\w+)\s*\[\s*\]")


class KernelFault(RuntimeError):
    """The kernel left its buffers, trapped, or diverged at a barrier."""


class Traffic(NamedTuple):
    """Bytes of global memory, atomics aside."""

    least: int = 0
    """Each byte that was read, and each that was written, counted once."""
    requested: int = 0
    """What the warps asked for, as if there were no cache."""
    in_sectors: int = 0
    """The same in whole sectors of 32 bytes: equal to it if access is perfectly coalesced."""


@functools.cache
def _libc():
    return ctypes.CDLL(None)


def untouched(nbytes):
    """Return zero bytes that take no memory until they are written."""
    return np.frombuffer(mmap.mmap(-1, nbytes or 1, mmap.MAP_PRIVATE | _MAP_NORESERVE), np.uint8)[
        :nbytes
    ]


def _guarded(nbytes, at_start):
    """Return poisoned bytes between two inaccessible regions, touching the first or the second."""
    span = -(-nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    whole = untouched(span + 2 * _GUARD)
    for offset in (0, _GUARD + span):
        address = ctypes.c_void_p(whole.ctypes.data + offset)
        if _libc().mprotect(address, ctypes.c_size_t(_GUARD), 0):
            raise OSError("mprotect failed")
    whole[_GUARD : _GUARD + span] = 0xFF
    return whole[_GUARD if at_start else _GUARD + span - nbytes :][:nbytes]


class HostKernel:
    """Called like `cupy.RawKernel`. Only ``extern __shared__`` is rewritten in the source."""

    def __init__(self, code, name):
        code = _DYNAMIC_SHARED.sub(r"\1* \2 = (\1*)coh::dynamic_shared", code)
        path = shared_library(
            f'#include "cuda_on_host.h"\n{code}\n'
            f"void coh_call(void** arguments) {{ coh::call({name}, arguments); }}\n"
            "#pragma GCC visibility push(default)\n"
            f'extern "C" const char* coh_type(int i) {{ return coh::type_of({name}, i); }}\n'
        )
        self.name = name
        # PyDLL holds the GIL, so there is one launch at a time.
        self._library = ctypes.PyDLL(str(path))
        self._library.coh_type.restype = self._library.coh_launch.restype = ctypes.c_char_p
        self._parameters = []
        while mangled := self._library.coh_type(len(self._parameters)):
            match = re.fullmatch(f"(P)?(K)?([{_LETTERS}])", mangled.decode())
            if not match:
                raise TypeError(f"{name}: parameter {len(self._parameters)} has no portable dtype")
            dtype = np.dtype(match[3].translate(_TO_NUMPY))
            self._parameters.append((dtype, bool(match[1]), bool(match[1]) and not match[2]))

    def _checked_shape(self, grid, block, shared_mem):
        if not all(isinstance(part, tuple) and 0 < len(part) < 4 for part in (grid, block)):
            raise TypeError(f"{self.name}: grid and block must be tuples of one to three sizes")
        sizes = (*grid, 1, 1)[:3] + (*block, 1, 1)[:3]
        if not (
            all(1 <= size <= limit for size, limit in zip(sizes, _LIMITS, strict=True))
            and math.prod(block) <= 1024
            and 0 <= shared_mem <= 48 * 1024 - self._library.coh_static_bytes()
        ):
            raise ValueError(
                f"{self.name}: grid {grid}, block {block}, shared_mem {shared_mem} is outside "
                "CUDA's limits"
            )
        return (ctypes.c_uint * 6)(*sizes)

    def _check_arguments(self, args):
        if len(args) != len(self._parameters):
            raise TypeError(f"{self.name}: takes {len(self._parameters)} arguments")
        arrays = []
        for i, (dtype, pointer, writable) in enumerate(self._parameters):
            arg = args[i]
            if pointer and arg is None:
                continue
            kind = np.ndarray if pointer else np.generic
            if not (isinstance(arg, kind) and arg.dtype == dtype and arg.flags.c_contiguous):
                wanted = "C-contiguous array" if pointer else "NumPy scalar"
                raise TypeError(f"{self.name}: argument {i} must be a {wanted} of {dtype}")
            if pointer:
                if any((writable or w) and np.may_share_memory(arg, a) for a, w in arrays):
                    raise ValueError(f"{self.name}: argument {i} overlaps a writable one")
                arrays.append((arg, writable))

    def __call__(self, grid, block, args, *, shared_mem=0, order="forward", traffic=False, last=0):
        """Launch, and return the `Traffic`, which is 0 unless it is asked for.

        With `last`, only so many blocks at the grid's end run, on the arrays themselves.
        """
        shape = self._checked_shape(grid, block, shared_mem)
        self._check_arguments(args)
        copies = {i: arg for i, arg in enumerate(args) if isinstance(arg, np.ndarray)}
        for i in () if last else copies:
            copies[i] = _guarded(args[i].nbytes, order == "reverse").view(args[i].dtype)
            copies[i][:] = args[i].ravel()
        values = [
            np.array(copies[i].ctypes.data if i in copies else 0, np.uintp)
            if pointer
            else np.array(args[i])
            for i, (_, pointer, _) in enumerate(self._parameters)
        ]
        touched = {i: np.zeros(copy.nbytes, np.uint8) for i, copy in copies.items() if traffic}
        watched = np.array(
            [(copies[i].ctypes.data, len(t), t.ctypes.data, 0, 0) for i, t in touched.items()],
            np.uintp,
        ).reshape(-1, 5)
        shared = _guarded(shared_mem, order == "reverse")
        fault = self._library.coh_launch(
            shape,
            (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values)),
            ctypes.c_void_p(shared.ctypes.data),
            ctypes.c_size_t(shared_mem),
            ORDERS.index(order),
            ctypes.c_size_t(max(math.prod(grid) - last, 0) if last else 0),
            ctypes.c_void_p(watched.ctypes.data),
            len(watched),
        )
        if fault:
            raise KernelFault(f"{self.name}: {fault.decode()}")
        for i, copy in copies.items():
            if self._parameters[i][2] and not last:
                args[i][...] = copy.reshape(args[i].shape)
        least = sum(int(np.bitwise_count(uses).sum()) for uses in touched.values())
        return Traffic(least, *watched[:, 3:].sum(axis=0).tolist())


host_kernel = functools.cache(HostKernel)
