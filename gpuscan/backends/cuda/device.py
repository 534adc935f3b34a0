"""One GPU's kernels, memory and launches. All work on the device goes through `Device`."""

import functools
import math
import operator
import re
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpuscan.arrays import Array

DeviceArray = Any
# As in kernels/common.cu.
THREADS = 256
CHUNK = 8 * THREADS
SHARED_BYTES = 48 * 1024
"""The shared memory that every GPU gives a block without an opt-in."""
COMPILE_OPTIONS = ("--std=c++17",)
_CONSTANT_BYTES = 16 << 20
_LARGEST_STAGED_BYTES = 32 << 20
_ALLOCATION_BYTES = 512  # the least that CuPy's pool hands out
_OUT_OF_MEMORY = 2  # the status, in both the runtime and the driver


_DTYPES = {
    "float": np.float32,
    "double": np.float64,
    "unsigned char": np.uint8,
    "signed char": np.int8,
    "short": np.int16,
    "unsigned short": np.uint16,
    "int": np.int32,
    "unsigned": np.uint32,
    "long long": np.int64,
    "unsigned long long": np.uint64,
}
_DECLARATION = re.compile(
    r'extern "C" __global__ void\s+(?:__launch_bounds__\([^)]*\)\s+)?(\w+)\(([^)]*)\)'
)


class KernelParameter(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    pointer: bool


class KernelSource(NamedTuple):
    file: str
    code: str
    """The whole file, after ``common.cu``."""
    parameters: tuple[KernelParameter, ...]


def _parameter(declaration: str) -> KernelParameter:
    words = declaration.replace("*", " ").split()
    *kind, name = (word for word in words if word not in ("const", "__restrict__"))
    return KernelParameter(name, np.dtype(_DTYPES[" ".join(kind)]), "*" in declaration)


@functools.cache
def kernel_sources() -> dict[str, KernelSource]:
    """Return every kernel by name, from the installed package or else from the checkout."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"
    common = (folder / "common.cu").read_text(encoding="utf-8")
    kernels = {}
    for path in sorted(folder.glob("*.cu")):
        text = path.read_text(encoding="utf-8")
        code = f'{common}\n#line 1 "{path.name}"\n{text}'
        for name, declared in _DECLARATION.findall(text):
            parameters = tuple(map(_parameter, declared.split(",")))
            kernels[name] = KernelSource(path.name, code, parameters)
    return kernels


def ceil_div(count: int, size: int) -> int:
    """Return how many groups of `size` it takes to hold `count`."""
    return -(-count // size)


def _fetched(array: DeviceArray) -> Array:
    return array.get() if array.size else np.empty(array.shape, array.dtype)


class Device:
    """The GPU that is current when this is made. Launches and small uploads do not wait."""

    def __init__(self) -> None:
        import cupy

        self._cupy = cupy
        self._number = cupy.cuda.runtime.getDevice()
        self._kernels: dict[str, Any] = {}
        self._constants: OrderedDict[tuple[str, bytes], DeviceArray] = OrderedDict()
        self._constant_bytes = 0
        self._lock = threading.RLock()

    @contextmanager
    def _current(self) -> Iterator[None]:
        """Select this GPU for the calling thread, and report its exhaustion in one way."""
        try:
            with self._cupy.cuda.Device(self._number):
                yield
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, MemoryError) or getattr(error, "status", None) == _OUT_OF_MEMORY:
                raise MemoryError(
                    f"The GPU is out of memory ({error}). Free some, or use --backend cpu."
                ) from error
            raise

    def _allocated(self, make: Callable[..., DeviceArray], *arguments: Any) -> DeviceArray:
        """If memory is short, the cached constants give way."""
        with suppress(MemoryError), self._current():
            return make(*arguments)
        with self._lock:
            self._constants.clear()
            self._constant_bytes = 0
        with self._current():
            return make(*arguments)

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._allocated(self._cupy.empty, shape, dtype)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._allocated(self._cupy.zeros, shape, dtype)

    def upload(self, array: ArrayLike, dtype: DTypeLike = np.float32) -> DeviceArray:
        # Kernels ignore strides, and CuPy would keep a Fortran order.
        host = np.ascontiguousarray(array, dtype)
        if host.nbytes <= _LARGEST_STAGED_BYTES:
            return self._allocated(self._cupy.asarray, host)
        # asarray would first copy it to page-locked memory, which CuPy's pool then keeps.
        target = self.empty(host.shape, host.dtype)
        with self._current():
            target.set(host)
        return target

    def constant(self, values: ArrayLike, dtype: DTypeLike = np.float32) -> DeviceArray:
        """Return `values`, flattened, for kernels to read. Recent ones are not uploaded again."""
        host = np.asarray(values, dtype).ravel()
        if host.nbytes > _CONSTANT_BYTES // 2:
            return self.upload(host, dtype)
        key = (host.dtype.str, host.tobytes())
        with self._lock:
            if key not in self._constants:
                self._constants[key] = self.upload(host, dtype)
                self._constant_bytes += host.nbytes + _ALLOCATION_BYTES
            self._constants.move_to_end(key)
            array = self._constants[key]
            while self._constant_bytes > _CONSTANT_BYTES:
                (_, content), _ = self._constants.popitem(last=False)
                self._constant_bytes -= len(content) + _ALLOCATION_BYTES
        return array

    def download(self, array: DeviceArray) -> Array:
        with self._current():
            return array.get()

    def download_all(self, arrays: Sequence[DeviceArray]) -> list[Array]:
        """Bring arrays down with one wait, and one more for each that is too large to stage."""
        with self._current():
            staged = {
                number: array.get(out=self._pinned(array.shape, array.dtype), blocking=False)
                for number, array in enumerate(arrays)
                if 0 < array.nbytes <= _LARGEST_STAGED_BYTES
            }
            if staged:
                self._cupy.cuda.get_current_stream().synchronize()
            # A copy gives the page-locked memory back to CuPy's pool.
            return [
                staged[number].copy() if number in staged else _fetched(array)
                for number, array in enumerate(arrays)
            ]

    def _pinned(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        memory = self._cupy.cuda.alloc_pinned_memory(math.prod(shape) * dtype.itemsize)
        return np.ndarray(shape, dtype, memory)

    def synchronize(self) -> None:
        with self._current():
            self._cupy.cuda.runtime.deviceSynchronize()

    def compile(self, name: str) -> Any:
        """Return the kernel called `name`, compiled at first use."""
        if name not in self._kernels:
            with self._current():
                kernel = self._cupy.RawKernel(kernel_sources()[name].code, name, COMPILE_OPTIONS)
                kernel.compile()
            self._kernels[name] = kernel
        return self._kernels[name]

    def launch(self, name: str, blocks: int, *arguments: Any, shared_bytes: int = 0) -> None:
        """Queue a kernel on a 1-D grid of `blocks` blocks of `THREADS` threads.

        CuPy checks no argument, so each is held to the kernel's declaration here: numbers are cast
        to the declared type, arrays must have it already, and None is a null pointer.
        """
        parameters = kernel_sources()[name].parameters
        if len(arguments) != len(parameters):
            raise TypeError(f"{name} takes {len(parameters)} arguments, not {len(arguments)}.")
        checked = tuple(
            self._checked(name, parameter, argument)
            for parameter, argument in zip(parameters, arguments, strict=True)
        )
        # CuPy would turn an empty grid into one block.
        if blocks > 0:
            kernel = self.compile(name)
            with self._current():
                kernel((blocks,), (THREADS,), checked, shared_mem=shared_bytes)

    def _checked(self, kernel: str, parameter: KernelParameter, argument: Any) -> Any:
        name, dtype, pointer = parameter
        if not pointer:
            # From a Python int, NumPy refuses a value that does not fit.
            return dtype.type(float(argument) if dtype.kind == "f" else operator.index(argument))
        if argument is None or (
            isinstance(argument, self._cupy.ndarray)
            and argument.dtype == dtype
            and argument.flags.c_contiguous
        ):
            return argument
        raise TypeError(f"{kernel}: {name} must be a C-contiguous device array of {dtype}.")


class MeteredDevice(Device):
    """A GPU that keeps count of what it is asked to do, and has a clock."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.peak_bytes = 0
        """The most memory in use at once, beyond what was in use when this was made."""
        self._held_before = self._held()

    def _held(self) -> int:
        with self._current():
            return self._cupy.get_default_memory_pool().used_bytes()

    def _allocated(self, make: Callable[..., DeviceArray], *arguments: Any) -> DeviceArray:
        array = super()._allocated(make, *arguments)
        self.peak_bytes = max(self.peak_bytes, self._held() - self._held_before)
        return array

    def upload(self, array: ArrayLike, dtype: DTypeLike = np.float32) -> DeviceArray:
        sent = super().upload(array, dtype)
        self.counts.update(uploads=1, upload_bytes=sent.nbytes)
        return sent

    def download(self, array: DeviceArray) -> Array:
        self.counts.update(downloads=1, download_bytes=array.nbytes)
        return super().download(array)

    def download_all(self, arrays: Sequence[DeviceArray]) -> list[Array]:
        self.counts.update(downloads=1, download_bytes=sum(array.nbytes for array in arrays))
        return super().download_all(arrays)

    def launch(self, name: str, blocks: int, *arguments: Any, shared_bytes: int = 0) -> None:
        self.counts.update(launches=int(blocks > 0))
        super().launch(name, blocks, *arguments, shared_bytes=shared_bytes)

    def copy(self, array: DeviceArray) -> DeviceArray:
        """Copy with CUDA's own routine, whose speed is the yardstick for the kernels."""
        with self._current():
            target = self.empty(array.shape, array.dtype)
            # ndarray.copy() would be a kernel that moves one element a thread.
            target.data.copy_from_device_async(array.data, array.nbytes)
        return target

    def mark(self) -> Any:
        """Return an event, which takes the time when the work queued before it is done."""
        with self._current():
            event = self._cupy.cuda.Event()
            event.record()
        return event

    def seconds(self, start: Any, end: Any) -> float:
        """Return the time between two marks. `synchronize` must have been called since."""
        with self._current():
            return self._cupy.cuda.get_elapsed_time(start, end) / 1000
