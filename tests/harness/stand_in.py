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
from tests.harness.streams import Event, Pinned, Stream, StreamRace, Streams, Timeline

GPUS = 2
DRIVER = SimpleNamespace(
    cuInit=lambda flags: 0, cuDeviceGetCount=lambda count: count.__setitem__(0, GPUS) or 0
)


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
    event_waits: int = 0
    """The host's waits for one event, as when its staging memory is all in use."""


class DeviceArray:
    """Wraps a NumPy array and offers no arithmetic, so that host code cannot use it unnoticed."""

    __array_ufunc__ = None

    def __init__(self, data, owner, base=None):
        self._data, self._owner, self.base = data, owner, base
        self._uses = Counter() if base is None else base._uses
        self.shape, self.dtype, self.flags = data.shape, data.dtype, data.flags
        self.ndim, self.size, self.nbytes = data.ndim, data.size, data.nbytes

    def __array__(self, dtype=None, copy=None):
        raise TypeError("Implicit conversion to a NumPy array is not allowed.")

    def __getitem__(self, key):
        if not isinstance(key, slice):
            raise TypeError("Only a slice of the first axis is free of hidden work on a device.")
        return self._view(self._data[key])

    @property
    def __cuda_array_interface__(self):
        strides = None if self.flags.c_contiguous else self._data.strides
        described = {"shape": self.shape, "typestr": self.dtype.str, "strides": strides}
        return described | {"data": (self._data.ctypes.data, False), "version": 3}

    @property
    def data(self):
        return _Pointer(self)

    def _view(self, data):
        return DeviceArray(data, self._owner, self if self.base is None else self.base)

    @property
    def device(self):
        return SimpleNamespace(id=self._owner.device_number)

    def _contiguous(self):
        if not self.flags.c_contiguous:
            raise TypeError("Only a contiguous array is free of hidden work on a device.")
        return self._data

    def reshape(self, *shape):
        return self._view(self._contiguous().reshape(*shape))

    def view(self, dtype):
        return self._view(self._contiguous().view(dtype))

    def get(self, *, out=None, blocking=True):
        owner = self._owner
        owner.enter("get")
        owner.counters.downloads.append(self.nbytes)
        owner.stream._queue("A download", self._uses)
        if blocking:
            owner.stream.synchronize()
            return self._data.copy()
        if not _is_pinned(out) or (out.shape, out.dtype) != (self.shape, self.dtype):
            raise TypeError("A copy that does not wait needs page-locked memory of its shape.")
        arrive = functools.partial(np.copyto, out, self._contiguous().copy())
        owner.timeline.at_end(owner.stream, arrive)
        return out

    def set(self, arr):
        owner = self._owner
        if not _is_pinned(arr) or (arr.shape, arr.dtype) != (self.shape, self.dtype):
            raise TypeError("Only page-locked memory of the same shape and dtype can be set.")
        owner.counters.uploads.append(self.nbytes)
        owner.stream._queue("An upload", self._uses)
        unchanged = functools.partial(_require_unchanged, arr, arr.tobytes())
        owner.timeline.at_end(owner.stream, unchanged)
        self._contiguous()[...] = arr


class _Pointer:
    def __init__(self, array):
        self._data, self._owner, self._uses = array._contiguous(), array._owner, array._uses

    def copy_from_device_async(self, source, size):
        self._owner.stream._queue("A copy", self._uses, source._uses)
        self._owner.ticks += 1
        target, values = (one._data.reshape(-1).view(np.uint8) for one in (self, source))
        target[:size] = values[:size]


def _is_pinned(host):
    return isinstance(host, Pinned) or (hasattr(host, "base") and _is_pinned(host.base))


def _require_unchanged(host, values):
    if host.tobytes() != values:
        raise StreamRace("Page-locked memory was changed while it may have been being uploaded")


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
        owner.stream._queue(self._name, *(a._uses for a in args if isinstance(a, DeviceArray)))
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
        self.timeline, self.streams = Timeline(), Streams(Stream(self, non_blocking=True))
        self._failures = {}
        pool = SimpleNamespace(used_bytes=lambda: self.used_bytes)
        properties = {"name": b"Host harness", "major": 8, "minor": 0, "totalGlobalMem": 1 << 33}
        runtime = self._calls(
            driverGetVersion=lambda: self.driver_version,
            getDeviceCount=lambda: GPUS,
            getDevice=lambda: self.device_number,
            getDeviceProperties=lambda number: properties,
            deviceSynchronize=self._synchronize,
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
                get_current_stream=lambda device_id=-1: self.stream,
                Stream=functools.partial(Stream, self),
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

    @property
    def stream(self):
        return self.streams.stack[-1]

    def _synchronize(self):
        self.counters.synchronisations += 1
        self.timeline.wait_for(self.timeline.queued)

    def allocated(self, data):
        """Count `data` as device memory for as long as it, or a view of it, lives."""
        if self.used_bytes + data.nbytes > self.memory_limit:
            raise MemoryError(f"Out of memory allocating {data.nbytes:,} bytes")
        self.used_bytes += data.nbytes
        array = DeviceArray(data, self)
        # As in CuPy, it may be any memory that was freed to the current stream's pool.
        array._uses |= self.stream._freed
        weakref.finalize(data, self._free, data.nbytes, self.stream, array._uses)
        return array

    def _free(self, nbytes, stream, uses):
        self.used_bytes -= nbytes
        stream._freed |= uses

    def _empty(self, shape, dtype):
        if self.last_blocks:
            memory = untouched(int(np.prod(shape)) * np.dtype(dtype).itemsize)
            return self.allocated(memory.view(dtype).reshape(shape))
        array = self.allocated(np.empty(shape, dtype))
        array._data.reshape(-1).view(np.uint8)[:] = 0xFF
        return array

    def _zeros(self, shape, dtype):
        array = self._empty(shape, dtype)
        self.stream._queue("Zeroing", array._uses)
        if not self.last_blocks:
            array._data[...] = 0
        return array

    def _asarray(self, a, dtype=None, order="K"):
        array = self.allocated(np.array(a, dtype, order=order))
        self.stream._queue("An upload", array._uses)
        self.counters.uploads.append(array.nbytes)
        return array
