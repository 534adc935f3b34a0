"""The bound on a GPU's gain: the CUDA back end on an idle GPU, fed what the CPU found."""

import sys

import numpy as np
import pytest

from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.cuda import CudaBackend
from gpuscan.tools.bound import ReplayError, host_bound
from gpuscan.tools.workloads import KINDS, make_workload

FIELD = np.arange(12, dtype=np.float32).reshape(2, 6)
pytestmark = pytest.mark.usefixtures("small_bench")


@pytest.mark.parametrize("kind", KINDS)
def test_a_replay_gives_the_cpus_result(kind):
    job, results = make_workload(kind, (40, 36)), []
    host_bound(lambda backend: results.append(job.run(backend)), 1)
    _, cpu, replayed = results
    assert (cpu.backend, replayed.backend) == ("cpu", "cuda") and len(cpu.peaks)
    assert replayed.peaks.tobytes() == cpu.peaks.tobytes()


@pytest.mark.parametrize("kind", ["masked", "batch", "group"])
def test_the_idle_gpu_is_asked_what_a_working_one_is(cuda_on_host, kind):
    job = make_workload(kind, (40, 36))
    host = host_bound(job.run, 2)
    assert sys.modules["cupy"] is cuda_on_host.module
    job.run(CudaBackend())
    seen = cuda_on_host.counters
    assert (host["launches"], host["waits"]) == (seen.launches.total(), seen.synchronisations)
    assert host["upload_bytes"] == sum(seen.uploads)


def test_an_operation_needs_no_more_than_its_two_implementations(monkeypatch):
    def on_cpu(self, field):
        return {"rest": field[1:], "first": float(field[0, 1])}

    def on_gpu(self, field):
        return {"rest": field[1:], "first": float(self.device.download(field[:1])[0, 1])}

    def run(backend):
        parts = backend.split(backend.upload(FIELD))
        rest = backend.download(parts["rest"])
        seen.append((parts["first"], rest.tolist()))

    seen = []
    monkeypatch.setattr(CpuBackend, "split", on_cpu, raising=False)
    monkeypatch.setattr(CudaBackend, "split", on_gpu, raising=False)
    assert host_bound(run, 1)["waits"] == 2
    assert seen == [(1, FIELD[1:].tolist())] * 3


@pytest.mark.parametrize(
    "replay",
    [
        lambda backend, field: backend.fetch(field),
        lambda backend, field: backend.download(field[:1]),
        lambda backend, field: None,
        lambda backend, field: [backend.download(field) for _ in range(2)],
    ],
    ids=["another operation", "another shape", "fewer calls", "more calls"],
)
def test_a_replay_that_departs_from_the_record_fails(replay):
    runs = iter([lambda backend, field: backend.download(field)] * 2 + [replay])
    with pytest.raises(ReplayError, match="no bound is given"):
        host_bound(lambda backend: next(runs)(backend, backend.upload(FIELD)), 1)
