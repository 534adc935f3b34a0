"""Real worker processes: their number, their deaths, and the death of the batch."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from gpuscan.batching.job import WorkerDied
from gpuscan.batching.pools import Machine, WorkerPool
from gpuscan.batching.run import batch
from gpuscan.cli.searches import batch as command
from tests.batching.stacks import FLAGS, OPTIONS, frames, tables

posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def test_an_unguarded_script_with_two_workers_gets_the_tables_of_one(no_processes):
    np.save("a.npy", frames(9))
    call = f"gpuscan.batch(inputs, 'two', jobs=2, no_report=True, **{OPTIONS})"
    lines = ["import gpuscan, numpy", "print('once')", "inputs = ['a.npy', numpy.load('a.npy')]"]
    Path("script.py").write_text("\n".join([*lines, call]))
    ran = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=120)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "once\n", "")
    batch(["a.npy", frames(9)], "one", jobs=1, no_report=True, **OPTIONS)
    assert tables(Path("one")) == tables(Path("two"))


@posix
def test_an_item_that_kills_its_worker(crashing_reader):
    inputs = ["a.npy", "voxel-crash.npy", "c.npy"]
    for name, values in zip(inputs, frames(3), strict=True):
        np.save(name, values)
    ran = CliRunner().invoke(command, [*inputs, "--jobs", "1", "--json", *FLAGS])
    assert ran.exit_code == 1
    summary = json.loads(ran.stdout)["summary"]
    assert [row["status"] for row in summary] == ["ok", "failed", "ok"]
    assert "Failed: voxel-crash.npy: Its worker process died" in ran.stderr


class _SharedWorker(WorkerPool):
    """As a Dask worker with three threads: a deadly task takes the others with it."""

    def __init__(self, deadly):
        self._deadly, self._running, self._lost = deadly, {}, set()

    def capacity(self):
        return 3

    def submit(self, function, job, task):
        future = super().submit(function, job, task)
        self._running[future] = task
        if any(self._deadly & set(task) for task in self._running.values()):
            self._lost |= set(self._running)
        return future

    def result(self, future):
        del self._running[future]
        if future in self._lost:
            raise WorkerDied
        return future.result()


@given(st.sets(st.integers(0, 19), max_size=4), st.integers(1, 7))
def test_only_deadly_entries_are_blamed(deadly, size):
    tasks = [range(20)[start : start + size] for start in range(0, 20, size)]
    answers = sum(_SharedWorker(deadly).run(lambda job, task: task, None, tasks, str), [])  # noqa: RUF017
    assert sorted(entry for entry, _ in answers) == list(range(20))
    assert {entry for entry, answer in answers if answer != entry} == deadly


def _wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def _is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@posix
def test_a_run_that_is_interrupted_and_then_killed_leaves_no_workers_and_resumes(no_processes):
    np.save("a.npy", np.resize(frames(6, (16, 16)), (120, 16, 16)))
    arguments = ["a.npy", "--resume", "--no-report", *FLAGS]
    # Tasks of two frames, so that there is work both done and left when the signal comes.
    start = "import gpuscan.batching.dispatch as d, gpuscan.cli as c; d._MOST_IN_TASK = 2; c.main()"
    # Tests that are started in the background inherit an order to ignore Ctrl-C.
    start = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); " + start
    log = Path("out/.gpuscan-batch/journal.sqlite-wal")
    for ending in (signal.SIGINT, signal.SIGKILL):
        line = [sys.executable, "-c", start, "batch", *arguments, "-o", "out", "--jobs", "1"]
        with subprocess.Popen(line, stderr=subprocess.PIPE, start_new_session=True) as run:
            try:
                _wait_until(lambda: log.exists() and log.stat().st_size > 80_000)
                workers = psutil.Process(run.pid).children()
                # A terminal sends Ctrl-C to every process of the command.
                (os.killpg if ending == signal.SIGINT else os.kill)(run.pid, ending)
                said = run.communicate(timeout=60)[1].decode()
            finally:
                run.kill()
        if ending == signal.SIGINT:
            assert run.returncode == 130
            assert said == "Interrupted. Add --resume to the same command to finish.\n"
        assert workers and not Path("out/summary.tsv").exists()
        _wait_until(lambda workers=workers: all(map(_is_gone, workers)))
    for folder in ("whole", "out"):
        ran = CliRunner().invoke(command, [*arguments, "-o", folder], catch_exceptions=False)
        assert ran.exit_code == 0
    assert "earlier" in ran.stderr and "and 80 more in summary.tsv" in ran.stdout
    assert tables(Path("out")) == tables(Path("whole"))


_asked = st.none() | st.integers(1, 300)


@given(st.integers(1, 128), _asked, _asked)
def test_the_cores_are_never_oversubscribed(cores, jobs, threads):
    machine = Machine(cores)
    workers = machine.jobs(jobs, threads)
    assert 1 <= workers * machine.threads(threads, workers) <= cores
    if jobs is threads is None:
        assert workers == cores


_FORKS = """
import os, signal, numpy, unittest, threadpoolctl
from concurrent.futures import BrokenExecutor
from gpuscan.batching import processes

def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info()}

before = blas_threads()
first, second = processes.forked(2)
assert first.submit(blas_threads).result() == {1} and blas_threads() == before
with unittest.TestCase().assertRaises(ZeroDivisionError):
    first.submit(divmod, 1, 0).result()
with unittest.TestCase().assertRaises(BrokenExecutor):
    first.submit(signal.raise_signal, signal.SIGKILL).result()
second.submit(signal.raise_signal, signal.SIGINT).result()
assert processes.forked(1) == [], "a process with threads was forked"
print(second.submit(os.getpid).result(), flush=True)
os._exit(0)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux is forked")
def test_forked_workers_answer_die_alone_and_end_with_their_parent():
    script = [sys.executable, "-c", _FORKS]
    env = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    # The worker shares the pipe, so this returns only once that too has ended.
    ran = subprocess.run(script, capture_output=True, text=True, timeout=60, env=env)
    assert (ran.returncode, ran.stderr) == (0, "") and ran.stdout
