"""Worker pools: processes on this machine, or the workers of a Dask scheduler."""

import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import cycle, islice
from typing import Any, NamedTuple

from gpuscan.backends import selection
from gpuscan.batching import processes, worker
from gpuscan.batching.job import (
    DeviceLost,
    Item,
    ItemOutcome,
    Job,
    SchedulerGone,
    WorkerDied,
    failure,
)
from gpuscan.engine.images import ImagePipeline
from gpuscan.errors import InputError

_POLL_SECONDS = 1.0
# The batch's own process, and the least in which another worker is worth starting.
_OWN_BYTES = 128 << 20
_WORKER_BYTES = 384 << 20
_ENDLESS_BYTES = 1 << 50
_CONNECT_SECONDS = 10
_COUNT_SECONDS = 2.0
# A task that is ready behind the running one hides the network's delay.
_TASKS_A_WORKER = 2
# Dask pauses a worker at 80% of its limit.
_SHARE_OF_LIMIT = 0.7
_SCHEDULER_GONE = "The scheduler has gone. Start it again, and finish with --resume."


class WorkerPool:
    """Runs a batch's tasks. Left as it is, it runs each at once, in this process."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.notices: list[str] = []

    def start(self) -> None:
        """Refuse a back end that cannot run. Nothing is open yet that a worker might inherit."""

    def next_on_gpu(self) -> bool:
        """Say whether the next task will go to a GPU."""
        return self._job.options.get("backend") == "cuda"

    def workers(self) -> int:
        """Return how many tasks run at once."""
        return 1

    def capacity(self) -> int:
        """Return how many tasks may be submitted and unfinished."""
        return self.workers()

    def job_for(self, items: int | None, seconds: float = 0) -> Job:
        """Get ready for so many items, if that is known, which would take one thread `seconds`.

        Return the job as a worker does it.
        """
        return self._job

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future

    def result(self, future: Future[Any]) -> Any:
        """Wait for what a task returns, or raise `WorkerDied`."""
        return future.result()

    def scan_large(self, item: Item, array: Any) -> ItemOutcome:
        """Scan an item that was too much for one worker's memory. Its source may be an array."""
        return worker.scan_large(self.job_for(1), item, array)

    def run(
        self,
        function: Callable[[Job, Sequence[Any]], list[Any]],
        job: Job,
        tasks: Iterable[Sequence[Any]],
        failed: Callable[[str], Any],
    ) -> Iterator[list[tuple[Any, Any]]]:
        """Yield the entries of each task with their answers, as tasks finish.

        A task whose worker dies is tried entry by entry. A death may be the doing of another task,
        so an entry gets ``failed(reason)`` only if it also dies at the end, running alone.
        """
        waiting = iter(tasks)
        retry_singly: deque[Any] = deque()
        retry_alone: list[Any] = []
        running: dict[Future[Any], Sequence[Any]] = {}
        finished: list[list[tuple[Any, Any]]] = []
        while True:
            while len(running) < self.capacity():
                if not (task := [retry_singly.popleft()] if retry_singly else next(waiting, ())):
                    break
                running[self.submit(function, job, task)] = task
            # The workers have their next tasks before the caller stores these.
            yield from finished
            if not running:
                break
            finished = []
            for future in wait(running, _POLL_SECONDS, FIRST_COMPLETED).done:
                task = running.pop(future)
                try:
                    finished.append(list(zip(task, self.result(future), strict=True)))
                except WorkerDied:
                    (retry_singly if len(task) > 1 else retry_alone).extend(task)
        for entry in retry_alone:
            try:
                [answer] = self.result(self.submit(function, job, [entry]))
            except WorkerDied as death:
                answer = failed(str(death))
            yield [(entry, answer)]


class Machine(NamedTuple):
    cores: int

    def jobs(self, asked: int | None, threads: int | None) -> int:
        """Return the number of workers, which is never more than the cores."""
        return min(asked or max(1, self.cores // (threads or 1)), self.cores)

    def threads(self, asked: int | None, jobs: int) -> int:
        return min(asked or self.cores, self.cores // jobs)


class LocalPool(WorkerPool):
    """A process for each core, with its share of the threads and the memory. Some have a GPU.

    Each worker has an executor of its own, so a death costs one task, and names it. This process
    leaves the GPUs alone, since one in exclusive mode serves only one process.
    """

    def __init__(
        self, job: Job, pipeline: ImagePipeline, jobs: int | None, only_arrays: bool
    ) -> None:
        import loky

        super().__init__(job)
        self._options, self._asked = pipeline.options, jobs
        self._backend = job.options.get("backend", "auto")
        self._machine = machine = Machine(loky.cpu_count())
        # Without --memory the workers still share what the machine has.
        memory = int(min(pipeline.memory, _ENDLESS_BYTES))
        self._memory = max(memory - min(_OWN_BYTES, memory // 8), min(memory, 1 << 20))
        affordable = max(self._memory // _WORKER_BYTES, 1)
        self._most = self._workers = min(machine.jobs(jobs, self._options.threads), affordable)
        if jobs is not None and self._most < jobs:
            limit = "the cores" if self._most == machine.cores else "the memory"
            self.notices.append(f"--jobs is {jobs}, but {limit} can take only {self._most}.")
        self._only_arrays = only_arrays
        self._gpus: list[str] = []
        """Those of the first workers."""
        self._shares: dict[int, Job] = {}
        self._executors: dict[int, Any] = {}
        self._busy: dict[Future[Any], int] = {}

    @property
    def _in_process(self) -> bool:
        """For arrays and one worker, another process would only add copies."""
        return self._only_arrays and self._most == 1

    def start(self) -> None:
        if not self._in_process:
            self._executors = dict(enumerate(processes.forked(self._most)))
        if self._backend == "cuda":
            if not (gpus := selection.visible_gpus()):
                selection.select_backend("cuda", None)  # It says what is missing.
            self._most = min(self._most, self._asked or len(gpus) or 1)
            job = self.job_for(self._most, math.inf)
            for future in [self.submit(worker.prepare, job) for _ in range(self.workers())]:
                with suppress(WorkerDied):  # Its tasks will report that.
                    self.result(future)

    def workers(self) -> int:
        return self._workers

    def next_on_gpu(self) -> bool:
        return self._free_slot() < len(self._gpus)

    def job_for(self, items: int | None, seconds: float = 0) -> Job:
        self._workers = jobs = self._most if items is None else max(min(self._most, items), 1)
        for slot in [slot for slot in self._executors if slot >= jobs]:
            self._stop(slot)
        threads = self._machine.threads(self._options.threads, jobs)
        if jobs not in self._shares:
            self._shares[jobs] = self._job.using(threads=threads, memory=self._memory // jobs)
        # A GPU must repay its start from the share of the one worker that it speeds up.
        share, here = selection.Work(seconds / jobs), self._in_process
        if self._backend == "cuda":
            self._gpus = list(islice(cycle(selection.visible_gpus()), jobs))
        elif self._backend == "auto" and selection.repays_gpu(share, threads, here):
            self._gpus = selection.visible_gpus()[:jobs]
        else:
            self._gpus = []
        return self._shares[jobs]

    def _free_slot(self) -> int:
        return min(set(range(self._workers)) - set(self._busy.values()))

    def _placed(self, job: Job, slot: int) -> Job:
        if slot < len(self._gpus):
            return replace(job, on_gpu=True, gpu=None if self._in_process else self._gpus[slot])
        return replace(job, options=job.options | {"backend": "cpu"})

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        slot = self._free_slot()
        placed = [self._placed(one, slot) if isinstance(one, Job) else one for one in arguments]
        if self._in_process:
            return super().submit(function, *placed)
        try:
            future = self._executor(slot).submit(function, *placed)
        except BrokenExecutor:  # It died while it was idle.
            self._stop(slot)
            future = self._executor(slot).submit(function, *placed)
        self._busy[future] = slot
        return future

    def result(self, future: Future[Any]) -> Any:
        if self._in_process:
            return future.result()
        slot = self._busy.pop(future)
        try:
            return future.result()
        except BrokenExecutor as error:
            self._stop(slot)
            raise WorkerDied from error
        except DeviceLost as error:
            self._stop(slot)
            raise WorkerDied(f"The GPU failed on it ({error.cause}). Try --backend cpu.") from error

    def scan_large(self, item: Item, array: Any) -> ItemOutcome:
        """It has the whole budget, so its tiles do not depend on the number of workers."""
        self.close()
        if item.path is None:
            return super().scan_large(item, array)
        job = self.job_for(1, math.inf)
        [[(_, outcome)]] = self.run(worker.scan_large_items, job, [[item]], failure)
        return outcome

    def close(self) -> None:
        """Stop the workers. They are started again when there is a task for them."""
        for slot in list(self._executors):
            self._stop(slot)
        for job in self._shares.values():
            worker.release(job.token)

    def _stop(self, slot: int) -> None:
        self._executors.pop(slot).shutdown(kill_workers=True)

    def _executor(self, slot: int) -> Any:
        if slot not in self._executors:
            self._executors[slot] = processes.spawned()
        return self._executors[slot]


class DaskPool(WorkerPool):
    """Workers of a Dask scheduler. They read their own inputs; only results travel."""

    def __init__(self, job: Job, scheduler: Any, quiet: bool) -> None:
        """Connect to an address, a scheduler file or a cluster. A client is used and left open."""
        # Dask runs as many tasks at once as a worker has threads.
        job = job.using(threads=job.options.get("threads", 1))
        super().__init__(job)
        self._client = _dask_client(scheduler)
        self._executor = self._client.get_executor(pure=False)
        self._own_client, self._quiet = self._client is not scheduler, quiet
        self._counted, self._threads = -_COUNT_SECONDS, -1

    def workers(self) -> int:
        """Count now and then, since a queue's workers come and go."""
        if time.monotonic() - self._counted >= _COUNT_SECONDS:
            with self._connection():
                threads = sum(self._client.nthreads().values())
            if threads == 0 and self._threads != 0 and not self._quiet:
                print("The scheduler has no workers; waiting for some.", file=sys.stderr)
            self._counted, self._threads = time.monotonic(), threads
        return self._threads

    def capacity(self) -> int:
        return _TASKS_A_WORKER * max(self.workers(), 1)

    def job_for(self, items: int | None, seconds: float = 0) -> Job:
        """Without --memory, a task may take what the smallest worker with a limit allows."""
        if "memory" not in self._job.options:
            with self._connection():
                workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
            limits = [w["memory_limit"] / w["nthreads"] for w in workers if w["memory_limit"]]
            if memory := int(_SHARE_OF_LIMIT * min(limits, default=0)):
                self._job = self._job.using(memory=memory)
        return self._job

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        with self._connection():
            return self._executor.submit(_Call(function, arguments))

    def result(self, future: Future[Any]) -> Any:
        from distributed import KilledWorker

        while not future.done() and wait([future], _COUNT_SECONDS).not_done:
            self.workers()
        try:
            return future.result()
        except KilledWorker as error:
            raise WorkerDied from error
        except CancelledError as error:
            raise SchedulerGone(_SCHEDULER_GONE) from error
        except ModuleNotFoundError as error:
            raise InputError(
                f"A worker has no module {error.name}. Install gpuscan, in the same version, where "
                "the scheduler and its workers run."
            ) from error

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> Iterator[Any]:
        """Yield ``function(task)`` for each task, in order."""
        running: list[Future[Any]] = []
        for task in tasks:
            running.append(self.submit(function, task))
            if len(running) >= self.capacity():
                yield self.result(running.pop(0))
        while running:
            yield self.result(running.pop(0))

    def scan_large(self, item: Item, array: Any) -> ItemOutcome:
        return worker.scan_large(self._job, item, array, self.map)

    def close(self) -> None:
        """Free what the workers have kept, and disconnect."""
        if self._client.status == "running":
            with suppress(Exception):  # Tidying up is no reason to lose a result.
                self._client.run(worker.release, self._job.token, on_error="ignore")
        if self._client.status == "running":
            self._executor.shutdown(wait=False)
        if self._own_client:
            self._client.close()

    @contextmanager
    def _connection(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                raise SchedulerGone(_SCHEDULER_GONE) from error
            raise


class _Call:
    """Hides a task's arguments from Dask, which would search and rebuild their lists and tuples."""

    def __init__(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self._function, self._arguments = function, arguments
        self.__name__ = "gpuscan"

    def __call__(self) -> Any:
        try:
            return self._function(*self._arguments)
        except DeviceLost:
            from distributed import get_worker

            if get_worker().nanny:  # It starts another process, and Dask tries the task again.
                os._exit(1)
            raise


def _dask_client(scheduler: Any) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Run: pip install 'gpuscan[dask]'") from error
    if isinstance(scheduler, Client):
        return scheduler
    is_file = isinstance(scheduler, str | os.PathLike) and os.path.isfile(scheduler)  # noqa: PTH113
    where = {"scheduler_file": os.fspath(scheduler)} if is_file else {"address": scheduler}
    try:
        if not is_file and not scheduler:
            raise ValueError("the address is empty")
        return Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Give the address that "
            "'dask scheduler' prints, as in tcp://host:8786."
        ) from error
