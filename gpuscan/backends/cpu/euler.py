"""The Euler characteristic at every threshold, in one pass."""

import math

import numpy as np

from gpuscan.arrays import Array, Floats, Indices
from gpuscan.backends.cpu.threads import run_tasks, spans
from gpuscan.backends.protocol import EULER_STEPS_PER_UNIT

_CHUNK_VOXELS = 1 << 18


def _levels(values: Floats) -> Array:
    """Count the thresholds that each value reaches, with a border of zeros on the far sides."""
    scaled = np.clip(values, -8, 127 / EULER_STEPS_PER_UNIT)
    scaled *= EULER_STEPS_PER_UNIT
    np.floor(scaled, out=scaled)
    np.fmax(scaled, -128, out=scaled)
    levels = np.zeros((len(values), *(n + 1 for n in values.shape[1:])), np.uint8)
    inside = tuple(slice(n) for n in values.shape)
    levels[inside] = scaled.astype(np.int8).view(np.uint8) ^ 128
    return levels


def _turning_points(row: Array, size: int, items: int) -> Indices:
    """Histogram points minus edges along a row that starts and ends at 0: only turns count.

    Each `size` values are an item, which ends at 0 too.
    """
    falls = row[1:] < row[:-1]
    turning = falls[1:] != falls[:-1]
    turns: Array = row[1:-1].compress(turning)
    if items > 1:
        counts = np.count_nonzero(np.append(turning, False)[: items * size].reshape(items, -1), 1)
        turns = turns + np.repeat(256 * np.arange(items), counts)
    tops, troughs = (np.bincount(turns[k::2], minlength=256 * items) for k in (0, 1))
    return (tops - troughs).reshape(items, 256)


def _histogram(levels: Array, owned: int) -> Indices:
    """Signed counts of the cells that start in the first `owned` voxels, by their lowest corner."""
    row = np.concatenate([np.zeros(1, np.uint8), levels.reshape(-1)])
    cells = [(1, row)]
    for stride in levels.strides[1:-1]:
        ahead = [np.append(cell[stride:], np.zeros(stride, np.uint8)) for _, cell in cells]
        cells += [(-sign, np.minimum(a, b)) for (sign, a), b in zip(cells, ahead, strict=True)]
    each = levels[0].size, len(levels)
    return np.sum([sign * _turning_points(cell[: owned + 1], *each) for sign, cell in cells], 0)


def euler_counts(field: Floats, other: Floats | None, threads: int) -> Indices:
    """See `Backend.euler_counts`."""
    items, length = field.shape[:2]
    size = math.prod(field.shape[1:])
    rows = length if field.ndim == 2 else max(1, _CHUNK_VOXELS * length // size)

    def count(task: tuple[slice, slice]) -> Indices:
        chosen, own = task
        part = (chosen, slice(own.start, own.stop + 1))
        levels = _levels(field[part] if other is None else np.minimum(field[part], other[part]))
        whole = own.stop - own.start == length
        return _histogram(
            levels, levels.size if whole else (own.stop - own.start) * levels.strides[1]
        )

    together = max(1, _CHUNK_VOXELS // size)
    tasks = [(chosen, own) for chosen in spans(items, together) for own in spans(length, rows)]
    total = np.zeros((items, 256), np.int64)
    for (chosen, _), part in zip(tasks, run_tasks(count, tasks, threads, blas=False), strict=True):
        total[chosen] += part
    return total
