"""Fixtures for every test: the back ends, the imitation GPU and the real data."""

import os
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from gpuscan.backends.selection import probe, select_backend
from tests import harness

settings.register_profile(
    "gpuscan",
    derandomize=True,
    deadline=None,
    # A back end keeps nothing from one example that could change the next one's result.
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("gpuscan")


def pytest_configure(config):
    config.addinivalue_line("markers", "gpu: needs a real NVIDIA GPU")


def _on_host(order):
    if reason := harness.why_unavailable():
        pytest.skip(reason)
    return harness.cuda_on_host(order)


def _on_gpu():
    if problem := probe().problem:
        # A GPU that is there but does not work is a finding, not a reason to skip.
        (pytest.fail if problem.gpu_present else pytest.skip)(problem.message)
    return nullcontext()


@pytest.fixture(params=["cpu", *harness.ORDERS, pytest.param("gpu", marks=pytest.mark.gpu)])
def backend_name(request):
    """The name to pass as ``backend=``: for the CPU, the harness in each order, and a real GPU."""
    if request.param == "cpu":
        yield "cpu"
    else:
        with _on_gpu() if request.param == "gpu" else _on_host(request.param):
            yield "cuda"


@pytest.fixture
def backend(backend_name):
    return select_backend(backend_name, None).backend


@pytest.fixture
def cuda_on_host():
    """The stand-in for CuPy, installed, with threads in forward order."""
    with _on_host("forward") as stand_in:
        yield stand_in


@pytest.fixture(scope="session")
def data():
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GPUSCAN_DATA", default))
    if not folder.is_dir():
        pytest.skip(f"no real data in {folder}; set GPUSCAN_DATA")
    return folder
