import errno
import json
import subprocess
import sys

import numpy as np
import pytest

from gpuscan.backends import selection
from gpuscan.backends.cuda import CudaBackend
from gpuscan.backends.selection import describe_backends, select_backend
from gpuscan.errors import InputError
from tests import harness
from tests.backends.test_nvrtc import require


@pytest.fixture
def cupy():
    """The real CuPy, for its exception classes."""
    return require("cupy")


@pytest.fixture
def gpu():
    if reason := harness.why_unavailable():
        pytest.skip(reason)
    with harness.cuda_on_host(self_test=True) as stand_in:
        yield stand_in


def status(number):
    return lambda cupy: cupy.cuda.runtime.CUDARuntimeError(number)


def compile_log(text):
    return lambda cupy: cupy.cuda.compiler.CompileException(text, "", "kernel.cu", ())


def pool_exhausted(cupy):
    return cupy.cuda.memory.OutOfMemoryError(4096, 0)


def no_nvrtc(cupy):
    return require("cuda.pathfinder").DynamicLibNotFoundError('Failure finding "libnvrtc.so"')


def no_headers(cupy):
    return RuntimeError("Failed to find CUDA headers.")


def read_only(cupy):
    return OSError(errno.EROFS, "Read-only file system", "/home/user/.cupy")


OLD_CARD = compile_log("nvrtc: error: invalid value for --gpu-architecture (-arch)")
# The failing call, its error, the driver's version, the message, and whether `auto` warns.
FAILURES = {
    "no driver": ("getDeviceCount", status(35), 0, "No NVIDIA driver.*install its", False),
    "old driver": ("getDeviceCount", status(35), 12040, r"CUDA 12\.4, too old.*cuda12", True),
    "mismatch": ("getDeviceCount", status(803), 13000, "does not match.*Reboot", True),
    "no compatibility": ("getDeviceCount", status(804), 13000, "compatibility package", True),
    "no device": ("getDeviceCount", status(100), 13000, "No CUDA device.*VISIBLE", False),
    "bad number": ("getDevice", status(101), 13000, "invalid.*VISIBLE", True),
    "unknown": ("getDeviceCount", status(999), 13000, "cudaErrorUnknown.*nvidia-smi", True),
    "busy": ("compile", status(46), 13000, "busy.*VISIBLE", True),
    "no NVRTC": ("getVersion", no_nvrtc, 13000, "NVRTC is missing.*cuda13", True),
    "no headers": ("compile", no_headers, 13000, "CUDA headers.*cuda13", True),
    "no cache": ("compile", read_only, 13000, "cannot write.*CUPY_CACHE_DIR", True),
    "old card": ("compile", OLD_CARD, 13000, "Turing.*cuda12", True),
    "bad source": ("compile", compile_log("oops"), 13000, "not compile.*oops.*report", True),
    "no memory": ("empty", pool_exhausted, 13000, "out of memory.*Free", True),
    "kernel fault": ("get", status(700), 13000, "self-test.*IllegalAddress.*report", True),
}


def assert_unusable(message, warns):
    with pytest.raises(InputError, match=message):
        select_backend("cuda", None)
    backend, reason, warning = select_backend("auto", 3)
    assert (backend.name, backend.threads) == ("cpu", 3)
    assert warning == (f"Running on the CPU. {reason}" if warns else None)
    cuda = json.loads(json.dumps(describe_backends()))["cuda"]
    assert (cuda["available"], cuda["reason"]) == (False, reason)


@pytest.mark.parametrize("state", FAILURES)
def test_each_failure_names_its_cause_and_remedy(cupy, gpu, state):
    call, error, gpu.driver_version, message, warns = FAILURES[state]
    gpu.fail(call, error(cupy))
    assert_unusable(message, warns)


def test_without_cupy():
    with harness.replaced_cupy(None):
        assert_unusable(r'not installed.*pip install "\.\[cuda13\]"', warns=False)


def test_with_a_broken_cupy(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text("import cupy_missing_part")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(selection, "_has_driver", lambda: True)
    with harness.replaced_cupy(None):
        del sys.modules["cupy"]
        assert_unusable("does not load.*cupy_missing_part.*Uninstall", warns=False)


def test_with_no_driver_cupy_is_not_even_imported(tmp_path, monkeypatch):
    (tmp_path / "cupy.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(selection, "_has_driver", lambda: False)
    with harness.replaced_cupy(None):
        del sys.modules["cupy"]
        assert_unusable("No NVIDIA driver", warns=False)
        assert "cupy" not in sys.modules


def test_the_quick_look_for_a_driver_agrees_with_cuda(cupy):
    assert selection._has_driver() == (cupy.cuda.runtime.driverGetVersion() > 0)


def test_a_gpu_that_computes_wrongly_is_not_used(gpu):
    gpu.edit = lambda code: code.replace("*= factor", "*= 1.000001f * factor")
    assert_unusable("self-test.*rescale differs", warns=True)
    assert describe_backends()["cuda"]["self_test"] == "failed"


def test_a_working_gpu_is_chosen_and_tested_once_for_each_device(gpu):
    backend, reason, warning = select_backend("auto", None)
    assert (backend.name, reason, warning) == ("cuda", None, None)
    gpu.reset_counters()
    assert select_backend("cuda", None).backend is backend
    described = json.loads(json.dumps(describe_backends()))
    assert not gpu.counters.launches
    assert described["cpu"]["available"] and described["cpu"]["cores"] >= 1
    expected = {"available": True, "driver": "CUDA 13.0", "nvrtc": "13.0", "self_test": "passed"}
    assert described["cuda"].items() >= expected.items()
    gpu.device_number = 1
    assert select_backend("cuda", None).backend is not backend
    assert gpu.counters.launches


@pytest.mark.parametrize(("call", "error"), [("empty", pool_exhausted), ("launch", status(2))])
def test_running_out_of_device_memory_is_a_memory_error(cupy, gpu, call, error):
    backend = CudaBackend()
    field = backend.upload(np.ones((1, 4)))
    gpu.fail(call, error(cupy))
    with pytest.raises(MemoryError, match=r"GPU is out of memory.*--backend cpu"):
        backend.combine("multiply", field, field)


@pytest.mark.parametrize(("name", "threads"), [("gpu", None), ("cpu", 0)])
def test_bad_options(name, threads):
    with pytest.raises(InputError):
        select_backend(name, threads)


def test_choosing_the_cpu_does_not_import_cupy():
    code = (
        "import sys; from gpuscan.backends.selection import select_backend;"
        "select_backend('cpu', None); assert 'cupy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
