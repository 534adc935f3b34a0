"""Items that do not fit in a worker's memory: one at a time, in tiles if need be."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpuscan.api.scanner import Scanner
from gpuscan.api.tiling.passes import Mapper
from gpuscan.batching.job import Item, Job, Outcome
from gpuscan.batching.opening import open_items
from gpuscan.batching.outcomes import failure, reason_for, success
from gpuscan.errors import InputError
from gpuscan.io.stack import Stack
from gpuscan.result.record import Record


def scan_here(job: Job, item: Item, array: Any = None, mapper: Mapper | None = None) -> Outcome:
    """Scan one item in this process, or with `mapper` send its tiles elsewhere."""
    scanner = job.checked(here=mapper is None)
    try:
        with open_items(array if item.path is None else item.path, item.stacked, scanner) as stack:
            if "residuals" in job.options:
                raise InputError(
                    f"{stack.name} must be scanned in tiles, which --residuals cannot do. Raise "
                    "--memory."
                )
            if mapper is None:
                return success(scanner._scan_frame(stack, item.frame), job)
            return success(_spread_tiles(job, scanner, stack, item.frame, mapper), job)
    except Exception as error:
        return failure(reason_for(error))


def _spread_tiles(job: Job, scanner: Scanner, stack: Stack, frame: int, mapper: Mapper) -> Record:
    # This machine may have no GPU, but the tiles are to have the back end that was asked for.
    runner = scanner._runner
    runner.settings = replace(runner.settings, backend=job.options.get("backend", "auto"))
    if scanner._fits(stack):  # Then it was a worker's device that ran out.
        needed = math.prod(stack.grid.shape) * scanner._recipe.BYTES_PER_VOXEL
        scanner._settings = replace(scanner._settings, memory=needed // 2)
    return scanner._scan_frame(stack, frame, mapper)


def scan_large(job: Job, items: Sequence[Item]) -> list[Outcome]:
    return [scan_here(job, item) for item in items]
