"""Branch and bound over cells of window positions, each with the points that it leaves open.

Positions are whole numbers held in float64, and arrays of them are (axes, n). An *item* adds its
weight to the windows whose positions lie within its reach: a disc on the first `round_axes` axes,
and an interval on each other one.
"""

from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask

# A disc keeps a point on its rim despite the rounding of coordinates.
_RIM = 1 + 5e-9


def classify(
    low: Floats, high: Floats, reach: Floats | float, round_axes: int
) -> tuple[Mask, Mask]:
    """Return whether an item at the origin reaches part of a cell, and (axes, n) all of it."""
    nearest, farthest = np.maximum(np.maximum(low, -high), 0), np.maximum(-low, high)
    if round_axes:
        for gaps in (nearest, farthest):
            gaps[:2] = np.sqrt(gaps[0] ** 2 + gaps[1] ** 2) / _RIM
    return np.logical_and.reduce(nearest <= reach), farthest <= reach


class Pairs(NamedTuple):
    """Items that may matter to cells, grouped by cell and then by site."""

    cell: Indices
    centre: Floats
    reach: Floats
    weight: Floats
    site: Indices
    """Items of one site have the same disc."""

    def take(self, chosen: Indices) -> "Pairs":
        return Pairs._make(part.take(chosen, axis=-1) for part in self)

    def joined(self, other: "Pairs") -> "Pairs":
        return Pairs._make(np.concatenate(both, axis=-1) for both in zip(self, other, strict=True))


class BestSum(NamedTuple):
    total: float
    position: Floats | None
    """None if no window beats the sum that was asked for."""
    bounds: Floats
    """No window in each of the given cells has a greater sum."""


def search_cells(
    low: Floats,
    high: Floats,
    settled: Floats,
    pairs: Pairs,
    round_axes: int,
    to_beat: float,
    tolerance: float,
) -> BestSum:
    """Return the greatest sum above `to_beat` at any position in the cells from `low` to `high`.

    `settled` is each cell's sum over the items that are not among the `pairs`.
    """
    count, position = low.shape[1], None
    bounds, roots = np.full(count, -np.inf), np.arange(count)
    while count := len(roots):
        near, far = (end.take(pairs.cell, axis=1) - pairs.centre for end in (low, high))
        touched, whole = classify(near, far, pairs.reach, round_axes)
        covered = whole.all(axis=0)
        settled = settled + np.bincount(pairs.cell[covered], pairs.weight[covered], count)
        undecided = np.flatnonzero(touched & ~covered)
        pairs, whole = pairs.take(undecided), whole.take(undecided, axis=1)

        upper = settled + _possible_gain(pairs, whole, round_axes, count)
        if upper.max() > to_beat + tolerance:
            middle = np.floor((low + high) / 2)
            hopeful = pairs.take(np.flatnonzero(upper[pairs.cell] > to_beat))
            gap = middle.take(hopeful.cell, axis=1) - hopeful.centre
            inside = classify(gap, gap, hopeful.reach, round_axes)[0]
            sums = settled + np.bincount(hopeful.cell[inside], hopeful.weight[inside], count)
            if sums.max() > to_beat + tolerance:
                to_beat, position = float(sums.max()), middle[:, sums.argmax()]
        live = upper > to_beat + tolerance
        np.maximum.at(bounds, roots[~live], upper[~live])

        kept = np.flatnonzero(live[pairs.cell])
        pairs = pairs.take(kept)._replace(cell=(np.cumsum(live) - 1)[pairs.cell[kept]])
        low, high = _halves(low[:, live], high[:, live], pairs, whole[:, kept], round_axes)
        pairs = pairs.joined(pairs._replace(cell=pairs.cell + np.count_nonzero(live)))
        roots, settled = np.tile(roots[live], 2), np.tile(settled[live], 2)
    return BestSum(to_beat, position, bounds)


def _possible_gain(pairs: Pairs, whole: Mask, round_axes: int, count: int) -> Array:
    gains = np.maximum(pairs.weight, 0)
    if not (round_axes and len(gains)):
        return np.bincount(pairs.cell, gains, count)
    # Marks of both signs at one site share a rim, and no cell on it would ever be ruled out.
    firsts = np.flatnonzero(np.diff(pairs.cell, prepend=-1) | np.diff(pairs.site, prepend=-1))
    together = np.add.reduceat(np.where(whole[2:].all(axis=0), pairs.weight, gains), firsts)
    return np.bincount(pairs.cell[firsts], np.maximum(together, 0), count)


def _halves(
    low: Floats, high: Floats, pairs: Pairs, whole: Mask, round_axes: int
) -> tuple[Floats, Floats]:
    """Cut each cell on its widest axis that items cross; a flat one where they do, on average."""
    count, cells = low.shape[1], np.arange(low.shape[1])
    crossings = np.array([np.bincount(pairs.cell[~row], minlength=count) for row in whole])
    axis = np.where(crossings > 0, high - low, -1).argmax(axis=0)
    start, width = low[axis, cells], (high - low)[axis, cells]
    own = (axis[pairs.cell], np.arange(len(pairs.cell)))
    centre, crosses = pairs.centre[own] - start[pairs.cell], ~whole[own]
    edge = np.where(centre > pairs.reach, centre - pairs.reach, centre + pairs.reach + 1)
    mean_edge = np.bincount(pairs.cell[crosses], edge[crosses], count) / crossings[axis, cells]
    cut = start + np.clip(np.rint(np.where(axis < round_axes, width / 2, mean_edge)), 1, width)
    low, high = np.tile(low, 2), np.tile(high, 2)
    high[axis, cells], low[axis, cells + count] = cut - 1, cut
    return low, high
