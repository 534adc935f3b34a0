"""Values around chosen points of a window: maxima, their patches and rings, and differences."""

import functools
from collections.abc import Sequence
from itertools import combinations, product

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.protocol import (
    NEGATIVE_BIT,
    SHOULDER_BIT,
    TAG_BIT,
    Derivatives,
    Floors,
    MaximaList,
    Ring,
)

# Above this many points it pays to thin them by their nearest neighbours first.
_FEW_POINTS = 128
_POINTS_AT_ONCE = 1 << 19


def _around(window: Sequence[Floats], centre: int, indices: Indices, offsets: Indices) -> Floats:
    """Return (offsets, points) values, NaN beyond the window; an offset's scale step is first."""
    shape = window[0].shape[1:]
    moved = np.tile(indices, (len(offsets), 1))
    inside = np.ones(moved.shape, bool)
    stride = 1
    for axis in reversed(range(len(shape))):
        steps = offsets[:, axis + 1, None]
        if steps.any():
            position = indices // stride % shape[axis]
            inside &= (position >= -steps) & (position < shape[axis] - steps)
            moved += steps * stride
        stride *= shape[axis]
    values = np.full(moved.shape, np.nan, np.float32)
    for layer, field in enumerate(window):
        rows = offsets[:, 0] == layer - centre
        values[rows] = field.reshape(-1).take(moved[rows], mode="clip")
    values[~inside] = np.nan
    return values


@functools.cache
def _neighbour_offsets(axes: int) -> Indices:
    """Every non-zero offset of at most one step an axis, nearest first, the last axis leading."""
    offsets = [offset for offset in product((-1, 0, 1), repeat=axes) if any(offset)]
    return np.array(sorted(offsets, key=lambda o: (np.abs(o).sum(), np.abs(o).tolist())))


def raise_best(best: Floats | None, field: Floats, sign: int, enough: float) -> Floats:
    best = np.full(len(field), np.nan, np.float32) if best is None else best
    for side in [] if np.all(best >= enough) else [sign] if sign else [1, -1]:
        reduce = np.fmax.reduce if side > 0 else np.fmin.reduce
        best = np.fmax(best, side * reduce(field.reshape(len(field), -1), axis=1))
    return best


def maxima_list(room: int, width: int) -> MaximaList:
    rows = np.empty((room, width), np.float32)
    return MaximaList(np.zeros(1, np.uint64), np.empty(room, np.int64), rows)


def add_maxima(
    found: MaximaList, tag: int, window: Sequence[Floats], centre: int, floors: Floors
) -> None:
    field, floor = window[centre], np.float32(floors.height)
    floor = floor if floors.best is None else np.fmin(floor, floors.best[:, None])
    floor = np.minimum(floor, np.float32(floors.share) * floor)
    for sign in [floors.sign] if floors.sign else [1, -1]:
        reaches = np.greater_equal if sign > 0 else np.less_equal
        high = np.flatnonzero(reaches(field.reshape(len(field), -1), sign * floor))
        parts = np.array_split(high, len(high) // _POINTS_AT_ONCE + 1)
        at = np.concatenate([_unbeaten([field], 0, sign, part) for part in parts])
        shoulder = ~np.isin(at, _unbeaten(window, centre, sign, at))
        keys = (
            at
            + (shoulder << np.int64(SHOULDER_BIT))
            + ((sign < 0) << NEGATIVE_BIT)
            + (tag << TAG_BIT)
        )
        keys = keys[~shoulder | (sign * field.take(at) >= np.float32(floors.shoulders))]
        room = found.keys[int(found.total[0]) :][: len(keys)]
        room[:] = keys[: len(room)]
        found.total[0] += len(keys)


def add_patches(
    found: MaximaList,
    tag: int,
    window: Sequence[Floats],
    inside: Floats | None,
    column: int,
    components: int | None,
) -> None:
    rows = np.flatnonzero(found.keys[: int(found.total[0])] >> TAG_BIT == tag)
    shape, count = window[0].shape[1:], len(rows)
    item, voxel = np.divmod(found.keys[rows] % (1 << SHOULDER_BIT), window[0][0].size)
    flat = item[:, None] + np.arange(components) if components else 0 * item[:, None]
    within, steps = np.ones((count, 1), bool), np.eye(1 + len(shape), dtype=np.int64)[1:]
    region = [np.ones((1, *shape), np.float32) if inside is None else inside]
    moves = np.subtract(*(_around(region, 0, voxel, k * steps) > 0 for k in (1, -1)), dtype=int)
    for axis, (length, middle) in enumerate(
        zip(shape, np.unravel_index(voxel, shape) + moves, strict=True)
    ):
        line = (middle[:, None] + np.arange(-1, 2)).reshape(count, 1, *[1] * axis, 3)
        flat = flat[..., None] * length + line.clip(0, length - 1)
        within = within[..., None] & (line >= 0) & (line < length)
    values = np.full((*flat.shape[:2], 3, *flat.shape[2:]), np.nan, np.float32)
    for place, field in enumerate(window):
        values[:, :, place] = np.where(within, field.take(flat), np.nan)
    width = (components or 1) * 3 ** (1 + len(shape))
    found.rows[rows, :3] = np.pad(moves.T, [(0, 0), (3 - len(shape), 0)])
    found.rows[rows, column : column + width] = values.reshape(count, width)


def prominence(field: Floats, indices: Indices, sign: int, ring: Ring) -> Floats:
    """An edge, a corner, a ridge or a slope is as high in some direction as it is at the centre."""
    if (parts := 4 * len(ring.offsets) * len(indices) // _POINTS_AT_ONCE + 1) > 1:
        each = np.array_split(indices, parts)
        return np.concatenate([prominence(field, part, sign, ring) for part in each])
    offsets = np.pad(np.kron([[1], [-1], [2], [-2]], ring.offsets), [(0, 0), (1, 0)])
    falls = sign * (field.take(indices) - _around([field], 0, indices, offsets))
    near, opposite, far, far_opposite = falls.reshape(4, len(ring.offsets), -1)

    # A spot may stand on a slope, as far as the picture goes on sloping on both sides of the ring.
    # This is the slope limiter of van Leer (1977).
    slopes = np.array([(near - opposite) / 2, 2 * (far - near), 2 * (opposite - far_opposite)])
    shared = np.nan_to_num(slopes.min(axis=0).clip(0) + slopes.max(axis=0).clip(None, 0))
    # Where the region ends, one side must do: both as it is, and continued to the centre.
    alone, outward = np.isnan(slopes[0]), np.fmax(far - near, far_opposite - opposite)
    second = np.where(alone, np.fmin(near, opposite), (near + opposite) / 2)
    lesser = second - np.where(alone, np.fmax(outward, 0), np.abs(slopes[0] - shared))

    least, outer = np.fmin.reduce(lesser), np.vstack([far, far_opposite])
    usual, further = (np.nansum(f, 0) / np.isfinite(f).sum(0).clip(1) for f in (second, outer))
    # A long object is level along its length, but unlike a ridge it ends.
    ends = (least >= -ring.most_rise * usual) & (
        np.fmin.reduce(outer) > ring.least_far_fall * further
    )
    is_spot = ((least >= ring.least_fall * usual) | ends) & (further < ring.most_further * usual)
    z = np.fmin.reduce(second / np.where(alone, ring.sds[:, 1:], ring.sds[:, :1]))
    return np.where(is_spot, z, 0).astype(np.float32)


def _unbeaten(window: Sequence[Floats], centre: int, sign: int, indices: Indices) -> Indices:
    """Keep those of `indices` that no neighbour beats; see `Backend.add_maxima`."""
    axes = window[0].ndim
    offsets = _neighbour_offsets(axes)
    earlier = (offsets @ 3 ** np.arange(axes)[::-1] < 0)[:, None]
    done = 0
    while len(indices) and done < len(offsets):
        batch = slice(done, done + 2 if len(indices) > _FEW_POINTS else len(offsets))
        if done >= 2 * axes:
            batch = slice(done, done + max(2, (1 << 20) // len(indices)))
        value = sign * window[centre].reshape(-1)[indices]
        others = sign * _around(window, centre, indices, offsets[batch])
        beaten = (others > value) | ((others == value) & earlier[batch])
        indices = indices[~beaten.any(axis=0)]
        done = batch.stop
    return indices


@functools.cache
def _difference_offsets(axes: int) -> Indices:
    """Steps of -2, -1, 1, 2 along each axis, then the four diagonals of each pair of axes."""
    unit = np.eye(axes, dtype=np.int64)
    along = [step * unit[axis] for axis in range(axes) for step in (-2, -1, 1, 2)]
    across = [
        a * unit[first] + b * unit[second]
        for first, second in combinations(range(axes), 2)
        for a, b in product((-1, 1), repeat=2)
    ]
    return np.array(along + across)


def _first_known(*choices: Floats) -> Floats:
    return functools.reduce(lambda best, other: np.where(np.isnan(best), other, best), choices)


def derivatives(window: Sequence[Floats], centre: int, indices: Indices) -> Derivatives:
    """See `Backend.derivatives`."""
    axes, count = window[0].ndim, len(indices)
    value = window[centre].reshape(-1)[indices]
    around = _around(window, centre, indices, _difference_offsets(axes))
    rise = around - value
    along = rise[: 4 * axes].reshape(axes, 4, count)
    down2, down, up, up2 = along.swapaxes(0, 1)
    gradient = _first_known(
        (up - down) / 2, 2 * up - up2 / 2, down2 / 2 - 2 * down, up, -down, np.zeros_like(up)
    )
    hessian = np.zeros((count, axes, axes), np.float32)
    diagonal = np.arange(axes)
    hessian[:, diagonal, diagonal] = _first_known(up + down, up2 - 2 * up, down2 - 2 * down).T

    first, second = np.triu_indices(axes, 1)
    corners = rise[4 * axes :].reshape(len(first), 2, 2, count)
    twist = corners - along[first, 1:3, None] - along[second, None, 1:3]
    twist *= np.array([[1, -1], [-1, 1]], np.float32)[:, :, None]
    known = ~np.isnan(twist)
    mixed = np.where(known, twist, 0).sum(axis=(1, 2)) / np.maximum(known.sum(axis=(1, 2)), 1)
    hessian[:, first, second] = hessian[:, second, first] = mixed.T
    return Derivatives(value, gradient.T, hessian)
