"""Noise and texture that grow with a picture's brightness: their estimates, and their removal."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask, Take
from gpuscan.domains.lattice import Region, Tile
from gpuscan.models.estimates import NOISE_SAMPLE, median_spread, robust_sd

# Bins of brightness for the noise, and for the texture. A spread from 200 values is good to 8%.
_MOST_BINS, _BINS, _LEAST_PER_BIN = 16, 8, 200
# Below the darkest level measured, the variance may fall to this share of its value there.
_LEAST_SHARE = 0.25


class NoiseCurve(NamedTuple):
    """The variance of a voxel of brightness b is `variance` + `gain` × (b − `dark`)."""

    dark: float
    variance: float
    gain: float

    def scaled(self, values: Array) -> Floats:
        """Return brightness above `dark`, in standard deviations of the noise there."""
        return ((values - self.dark) / math.sqrt(self.variance)).astype(np.float32)

    @property
    def _growth(self) -> float:
        return self.gain / math.sqrt(self.variance)

    def relative_sd(self, scaled: Floats) -> Floats:
        return np.sqrt(np.maximum(1 + self._growth * scaled, _LEAST_SHARE))

    def stabilise(self, scaled: Floats) -> Floats:
        """Return ∫ db / sd(b), whose noise is 1 at every brightness (Anscombe 1948)."""
        if self._growth == 0:
            return scaled
        above = np.maximum(scaled, (_LEAST_SHARE - 1) / self._growth)
        return (scaled - above) / _LEAST_SHARE**0.5 + 2 * above / (1 + self.relative_sd(above))

    def unstabilise(self, stabilised: Floats) -> Floats:
        if self._growth == 0:
            return stabilised
        above = np.maximum(stabilised, 2 * (_LEAST_SHARE**0.5 - 1) / self._growth)
        return (stabilised - above) * _LEAST_SHARE**0.5 + above + self._growth * above**2 / 4


class Texture(NamedTuple):
    """A sample of small blocks: each one's mean, and a contrast that smooth structure misses."""

    means: Floats
    contrasts: Floats
    step: float
    """The least difference between two of the picture's values."""

    @classmethod
    def of(cls, take: Take, region: Region, lag: int = 1) -> "Texture":
        """A block's voxels are `lag` apart."""
        shape = np.array(region.shape)
        # Second differences along two axes are blind to slopes, to ridges and nearly to spots.
        axes = [axis for axis in np.argsort(-shape, kind="stable")[:2] if shape[axis] > 2 * lag]

        strides, centres = region.strides, region.sample(NOISE_SAMPLE)
        for axis in axes:
            position = centres // strides[axis] % shape[axis]
            centres = centres[(position >= lag) & (position < shape[axis] - lag)]
        steps = np.array(list(product((-1, 0, 1), repeat=len(axes))), int).reshape(
            3 ** len(axes), -1
        )
        blocks = centres + lag * (steps @ strides[axes])[:, None]
        if region.mask is not None:
            blocks = blocks[:, region.mask.reshape(-1)[blocks].all(axis=0)]
        sample = take(blocks).astype(np.float64)
        weights = np.prod(np.where(steps == 0, -2, 1), axis=1) / math.sqrt(6) ** len(axes)
        gaps = np.diff(np.unique(sample[0]))
        return cls(sample.mean(axis=0), weights @ sample, float(gaps.min()) if len(gaps) else 0.0)

    def noise_curve(self) -> NoiseCurve:
        """Fit the variance against the brightness, in bins of equal counts."""
        order = np.argsort(self.means)
        bins = np.array_split(order, np.clip(len(order) // _LEAST_PER_BIN, 1, _MOST_BINS))
        levels = np.array([self.means[rows].mean() for rows in bins])
        variances = np.array([robust_sd(self.contrasts[rows]) ** 2 for rows in bins])
        # Rounding alone leaves this much, even where it hides all other noise.
        variances = np.maximum(
            variances, max(self.step**2 / 12, 1e-12 * float(np.ptp(self.means)) ** 2)
        )
        rise, fitted, gain, least = levels - levels[0], variances, 0.0, float(variances.mean())
        for _ in range(4 if rise[-1] > 0 else 0):
            gain, least = np.polyfit(rise / rise[-1], variances, 1, w=1 / fitted) / [rise[-1], 1]
            if gain <= 0:
                gain, least = 0.0, float(variances.mean())
            least = max(least, _LEAST_SHARE * variances.min())
            fitted = least + gain * rise
        return NoiseCurve(float(levels[0]), float(least), float(gain))


class Backdrop:
    """The brightness behind the spots: medians of blocks, interpolated between their middles."""

    def __init__(self, values: Floats, mask: Mask | None, side_vox: Floats, tile: Tile) -> None:
        """`values` are those of `tile`; the blocks are laid out on the whole region."""
        self._shape = values.shape
        sides = np.clip(np.rint(side_vox).astype(int), 1, tile.whole_shape)
        starts = []
        for length, side, span in zip(tile.whole_shape, sides, tile.box, strict=True):
            first = np.rint(np.linspace(0, length - side, -(-length // side))).astype(int)
            starts.append(first[(first >= span.start) & (first + side <= span.stop)] - span.start)
        self._middles = [first + (side - 1) / 2 for first, side in zip(starts, sides, strict=True)]
        data = values if mask is None else np.where(mask, values, np.nan)
        blocks = np.lib.stride_tricks.sliding_window_view(data, sides)[np.ix_(*starts)]
        ordered = np.sort(blocks.reshape(*blocks.shape[: values.ndim], -1))
        middle = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True) // 2
        medians = np.take_along_axis(ordered, middle, -1)[..., 0]
        # A block with no data counts as the darkest level, which is 0 once stabilised.
        self._levels = np.nan_to_num(medians)

    def brightness(self, indices: Indices) -> Floats:
        return self._spread_out(self._levels).take(indices)

    def _spread_out(self, blocks: Floats) -> Floats:
        """Return one value for each block as an image on the region's box."""
        for middles, length in zip(self._middles, self._shape, strict=True):
            place = np.interp(np.arange(length), middles, np.arange(len(middles)))
            below = place.astype(int)
            part = (place - below).astype(np.float32)
            moved = np.moveaxis(blocks, 0, -1)
            blocks = moved[..., below] * (1 - part) + moved.take(below + 1, -1, mode="clip") * part
        return blocks

    def damping(self, brightness: Floats) -> Callable[[Floats, float], Floats]:
        """Return a function that evens out a layer's spread, given `brightness` at a sample.

        It takes the layer at that sample and the most that it may divide by, and returns an image
        of factors. An object that fills little of a bin of brightness does not count.
        """
        count = np.clip(len(brightness) // _LEAST_PER_BIN, 1, _BINS)
        bins = np.array_split(np.argsort(brightness, kind="stable"), count)
        levels = [np.median(brightness[rows]) for rows in bins]

        def factors(heights: Floats, most: float) -> Floats:
            spreads = np.array([median_spread(heights[rows]) for rows in bins])
            ratios = np.clip(spreads / (median_spread(heights) or np.inf), 1, most)
            return self._spread_out(1 / np.interp(self._levels, levels, ratios).astype(np.float32))

        return factors
