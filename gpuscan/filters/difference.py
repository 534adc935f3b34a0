"""The difference of Gaussians: a narrow local mean less one twice as wide."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Floats
from gpuscan.backends.protocol import AxisFilter, Field
from gpuscan.filters.gaussian import FARTHEST_SIGMAS, filtered, gaussian_taps
from gpuscan.filters.scale_space import Filter, KernelShape, Layer
from gpuscan.theory.difference import WIDE, difference_kernel, difference_kernel_shares

# Keeps a variance positive where the two kernels are the same but for rounding.
_RIDGE = 1e-4


class _Step(NamedTuple):
    narrow: tuple[list[AxisFilter], Field]
    """The filters and the gain of one of the two means."""
    wide: tuple[list[AxisFilter], Field]
    variance: Field


class DifferenceFilter(Filter):
    @staticmethod
    def shape(ndim: int) -> KernelShape:
        kernel, shares = difference_kernel(ndim), difference_kernel_shares(ndim)
        reach = FARTHEST_SIGMAS * WIDE * kernel.stretch
        return KernelShape(kernel.lam, kernel.kappa, reach, kernel.correlation, shares)

    def apply(self, source: Field, layer: int) -> Layer:
        backend, step = self.backend, self.step(layer)
        means = (backend.smooth(source, *half) for half in (step.narrow, step.wide))
        variance, size = step.variance, math.prod(self.region.shape)
        return Layer(
            backend.combine("subtract", *means),
            lambda at: np.sqrt(backend.gather(variance, at % size)),
        )

    def terms(self, layer: int) -> list[list[Floats]]:
        """Return the taps of the narrow and of the wide mean."""
        sigma = self.scales.sigma_vox(layer) * difference_kernel(len(self.region.shape)).stretch
        return [[gaussian_taps(times * width) for width in sigma] for times in (1, WIDE)]

    def _covered(self, taps: Sequence[Floats], factor: float = 1.0) -> Field:
        """Return the sum of the taps that fall in the region, times `factor`."""
        taps = [factor * taps[0], *taps[1:]]
        filters = [AxisFilter(line) for line in taps]
        if self.region.mask is None:
            sums = map(filtered, map(np.ones, self.region.shape), taps)
            filters = [AxisFilter(np.ones(1), line) for line in sums]
        return self.backend.smooth(self.coverage, filters)

    def _plan(self, layer: int) -> _Step:
        """Each mean is over the data that there are, so the weights sum to 0 at an edge too."""
        multiply, subtract, over_root = self._operations()
        narrow, wide = self.terms(layer)
        pairs = zip(narrow, wide, strict=True)
        both = [a * b[(len(b) - len(a)) // 2 :][: len(a)] for a, b in pairs]
        inside = self.inside
        sums = map(self._covered, (narrow, wide))
        first, second = (over_root(inside, multiply(m, m)) for m in sums)
        own = multiply(self._covered([a**2 for a in narrow], 1 + _RIDGE), first)
        own = multiply(subtract(own, multiply(self._covered(both, 2), second)), first)
        other = multiply(multiply(self._covered([b**2 for b in wide], -1), second), second)
        variance = subtract(own, other)
        return _Step(
            ([AxisFilter(line) for line in narrow], over_root(first, variance)),
            ([AxisFilter(line) for line in wide], over_root(second, variance)),
            variance,
        )
