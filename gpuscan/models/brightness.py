"""Noise that grows with a picture's brightness, and its estimate."""

import math
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.cpu import CpuBackend
from gpuscan.models.estimates import NOISE_SAMPLE

# A spread from 200 values is good to 8%.
_MOST_BINS, _LEAST_PER_BIN = 16, 200
# Fewer details do not show what the noise is.
_LEAST_DETAILS = 30
# Within its noise of black, a picture holds sparse specks, which no transform makes Gaussian. The
# variance is then taken as at least this share of that in the bright parts.
_SPARSE = 0.01


class NoiseCurve(NamedTuple):
    """The variance of a voxel of brightness b is `variance` + `gain` × (b − `dark`)."""

    dark: float
    variance: float
    gain: float
    least: float = 0.0
    """The least that the variance may be anywhere."""
    empty: float = -math.inf
    """The brightness below which the picture holds only sparse specks."""

    @classmethod
    def fit(cls, values: Floats, means: Floats, details: Floats) -> "NoiseCurve | None":
        """Fit the variance of one frame's `Details` against their means, in bins of equal counts.

        Return None if they are too few, or all at one level.
        """
        known = np.flatnonzero(details == details)
        known = known[:: len(known) // NOISE_SAMPLE + 1]
        if len(known) < _LEAST_DETAILS:
            return None
        order = _ascending(means.take(known), known)
        means, count = means.take(order), min(max(len(known) // _LEAST_PER_BIN, 1), _MOST_BINS)
        if means[0] == means[-1] and not np.ptp(means):
            return None
        size, longer = divmod(len(order), count)
        starts = size * np.arange(count + 1) + np.minimum(np.arange(count + 1), longer)
        levels = np.add.reduceat(means, starts[:-1], dtype=float) / np.diff(starts)
        # The shorter bins end with a missing value.
        binned = np.insert(details.take(order), starts[longer + 1 :], np.nan).reshape(count, -1)
        variances = CpuBackend(1).spreads(binned, True)[:, 0].astype(float) ** 2
        # Rounding alone leaves this much, even where it hides all other noise.
        steps = np.diff(values := np.sort(values, axis=None))
        step = float(steps[steps > 0].min())
        floor, empty = max(step**2 / 12, 1e-12 * float(means[-1] - means[0]) ** 2), -math.inf
        if (levels[0] - values[0]) ** 2 < max(variances[0], _SPARSE**2 * variances.max()):
            floor = max(floor, _SPARSE * variances.max())
            empty = levels[variances < floor].max(initial=empty)
        least, gain = _line(levels - levels[0], np.maximum(variances, floor))
        return cls(float(levels[0]), least, gain, floor, empty)

    def in_units(self, origin: float, unit: float) -> "NoiseCurve":
        """Return it for the values ``origin + unit * b``."""
        dark, variance, gain, least, empty = self
        return NoiseCurve(
            origin + unit * dark,
            unit * unit * variance,
            unit * gain,
            unit * unit * least,
            origin + unit * empty,
        )

    @property
    def growth(self) -> float:
        """`gain` for a brightness above `dark`, in standard deviations of the noise there."""
        return self.gain / math.sqrt(self.variance)


def _ascending(values: Floats, indices: Array) -> Array:
    """Order `indices` by their float32 values. One sort of both beats a stable argsort."""
    bits = values.view(np.int32)
    keys = (bits ^ (bits >> 31 & 0x7FFFFFFF)).astype(np.int64) << 32 | indices
    return np.sort(keys) & 0xFFFFFFFF


def _line(rises: Floats, variances: Floats) -> tuple[float, float]:
    """Return the intercept and slope that fit best, in shares of the fitted variances."""
    fitted, gain, least = variances, 0.0, float(variances.mean())
    for _ in range(4 if rises[-1] > 0 else 0):
        weights = fitted**-2.0
        weights /= weights.sum()
        offsets = rises - (middle := weights @ rises)
        gain = float((weights * offsets) @ variances / (weights @ offsets**2))
        least = float(weights @ variances - gain * middle)
        if gain <= 0:
            gain, least = 0.0, float(variances.mean())
        # Bright spots leak into their bins, and must not tilt the line below all the others.
        least = max(least, float(variances.min()))
        fitted = least + gain * rises
    return least, gain
