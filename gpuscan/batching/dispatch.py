"""A batch's two passes over its sources: count the items, then scan the unfinished ones."""

import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from gpuscan.batching import worker
from gpuscan.batching.discovery import BatchInput
from gpuscan.batching.job import InputHeader, Item, ItemOutcome, Job, failure, reason_for
from gpuscan.batching.journal import Entry, Journal, JournalKey, array_fingerprint, file_fingerprint
from gpuscan.batching.pools import WorkerPool
from gpuscan.engine.images import ImagePipeline
from gpuscan.engine.pipeline import sweep_work
from gpuscan.errors import InputError
from gpuscan.options import Options
from gpuscan.progress import progress

# A task is a few launches: long beside its messages, and short enough to lose.
_TASK_VOXELS = 1 << 22
_GPU_TASK_VOXELS = 1 << 24
_MOST_IN_TASK = 256
_HEADERS_IN_TASK = 64


def read_headers(
    sources: list[BatchInput],
    pool: WorkerPool,
    pipeline: ImagePipeline,
    resumable: bool,
    quiet: bool,
) -> list[Entry]:
    """Return an entry for each source. Workers open the files, since a reader may crash."""
    paths = [source.path for source in sources if source.path is not None]
    # These are taken before the files are read, so a change in between shows up at the next run.
    keys = {p: JournalKey(os.fsencode(p), file_fingerprint(p) if resumable else "") for p in paths}
    size = min(_HEADERS_IN_TASK, math.ceil(len(paths) / max(pool.workers(), 1))) or 1
    tasks = (paths[start : start + size] for start in range(0, len(paths), size))
    headers: dict[str, InputHeader] = {}
    with progress("Reading headers", len(paths), quiet) as advance:
        for answers in pool.run(worker.read_headers, pool.job_for(None), tasks, failed=InputHeader):
            headers.update(answers)
            advance(len(answers))
    return [
        _array_entry(source, pipeline, resumable)
        if source.path is None
        else Entry(source, keys[source.path], headers[source.path])
        for source in sources
    ]


def _array_entry(source: BatchInput, pipeline: ImagePipeline, resumable: bool) -> Entry:
    try:
        header = worker.read_header(source.array, pipeline, worker.wants_volumes(pipeline))
        with worker.open_items(source.array, header.stacked, pipeline) as stack:
            fingerprint = array_fingerprint(stack, header.frames) if resumable else ""
    except Exception as error:
        header, fingerprint = InputHeader(reason_for(error)), ""
    return Entry(source, JournalKey(os.fsencode(source.name), fingerprint), header)


def scan_unfinished(
    entries: list[Entry], pool: WorkerPool, journal: Journal, options: Options, quiet: bool
) -> int:
    """Bring the journal up to date, and return how many items it had already."""
    items, resumed = _unfinished(entries, journal)
    each = [sweep_work(entry.header.shape, options).seconds for entry in entries]
    job, large = pool.job_for(len(items), sum(each[item.source] for item in items)), []
    with progress("Scanning", resumed + len(items), quiet, done=resumed) as advance:

        def store(answers: Iterable[tuple[Item, ItemOutcome]]) -> None:
            outcomes = [(entries[i.source].key, i.frame, got) for i, got in answers]
            journal.add(outcomes)
            advance(len(outcomes))

        sizes = [math.prod(entry.header.shape) for entry in entries]
        tasks = _tasks(_with_arrays(items, entries, job, store), len(items), sizes, pool)
        for answers in pool.run(worker.scan_items, job, tasks, failure):
            large += [item._replace(image=None) for item, got in answers if got is None]
            store((item, got) for item, got in answers if got is not None)
        for item in sorted(large, key=lambda item: item[:2]):
            store([(item, pool.scan_large(item, entries[item.source].source.array))])
    return resumed


def _unfinished(entries: list[Entry], journal: Journal) -> tuple[list[Item], int]:
    items, resumed = [], 0
    for number, (source, key, header) in enumerate(entries):
        if header.reason is not None:
            journal.add([(key, 0, failure(header.reason))])
            continue
        finished = journal.finished(key)
        frames = [frame for frame in header.frames if frame not in finished]
        items += [Item(number, frame, header.stacked, source.path) for frame in frames]
        resumed += len(header.frames) - len(frames)
    return items, resumed


def _with_arrays(
    items: list[Item], entries: list[Entry], job: Job, store: Callable[[Any], None]
) -> Iterator[Item]:
    """Give the items of an array their images, as late as possible."""
    pipeline = None
    for number, frames in itertools.groupby(items, lambda item: item.source):
        source, _, header = entries[number]
        if source.path is not None:
            yield from frames
            continue
        pipeline = pipeline or job.checked(here=False)
        with worker.open_items(source.array, header.stacked, pipeline) as stack:
            fits = pipeline.fits(stack)
            for item in frames:
                try:
                    image = stack.frame(item.frame) if fits else None
                except InputError as error:
                    store([(item, failure(str(error)))])
                else:
                    yield item._replace(image=image)


def _tasks(
    items: Iterable[Item], left: int, sizes: Sequence[int], pool: WorkerPool
) -> Iterator[list[Item]]:
    """Cut the items into tasks, which shrink near the end so that the workers finish together."""
    task: list[Item] = []
    voxels = 0
    for item in items:
        if not task:
            most_voxels = _GPU_TASK_VOXELS if pool.next_on_gpu() else _TASK_VOXELS
        task.append(item)
        voxels += sizes[item.source]
        workers = pool.workers()
        share = left if workers == 1 else left / (2 * max(workers, 1))
        if voxels >= most_voxels or len(task) >= min(share, _MOST_IN_TASK):
            yield task
            left, task, voxels = left - len(task), [], 0
    if task:
        yield task
