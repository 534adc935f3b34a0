"""Poisson counts and Bernoulli trials: score fields, mapped to standard normal ones."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.protocol import AxisFilter, Backend, Factor, Field, Remapping
from gpuscan.layer import Layer
from gpuscan.models.taps import filtered, kernel_power
from gpuscan.region import Region
from gpuscan.scales import Scales
from gpuscan.theory.rabinowitz_siegmund import NormalScores, normal_scores

# Estimating the rate takes a share of a kernel's variance; less than this is not worth a map.
_NEGLIGIBLE_SHARE = 0.005


@dataclass(frozen=True, eq=False)
class Expectation:
    """The counts' mean under the null, on the region's box: `level` × `lines` × `image`."""

    level: float
    lines: Sequence[Floats]
    """One factor for each position along each axis, at most 1."""
    image: Array | None = None
    """Of order 1, and 0 where there are no data."""
    p: float | None = None
    """The probability of a Bernoulli trial; None for Poisson counts."""
    estimated: bool = False
    """Whether `level` comes from the total count."""
    blur: float = 0.0
    """The variance, in voxels², that binning has added to the position of each count."""
    whole_total: float | None = None
    """For a tile: `relative_total` of the whole region."""

    @property
    def sd(self) -> float:
        """Of a voxel whose other factors are 1."""
        return math.sqrt(self.level * (1 - (self.p or 0)))

    @functools.cached_property
    def relative_total(self) -> float:
        if self.whole_total is not None:
            return self.whole_total
        if self.image is None:
            return math.prod(float(line.sum()) for line in self.lines)
        return float(self.relative().sum(dtype=np.float64))

    def relative(self) -> Floats:
        """Return `lines` × `image`."""
        product = _outer([line.astype(np.float32) for line in self.lines])
        return product if self.image is None else product * self.image

    def standardised(self, counts: Array) -> Floats:
        """Return counts on the box less their mean, over `sd`."""
        mean = self.relative() * (np.float32 if self.level < 100 else np.float64)(self.level)
        np.subtract(counts, mean, out=mean)
        return np.divide(mean, self.sd, out=mean).astype(np.float32, copy=False)


def least_useful_sigma(
    level: float, p: float | None, region: Region, signs: tuple[int, ...]
) -> float:
    """Return the σ, in voxels, below which even the most extreme counts are not significant.

    That is where a ball of radius 2σ, empty or full, has a chance of 5% to be anywhere.
    """
    if p is None:
        surprise = math.inf if 1 in signs else level
    else:
        surprise = -math.log(min(p if sign > 0 else 1 - p for sign in signs))
    ndim = len(region.shape)
    unit_ball = math.pi ** (ndim / 2) / math.gamma(ndim / 2 + 1)
    return (math.log(region.voxels / 0.05) / surprise / unit_ball) ** (1 / ndim) / 2


def _outer(lines: Sequence[Floats]) -> Floats:
    return functools.reduce(np.multiply.outer, lines)


class _Step(NamedTuple):
    filters: list[AxisFilter]
    gain: Field | None
    skew: Factor
    cap: Field | None
    table: Remapping


def _remapping(scores: NormalScores) -> Remapping:
    places, slope, shift, _ = scores
    columns = [part for f in (slope, shift) for part in (f, np.diff(f, append=f[-1]))]
    return Remapping(places[0], places[1] - places[0], np.column_stack(columns).astype(np.float32))


class CountSmoother:
    """The filters and moment maps for one expectation and set of scales.

    `least_weight` leaves out the places where Σk² × the relative expectation is below it.
    """

    def __init__(
        self,
        backend: Backend,
        region: Region,
        scales: Scales,
        expectation: Expectation,
        deficits: bool,
        keep_bytes: int,
        least_weight: float = 0.0,
    ) -> None:
        self.backend, self.region, self.scales = backend, region, scales
        self.expectation, self._deficits, self._least_weight = expectation, deficits, least_weight
        self._most_kept = keep_bytes // (12 * math.prod(region.shape))
        self._kept: dict[int, _Step] = {}

    def step(self, layer: int) -> _Step:
        step = self._kept.get(layer) or self._plan(self.scales.sigma_vox(layer))
        if layer < self._most_kept:
            self._kept[layer] = step
        return step

    def _plan(self, sigma_vox: Floats) -> _Step:
        expectation = self.expectation
        scores = normal_scores(sigma_vox, expectation.p)
        taps = [[kernel_power(s, n, expectation.blur) for s in sigma_vox] for n in (1, 2, 3)]
        share = math.prod(a.sum() ** 2 / b.sum() for a, b in zip(taps[0], taps[1], strict=True))
        plain = expectation.image is None and self.region.mask is None
        if not plain or (
            expectation.estimated and share > _NEGLIGIBLE_SHARE * expectation.relative_total
        ):
            return self._plan_maps(taps, scores)
        second, third = (list(map(filtered, expectation.lines, taps[n])) for n in (1, 2))
        filters = [AxisFilter(k, m**-0.5) for k, m in zip(taps[0], second, strict=True)]
        *leading, last = (m3 / m2**1.5 for m2, m3 in zip(second, third, strict=True))
        rows = _outer([np.ones(1), *leading]).ravel()
        return _Step(filters, None, Factor(rows, last / expectation.sd), None, _remapping(scores))

    @functools.cached_property
    def _maps(self) -> tuple[Field, Field]:
        """The relative expectation; and 1 in the region with NaN elsewhere."""
        backend, expectation, mask = self.backend, self.expectation, self.region.mask
        searched = backend.upload(
            (np.ones(self.region.shape, bool) if mask is None else mask)[None]
        )
        if expectation.image is mask:
            weights = backend.smooth(
                searched, [AxisFilter(np.ones(1), g) for g in expectation.lines]
            )
        else:
            weights = backend.upload(expectation.relative()[None])
        return weights, backend.combine("over_root", searched, searched)

    def _plan_maps(self, taps: list[list[Floats]], scores: NormalScores) -> _Step:
        backend, expectation, (weights, inside) = self.backend, self.expectation, self._maps
        multiply, subtract, over_root = (
            functools.partial(backend.combine, name)
            for name in ("multiply", "subtract", "over_root")
        )

        def times(field: Field, factor: float) -> Field:
            return backend.item_sum(field, np.array([factor]))

        first, second, third = ([AxisFilter(line) for line in lines] for lines in taps)
        variance = backend.smooth(weights, second)
        if self._least_weight:
            surplus = subtract(variance, times(inside, self._least_weight))
            inside = over_root(over_root(surplus, surplus), surplus)
        gain = over_root(inside, variance)
        skew = backend.smooth(weights, third, multiply(multiply(gain, gain), gain))
        cap = None
        if self._deficits or expectation.estimated:
            # The depth of the statistic where there are no counts at all, over `sd`.
            depth = backend.smooth(weights, first, gain)
            square = multiply(depth, depth)
            if self._deficits:
                # This g puts that depth at the end of the table, whatever the background's shape.
                cap = over_root(times(inside, scores.moment_ratio / expectation.sd), square)
            if expectation.estimated:
                left = subtract(inside, times(square, 1 / expectation.relative_total))
                gain = over_root(gain, left)
        *leading, length = self.region.shape
        constant = Factor(np.ones(math.prod(leading)), np.full(length, 1 / expectation.sd), skew)
        return _Step(first, gain, constant, cap, _remapping(scores))

    def scores(self, source: Field) -> Iterator[tuple[Field, _Step]]:
        """Yield each scale's unit-variance score field, before it is mapped."""
        for layer in range(self.scales.count):
            step = self.step(layer)
            yield self.backend.smooth(source, step.filters, step.gain), step

    def layers(self, standardised: Sequence[Floats], least: float = -math.inf) -> Iterator[Layer]:
        """Yield the layers of some images. Scores below `least` are left unmapped."""
        stacked = standardised[0][None] if len(standardised) == 1 else np.stack(standardised)
        for values, step in self.scores(self.backend.upload(stacked)):
            self.backend.remap(values, step.skew, step.cap, step.table, least)
            yield Layer(values, lambda at: np.ones(len(at)))
