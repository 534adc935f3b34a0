import pytest

from gpuscan.backends.cpu import CpuBackend, compiled
from gpuscan.backends.selection import probe, select_backend
from tests import harness


@pytest.fixture(
    params=["numpy", "cpu", *harness.ORDERS, pytest.param("gpu", marks=pytest.mark.gpu)]
)
def portable(request, monkeypatch):
    """Every back end, and the NumPy twins of the kernels that the CPU has compiled."""
    if request.param == "numpy":
        monkeypatch.setattr(compiled, "library", lambda: None)
    if request.param in ("numpy", "cpu"):
        yield CpuBackend(2)
    elif request.param == "gpu":
        if problem := probe().problem:
            (pytest.fail if problem.gpu_present else pytest.skip)(problem.message)
        yield select_backend("cuda", None).backend
    else:
        request.getfixturevalue("cuda_on_host").order = request.param
        yield select_backend("cuda", None).backend
