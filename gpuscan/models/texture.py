"""A layer's spread beyond that of white noise: correlated noise, and a specimen's texture."""

import math
from collections.abc import Callable

import numpy as np

from gpuscan.arrays import Floats, Indices, Mask
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.portable import local_maxima
from gpuscan.backends.protocol import Backend, Field, Floors
from gpuscan.domains.lattice import Region, Tile
from gpuscan.filters.scale_space import Layer, Scales
from gpuscan.models.uneven import EVEN, Blocks, LocalSds

# For each number of axes, a block's least side and the voxels taken along it: about 500 in all.
_BLOCKS, _MOST_BLOCKS = {1: (1024, 512), 2: (48, 22), 3: (20, 8)}, 128
# A block of fewer σ a side may be filled by one object, so it keeps the finer layers' share.
_LEAST_SIGMAS = 16
# The flattest third gives the spread to 3% in a small picture, and all the values to half of that.
# So the latter stands, unless it is three such errors higher.
_FLATTEST, _MARGIN = 1 / 3, 1.1
_LEAST_VALUES = 30
# A lower squared slope is that of padding, and not of noise.
_LEVEL = 1e-8
# The kernel reaches about 10σ to each side.
_FILLED_SIGMAS = 20


def blocks_of(shape: tuple[int, ...]) -> Blocks:
    side, looks = _BLOCKS[len(shape)]
    return Blocks.of(shape, (side,), _MOST_BLOCKS, looks)


def stencil(region: Region, at: Indices) -> Indices:
    """Return (1 + 2 axes, n): points, and their neighbours ahead and behind."""
    places = np.array(np.unravel_index(at, region.shape))
    steps = region.strides[:, None] * (
        (places > 0) & (places < np.subtract(region.shape, 1)[:, None])
    )
    return np.vstack([at, at + steps, at - steps])


def with_data(region: Region) -> Mask | None:
    """Mark the points of `blocks_of` whose whole stencil is in the region; None if all are."""
    if region.mask is None:
        return None
    return np.asarray(
        region.mask.take(stencil(region, blocks_of(region.shape).points.ravel())).all(0)
    )


class Texture:
    """Stationary noise is independent of its own slope, whereas objects and edges are steep nearly
    wherever they are high. So the flattest places of a layer show its noise alone.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        inside: Mask | None,
        scales: Scales,
        sign: int | None,
        frames: int,
    ) -> None:
        """`inside` comes from `with_data`.

        `sign` is that of the objects sought, 0 for both; or None if no search depends on it.
        """
        self._blocks = blocks = blocks_of(shape)
        inside = np.ones(blocks.points.size, bool) if inside is None else inside
        # What is left of a block that is mostly empty may be all objects.
        self._least = inside.reshape(len(blocks.points), -1).sum(axis=1) / 2
        self._shape, self._scales, self._sign = np.array(shape), scales, sign
        self._shares, self._has_shares = np.ones((frames, len(self._least))), np.zeros(frames, bool)
        self.layers: list[LocalSds] = []
        self.skews = np.zeros((frames, scales.count))

    def add(
        self,
        backend: Backend,
        probed: tuple[Field, Field] | None,
        deepest: Callable[[], Floats] | None = None,
    ) -> None:
        """Measure the next layer from `Backend.probe`; None says that the noise is white.

        `deepest` gives the prominence of each frame's deepest pit.
        """
        sds, number = np.ones(self._shares.shape), len(self.layers)
        sigma = self._scales.sigma_vox(number)
        # Whether one object may fill the layer.
        filled = np.prod(self._shape / sigma / _FILLED_SIGMAS) < 1
        if probed is not None:
            heights, slopes = (one.reshape(*sds.shape, -1) for one in probed)
            flat, sums = backend.keep_flattest(heights, slopes, self._least, _LEVEL, _FLATTEST)
            sums, middles = backend.fetch(
                sums, backend.quantiles(flat.reshape(len(sds), -1), [0.5])
            )
            flats, count, squares, cubes = sums.sum(axis=1).T
            if (known := flats >= _LEAST_VALUES).any():
                renew = ~self._has_shares | (
                    min(self._shape / self._blocks.counts / sigma) > _LEAST_SIGMAS
                )
                found = self._spreads(
                    backend, heights, flat, np.where(known, middles[:, 0], 0), known & renew
                )
                sds[known] = self._limited(found, deepest if filled else None)[known]
                if not filled:
                    self.skews[known, number] = (cubes * count**0.5)[known] / squares[known] ** 1.5
        greatest = sds.max(axis=1, keepdims=True)
        sds = np.where(greatest < sds.min(axis=1, keepdims=True) * math.exp(EVEN), greatest, sds)
        self.layers.append(LocalSds(self._blocks.middles, sds.reshape(-1, *self._blocks.counts)))

    def _spreads(
        self, backend: Backend, heights: Field, flat: Field, middles: Floats, renew: Mask
    ) -> Floats:
        frames, _, looks = heights.shape
        # Between crowded objects a layer is low, and that is no noise. On a smooth hill it is high.
        offsets = middles if self._sign is None else middles * (middles * self._sign < 0)
        if offsets.any():
            backend.adjust(flat, offsets, 1)
        if renew.any():
            (found,) = backend.fetch(backend.spreads(flat))
            shares, _ = self._blocks.local_sds(found[renew], looks, seams=False)
            shares = shares.reshape(len(shares), -1)
            self._shares[renew] = shares / shares.max(axis=1, keepdims=True)
            self._has_shares |= renew
        for one in (heights, flat) if self._shares.min() < 1 else ():
            backend.rescale(one.reshape(-1, one.shape[2]), 1 / self._shares.ravel())
        each = (backend.spreads(one.reshape(frames, -1), True) for one in (heights, flat))
        whole, flattest = (found[:, :1] for found in backend.fetch(*each))
        return np.maximum(self._shares * np.minimum(whole, _MARGIN * flattest), 1)

    def _limited(self, sds: Floats, deepest: Callable[[], Floats] | None) -> Floats:
        if not self.layers:
            return sds
        # The smoothest noise grows as σ², while white noise falls. More is an edge coming in reach.
        before, now = np.median([self.layers[-1].sds.reshape(sds.shape), sds], axis=2)
        most = before * math.exp((2 / len(self._shape) + 1 / 2) * self._scales.log_steps.sum())
        if deepest is not None and np.any(now > before):
            # Texture would have pits too, mostly of 1 to 2 sd.
            most = np.minimum(most, np.maximum(before, 2 * deepest()))
        return sds * np.minimum(most / now, 1)[:, None]


def deepest_pits(backend: Backend, layer: Layer, signs: tuple[int, ...]) -> Floats:
    """Return the prominence of each frame's deepest pit; for both signs, the lesser."""
    assert layer.ceiling is not None
    depths = np.zeros((len(signs), layer.values.shape[0]))
    for own, sign in zip(depths, signs, strict=True):
        if len(at := local_maxima(backend, [layer.values], 0, Floors(-sign, 1))):
            np.maximum.at(own, at // math.prod(layer.values.shape[1:]), layer.ceiling(at, -sign))
    return depths.min(axis=0)


def divided(
    backend: Backend, layer: Layer, divisors: LocalSds, tile: Tile, allowance: float
) -> Layer:
    """Divide a layer by its texture, in place, and bring its unit and its ceiling into line.

    The square of the ceiling is raised by `allowance`.
    """
    (values, unit), prominence = layer[:2], layer.ceiling
    lattice, size = divisors.on(tile), math.prod(values.shape[1:])
    if np.any((levels := lattice.levels()) != 1):
        backend.apply_lattice("divide", lattice, values)

    def divisor(at: Indices) -> Floats:
        found = levels[at // size]
        if (own := np.isnan(found)).any():
            found[own] = CpuBackend(1).lattice_at(lattice, at[own])
        return found

    def ceiling(at: Indices, sign: int) -> Floats:
        assert prominence is not None
        z = prominence(at, sign) / divisor(at)
        return np.where(z > 0, np.sqrt(z**2 + allowance), 0)

    return Layer(values, lambda at: unit(at) * divisor(at), ceiling=ceiling)
