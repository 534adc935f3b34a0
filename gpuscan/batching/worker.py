"""A worker's side of a batch: read some items, scan them together, and report on each."""

import itertools
import json
import math
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from gpuscan._version import __version__
from gpuscan.batching.item_maps import encode_maps
from gpuscan.batching.job import (
    DeviceLost,
    InputHeader,
    Item,
    ItemOutcome,
    Job,
    SchedulerGone,
    failure,
    reason_for,
)
from gpuscan.engine.images import ImagePipeline
from gpuscan.engine.inputs import BYTES_PER_VOXEL, Mapper, voxels_within
from gpuscan.errors import InputError
from gpuscan.image import Grid, Image
from gpuscan.io.stack import Stack, open_stack
from gpuscan.quiet import quietly
from gpuscan.result.exports import marks_of
from gpuscan.result.formatting import suv_text
from gpuscan.result.record import Record
from gpuscan.search.sweep import frames_at_once

_MOST_PIPELINES = 8
# About a plan's variance maps for a dozen layers.
_KEPT_BYTES_PER_VOXEL = 64
Read = Image | ItemOutcome | None
"""An item's image; or why it has none; or None if it is too large to read."""
THUMBNAIL = "thumbnail"


class _Worker:
    """Keeps its pipelines and its open file from one task to the next."""

    def __init__(self, job: Job) -> None:
        if job.version != __version__:
            raise InputError(
                f"A worker has gpuscan {__version__}, and this is {job.version}. Install the same "
                "version on every machine."
            )
        self.job, self.pipeline = job, job.pipeline()
        self._pipelines: dict[tuple[Any, ...], ImagePipeline] = {}
        self._open: tuple[str | None, Stack] | None = None

    def close(self) -> None:
        if self._open is not None:
            self._open[1].close()
        self._open = None

    def scan(self, items: Sequence[Item]) -> list[ItemOutcome | None]:
        outcomes: list[ItemOutcome | None] = []
        with closing(self._read_ahead(items)) as reads:
            for run in reads:
                for grid, group in itertools.groupby(run, _geometry):
                    alike: list[Any] = list(group)
                    outcomes += alike if grid is None else self._scan(alike)
        return outcomes

    def _read_ahead(self, items: Sequence[Item]) -> Generator[list[Read], None, None]:
        """Yield about a launch's worth of images, while another thread reads the next."""
        remaining = iter(items)
        most = min(
            frames_at_once([1], "cuda" if self.job.on_gpu else "cpu"),
            voxels_within(self.pipeline.memory),
        )

        def read_some() -> list[Read]:
            run, voxels = [], 0
            with quietly():  # Once for all, and not again for each frame.
                while voxels < max(most, 1) and (item := next(remaining, None)) is not None:
                    run.append(image := self._read(item))
                    voxels += image.values.size if isinstance(image, Image) else 0
            return run

        with ThreadPoolExecutor(1, thread_name_prefix="gpuscan-read") as reader:
            coming = reader.submit(read_some)
            while run := coming.result():
                coming = reader.submit(read_some)
                yield run

    def _read(self, item: Item) -> Read:
        if item.path is None:
            return item.image
        try:
            if self._open is None or self._open[0] != item.path:
                self.close()
                self._open = item.path, open_items(item.path, item.stacked, self.pipeline)
            stack = self._open[1]
            return stack.frame(item.frame) if self.pipeline.fits(stack) else None
        except Exception as error:
            self.close()
            return failure(reason_for(error))

    def _scan(self, images: list[Image]) -> list[ItemOutcome | None]:
        """Scan images of one geometry. If that fails, find whose fault it is."""
        pipeline = self._pipeline_for(images[0].grid)
        pipeline.expected = sys.maxsize if self.job.on_gpu else len(images)
        try:
            return list(_successes(list(pipeline.run(images)), self.job))
        except Exception as error:
            _require_device(pipeline)
            if len(images) == 1:
                return [None if isinstance(error, MemoryError) else failure(reason_for(error))]
        return [outcome for image in images for outcome in self._scan([image])]

    def _pipeline_for(self, grid: Grid) -> ImagePipeline:
        """A pipeline keeps only its latest plan, so each of the latest geometries has its own."""
        key, pipelines = (grid.shape, grid.spacing, grid.unit), self._pipelines
        pipelines[key] = pipelines.pop(key) if key in pipelines else self.job.pipeline()
        while len(pipelines) > 1:
            kept = _KEPT_BYTES_PER_VOXEL * sum(math.prod(shape) for shape, *_ in pipelines)
            if len(pipelines) <= _MOST_PIPELINES and kept <= self.pipeline.memory / 4:
                break
            del pipelines[next(iter(pipelines))]
        return pipelines[key]


def _require_device(pipeline: ImagePipeline) -> None:
    """After some errors, such as a stray access, every later call to CUDA fails too."""
    backend: Any = pipeline.selection.backend
    if backend.name == "cuda":
        try:
            backend.device.synchronize()
        except RuntimeError as error:
            raise DeviceLost(str(error)) from error


def _geometry(read: Read) -> object:
    return (read.grid.shape, read.grid.spacing) if isinstance(read, Image) else None


# By thread, since a Dask worker may run several tasks at once.
_workers: dict[int, _Worker] = {}


def _identity(job: Job) -> tuple[str, bool]:
    return job.token, job.on_gpu


def _worker_for(job: Job) -> _Worker:
    thread = threading.get_ident()
    if thread in _workers and _identity(_workers[thread].job) != _identity(job):
        _workers.pop(thread).close()
    if thread not in _workers:
        _workers[thread] = _Worker(job)
    return _workers[thread]


def wants_volumes(pipeline: ImagePipeline) -> bool:
    """Say whether the options are for images of three axes."""
    settings = pipeline.options
    if "mask" in settings.sources:
        with open_stack(settings.sources["mask"], role="mask") as stack:
            return sum(length > 1 for length in stack.grid.shape) == 3
    return any(len(values) == 3 for values in (settings.spacing or (), *(settings.fwhm or ())))


def read_header(source: Any, pipeline: ImagePipeline, volumes: bool) -> InputHeader:
    """Split a first axis that has no spacing into frames, unless `volumes` are wanted."""
    spacing, pick = pipeline.options.spacing, pipeline.reader.pick
    if volumes:
        with suppress(InputError), open_stack(source, spacing, pick=pick) as stack:
            return InputHeader(None, stack.chosen, stack.frames > 1, stack.grid.shape)
    with open_stack(source, spacing, pick=pick, leading="frames") as stack:
        guess = stack.guess if stack.frames > 1 else None
        return InputHeader(None, stack.chosen, stack.frames > 1, stack.grid.shape, guess)


def open_items(source: Any, stacked: bool, pipeline: ImagePipeline) -> Stack:
    """Open a source with the axes and notices that it has in ``scan``, or ``scan --frame N``."""
    pick = pipeline.reader.pick
    if stacked and pick.frame is None:
        pick = replace(pick, frame=0)
    return open_stack(source, pipeline.options.spacing, pick=pick)


def prepare(job: Job) -> None:
    """Start the back end, or raise why it cannot run."""
    _worker_for(job)


def read_headers(job: Job, paths: Sequence[str]) -> list[InputHeader]:
    """Read the headers of some files."""
    pipeline, found = _worker_for(job).pipeline, []
    volumes = wants_volumes(pipeline)
    for path in paths:
        try:
            found.append(read_header(path, pipeline, volumes))
        except Exception as error:
            found.append(InputHeader(reason=reason_for(error)))
    return found


def scan_items(job: Job, items: Sequence[Item]) -> list[ItemOutcome | None]:
    """Return each item's outcome, or None for one that needs more memory than this worker has."""
    return _worker_for(job).scan(items)


def release(token: str) -> None:
    """Free what this process kept for a job."""
    for thread, worker in list(_workers.items()):
        if worker.job.token == token:
            _workers.pop(thread).close()


def scan_large(
    job: Job, item: Item, array: Any = None, mapper: Mapper | None = None
) -> ItemOutcome:
    """Scan an item that `scan_items` could not: here, or with its tiles sent through `mapper`."""
    pipeline = job.checked(here=mapper is None)
    try:
        with open_items(array if item.path is None else item.path, item.stacked, pipeline) as stack:
            if mapper is not None:
                # This machine may have no GPU, but the tiles are to have the back end asked for.
                changes = {"backend": job.options.get("backend", "auto")}
                if pipeline.fits(stack):  # Then it was a worker's device that ran out.
                    changes["memory"] = math.prod(stack.grid.shape) * BYTES_PER_VOXEL // 2
                pipeline.options = pipeline.options.but(**changes)
            return _successes([pipeline.scan_frame(stack, item.frame, mapper or map)], job)[0]
    except (SchedulerGone, DeviceLost):
        raise
    except Exception as error:
        _require_device(pipeline)
        return failure(reason_for(error))


def scan_large_items(job: Job, items: Sequence[Item]) -> list[ItemOutcome]:
    return [scan_large(job, item) for item in items]


def _successes(results: list[Record], job: Job) -> list[ItemOutcome]:
    records = [*map(_as_json, results)]
    files = [encode_maps(result, job.save_maps, job.save_fields) for result in results]
    if job.thumbnails:
        from gpuscan.reporting.thumbnail import thumbnails

        for own, picture in zip(files, thumbnails(results), strict=True):
            own[THUMBNAIL] = picture
    return [*map(ItemOutcome, records, itertools.repeat(True), files)]


def _as_json(result: Record) -> str:
    marks = marks_of(result)
    record = {
        "stat_max": result.stat_max,
        "p_value": result.p_value,
        "threshold": float(result.threshold),
        "warnings": result.warnings,
        "backend": result.backend,
        "columns": result.peaks.dtype.names,
        "peaks": result.peaks.tolist(),
        "grid": result.grid.to_json(),
        "ellipses": marks.ellipses.tolist(),
        "x_first": marks.x_first,
    }
    if result.suv:
        record["suv"] = suv_text(result.suv)
    if result.labels is not None:
        record["labels"] = {
            name: result.labels[name].tolist() for name in result.labels.dtype.names or ()
        }
    return json.dumps(record)
