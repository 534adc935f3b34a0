"""Choose the kernel and the tile for each pass of a separable filter."""

import math
from collections.abc import Sequence

from gpuscan.backends.cuda.device import SHARED_BYTES, THREADS, Device, DeviceArray, ceil_div
from gpuscan.backends.protocol import AxisFilter

# As in kernels/smooth.cu.
_OUTPUTS = 7
_WIDE, _NARROW = 32, 8

_SHARED_FLOATS = SHARED_BYTES // 4


def _round_up(count: int, size: int) -> int:
    return ceil_div(count, size) * size


def _column_tile(length: int, n_taps: int) -> tuple[int, int]:
    """Return the columns in a tile and the outputs in each, 0 if there is no room for any."""
    whole = _round_up(length, _OUTPUTS)
    for columns in (_WIDE, _NARROW):
        room = max(0, (_SHARED_FLOATS - n_taps) // columns - n_taps) // _OUTPUTS * _OUTPUTS
        # As many outputs as taps keep traffic to 1.5 times the least. Rounding keeps threads busy.
        height = min(_round_up(n_taps, THREADS // columns * _OUTPUTS), room, whole)
        if height >= min(n_taps, whole):
            break
    return columns, height


def _row_tile(length: int, n_taps: int) -> tuple[int, int]:
    """Return the rows in a tile, 0 if not even one fits, and the outputs in each."""
    most = THREADS * _OUTPUTS
    width = _round_up(ceil_div(length, ceil_div(length, most)), _OUTPUTS)
    room = max(0, (_SHARED_FLOATS - n_taps) // (width + n_taps))
    return min(most // width if width >= length else 1, room), width


def _filter_axis(
    device: Device,
    source: DeviceArray,
    axis: int,
    axis_filter: AxisFilter,
    gain_map: DeviceArray | None,
) -> DeviceArray:
    length = source.shape[axis]
    outer, inner = math.prod(source.shape[:axis]), math.prod(source.shape[axis + 1 :])
    taps, gain = axis_filter
    if gain is not None and len(gain) != length:
        raise ValueError(f"An axis of {length} voxels was given {len(gain)} gains.")
    # Taps further out than the axis is long only ever meet zeros.
    middle = len(taps) // 2
    radius = min(middle, length - 1)
    n_taps = _round_up(2 * radius + 1, _OUTPUTS)

    target = device.empty(source.shape)
    weights = device.constant(taps[middle - radius : middle + radius + 1])
    common = (source, target, weights, radius, None if gain is None else device.constant(gain))
    mapped = (*common, gain_map, 0 if gain_map is None else gain_map.size)
    last = axis == source.ndim - 1
    rows, width = _row_tile(length, n_taps)
    columns, height = _column_tile(length, n_taps)
    if last and rows:
        blocks = ceil_div(outer, rows) * ceil_div(length, width)
        shared = 4 * (n_taps + rows * (width + n_taps))
        device.launch(
            "smooth_rows", blocks, *mapped, outer, length, rows, width, shared_bytes=shared
        )
    elif not last and height:
        blocks = ceil_div(outer * inner, columns) * ceil_div(length, height)
        shared = 4 * (n_taps + columns * (height + n_taps))
        sizes = (outer, length, inner, columns, height)
        device.launch("smooth_columns", blocks, *common, *sizes, shared_bytes=shared)
    else:
        blocks = ceil_div(source.size, THREADS)
        device.launch("smooth_untiled", blocks, *mapped, source.size, length, inner)
    return target


def smooth(
    device: Device, source: DeviceArray, filters: Sequence[AxisFilter], gain: DeviceArray | None
) -> DeviceArray:
    """See `Backend.smooth`. Each pass returns its input to CuPy's pool, for the next to reuse."""
    field = source
    for axis, axis_filter in zip(range(1, source.ndim), filters, strict=True):
        field = _filter_axis(
            device, field, axis, axis_filter, gain if axis == len(filters) else None
        )
    return field
