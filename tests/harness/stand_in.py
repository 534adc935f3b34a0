"""A strict stand-in for `cupy`: the few names that gpuscan may use, and nothing else."""

import functools
import math
import weakref
from collections import Counter, defaultdict
from contextlib import nullcontext
from dataclasses import dataclass, field
from types import ModuleType, SimpleNamespace

import numpy as np

from tests.harness.kernel import Traffic, host_kernel, untouched


@dataclass
class Counters:
    launches: Counter = field(default_factory=Counter)
    """By kernel name."""
    traffic: dict = field(default_factory=lambda: defaultdict(Traffic))
    """By kernel name, if the stand-in was asked to measure it."""
    shared_bytes: Counter = field(default_factory=Counter)
    """The most dynamic shared memory that each kernel was given."""
    uploads: list = field(default_factory=list)
    """The bytes of each."""
    downloads: list = field(default_factory=list)
    """The bytes of each."""
    synchronisations: int = 0
    """Explicit ones and downloads."""


class DeviceArray:
    """Wraps a NumPy array and offers no arithmetic, so that host code cannot use it unnoticed."""

    __array_ufunc__ = None

    def __init__(self, data, owner):
        self._data, self._owner = data, owner
        self.shape, self.dtype, self.flags = data.shape, data.dtype, data.flags
        self.ndim, self.size, self.nbytes = data.ndim, data.size, data.nbytes

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, key):
        if not isinstance(key, slice):
            raise TypeError("Only a slice of the first axis is free of hidden work on a device.")
        return DeviceArray(self._data[key], self._owner)

    @property
    def __cuda_array_interface__(self):
        strides = None if self.flags.c_contiguous else self._data.strides
        described = {"shape": self.shape, "typestr": self.dtype.str, "strides": strides}
        return described | {"data": (self._data.ctypes.data, False), "version": 3}

    @property
    def data(self):
        return _Pointer(self._contiguous(), self._owner)

    def _contiguous(self):
        if not self.flags.c_contiguous:
            raise TypeError("Only a contiguous array is free of hidden work on a device.")
        return self._data

    def reshape(self, *shape):
        return DeviceArray(self._contiguous().reshape(*shape), self._owner)

    def view(self, dtype):
        return DeviceArray(self._contiguous().view(dtype), self._owner)

    def get(self, *, out=None, blocking=True):
        owner = self._owner
        owner.enter("get")
        owner.counters.downloads.append(self.nbytes)
        if blocking:
            owner.synchronize()
            return self._data.copy()
        if not isinstance(out.base, Pinned) or (out.shape, out.dtype) != (self.shape, self.dtype):
            raise TypeError("A copy that does not wait needs page-locked memory of its shape.")
        owner.arriving.append((out, self._contiguous().copy()))
        return out

    def set(self, arr):
        if not isinstance(arr, np.ndarray) or (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("Only a NumPy array of the same shape and dtype can be set.")
        self._owner.counters.uploads.append(self.nbytes)
        self._data[...] = arr


class _Pointer:
    def __init__(self, data, owner):
        self._bytes, self._owner = data.reshape(-1).view(np.uint8), owner

    def copy_from_device_async(self, source, size):
        self._owner.ticks += 1
        self._bytes[:size] = source._bytes[:size]


class Pinned(bytearray):
    """Page-locked memory."""


class Event:
    """Its clock counts launches and copies, so that no time on the harness passes for a GPU's."""

    def __init__(self, owner):
        self._owner, self._tick, self._waits = owner, None, math.inf

    def record(self):
        self._tick, self._waits = self._owner.ticks, self._owner.counters.synchronisations

    def _milliseconds_until(self, end):
        if self._owner.counters.synchronisations <= max(self._waits, end._waits):
            raise RuntimeError("cudaErrorNotReady: nothing has waited for the event")
        return end._tick - self._tick


class RawKernel:
    def __init__(self, owner, code, name, options=()):
        self._owner, self._code, self._name = owner, code, name

    def compile(self):
        self._owner.enter("compile")

    def __call__(self, grid, block, args, *, shared_mem=0):
        owner = self._owner
        owner.enter("launch")
        if any(isinstance(arg, np.ndarray) for arg in args):
            raise TypeError(f"{self._name}: a host array is no kernel argument")
        args = [arg._data if isinstance(arg, DeviceArray) else arg for arg in args]
        kernel = host_kernel(owner.edit(self._code), self._name)
        how = {"order": owner.order, "traffic": owner.traffic, "last": owner.last_blocks}
        moved = kernel(grid, block, args, shared_mem=shared_mem, **how)
        counters, name = owner.counters, self._name
        counters.launches[name] += 1
        counters.traffic[name] = Traffic(*map(sum, zip(counters.traffic[name], moved, strict=True)))
        counters.shared_bytes[name] = max(counters.shared_bytes[name], shared_mem)
        owner.ticks += 1


class StandIn:
    """The controls and counters of one imitation GPU; `module` is what poses as `cupy`."""

    def __init__(self, order="forward", traffic=False):
        self.order, self.traffic = order, traffic
        self.counters = Counters()
        self.driver_version = 13000
        self.device_number = 0
        self.edit = lambda code: code
        """Applied to a kernel's source at each launch, to plant a bug."""
        self.last_blocks = 0
        """If set, only so many blocks of each launch run, and arrays take no memory until used."""
        self.memory_limit = math.inf
        self.used_bytes = self.ticks = 0
        self.arriving = []
        """The targets and values of downloads that nothing has waited for."""
        self._failures = {}
        pool = SimpleNamespace(used_bytes=lambda: self.used_bytes)
        properties = {"name": b"Host harness", "major": 8, "minor": 0, "totalGlobalMem": 1 << 33}
        runtime = self._calls(
            driverGetVersion=lambda: self.driver_version,
            getDeviceCount=lambda: 2,
            getDevice=lambda: self.device_number,
            getDeviceProperties=lambda number: properties,
            deviceSynchronize=self.synchronize,
        )
        self.module = ModuleType("cupy")
        vars(self.module).update(
            vars(self._calls(empty=self._empty, zeros=self._zeros, asarray=self._asarray)),
            __version__="stand-in",
            ndarray=DeviceArray,
            RawKernel=functools.partial(RawKernel, self),
            get_default_memory_pool=lambda: pool,
            cuda=SimpleNamespace(
                runtime=runtime,
                nvrtc=self._calls(getVersion=lambda: (13, 0)),
                Device=nullcontext,
                alloc_pinned_memory=lambda size: Pinned(b"\xff" * size),
                get_current_stream=lambda: SimpleNamespace(synchronize=self.synchronize),
                Event=functools.partial(Event, self),
                get_elapsed_time=Event._milliseconds_until,
            ),
        )

    def reset_counters(self):
        self.counters = Counters()

    def fail(self, call, error):
        """Raise `error` at every `call`: "compile", "launch", "get" or a CuPy function's name."""
        self._failures[call] = error

    def enter(self, call):
        if call in self._failures:
            raise self._failures[call]

    def _calls(self, **functions):
        def call(name, *args, **kwargs):
            self.enter(name)
            return functions[name](*args, **kwargs)

        return SimpleNamespace(**{name: functools.partial(call, name) for name in functions})

    def synchronize(self):
        while self.arriving:
            np.copyto(*self.arriving.pop())
        self.counters.synchronisations += 1

    def allocated(self, data):
        """Count `data` as device memory for as long as it, or a view of it, lives."""
        if self.used_bytes + data.nbytes > self.memory_limit:
            raise MemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
        self._use(data.nbytes)
        weakref.finalize(data, self._use, -data.nbytes)
        return DeviceArray(data, self)

    def _use(self, nbytes):
        self.used_bytes += nbytes

    def _empty(self, shape, dtype):
        array = self._zeros(shape, dtype)
        if not self.last_blocks:
            array._data.reshape(-1).view(np.uint8)[:] = 0xFF
        return array

    def _zeros(self, shape, dtype):
        if not self.last_blocks:
            return self.allocated(np.zeros(shape, dtype))
        memory = untouched(int(np.prod(shape)) * np.dtype(dtype).itemsize)
        return self.allocated(memory.view(dtype).reshape(shape))

    def _asarray(self, a, dtype=None, order="K"):
        array = self.allocated(np.array(a, dtype, order=order))
        self.counters.uploads.append(array.nbytes)
        return array
