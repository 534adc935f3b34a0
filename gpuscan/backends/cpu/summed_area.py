"""The best box at each voxel, from summed-area tables.

The sums of each size are first screened at low precision, a cache-sized tile at a time. Only sizes
that could matter are then scored in float64, so the result is that of scoring every box.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask
from gpuscan.backends.box_search import BoxSearch, padded
from gpuscan.backends.cpu.threads import run_tasks, spans

# The difference of two such numbers still fits in 16 bits.
_LEVELS = 16_000
# Each of a box's two running sums is cut by less than one level.
_SLACK = 2
_TILE_VOXELS = 1 << 17


class _RoundedSums:
    """Safe bounds on boxes, from (items, channels, rows, ...) running sums rounded to 16 bits."""

    def __init__(self, running: Floats, sign: int) -> None:
        items, channels, rows = running.shape[:3]
        flat = running.reshape(items, channels, -1)
        top = np.maximum(flat.max(axis=(1, 2)), -flat.min(axis=(1, 2)))
        self._sign, self._width = sign, flat.shape[2] // rows
        self._step = np.maximum(top / _LEVELS, 1e-30)
        self._rough = np.empty(flat.shape, np.int16 if channels == 1 else np.float32)
        np.multiply(flat, 1 / self._step[:, None, None], out=self._rough, casting="unsafe")
        self._room = np.empty_like(self._rough)

    def _sums(self, start: int, stop: int, height: int) -> Array:
        """Return (items, boxes) rounded sums, or their lengths over several channels."""
        start, stop, lag = start * self._width, stop * self._width, height * self._width
        rough, sums = self._rough, self._room[..., : stop - start]
        np.subtract(rough[..., start + lag : stop + lag], rough[..., start:stop], out=sums)
        return sums[:, 0] if sums.shape[1] == 1 else np.sqrt(np.einsum("icn,icn->in", sums, sums))

    def extremes(self, spans: Indices, heights: range) -> Floats:
        """Return (2, heights, items): values above the greatest sum and below the least.

        `spans` holds each height's range of first rows. A side not searched is left near 0.
        """
        reach = np.zeros((2, len(heights), len(self._step)))
        for row, (start, stop) in enumerate(spans.tolist()):
            if stop > start:
                sums = self._sums(start, stop, heights[row])
                if self._sign >= 0:
                    reach[0, row] = np.maximum.reduce(sums, axis=1)
                if self._sign <= 0:
                    reach[1, row] = np.minimum.reduce(sums, axis=1)
        return np.stack([reach[0].clip(min=0) + _SLACK, reach[1].clip(max=0) - _SLACK]) * self._step

    def narrowed(self, starts: slice, height: int, least: float) -> slice:
        """Return the range of a lone item's first rows outside which no sum reaches `least`."""
        sums = self._sums(starts.start, starts.stop, height)[0]
        strength = sums * self._sign if self._sign else np.abs(sums)
        reaching = np.flatnonzero(strength >= int(min(least / self._step[0], 2 * _LEVELS)) - _SLACK)
        first, last = reaching[[0, -1]] // self._width if len(reaching) else (0, -1)
        return slice(starts.start + first, starts.start + last + 1)


def _summed_area(images: Floats | Mask, ndim: int) -> Floats:
    tables = padded(images, ndim)
    for axis in range(-ndim, 0):
        np.cumsum(tables, axis=axis, out=tables)
    return tables


def _tiles(items: int, shape: Sequence[int], tallest: int) -> list[tuple[slice, ...]]:
    steps = [min(shape[0], max(4 * tallest, 512 if len(shape) > 1 else _TILE_VOXELS))]
    for length in (*shape[:0:-1], items):
        steps.insert(1, max(1, min(length, _TILE_VOXELS // math.prod(steps))))
    steps[:2] = steps[1::-1]
    return list(itertools.product(*map(spans, (items, *shape), steps)))


def _corners(centres: slice, side: int, length: int) -> slice:
    """Return where the boxes start that have these centres and fit on the axis."""
    first = max(centres.start - (side - 1) // 2, 0)
    return slice(first, max(first, min(centres.stop - (side - 1) // 2, length - side + 1)))


def _moved(part: slice, step: int) -> slice:
    return slice(part.start + step, part.stop + step)


class _BestBoxes:
    def __init__(self, excess: Floats, search: BoxSearch, floor: float) -> None:
        self.search, self.floor, self.shape = search, floor, excess.shape[2:]
        ndim, mean = len(self.shape), np.asarray(search.mean)
        self.sums = _summed_area(excess, ndim)
        self.means = _summed_area(mean[None, None], ndim) if mean.ndim else None
        self.least_mean = float(mean.min())
        gaps = search.excluded
        self.gaps = None if gaps is None else _summed_area(gaps[None, None], ndim)
        self.scores = np.zeros((len(excess), *self.shape), np.float32)
        self.sizes = np.zeros(self.scores.shape, np.int32)

    def tile(self, tile: tuple[slice, ...]) -> None:
        ends = zip(self.search.low[1:], self.search.high[1:], strict=True)
        strongest = np.zeros(tile[0].stop - tile[0].start, np.float32)
        for number, sides in enumerate(itertools.product(*(range(a, b + 1) for a, b in ends))):
            strips = _Strips(self, tile, sides, number)
            if not strips.sums.size:
                continue
            bounds = strips.bounds()
            margins = (bounds - np.minimum(strongest, self.floor)).max(axis=1)
            for row in np.argsort(-margins, kind="stable")[: np.count_nonzero(margins >= 0)]:
                if (live := bounds[row] >= np.minimum(strongest, self.floor)).any():
                    strips.score(int(row), np.flatnonzero(live), strongest)


class _Strips:
    """One tile's tables, differenced for fixed sides along every axis but the first."""

    def __init__(
        self, scan: _BestBoxes, tile: tuple[slice, ...], sides: Sequence[int], number: int
    ) -> None:
        self._scan, self._items, self._sides, self._number = scan, tile[0], sides, number
        self._heights = range(scan.search.low[0], scan.search.high[0] + 1)
        tallest, centres = self._heights[-1], tile[1]
        self._top = max(centres.start - tallest, 0)
        self._rows = slice(self._top, centres.stop + tallest)
        self._across = list(map(_corners, tile[2:], sides, scan.shape[1:]))
        self.sums = self._differenced(scan.sums[tile[0]])
        heights, length = np.array(self._heights), scan.shape[0]
        ends = np.add.outer(-((heights - 1) // 2), [centres.start, centres.stop])
        self._spans = np.minimum(ends.clip(0), length + 1 - heights[:, None]) - self._top
        """For each height, the range of rows at which boxes start."""
        self._means = None if scan.means is None else self._differenced(scan.means)
        self._gaps: Floats | None = None
        self._screen: _RoundedSums | None = None

    def _differenced(self, tables: Floats) -> Floats:
        reached = [
            slice(a.start, a.stop + h) for a, h in zip(self._across, self._sides, strict=True)
        ]
        strips = tables[:, :, self._rows, *reached]
        for axis, side in enumerate(self._sides, 3):
            before = (slice(None),) * axis
            strips = strips[*before, side:] - strips[*before, :-side]
        return strips

    def bounds(self) -> Floats:
        """Return (heights, items): a strength that no box exceeds, or -1 if none fits."""
        search = self._scan.search
        fits = (self._spans[:, 1] > self._spans[:, 0])[:, None]
        if self._means is not None:
            return np.where(fits, np.full(len(self.sums), np.inf), -1)
        self._screen = _RoundedSums(self.sums, search.sign)
        reach = self._screen.extremes(self._spans, self._heights)
        expected = np.array(self._heights)[:, None] * math.prod(self._sides) * search.mean
        return np.where(fits, np.abs(search.score(reach, expected)).max(axis=0) * (1 + 1e-6), -1)

    def score(self, row: int, live: Indices, strongest: Floats) -> None:
        """Score one height for the `live` items, and keep boxes that beat their voxel's best."""
        scan, search, height = self._scan, self._scan.search, self._heights[row]
        starts = slice(*self._spans[row])
        chosen = slice(None) if len(live) == len(strongest) else live
        expected: Floats | float = height * math.prod(self._sides) * scan.least_mean
        floors = np.clip(strongest[live], 1e-30, max(min(scan.floor, 1e30), 1e-30))
        if self._screen is not None and len(strongest) == 1 and scan.floor > 0:
            starts = self._screen.narrowed(starts, height, floors[0] / search.steepness(expected))
        ends = _moved(starts, height)
        sums = self.sums[chosen, :, ends] - self.sums[chosen, :, starts]
        excess = sums[:, 0] if sums.shape[1] == 1 else np.sqrt((sums**2).sum(axis=1))
        if self._means is not None:
            expected = np.maximum(self._means[0, 0, ends] - self._means[0, 0, starts], expected)
        corners, sides = (_moved(starts, self._top), *self._across), (height, *self._sides)
        centres = (
            self._items,
            *(_moved(a, (h - 1) // 2) for a, h in zip(corners, sides, strict=True)),
        )
        scores, sizes = scan.scores[centres], scan.sizes[centres]

        bound = excess * (search.steepness(expected) * (1 + 1e-6) * (search.sign or 1))
        needed = floors.reshape(-1, *[1] * len(sides))
        if scan.floor <= 0:
            needed = np.maximum(np.abs(scores[chosen]), needed)
        hits = np.flatnonzero((bound if search.sign else np.abs(bound, out=bound)) >= needed)
        if not hits.size:
            return
        item, *place = np.unravel_index(hits, excess.shape)
        if self._means is not None:
            expected = np.asarray(expected)[*place]
        new = search.score(excess[item, *place], expected).astype(np.float32)
        at, size = (live[item], *place), row * math.prod(search.size_counts[1:]) + self._number
        gain = np.abs(new) - np.abs(scores[at])
        better = (gain > 0) | ((gain == 0) & (size < sizes[at]))
        if scan.gaps is not None:
            if self._gaps is None:
                self._gaps = self._differenced(scan.gaps)[0, 0]
            better &= self._gaps[ends][*place] == self._gaps[starts][*place]
        at = tuple(index[better] for index in at)
        scores[at], sizes[at] = new[better], size
        np.maximum.at(strongest, at[0], np.abs(new[better]))


def best_boxes(
    excess: Floats, search: BoxSearch, floor: float, threads: int
) -> tuple[Floats, Indices]:
    scan = _BestBoxes(excess, search, floor)
    run_tasks(scan.tile, _tiles(len(excess), scan.shape, search.high[0]), threads)
    return scan.scores, scan.sizes
