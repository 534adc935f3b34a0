"""From a maximum on the grid to the maximum between voxels and scales.

The p-value formula is for the continuous maximum, which the grid underestimates. Between three
points an axis, the field is taken as its conditional mean given them, rescaled to unit variance,
and Newton's method climbs that from its first and second derivatives. Unlike the top of a fitted
parabola, which overshoots for narrow kernels, the result is again a standard normal field.

A t field has peaks too sharp to interpolate, so its Gaussian components are interpolated instead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats, Indices, Mask
from gpuscan.backends.cpu import compiled

# Newton's method stops at a step, in voxels, that changes a height by parts in a million.
_MOST_PASSES, _CLOSE_ENOUGH = 12, 2e-3
# The step of the finite differences: small beside a voxel, and large beside rounding.
_PROBE = 1e-2
_PROBES = np.array([-_PROBE, 0, _PROBE])
_DIFFERENCES = np.array([[0, -0.5, 1], [1, 0, -2], [0, 0.5, 1]]) / _PROBE ** np.arange(3)
# At the region's edge, the nearest voxel must remain the one that is known to be inside.
_EDGE_REACH = 0.499
# A smoother field is interpolated as if this rough: no different, and better conditioned.
_LEAST_ROUGHNESS = 1e-3
# Where the field is flat or convex, it is climbed as if it had this share of a peak's curvature.
_LEAST_BEND = 0.02


class Patches(NamedTuple):
    """The field around n points, along D axes of which scale is the first."""

    values: Floats
    """(n, components, 3, ..., 3), NaN outside the region."""
    nodes: Indices
    """(n, D, 3): each axis's offsets. They are -1, 0, 1, shifted inwards at an edge."""

    def lines(self) -> Floats:
        """Return (n, components, D, 3): the values along each axis through the central point."""
        count, axes, _ = self.nodes.shape
        strides = 3 ** np.arange(axes)[::-1]
        middle = -self.nodes[..., 0] @ strides
        flat = (middle[:, None, None] + self.nodes * strides[:, None]).reshape(count, 1, -1)
        values = self.values.reshape(count, -1, 3**axes)
        return np.take_along_axis(values, flat, axis=2).reshape(count, -1, axes, 3)

    def filled(self, lines: Floats, centre: Floats, roughness: Floats) -> Floats:
        """Replace missing corners by what the lines through the centre predict for them."""
        axes = roughness.shape[1]
        values = self.values.astype(np.float64)
        rows = np.flatnonzero(np.isnan(values[:, 0]).reshape(len(values), -1).any(axis=1))
        if len(rows):
            decay = np.exp(-roughness[rows, :, None] * self.nodes[rows] ** 2 / 2)[:, None]
            surprise = np.nan_to_num(lines[rows] / decay - centre[rows, :, None, None])
            level = centre[rows].reshape(len(rows), -1, *[1] * axes)
            level = level + sum(_along(a, axes, surprise[:, :, a]) for a in range(axes))
            predicted = level * math.prod(_along(a, axes, decay[:, :, a]) for a in range(axes))
            values[rows] = np.where(np.isnan(values[rows]), predicted, values[rows])
        return values


def _along(axis: int, axes: int, array: Floats) -> Floats:
    """View (n, components, 3) so that it broadcasts along one axis of the patches."""
    return array.reshape(*array.shape[:2], *[3 if other == axis else 1 for other in range(axes)])


def _interpolant(
    patches: Patches, values: Floats, known: Mask, roughness: Floats
) -> Callable[[Indices, Floats], tuple[Floats, Floats, Floats]]:
    """Return a function from rows and steps to the components and their first two derivatives."""
    nodes, axes = patches.nodes[..., None], roughness.shape[1]
    rate = roughness[..., None, None] / 2
    among = np.exp(-rate * (nodes - nodes.swapaxes(2, 3)) ** 2)
    both = known[..., None] & known[..., None, :]
    inverse = np.linalg.inv(np.where(both, among, np.eye(3))) * both
    first = 3 ** np.arange(axes)[::-1]

    def at(rows: Indices, step: Floats) -> tuple[Floats, Floats, Floats]:
        towards = np.exp(-rate[rows] * (nodes[rows] - step[..., None, None] - _PROBES) ** 2)
        raw = inverse[rows] @ towards
        weights = raw / np.sqrt((raw * towards).sum(axis=2, keepdims=True)) @ _DIFFERENCES
        table = values[rows]
        size = table.shape[:2]
        for axis in range(axes):
            table = table.reshape(*size, 3, -1).swapaxes(2, 3) @ weights[:, axis, None]
        table = table.reshape(*size, -1)
        return table[..., 0], table[..., first], table[..., first + first[:, None]]

    return at


def _height(
    value: Floats, slope: Floats, bend: Floats, effects: int
) -> tuple[Floats, Floats, Floats]:
    """The one component; or of several, the cosine that t increases with, which peaks smoothly.

    For an F field, `effects` is not 0, and the cosine is to the space of so many components.
    """
    if value.shape[1] == 1:
        return value[:, 0], slope[:, 0], bend[:, 0]
    length = np.linalg.norm(value, axis=1, keepdims=True)
    value, slope, bend = value / length, slope / length[..., None], bend / length[..., None, None]
    growth = np.einsum("nc,nca->na", value, slope)[:, None]
    turn = np.einsum("nca,ncb->nab", slope, slope) + np.einsum("nc,ncab->nab", value, bend)
    turn = turn[:, None] - 3 * growth[..., None] * growth[:, :, None]
    value, slope, bend = (part[:, : effects or 1] for part in (value, slope, bend))
    cross = slope[..., None] * growth[:, :, None]
    bend = bend - cross - cross.swapaxes(2, 3) - value[..., None, None] * turn
    slope = slope - value[..., None] * growth
    if not effects:
        return value[:, 0], slope[:, 0], bend[:, 0]
    size = np.linalg.norm(value, axis=1, keepdims=True)
    rise = np.einsum("nc,nca->na", value / size, slope)
    bend = np.einsum("nca,ncb->nab", slope, slope) + np.einsum("nc,ncab->nab", value, bend)
    return size[:, 0], rise, (bend - rise[..., None] * rise[:, None]) / size[..., None]


def _newton(height: Floats, slope: Floats, bend: Floats, free: Floats, roughness: Floats) -> Floats:
    """Return a move along the `free` axes of at most half a step, and uphill."""
    scale = free / np.sqrt(roughness)
    values, vectors = np.linalg.eigh(-bend * scale[..., None] * scale[:, None])
    values = np.maximum(values, _LEAST_BEND * np.abs(height)[:, None] + 1e-30)
    move = (
        scale * (vectors @ (((slope * scale)[:, None] @ vectors)[:, 0] / values)[..., None])[..., 0]
    )
    return move / np.maximum(2 * np.abs(move).max(axis=1, keepdims=True), 1)


class Ascent(NamedTuple):
    step: Floats
    """(n, D) from the maximum on the grid."""
    top: Floats
    """(n, components) there."""
    start: Floats
    """The same on the grid."""
    bend: Floats
    """(n, D, D): minus the Hessian over the height, per step²."""


def climb(patches: Patches, roughness: Floats, sign: Indices, effects: int = 0) -> Ascent:
    """Return the top of ``sign * field``.

    `roughness` (n, D) is the variance of the field's derivative along each axis, per step.
    Steps stay inside the region and the range of scales, and within one grid cell.
    """
    nodes, count = patches.nodes, len(roughness)
    roughness = np.maximum(roughness, _LEAST_ROUGHNESS)
    lines = patches.lines().astype(np.float64)
    start = lines[np.arange(count), :, 0, -nodes[:, 0, 0]]
    known = ~np.isnan(lines[:, 0])
    room = np.stack([(known & (nodes == side)).any(axis=2) for side in (-1, 1)]).astype(float)
    room[:, ~room[:, :, 1:].all(axis=(0, 2)), 1:] *= _EDGE_REACH
    values, found = (
        patches.filled(lines, start, roughness),
        (np.zeros(roughness.shape), start.copy()),
    )
    bends = np.zeros((*roughness.shape, roughness.shape[1]))
    if start.shape[1] == 1 and compiled.library() is not None:
        limits, settings = (
            np.stack([roughness, *room], axis=1),
            np.array([_PROBE, _CLOSE_ENOUGH, _LEAST_BEND]),
        )
        given = (values, roughness.shape[1], nodes, known, limits, sign, _MOST_PASSES, settings)
        arrays = (
            np.ascontiguousarray(one) if isinstance(one, np.ndarray) else one for one in given
        )
        compiled.HostDevice(1).launch("ascend", count, *arrays, *found, bends)
    else:
        _ascend(
            _interpolant(patches, values, known, roughness),
            roughness,
            room,
            sign,
            effects,
            (*found, bends),
        )
    return Ascent(*found, start, bends)


def _ascend(
    interpolate: Callable[[Indices, Floats], tuple[Floats, Floats, Floats]],
    roughness: Floats,
    room: Floats,
    sign: Indices,
    effects: int,
    outputs: tuple[Floats, Floats, Floats],
) -> None:
    """Take Newton's steps from the grid's maximum, and halve any that went downhill."""
    (step, top, bends), count = outputs, len(sign)
    rows, trial, best = np.arange(count), step.copy(), np.full(count, -np.inf)
    for _ in range(_MOST_PASSES):
        found = interpolate(rows, trial)
        height, slope, bend = ((part.T * sign[rows]).T for part in _height(*found, effects))
        better = height >= best[rows]
        risen = rows[better]
        step[risen], top[risen], best[risen] = trial[better], found[0][better], height[better]
        bends[risen] = -bend[better] / np.maximum(height[better], 1e-30)[:, None, None]
        low, high, here = -room[0, rows], room[1, rows], step[rows]
        free = np.where(slope > 0, trial < high, trial > low)
        onward = np.clip(trial + _newton(height, slope, bend, free, roughness[rows]), low, high)
        trial = np.where(better[:, None], onward, (here + trial) / 2)
        moving = np.abs(trial - here).max(axis=1) > _CLOSE_ENOUGH
        if not moving.any():
            break
        rows, trial = rows[moving], trial[moving]
