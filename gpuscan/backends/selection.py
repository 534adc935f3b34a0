"""Choose a back end, and say why.

Whether the GPU can be trusted is found out once for each process and device. Every step of that
catches any exception: whatever is wrong with CUDA, the CPU must remain usable.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any, NamedTuple

from threadpoolctl import threadpool_info

from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.cpu.threads import available_cores
from gpuscan.backends.cuda import CudaBackend, diagnosis
from gpuscan.backends.cuda.device import kernel_sources
from gpuscan.backends.cuda.diagnosis import Problem, version_text
from gpuscan.backends.cuda.selftest import self_test
from gpuscan.backends.protocol import Backend
from gpuscan.errors import InputError


class Probe(NamedTuple):
    """A working back end or a problem, and the facts that were learnt on the way."""

    backend: CudaBackend | None
    problem: Problem | None
    details: dict[str, Any]


# By process, since a forked child cannot use its parent's context, and by device (None for none).
_probes: dict[tuple[int, int | None], Probe] = {}
_lock = threading.Lock()


def _has_driver() -> bool:
    """Load the library that the CUDA runtime would."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _current_device(details: dict[str, Any]) -> int | Problem:
    # Importing CuPy takes up to a second, which is wasted without a driver.
    if "cupy" not in sys.modules:
        if find_spec("cupy") is None:
            return diagnosis.NO_CUPY
        if not _has_driver():
            return diagnosis.NO_DRIVER
    try:
        import cupy

        runtime = cupy.cuda.runtime
        details["cupy"] = cupy.__version__
    except Exception as error:
        return diagnosis.import_problem(error)
    driver = 0
    try:
        if driver := runtime.driverGetVersion():
            details["driver"] = f"CUDA {version_text(driver)}"
        runtime.getDeviceCount()
        number = runtime.getDevice()
        properties = runtime.getDeviceProperties(number)
    except Exception as error:
        return diagnosis.driver_problem(error, driver)
    details["device"] = properties["name"].decode()
    details["compute_capability"] = f"{properties['major']}.{properties['minor']}"
    details["memory_bytes"] = properties["totalGlobalMem"]
    return number


def _try_device(details: dict[str, Any]) -> Probe:
    import cupy

    try:
        details["nvrtc"] = "{}.{}".format(*cupy.cuda.nvrtc.getVersion())
    except Exception as error:
        return Probe(None, diagnosis.nvrtc_problem(error), details)
    try:
        backend = CudaBackend()
        for name in kernel_sources():
            backend.device.compile(name)
    except Exception as error:
        return Probe(None, diagnosis.compile_problem(error), details)
    try:
        self_test(backend)
        backend.device.synchronize()
    except Exception as error:
        return Probe(None, diagnosis.self_test_problem(error), details | {"self_test": "failed"})
    return Probe(backend, None, details | {"self_test": "passed"})


def probe() -> Probe:
    """Return the state of the calling thread's current GPU."""
    process = os.getpid()
    with _lock:
        if (process, None) in _probes:
            return _probes[process, None]
        details: dict[str, Any] = {}
        device = _current_device(details)
        if isinstance(device, Problem):
            return _probes.setdefault((process, None), Probe(None, device, details))
        if (process, device) not in _probes:
            _probes[process, device] = _try_device(details)
        return _probes[process, device]


class Selection(NamedTuple):
    backend: Backend
    reason: str | None
    """Why ``auto`` did not choose the GPU."""
    warning: str | None
    """Set only when a GPU is there but failed."""


_imposed: ContextVar[Backend | None] = ContextVar("imposed back end", default=None)


@contextmanager
def imposed(backend: Backend) -> Iterator[None]:
    """Make `backend` the choice on this thread, so that a wrapper can watch an unchanged scan."""
    token = _imposed.set(backend)
    try:
        yield
    finally:
        _imposed.reset(token)


def select_backend(name: str, threads: int | None) -> Selection:
    """Return the back end called `name`; ``auto`` is the GPU if it works, else the CPU."""
    if name not in ("auto", "cpu", "cuda"):
        raise InputError(f"Unknown back end {name!r}; choose auto, cpu or cuda.")
    if threads is not None and threads < 1:
        raise InputError(f"The number of threads is {threads}; it must be at least 1.")
    if (given := _imposed.get()) is not None:
        return Selection(given, None, None)
    if name == "cpu":
        return Selection(CpuBackend(threads), None, None)
    backend, problem, _ = probe()
    if backend is not None:
        return Selection(backend, None, None)
    assert problem is not None
    if name == "cuda":
        raise InputError(f"The CUDA back end cannot run. {problem.message} Or use --backend cpu.")
    warning = f"Running on the CPU. {problem.message}" if problem.gpu_present else None
    return Selection(CpuBackend(threads), problem.message, warning)


def describe_backends() -> dict[str, dict[str, Any]]:
    """Return what each back end has to work with, ready for JSON."""
    blas = {
        " ".join(filter(None, (library["internal_api"], library["version"])))
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    _, problem, details = probe()
    cuda = {"available": problem is None, **details}
    if problem is not None:
        cuda["reason"] = problem.message
    cpu = {"available": True, "cores": available_cores(), "blas": ", ".join(sorted(blas)) or None}
    return {"cpu": cpu, "cuda": cuda}
