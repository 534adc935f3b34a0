"""The harness is evidence only if it catches faults."""

import numpy as np
import pytest

from gpuscan.backends.cuda import CudaBackend
from gpuscan.backends.cuda.device import kernel_sources
from gpuscan.backends.cuda.selftest import SelfTestError, self_test
from tests.harness import ORDERS, KernelFault

WRONG = (SelfTestError, "differs")
STRAY = (KernelFault, "out-of-bounds")
BUGS = {
    "missing barrier": ("__syncthreads();  // the rows are loaded", "", "forward", WRONG),
    "short halo": ("row < height + 2 * radius", "row < height + 2 * radius - 1", "forward", WRONG),
    "read before a buffer": ("active && at >= 0 && ", "active && ", "reverse", STRAY),
    "append past capacity": ("keys[row] = tag", "keys[row + capacity] = tag", "forward", STRAY),
    "shared memory not zeroed": ("bins[threadIdx.x] = 0;", "", "forward", WRONG),
    "plain ++ for an atomic": ("atomicAdd(total, 1ull)", "(*total)++", "random", WRONG),
    "return before a barrier": (
        "int top = LOWEST_KEY;",
        "if (threadIdx.x > 63) return; int top = LOWEST_KEY;",
        "forward",
        (KernelFault, "divergent"),
    ),
    "signed overflow": (
        "if (i < count)",
        "if ((int)i * (int)count * (int)count * (int)count != 1 && i < count)",
        "forward",
        (KernelFault, "integer arithmetic"),
    ),
}


@pytest.mark.parametrize("order", ORDERS)
def test_the_self_test_passes_and_runs_every_kernel(cuda_on_host, order):
    cuda_on_host.order = order
    self_test(CudaBackend())
    assert set(cuda_on_host.counters.launches) == set(kernel_sources())


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(cuda_on_host, bug):
    right, wrong, cuda_on_host.order, (error, message) = BUGS[bug]
    cuda_on_host.edit = lambda code: code.replace(right, wrong)
    with pytest.raises(error, match=message):
        self_test(CudaBackend())


def test_device_arrays_refuse_host_use(cuda_on_host):
    array = cuda_on_host.module.zeros(3, np.float32)
    for misuse in (np.asarray, np.sqrt, lambda a: a * 2, lambda a: np.ones(3) + a, lambda a: a[0]):
        with pytest.raises(TypeError):
            misuse(array)


def test_new_memory_is_poisoned(cuda_on_host):
    assert np.isnan(cuda_on_host.module.empty((2, 3), np.float32).get()).all()


def test_the_stand_in_refuses_launches_that_cupy_would_mishandle(cuda_on_host):
    cupy = cuda_on_host.module
    kernel = cupy.RawKernel(kernel_sources()["rescale"].code, "rescale")
    field, factors, size = cupy.zeros((2, 3), "f4"), cupy.zeros(2, "f4"), np.int64(3)
    kernel((2,), (256,), (field, factors, size))
    for arguments in [
        (field, factors),
        (field, factors, 3),
        (field, factors, np.int32(3)),
        (field, np.zeros(2, "f4"), size),
        (field, cupy.zeros(2, "f8"), size),
        (cupy.asarray(np.zeros((2, 3), "f4", order="F")), factors, size),
    ]:
        with pytest.raises(TypeError):
            kernel((2,), (256,), arguments)
    with pytest.raises(ValueError, match="overlaps"):
        kernel((2,), (256,), (field, field, size))
    for grid, block, shared in [
        ((0,), 256, 0),
        ((1, 65536), 1, 0),
        ((2,), 1025, 0),
        ((2,), 1, 49153),
    ]:
        with pytest.raises(ValueError, match="limits"):
            kernel(grid, (block,), (field, factors, size), shared_mem=shared)
