import os

import pytest

from gpuscan.batching import processes
from gpuscan.batching.pools import LocalPool, WorkerPool

# Stands for a reader that crashes on the voxels of one file.
_CRASHES = """
import os, signal, sys, threading

def crash(event, arguments):
    name = str(arguments[0]) if event == "open" else ""
    reading = threading.current_thread().name.startswith("gpuscan-read")
    if reading and name.endswith("voxel-crash.npy"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(crash)
"""


@pytest.fixture(autouse=True)
def _in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _no_forks(monkeypatch):
    """Whether pytest's own process could be forked depends on the tests before."""
    monkeypatch.setattr(processes, "forked", lambda count: [])


@pytest.fixture
def no_processes(monkeypatch):
    """Runs the workers' code in this process, which spares each test the start of Python."""
    for name in ("workers", "submit", "result"):
        monkeypatch.setattr(LocalPool, name, getattr(WorkerPool, name))


@pytest.fixture
def crashing_reader(tmp_path_factory, monkeypatch):
    """Makes any Python started from now on die in reading voxel-crash.npy."""
    folder = tmp_path_factory.mktemp("site")
    (folder / "sitecustomize.py").write_text(_CRASHES)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
