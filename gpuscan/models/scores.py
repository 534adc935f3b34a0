"""Score fields of Poisson counts and Bernoulli trials, mapped to standard normal ones."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.protocol import AxisFilter, Factor, Field, Remapping
from gpuscan.domains.lattice import Region, outer
from gpuscan.filters.gaussian import GaussianFilter, filtered, kernel_power
from gpuscan.filters.scale_space import Layer, Unit
from gpuscan.theory.rabinowitz_siegmund import NormalScores, normal_scores

# Estimating the rate takes a share of a kernel's variance; less than this is not worth a map.
_NEGLIGIBLE_SHARE = 0.005


# Mapping lowers a high Poisson score, so one below this cannot matter to a threshold above 4.
_LEAST_MAPPED = 2.0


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
        product = outer([line.astype(np.float32) for line in self.lines])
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


class ScoreFilter(GaussianFilter):
    """The Gaussian kernel, standardised by the moments of counts with a given expectation.

    `least_weight` leaves out the places where Σk² × the relative expectation is below it.
    """

    def __init__(
        self, *common: Any, expectation: Expectation, deficits: bool, least_weight: float
    ) -> None:
        super().__init__(*common)
        self.expectation, self._deficits, self._least_weight = expectation, deficits, least_weight

    def _maps_per_layer(self) -> int:
        return 3

    def _plan(self, layer: int) -> Any:
        expectation, sigma_vox = self.expectation, self.scales.sigma_vox(layer)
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
        rows = outer([np.ones(1), *leading]).ravel()
        return _Step(filters, None, Factor(rows, last / expectation.sd), None, _remapping(scores))

    @functools.cached_property
    def _weights(self) -> Field:
        """The relative expectation."""
        if self.expectation.image is not self.region.mask:
            return self.backend.upload(self.expectation.relative()[None])
        gains = [AxisFilter(np.ones(1), line) for line in self.expectation.lines]
        return self.backend.smooth(self.coverage, gains)

    def _plan_maps(self, taps: list[list[Floats]], scores: NormalScores) -> _Step:
        backend, expectation = self.backend, self.expectation
        weights, inside = self._weights, self.inside
        multiply, subtract, over_root = self._operations()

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

    def scores(self, source: Field, layer: int) -> Field:
        """Return a scale's unit-variance score field, before it is mapped."""
        step = self.step(layer)
        return self.backend.smooth(source, step.filters, step.gain)

    def apply(self, source: Field, layer: int, least: float = -math.inf) -> Layer:
        """Scores below `least` are left unmapped."""
        step = self.step(layer)
        values = self.backend.smooth(source, step.filters, step.gain)
        self.backend.remap(values, step.skew, step.cap, step.table, least)
        return Layer(values, Unit(lambda at: np.ones(len(at))))

    def layers(self, source: Field, peaks_only: bool = False) -> Iterator[Layer]:
        least = _LEAST_MAPPED if peaks_only else -math.inf
        source = self.backend.for_smoothing(source)
        return (self.apply(source, layer, least) for layer in range(self.scales.count))

    def has_shortcut(self, threshold: float) -> bool:
        return not self._deficits and self.expectation.p is None and threshold > 2 * _LEAST_MAPPED
