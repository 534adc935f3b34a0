"""Choose the kernel and the tile for each pass of a separable filter."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from gpuscan.backends.cuda.device import SHARED_BYTES, Device, DeviceArray
from gpuscan.backends.portable import THREADS, ceil_div
from gpuscan.backends.protocol import AxisFilter

# As in kernels/smooth.cu.
_OUTPUTS = 7
# From a warp's worth down to one 32-byte sector's, for a tile four times as tall.
_COLUMNS = (32, 16, 8)

_SHARED_FLOATS = SHARED_BYTES // 4
# Four blocks fill a T4's multiprocessor, and share its 64 KiB. Later GPUs have more for each.
_OCCUPYING_FLOATS = (16 << 10) // 4


def _round_up(count: int, size: int) -> int:
    return ceil_div(count, size) * size


def _column_tile(length: int, n_taps: int) -> tuple[int, int]:
    """Return the columns in a tile and the outputs in each, 0 if there is no room for any."""
    whole = _round_up(length, _OUTPUTS)
    for floats in (_OCCUPYING_FLOATS, _SHARED_FLOATS):
        for columns in _COLUMNS:
            room = max(0, (floats - n_taps) // columns - n_taps) // _OUTPUTS * _OUTPUTS
            # Whole rounds of the block keep its threads busy.
            at_once = THREADS // columns * _OUTPUTS
            fitting = room if whole <= room or room < at_once else room // at_once * at_once
            height = min(_round_up(n_taps, at_once), fitting, whole)
            # About as many outputs as taps keep traffic to 1.5 times the least.
            if height >= min(max(n_taps - _OUTPUTS, 1), whole):
                return columns, height
    return columns, height


def _row_tile(length: int, n_taps: int) -> tuple[int, int]:
    """Return the rows in a tile, 0 if not even one fits, and the outputs in each."""
    most = THREADS * _OUTPUTS
    width = _round_up(ceil_div(length, ceil_div(length, most)), _OUTPUTS)
    room = max(0, (_SHARED_FLOATS - n_taps) // (width + n_taps))
    return min(most // width if width >= length else 1, room), width


class _Pass(NamedTuple):
    kernel: str
    blocks: int
    sizes: tuple[int, ...]
    shared_bytes: int


@functools.lru_cache(1024)
def _plan(shape: tuple[int, ...], axis: int, radius: int) -> _Pass:
    length, outer, inner = shape[axis], math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    n_taps, last = _round_up(2 * radius + 1, _OUTPUTS), axis == len(shape) - 1
    rows, width = _row_tile(length, n_taps)
    columns, height = _column_tile(length, n_taps)
    if last and rows:
        blocks = ceil_div(outer, rows) * ceil_div(length, width)
        shared = 4 * (n_taps + rows * (width + n_taps))
        return _Pass("smooth_rows", blocks, (outer, length, rows, width), shared)
    if not last and height:
        blocks = ceil_div(outer * inner, columns) * ceil_div(length, height)
        shared = 4 * (n_taps + columns * (height + n_taps))
        return _Pass("smooth_columns", blocks, (outer, length, inner, columns, height), shared)
    size = math.prod(shape)
    return _Pass("smooth_untiled", ceil_div(size, THREADS), (size, length, inner), 0)


def smooth(
    device: Device, source: DeviceArray, filters: Sequence[AxisFilter], gain: DeviceArray | None
) -> DeviceArray:
    """See `Backend.smooth`. Each pass returns its input to CuPy's pool, for the next to reuse."""
    field, shape = source, source.shape
    for axis, (taps, axis_gain) in zip(range(1, len(shape)), filters, strict=True):
        if axis_gain is not None and len(axis_gain) != shape[axis]:
            raise ValueError(f"An axis of {shape[axis]} voxels was given {len(axis_gain)} gains.")
        # Taps further out than the axis is long only ever meet zeros.
        middle = len(taps) // 2
        radius = min(middle, shape[axis] - 1)
        kernel, blocks, sizes, shared = _plan(shape, axis, radius)
        weights = device.constant(taps[middle - radius : middle + radius + 1])
        rest = [radius, None if axis_gain is None else device.constant(axis_gain)]
        if kernel != "smooth_columns":
            rest += (None, 0) if gain is None or axis < len(filters) else (gain, gain.size)
        target = device.empty(shape)
        device.launch(kernel, blocks, field, target, weights, *rest, *sizes, shared_bytes=shared)
        field = target
    return field
