"""Samples of a field, and their robust statistics: the twins of kernels/samples.cu."""

import math
from collections.abc import Sequence

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.protocol import CUT, MAD_PER_SD

_WITHIN_CUT = math.erf(CUT / math.sqrt(2))
# The variance of a standard normal variable, given that it lies within ±CUT.
_CUT_VARIANCE = 1 - CUT * math.sqrt(2 / math.pi) * math.exp(-(CUT**2) / 2) / _WITHIN_CUT


def take(field: Floats, points: Indices, others: Indices | None = None) -> Floats:
    rows = field.reshape(len(field), -1)
    values = np.where(points < 0, np.float32(np.nan), rows.take(points, axis=1))
    return values if others is None else values - take(field, others)


def probe(field: Floats, stencil: Indices) -> tuple[Floats, Floats]:
    found = take(field, stencil)
    ahead, behind = np.split(found[:, 1:], 2, axis=1)
    with np.errstate(over="ignore"):
        return found[:, 0].copy(), np.sum((ahead - behind) ** 2, axis=1)


def _sorted(rows: Floats) -> tuple[Floats, Indices]:
    """Return them with NaN last, of which there is one at least; and (..., 1) counts."""
    ordered = np.sort(np.append(rows, np.full((*rows.shape[:-1], 1), np.nan, rows.dtype), -1))
    return ordered, np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)


def quantiles(rows: Floats, shares: Sequence[float], magnitudes: bool = False) -> Floats:
    ordered, counts = _sorted(np.abs(rows) if magnitudes else rows)
    places = np.multiply(shares, np.maximum(counts - 1, 0))
    low, high = (
        np.take_along_axis(ordered, end(places).astype(int), -1) for end in (np.floor, np.ceil)
    )
    return low + (places % 1).astype(rows.dtype) * (high - low)


def spreads(rows: Floats, thorough: bool = False) -> Floats:
    ordered, counts = _sorted(np.abs(rows))
    squares = np.square(ordered, dtype=np.float64)
    running = np.cumsum(squares, axis=-1)
    variance = np.take_along_axis(squares, counts // 2, -1) / MAD_PER_SD**2
    if thorough:
        mean = np.take_along_axis(running, counts - 1, -1) / np.maximum(counts, 1)
        variance = np.where(variance > 0, variance, mean)
    for _ in range(8 if thorough else 2):
        kept = np.maximum(np.count_nonzero(squares <= CUT**2 * variance, -1, keepdims=True), 1)
        variance = np.take_along_axis(running, kept - 1, -1) / kept / _CUT_VARIANCE
    return np.append(np.sqrt(np.where(counts > 0, variance, 0)), counts, -1).astype(rows.dtype)


def keep_flattest(
    heights: Floats, slopes: Floats, least: Floats, level: float, share: float
) -> tuple[Floats, Floats]:
    slopes[~(slopes > np.float32(level)) | np.isnan(heights)] = np.nan
    ordered, counts = _sorted(slopes)
    heights[np.isnan(slopes) | (counts < least.reshape(-1, 1))] = np.nan
    steepest = np.take_along_axis(ordered, (share * counts).astype(int), -1)
    flat = np.where(slopes < steepest, heights, np.nan)
    order = np.argsort(np.isnan(flat), kind="stable")[..., : int(share * flat.shape[-1]) + 1]
    known = np.nan_to_num(heights.astype(np.float64))
    powers = [flat == flat, heights == heights, known**2, known**2 * known]
    sums = np.stack([one.sum(axis=-1, dtype=np.float64) for one in powers], axis=-1)
    return np.take_along_axis(flat, order, -1), sums


def second_differences(
    rows: Floats, steps: tuple[int, int], usable: Floats
) -> tuple[Floats, Floats]:
    sums, details, least, most = [rows] * 4
    for step in steps:
        cuts = [np.s_[..., k * step : (k - 2) * step or None] for k in range(3)]
        sums, (a, b, c) = np.add.reduce([sums[cut] for cut in cuts]), (details[cut] for cut in cuts)
        least, most = (
            np.min([least[cut] for cut in cuts], 0),
            np.max([most[cut] for cut in cuts], 0),
        )
        details = (a + c - 2 * b) / math.sqrt(6) if step else details
    gaps = usable.astype(np.float32)
    return sums / 9 + gaps, np.where(least < most, details + gaps, np.float32(np.nan))
