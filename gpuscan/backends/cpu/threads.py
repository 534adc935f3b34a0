"""Worker threads that each run single-threaded BLAS.

Work is cut by the array's shape alone, so results do not depend on the number of threads.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Task = TypeVar("_Task")
_Value = TypeVar("_Value")


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _BlasLimit:
    """Holds BLAS at one thread for as long as any caller, on any thread, needs that."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._lock = threading.Lock()
        self._holders = 0
        self._before: list[int] = []

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if self._holders == 0:
                self._before = [library.get_num_threads() for library in self._libraries]
                self._set([1] * len(self._libraries))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._set(self._before)

    def _set(self, counts: list[int]) -> None:
        for library, count, before in zip(self._libraries, counts, self._before, strict=True):
            if before != 1:
                library.set_num_threads(count)


# Both are keyed by process, because a forked child inherits neither threads nor a usable lock.
@functools.cache
def _blas_limit(process: int) -> _BlasLimit:
    return _BlasLimit()


@functools.cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, thread_name_prefix="gpuscan")


def run_tasks(
    work: Callable[[_Task], _Value], tasks: Sequence[_Task], threads: int, blas: bool = True
) -> list[_Value]:
    """Return ``[work(task) for task in tasks]``, computed on up to `threads` threads.

    `blas` says whether the work calls BLAS.
    """
    with _blas_limit(os.getpid()).held() if blas else nullcontext():
        helpers = min(threads, len(tasks)) - 1
        if helpers < 1:
            return [work(task) for task in tasks]
        outcomes: list[Any] = [None] * len(tasks)
        queue = iter(range(len(tasks)))

        def drain() -> None:
            for position in queue:
                outcomes[position] = work(tasks[position])

        futures = [_pool(os.getpid(), threads - 1).submit(drain) for _ in range(helpers)]
        try:
            drain()
        finally:
            # A helper that has not woken by now has nothing left to do.
            wait(futures := [future for future in futures if not future.cancel()])
        for future in futures:
            future.result()
        return outcomes


def spans(length: int, step: int) -> list[slice]:
    """Cut ``range(length)`` into slices of at most `step`."""
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
