"""One GPU's kernels, memory and launches. All work on the device goes through `Device`."""

import functools
import operator
import re
import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from gpuscan.arrays import Array
from gpuscan.backends.cuda.uploads import Uploads
from gpuscan.backends.portable import THREADS

DeviceArray = Any
SHARED_BYTES = 48 * 1024
"""The shared memory that every GPU gives a block without an opt-in."""
COMPILE_OPTIONS = ("--std=c++17",)
_CONSTANT_BYTES = 16 << 20
_BLOCK = (THREADS,)
_HASHED_BYTES = 256
# CuPy's pool keeps the page-locked memory that it has given out.
_LARGEST_STAGED_BYTES = 32 << 20
# A smaller upload is over too soon to be worth the events that a second stream needs.
_OVERLAPPED_BYTES = 1 << 20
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


def _fetched(array: DeviceArray) -> Array:
    return array.get() if array.size else np.empty(array.shape, array.dtype)


def _converter(parameter: KernelParameter) -> Callable[[Any], Any] | None:
    """Return what gives a number the declared type; None for an array."""
    kind = parameter.dtype.type
    if parameter.pointer:
        return None
    if parameter.dtype.kind == "f":
        return lambda number: kind(float(number))

    # The same sizes come again and again. From a Python int, NumPy refuses one that does not fit.
    return functools.lru_cache(256, typed=True)(lambda number: kind(operator.index(number)))


class _Content(bytes):
    """Hashed by a sample, since comparing bytes is many times quicker than hashing them."""

    def __hash__(self) -> int:
        return hash(self[:: len(self) // _HASHED_BYTES | 1])


class Device:
    """The GPU that is current when this is made. Launches and uploads do not wait."""

    def __init__(self) -> None:
        import cupy

        self._cupy, self._active = cupy, cupy.cuda.runtime.getDevice
        self._number, self._stream = self._active(), cupy.cuda.get_current_stream
        self._kernels: dict[str, Any] = {}
        self._signatures = {
            name: [(_converter(parameter), parameter.dtype) for parameter in source.parameters]
            for name, source in kernel_sources().items()
        }
        self._constants: OrderedDict[tuple[Any, ...], DeviceArray] = OrderedDict()
        self._constant_bytes = 0
        self._uploads: Uploads | None = None
        self._lock = threading.RLock()

    def _call(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        """Call CuPy with this GPU selected, and report its exhaustion in one way."""
        try:
            if self._active() == self._number:
                return function(*arguments, **keywords)
            with self._cupy.cuda.Device(self._number):
                return function(*arguments, **keywords)
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, MemoryError) or getattr(error, "status", None) == _OUT_OF_MEMORY:
                raise MemoryError(
                    f"The GPU is out of memory ({error}). Free some, or use --backend cpu."
                ) from error
            raise

    def _allocated(self, make: Callable[..., DeviceArray], *arguments: Any) -> DeviceArray:
        """If memory is short, the cached constants give way."""
        try:
            return self._call(make, *arguments)
        except MemoryError:
            with self._lock:
                self._constants.clear()
                self._constant_bytes = 0
        return self._call(make, *arguments)

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._allocated(self._cupy.empty, shape, dtype)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> DeviceArray:
        return self._allocated(self._cupy.zeros, shape, dtype)

    def upload(self, array: ArrayLike, dtype: DTypeLike = np.float32) -> DeviceArray:
        host, dtype = np.asarray(array), np.dtype(dtype)
        if host.size * dtype.itemsize < _OVERLAPPED_BYTES:
            # Kernels ignore strides, and CuPy would keep a Fortran order.
            return self._allocated(self._cupy.asarray, np.ascontiguousarray(host, dtype))
        return self._allocated(self._overlapped, host, dtype)

    def _overlapped(self, host: Array, dtype: np.dtype[Any]) -> DeviceArray:
        self._uploads = self._uploads or Uploads(self._cupy)
        return self._uploads.send(host, dtype)

    def constant(self, values: ArrayLike, dtype: DTypeLike = np.float32) -> DeviceArray:
        """Return `values`, flattened, for kernels to read. Recent ones are not uploaded again."""
        host = np.asarray(values, dtype)
        if host.nbytes > _CONSTANT_BYTES // 2:
            return self.upload(host.ravel(), dtype)
        content = (
            host.tobytes() if host.nbytes <= 8 * _HASHED_BYTES else _Content(host.ravel().data)
        )
        # Only its own stream is sure to find an array uploaded, and to be done with it when it is
        # freed. With per-thread default streams, one name stands for a stream in each thread.
        key = (content, host.dtype, self._stream(self._number), threading.get_ident())
        with self._lock:
            if (array := self._constants.get(key)) is not None:
                self._constants.move_to_end(key)
                return array
            array = self._constants[key] = self.upload(host.ravel(), dtype)
            self._constant_bytes += host.nbytes + _ALLOCATION_BYTES
            while self._constant_bytes > _CONSTANT_BYTES:
                self._constant_bytes -= self._constants.popitem(False)[1].nbytes + _ALLOCATION_BYTES
        return array

    def holds(self, array: Any) -> bool:
        """Say whether kernels can read this as it is."""
        is_cupy = isinstance(array, self._cupy.ndarray)
        return is_cupy and array.flags.c_contiguous and array.device.id == self._number

    def download(self, array: DeviceArray) -> Array:
        return self._call(array.get)

    def download_all(self, arrays: Sequence[DeviceArray]) -> list[Array]:
        """Bring arrays down with one wait, and one more for each that is too large to stage."""
        return self._call(self._download_all, arrays)

    def _download_all(self, arrays: Sequence[DeviceArray]) -> list[Array]:
        staged = {}
        for number, array in enumerate(arrays):
            if 0 < array.nbytes <= _LARGEST_STAGED_BYTES:
                memory = self._cupy.cuda.alloc_pinned_memory(array.nbytes)
                out: Array = np.ndarray(array.shape, array.dtype, memory)
                staged[number] = array.get(out=out, blocking=False)
        if staged:
            self._stream().synchronize()
        # A copy gives the page-locked memory back to CuPy's pool.
        return [
            staged[number].copy() if number in staged else _fetched(array)
            for number, array in enumerate(arrays)
        ]

    def synchronize(self) -> None:
        self._call(self._cupy.cuda.runtime.deviceSynchronize)

    def compile(self, name: str) -> Any:
        """Return the kernel called `name`, compiled at first use."""
        if name not in self._kernels:
            kernel = self._cupy.RawKernel(kernel_sources()[name].code, name, COMPILE_OPTIONS)
            self._call(kernel.compile)
            self._kernels[name] = kernel
        return self._kernels[name]

    def launch(self, name: str, blocks: int, *arguments: Any, shared_bytes: int = 0) -> None:
        """Queue a kernel on a 1-D grid of `blocks` blocks of `THREADS` threads.

        CuPy checks no argument, so each is held to the kernel's declaration here: numbers are cast
        to the declared type, arrays must have it already, and None is a null pointer.
        """
        signature, array, checked = self._signatures[name], self._cupy.ndarray, []
        if len(arguments) != len(signature):
            raise TypeError(f"{name} takes {len(signature)} arguments, not {len(arguments)}.")
        for (convert, dtype), given in zip(signature, arguments):  # noqa: B905
            if convert:
                checked.append(convert(given))
            elif given is None or (
                isinstance(given, array) and given.dtype == dtype and given.flags.c_contiguous
            ):
                checked.append(given)
            else:
                wrong = kernel_sources()[name].parameters[len(checked)].name
                raise TypeError(f"{name}: {wrong} must be a C-contiguous device array of {dtype}.")
        # CuPy would turn an empty grid into one block.
        if blocks > 0:
            kernel = self._kernels.get(name) or self.compile(name)
            self._call(kernel, (blocks,), _BLOCK, tuple(checked), shared_mem=shared_bytes)


class MeteredDevice(Device):
    """A GPU that keeps count of what it is asked to do, and has a clock."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()
        self.peak_bytes = 0
        """The most memory in use at once, beyond what was in use when this was made."""
        self._held_before = self._held()

    def _held(self) -> int:
        return self._call(self._cupy.get_default_memory_pool().used_bytes)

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
        target = self.empty(array.shape, array.dtype)
        # ndarray.copy() would be a kernel that moves one element a thread.
        self._call(target.data.copy_from_device_async, array.data, array.nbytes)
        return target

    def mark(self) -> Any:
        """Return an event, which takes the time when the work queued before it is done."""
        return self._call(self._stream(self._number).record)

    def seconds(self, start: Any, end: Any) -> float:
        """Return the time between two marks. `synchronize` must have been called since."""
        return self._call(self._cupy.cuda.get_elapsed_time, start, end) / 1000
