"""Noise whose size varies from place to place, measured in blocks."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.protocol import Field, Lattice
from gpuscan.domains.lattice import Region, Tile
from gpuscan.models.frames import Frames

# Noise that varies by a smaller share from place to place is taken as even.
EVEN = 0.02
# Along the longest axis first. Each holds 256 details, whose spread is good to 8%.
_SIDES = {1: (258,), 2: (18, 18), 3: (10, 10, 4)}
_LEAST_DETAILS = 16
# A block departs from its surroundings only by what exceeds so many standard errors.
_ERRORS = 3.0
# Beyond so many blocks, a voxel's weights are below a millionth.
_BLOCKS_TAKEN = 6


class LocalSds(NamedTuple):
    """The noise's standard deviation at the middles of blocks."""

    middles: list[Floats]
    """Along each axis."""
    sds: Floats
    """(frames, *blocks)."""

    def of(self, rows: slice) -> "LocalSds":
        return LocalSds(self.middles, self.sds[rows])

    def on(self, tile: Tile) -> Lattice:
        """Interpolate it to images on the tile's box."""
        axes = zip(self.middles, tile.box, strict=True)
        return Lattice(
            self.sds, *zip(*(_weights((*m,), s.start, s.stop) for m, s in axes), strict=True)
        )

    def nearest(self, frames: Indices | int, places: tuple[Floats | Indices, ...]) -> Floats:
        axes = zip(self.middles, places, strict=True)
        return self.sds[frames, *(np.searchsorted((m[1:] + m[:-1]) / 2, at) for m, at in axes)]


@functools.lru_cache(16)
def _weights(middles: tuple[float, ...], start: int, stop: int) -> tuple[Indices, Floats]:
    place, taken = (
        np.interp(np.arange(start, stop), middles, range(len(middles))),
        min(_BLOCKS_TAKEN, len(middles)),
    )
    first = (place.astype(int) + 1 - _BLOCKS_TAKEN // 2).clip(0, len(middles) - taken)
    # A kink would make maxima of its own on a wide object.
    weights = np.exp(-2 * ((place - first)[:, None] - np.arange(taken)) ** 2)
    return first, np.where(weights > 1e-6, weights, 0) / weights.sum(axis=1, keepdims=True)


class Blocks(NamedTuple):
    """A lattice of blocks over a region's box."""

    middles: list[Floats]
    points: Indices
    """(blocks, *block): the voxels that are looked at."""

    @classmethod
    @functools.lru_cache(4)
    def of(
        cls, shape: tuple[int, ...], side: tuple[int, ...], most: int, looks: int | None = None
    ) -> "Blocks":
        """A large box has gaps between its blocks; or with `looks`, larger blocks, of which so many
        voxels are taken along each axis.
        """
        ndim, counts = len(shape), np.ceil(np.divide(shape, side))
        while counts.prod() > most:
            counts = np.ceil(counts * 0.9 - 0.5)
        sides = np.minimum(side if looks is None else shape // counts, shape).astype(int)
        points: Indices = np.zeros([1] * 2 * ndim, np.int64)
        middles = []
        for axis, length in enumerate(sides):
            first = np.rint(np.linspace(0, shape[axis] - length, int(counts[axis])))
            middles.append(first + (length - 1) / 2)
            within = np.rint(np.linspace(0, length - 1, min(looks or length, length)))
            others = [other for other in range(2 * ndim) if other % ndim != axis]
            places = np.expand_dims(first[:, None] + within, others).astype(int)
            points = points + math.prod(shape[axis + 1 :]) * places
        return cls(middles, points.reshape(-1, *points.shape[ndim:]))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(map(len, self.middles))

    def local_sds(
        self, spreads: Floats, full: Floats | int, least: Floats | float = 0, seams: bool = True
    ) -> tuple[Floats, Floats]:
        """Return the standard deviation about each block, and each frame's geometric mean.

        `spreads` are `Backend.spreads` of (frames, blocks, ...) samples, of which a block can have
        `full`. Ever smaller neighbourhoods correct the mean, as far as they are known to differ.
        With `seams` each takes the greatest around it, so a seam has its noisier side's noise.
        """
        frames, shape = len(spreads), (len(spreads), *self.counts)
        sds, counts = (
            np.maximum(spreads[..., 0], np.reshape(least, (-1, 1)), dtype=float),
            spreads[..., 1],
        )
        weights = np.where(
            (counts >= _LEAST_DETAILS) & (sds > 0), counts / np.reshape(full, (-1, 1)), 0
        )
        weights[np.count_nonzero(weights, axis=1) < 4] = 0
        logs = np.log(np.where(weights > 0, sds, 1))
        usual = np.sum(weights * logs, axis=1) / np.maximum(weights.sum(axis=1), 1e-9)
        logs, weights, each = (
            logs.reshape(shape),
            weights.reshape(shape),
            (-1, *[1] * len(self.counts)),
        )
        # Neighbours show how well a block is measured, however the noise is correlated.
        known, variances = np.where(weights > 0, logs, np.nan), 1 / np.maximum(weights, 1e-9)
        errors = np.full(frames, np.nan)
        for axis in (axis for axis in range(1, len(shape)) if shape[axis] > 1):
            (a, b), (c, d) = (
                (one[:, :-1], one[:, 1:])
                for one in (known.swapaxes(1, axis), variances.swapaxes(1, axis))
            )
            steps = np.array((b - a) / np.sqrt(c + d), np.float32, order="C").reshape(frames, -1)
            error, count = CpuBackend(1).spreads(steps).T
            errors = np.fmin(errors, np.where(count >= 8, error, np.nan))
        limit = _ERRORS * np.fmax(errors, np.power(full, -0.5)).reshape(each)
        result, both = (
            np.broadcast_to(usual.reshape(each), shape),
            np.array([weights, weights * logs]),
        )
        for reach in [*(2 ** np.arange(int(math.log2(max(self.counts))))[::-1]), 0]:
            total, sums = _window_sums(both, reach)
            mean, doubt = sums / (total := np.maximum(total, 1e-9)), limit / np.sqrt(total)
            result = np.minimum(np.maximum(result, mean - doubt), mean + doubt)
            result = _greatest_around(result) if seams else result
        return np.exp(result), np.exp(usual)


class Details(NamedTuple):
    """Second differences along two axes at once: blind to slopes and ridges, nearly to spots.

    The fields are (frames, blocks, n), with NaN where data are missing.
    """

    blocks: Blocks
    values: Field
    means: Field
    details: Field
    """NaN too where data are all alike, as in padding and saturation."""
    full: int
    """The most details that a block can have."""

    @classmethod
    def of(cls, frames: Frames, region: Region, most: int) -> "Details":
        order = np.argsort(np.negative(region.shape), kind="stable")
        blocks = Blocks.of(region.shape, (*np.array(_SIDES[len(order)])[np.argsort(order)],), most)
        points, sides = blocks.points.reshape(len(blocks.points), -1), blocks.points.shape[1:]
        if region.mask is not None:
            points = np.where(region.mask.take(points), points, -1)
        usable, steps = np.zeros(sides), [0, 0]
        for number, axis in enumerate(axis for axis in order[:2] if region.shape[axis] > 2):
            usable.swapaxes(0, axis)[-2:], steps[number] = np.nan, math.prod(sides[axis + 1 :])
        values, starts = frames.take(points), usable.ravel()[: usable.size - 2 * sum(steps)]
        found = frames.backend.second_differences(values, (steps[0], steps[1]), starts)
        return cls(blocks, values, *found, int(np.sum(usable == 0)))


@functools.lru_cache(32)
def _band(length: int, reach: int) -> Floats:
    return (np.abs(np.arange(length)[:, None] - np.arange(length)) <= reach).astype(float)


def _window_sums(values: Floats, reach: int) -> Floats:
    """Sum along every axis but the first two."""
    for axis in range(2, values.ndim if reach else 0):
        values = (values.swapaxes(axis, -1) @ _band(values.shape[axis], reach)).swapaxes(axis, -1)
    return values


def _greatest_around(values: Floats) -> Floats:
    for axis in range(1, values.ndim):
        before, values = values.swapaxes(0, axis), values.copy()
        after = values.swapaxes(0, axis)
        np.maximum(after[1:], before[:-1], out=after[1:])
        np.maximum(after[:-1], before[1:], out=after[:-1])
    return values
