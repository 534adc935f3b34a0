"""A picture's overall slope and curvature, which a zero-sum kernel would still see at its edges.

A curved surface is used only where it is plainly the background. Fitted to a large bright object,
it would ripple through the dark parts and make peaks there.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
from numpy.polynomial.legendre import legvander

from gpuscan.arrays import Array, Floats, Take
from gpuscan.domains.lattice import Region, Tile
from gpuscan.models.brightness import NoiseCurve
from gpuscan.models.estimates import median_spread

# Some hundreds of blocks, whose medians are each good to a sixth of the noise.
_BLOCKS_PER_AXIS = {1: 64, 2: 16, 3: 8}
_VOXELS_PER_BLOCK = 64
# Uneven lighting is even about a centre, so the degree rises in twos.
_DEGREES = (2, 4, 6)
# With fewer, a surface could bend to fit the objects.
_BLOCKS_PER_TERM = 5
# A surface fits if it leaves at most twice the blocks' noise, or this share of what a plane leaves.
_SHARE_LEFT = 0.03
# A block that the mask leaves less of has too noisy a median.
_LEAST_SHARE = 0.25
# Tukey's constant for 95% efficiency in Gaussian noise.
_BIWEIGHT_SDS = 4.685


class _Blocks:
    """A lattice of blocks, each sampled at a few voxels."""

    def __init__(self, take: Take, region: Region, curve: NoiseCurve) -> None:
        self._curve = curve
        self._shape, ndim = region.shape, len(region.shape)
        self._lines: list[Array] = []
        side = round(_VOXELS_PER_BLOCK ** (1 / ndim))
        for length in region.shape:
            count = min(_BLOCKS_PER_AXIS[ndim], max(length // 4, 1))
            width = length // count
            within = np.unique(np.rint(np.linspace(0, width - 1, min(side, width))))
            starts = np.rint(np.linspace(0, length - width, count))
            self._lines.append((starts[:, None] + within).astype(int))
        chosen = np.ix_(*(line.ravel() for line in self._lines))
        self._sample = curve.stabilise(
            curve.scaled(take(np.ravel_multi_index(chosen, region.shape)))
        )
        if region.mask is not None:
            self._sample[~region.mask[chosen]] = np.nan
        self.noise = math.sqrt(math.pi / 2 / math.prod(line.shape[1] for line in self._lines))
        """Of a block's median, in a picture of unit noise."""

    def bases(self, degree: int) -> list[Floats]:
        """Return the polynomials at the blocks' middles."""
        pairs = zip(self._lines, self._shape, strict=True)
        return [_basis(line.mean(axis=1), length, degree) for line, length in pairs]

    def left_by(self, coefficients: Floats) -> Floats:
        """Return each block's median less the surface, in noise sd; NaN where data are missing.

        A block that the mask cuts counts once a surface has taken the slope out of it.
        """
        ndim, pairs = len(self._shape), zip(self._lines, self._shape, strict=True)
        bases = [_basis(line.ravel(), length, len(coefficients) - 1) for line, length in pairs]
        left = self._sample - self._curve.stabilise(_evaluate(coefficients, bases))
        left = left.reshape([n for line in self._lines for n in line.shape])
        left = np.moveaxis(left, range(0, 2 * ndim, 2), range(ndim))
        ordered = np.sort(left.reshape(*left.shape[:ndim], -1))
        count = np.count_nonzero(~np.isnan(ordered), axis=-1, keepdims=True)
        middle = (np.take_along_axis(ordered, (count - k) // 2, -1)[..., 0] for k in (0, 1))
        enough = count[..., 0] >= ordered.shape[-1] * (_LEAST_SHARE if coefficients.size > 1 else 1)
        return np.where(enough, sum(middle) / 2, np.nan)


def _basis(positions: Array, length: int, degree: int) -> Floats:
    return legvander(2 * positions / (length - 1) - 1, degree)


def _evaluate(coefficients: Floats, bases: Sequence[Floats]) -> Floats:
    for basis in bases:
        coefficients = np.tensordot(coefficients, basis.astype(coefficients.dtype), (0, 1))
    return coefficients


def _plane(medians: Floats, bases: Sequence[Floats]) -> Floats:
    """Take each slope as the median of those between neighbouring blocks."""
    coefficients = np.zeros([2] * medians.ndim)
    for axis, basis in enumerate(bases):
        slopes = np.diff(np.moveaxis(medians, axis, -1)) / np.diff(basis[:, 1])
        if np.isfinite(slopes).any():
            coefficients[tuple(np.eye(medians.ndim, dtype=int)[axis])] = np.nanmedian(slopes)
    coefficients.flat[0] = np.nanmedian(medians - _evaluate(coefficients, bases))
    return coefficients


def _surface(
    medians: Floats, sds: Floats, bases: Sequence[Floats], degree: int, noise: float
) -> Floats | None:
    """Fit a polynomial with Tukey's biweight; None if the blocks are too few for it."""
    known = np.nonzero(np.isfinite(medians))
    ranges = (range(min(degree + 1, max(len(basis) - 1, 1))) for basis in bases)
    powers = np.array([term for term in product(*ranges) if sum(term) <= degree])
    if len(known[0]) < _BLOCKS_PER_TERM * len(powers):
        return None
    design = math.prod(b[at][:, k] for b, at, k in zip(bases, known, powers.T, strict=True))
    design = design / sds[known][:, None]
    target, weights = medians[known] / sds[known], np.ones(len(known[0]))
    for _ in range(6):
        weighted = np.transpose(design) * weights
        fitted = np.linalg.solve(weighted @ design + 1e-9 * np.eye(len(powers)), weighted @ target)
        left = target - design @ fitted
        reach = _BIWEIGHT_SDS * max(float(median_spread(left)), noise)
        weights = np.maximum(1 - (left / reach) ** 2, 0) ** 2
    coefficients = np.zeros([degree + 1] * medians.ndim)
    coefficients[tuple(powers.T)] = fitted
    return coefficients


def fit_trend(take: Take, region: Region, curve: NoiseCurve) -> Floats | None:
    """Return Legendre coefficients in `NoiseCurve.scaled` units, or None if no block is whole."""
    blocks = _Blocks(take, region, curve)
    medians = curve.unstabilise(blocks.left_by(np.zeros([1] * len(region.shape))))
    if np.isnan(medians).all():
        return None
    best = _plane(medians, blocks.bases(1))
    left = blocks.left_by(latest := best)
    least = float(median_spread(left[np.isfinite(left)]))
    allowed = max(2 * blocks.noise, _SHARE_LEFT * least)
    for degree in _DEGREES:
        if least < 1.1 * blocks.noise:
            break
        # Medians taken about the last surface are not blurred by the slope within a block.
        fitted = _evaluate(latest, blocks.bases(len(latest) - 1))
        medians = curve.unstabilise(left + curve.stabilise(fitted))
        curved = _surface(
            medians, curve.relative_sd(medians), blocks.bases(degree), degree, blocks.noise
        )
        if curved is None:
            break
        left = blocks.left_by(latest := curved)
        if (spread := float(median_spread(left[np.isfinite(left)]))) < min(allowed, 0.9 * least):
            best, least = curved, spread
    return best


def trend_on(coefficients: Floats, tile: Tile) -> Floats:
    degree, pairs = len(coefficients) - 1, zip(tile.whole_shape, tile.box, strict=True)
    bases = [_basis(np.arange(length)[span], length, degree) for length, span in pairs]
    return _evaluate(coefficients.astype(np.float32), bases)
