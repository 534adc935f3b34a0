"""One worker process: a copy of this one where that is safe, and else a new Python."""

import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

# The back end has its own threads, each with single-threaded BLAS.
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_WATCH_SECONDS = 0.2


def spawned() -> Any:
    """Return an executor of one process. loky does not run the caller's main module again."""
    import loky

    return loky.ProcessPoolExecutor(1, initializer=_start, initargs=(os.getpid(),), env=_ONE_THREAD)


def forked(count: int) -> list["_Fork"]:
    """Return up to so many executors that have nothing to import; none if forking is unsafe."""
    if sys.platform != "linux" or threading.active_count() > 1:
        return []
    libraries, forks = ThreadpoolController(), list[_Fork]()
    with suppress(OSError):
        if _is_alone(libraries):
            with libraries.limit(limits=1):
                while len(forks) < count:
                    forks.append(_Fork())
    return forks


def _is_alone(libraries: ThreadpoolController) -> bool:
    """Any other thread may hold a lock, and CUDA has some. OpenBLAS stops its own for a fork."""
    pools = libraries.select(internal_api="openblas").info()
    own = sum(pool["num_threads"] - 1 for pool in pools if pool["threading_layer"] == "pthreads")
    return "cupy" not in sys.modules and len([*Path("/proc/self/task").iterdir()]) <= 1 + own


class _Fork:
    """As much of an executor as a pool uses. It starts no thread before its first task."""

    def __init__(self) -> None:
        parent, (self._pipe, theirs) = os.getpid(), Pipe()
        # An interrupt must not send the child back into the caller's code.
        blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            self._process = os.fork()
            if self._process == 0:
                _serve(parent, theirs)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
            theirs.close()
        self._asker = ThreadPoolExecutor(1, thread_name_prefix="gpuscan-worker")

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        return self._asker.submit(self._ask, function, arguments)

    def _ask(self, *task: Any) -> Any:
        try:
            self._pipe.send(task)
            answer, error = self._pipe.recv()
        except (EOFError, OSError) as cause:
            raise BrokenExecutor from cause
        if error is not None:
            raise error
        return answer

    def shutdown(self, kill_workers: bool) -> None:
        with suppress(ProcessLookupError, ChildProcessError):
            os.kill(self._process, signal.SIGKILL)
            os.waitpid(self._process, 0)
        self._asker.shutdown()
        self._pipe.close()


def _serve(parent: int, pipe: Connection) -> None:
    try:
        gc.freeze()  # The caller's garbage is not ours to finalise.
        os.environ.update(_ONE_THREAD)
        _start(parent)
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send((function(*arguments), None))
            except Exception as error:
                pipe.send((None, error))
    finally:
        os._exit(1)


def _start(parent: int) -> None:
    """Leave Ctrl-C to the batch, and end if that is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # Elsewhere the parent's number says nothing of its life.
        threading.Thread(target=watch, daemon=True).start()
