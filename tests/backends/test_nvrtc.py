"""What only NVIDIA's compiler and the real CuPy can tell."""

import importlib
import inspect
import os
from types import SimpleNamespace

import pytest

from gpuscan.backends.cuda.device import kernel_sources
from tests.harness.nvrtc import ARCHITECTURES, compile_for
from tests.harness.stand_in import DeviceArray, RawKernel, StandIn
from tests.harness.streams import Event, Stream

FILES = {kernel.file: kernel.code for kernel in kernel_sources().values()}


def require(module):
    """Import a module of the `nvrtc` extra. In CI its absence is a failure."""
    if os.environ.get("CI") == "true":
        return importlib.import_module(module)
    return pytest.importorskip(module, reason=f'no {module}; pip install ".[nvrtc]"')


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", FILES)
def test_kernels_compile_without_spills(file, architecture):
    require("cuda.bindings.nvrtc")
    resources = compile_for(FILES[file], architecture)
    assert set(resources) == {name for name, k in kernel_sources().items() if k.file == file}
    for name, used in resources.items():
        assert (used.spill_bytes, used.stack_bytes) == (0, 0), name
        # That one is all arithmetic, which needs fewer warps than hiding the memory's delay does.
        assert 0 < used.registers <= (128 if name == "search_patches" else 64), name
        assert used.static_shared_bytes <= 16 * 1024, name


def test_nvrtc_rejects_an_atomic_that_the_harness_would_accept():
    require("cuda.bindings.nvrtc")
    with pytest.raises(RuntimeError, match="atomicMax"):
        compile_for('extern "C" __global__ void k(float* x) { atomicMax(x, 1.0f); }', 80)


def missing_names(imitation, real):
    missing = []
    for name, value in vars(imitation).items():
        if not name.startswith("_") and not hasattr(real, name):
            missing.append(name)
        elif isinstance(value, SimpleNamespace):
            missing += missing_names(value, getattr(real, name))
    return missing


def test_the_stand_in_offers_only_what_cupy_has():
    cupy, stand_in = require("cupy"), StandIn()
    array = stand_in.module.zeros(1, "f4")
    assert missing_names(stand_in.module, cupy) == []
    assert missing_names(array, cupy.ndarray) == missing_names(DeviceArray, cupy.ndarray) == []
    assert missing_names(RawKernel, cupy.RawKernel) == []
    assert missing_names(Event, cupy.cuda.Event) == missing_names(Stream, cupy.cuda.Stream) == []
    pool = stand_in.module.get_default_memory_pool()
    assert missing_names(pool, cupy.get_default_memory_pool()) == []
    assert list(inspect.signature(cupy.empty).parameters)[:2] == ["shape", "dtype"]
    # Making a kernel needs no driver, so the positional arguments can be checked.
    kernel = cupy.RawKernel("code", "name", ("--option",))
    assert (kernel.code, kernel.name, kernel.options) == ("code", "name", ("--option",))
