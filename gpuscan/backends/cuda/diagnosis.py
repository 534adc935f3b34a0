"""Turn what CuPy raises into a cause and a remedy."""

import errno
from typing import NamedTuple

_INSTALL = (
    'run pip install ".[cuda13]" in the gpuscan checkout (".[cuda12]" for a driver older than 580 '
    "or a GPU older than Turing)"
)
_REPORT = "Please report this, with the output of `gpuscan info`."
_INSUFFICIENT_DRIVER = 35
_CANNOT_WRITE = (errno.EACCES, errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.ENOTDIR)


class Problem(NamedTuple):
    """Why the GPU cannot be used."""

    message: str
    gpu_present: bool
    """Whether there are signs of a GPU, so that the user would expect it to be used."""
    no_gpu: bool = False
    """Whether there is certainly none to use, so that no advice is wanted."""


NO_CUPY = Problem(f"CuPy is not installed. To use an NVIDIA GPU, {_INSTALL}.", False)
NO_DRIVER = Problem(
    "No NVIDIA driver was found. If there is a GPU, install its driver, or start the container "
    "with GPU access.",
    False,
    no_gpu=True,
)
_MISMATCH = Problem(
    "The NVIDIA driver does not match its CUDA library or this GPU. Reboot if the driver was just "
    "updated; in a container, remove the CUDA compatibility package.",
    True,
)
_BY_STATUS = {
    3: Problem(
        "CUDA does not start, as happens in a process that was forked after its parent had used "
        'it. Start processes with multiprocessing.get_context("spawn").',
        True,
    ),
    46: Problem("The GPU is busy. Wait, or choose another with CUDA_VISIBLE_DEVICES.", True),
    100: Problem(
        "No CUDA device is visible. Check nvidia-smi and CUDA_VISIBLE_DEVICES.", False, True
    ),
    101: Problem("The GPU's number is invalid. Correct CUDA_VISIBLE_DEVICES.", True),
    803: _MISMATCH,
    804: _MISMATCH,
}


def version_text(number: int) -> str:
    """Return CUDA's 12040 as ``12.4``."""
    return f"{number // 1000}.{number % 1000 // 10}"


def _summary(error: Exception) -> str:
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[0]}" if lines else type(error).__name__


def _cache_problem(error: Exception) -> Problem | None:
    """CuPy makes a folder in the home folder as it loads, and writes each kernel there."""
    if not isinstance(error, OSError) or error.errno not in _CANNOT_WRITE:
        return None
    return Problem(
        f"CuPy cannot write its cache of kernels ({_summary(error)}). Set CUPY_CACHE_DIR to a "
        "folder that you can write to.",
        True,
    )


def import_problem(error: Exception) -> Problem:
    if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
        return NO_CUPY
    return _cache_problem(error) or Problem(
        f"CuPy is installed but does not load ({_summary(error)}). Uninstall every cupy package, "
        f"then {_INSTALL}.",
        False,
    )


def driver_problem(error: Exception, driver_version: int) -> Problem:
    status = getattr(error, "status", 0)
    if status != _INSUFFICIENT_DRIVER:
        unknown = Problem(f"CUDA does not start ({_summary(error)}). Check nvidia-smi.", True)
        return _BY_STATUS.get(status, unknown)
    if driver_version == 0:
        return NO_DRIVER
    return Problem(
        f"The NVIDIA driver supports CUDA {version_text(driver_version)}, too old for this CuPy. "
        'Update the driver, or uninstall CuPy and run pip install ".[cuda12]" in the gpuscan '
        "checkout (driver 525 or later).",
        True,
    )


def nvrtc_problem(error: Exception) -> Problem:
    return Problem(
        f"The CUDA compiler NVRTC is missing ({_summary(error)}). To get it, {_INSTALL}.", True
    )


def _resource_problem(error: Exception) -> Problem | None:
    """Recognise what can strike at any first use of the device."""
    if isinstance(error, MemoryError):
        return Problem(
            "The GPU is out of memory. Free some, or choose another with CUDA_VISIBLE_DEVICES.",
            True,
        )
    return _BY_STATUS.get(getattr(error, "status", 0))


def compile_problem(error: Exception) -> Problem:
    if "--gpu-architecture" in str(error):
        message = (
            "This CuPy's compiler does not support the GPU. For one older than Turing, uninstall "
            'CuPy and run pip install ".[cuda12]" in the gpuscan checkout.'
        )
    elif isinstance(error, RuntimeError) and "headers" in str(error):
        message = f"CuPy cannot find the CUDA headers. To get them, {_INSTALL}."
    else:
        message = f"The CUDA kernels do not compile ({_summary(error)}). {_REPORT}"
    return _resource_problem(error) or _cache_problem(error) or Problem(message, True)


def self_test_problem(error: Exception) -> Problem:
    message = f"The GPU failed its self-test ({_summary(error)}). {_REPORT}"
    return _resource_problem(error) or Problem(message, True)
