"""Values around chosen points of a window: local maxima and finite differences."""

import functools
from collections.abc import Callable, Sequence
from itertools import combinations, product

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.protocol import Derivatives

# Above this many points it pays to thin them by their nearest neighbours first.
_FEW_POINTS = 128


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


def maxima_finder(
    window: Sequence[Floats], centre: int, sign: int, floors: Floats
) -> Callable[[slice], Indices]:
    """Return a function that lists the maxima in a span of flat indices."""
    flat, size = window[centre].reshape(-1), window[centre][0].size
    reaches = np.greater_equal if sign > 0 else np.less_equal

    def find(part: slice) -> Indices:
        own = floors[part.start // size : (part.stop - 1) // size + 1]
        high = reaches(flat[part].reshape(len(own), -1), sign * own[:, None])
        return _unbeaten(window, centre, sign, np.flatnonzero(high) + part.start)

    return find


def _unbeaten(window: Sequence[Floats], centre: int, sign: int, indices: Indices) -> Indices:
    """Keep those of `indices` that no neighbour beats; see `Backend.local_maxima`."""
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
