"""The difference of Gaussians: a narrow local mean less one twice as wide."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuscan.arrays import Floats, Indices
from gpuscan.backends.cpu import CpuBackend
from gpuscan.backends.protocol import AxisFilter, Field, Lattice
from gpuscan.filters.gaussian import FARTHEST_SIGMAS, covered, gaussian_taps
from gpuscan.filters.scale_space import Filter, KernelShape, Layer
from gpuscan.filters.spots import ring
from gpuscan.theory.difference import WIDE, difference_kernel

# Keeps a variance positive where the two kernels are the same but for rounding.
_RIDGE = 1e-4


class _Step(NamedTuple):
    narrow: tuple[list[AxisFilter], Field]
    """The filters and the gain of one of the two means."""
    wide: tuple[list[AxisFilter], Field]
    variance: Lattice
    """Of their difference; with a mask, it is 1 and `gain` stands for it."""
    gain: Field


class DifferenceFilter(Filter):
    @staticmethod
    def shape(ndim: int) -> KernelShape:
        kernel = difference_kernel(ndim)
        reach = FARTHEST_SIGMAS * WIDE * kernel.stretch
        return KernelShape(kernel.lam, kernel.kappa, reach, kernel.correlation)

    def _maps_per_layer(self) -> int:
        return 0 if self.region.mask is None else 3

    def apply(self, source: Field, layer: int, evening: Field = None) -> Layer:
        """`evening` is one over the noise that the kernel meets, if that is not 1."""
        backend, step, gain = self.backend, self.step(layer), evening
        mean, wide = (backend.smooth(source, *half) for half in (step.narrow, step.wide))
        if step.gain is not None:
            gain = step.gain if gain is None else backend.combine("multiply", gain, step.gain)
        values = backend.apply_lattice("contrast", step.variance, wide, mean, gain)
        variance = math.prod(float(line.taps @ line.taps) for line in step.narrow[0])

        def sd(at: Indices) -> Floats:
            own = np.sqrt(CpuBackend(1).lattice_at(step.variance, at))
            return own if gain is None else own / backend.gather(gain, at % gain.size)

        def ceiling(at: Indices, sign: int) -> Floats:
            z = backend.prominence(mean, at, sign, ring((*self.narrow_vox(layer),), variance))
            return z if evening is None else z * backend.gather(evening, at)

        return Layer(values, sd, ceiling=ceiling)

    def narrow_vox(self, layer: int) -> Floats:
        """Return the σ of the narrow mean."""
        return self.scales.sigma_vox(layer) * difference_kernel(len(self.region.shape)).stretch

    def terms(self, layer: int) -> list[list[Floats]]:
        """Return the taps of the narrow and of the wide mean."""
        return [[gaussian_taps(k * width) for width in self.narrow_vox(layer)] for k in (1, WIDE)]

    def _covered(self, taps: Sequence[Floats], factor: float = 1.0) -> Field:
        """Return the sum of the taps that fall in the region, times `factor`."""
        return self.backend.smooth(self.coverage, [*map(AxisFilter, [factor * taps[0], *taps[1:]])])

    def _plan_for_box(self, narrow: list[Floats], wide: list[Floats], both: list[Floats]) -> _Step:
        """With no mask, each mean's weights and each term of the variance split by axis."""
        shape = self.region.shape
        first, second = ([1 / s for s in map(covered, shape, taps)] for taps in (narrow, wide))

        terms: list[Any] = [
            (1 + _RIDGE, [a**2 for a in narrow], first, first),
            (-2, both, first, second),
        ]
        terms.append((1, [b**2 for b in wide], second, second))
        factors, weights = np.zeros((1, *[3] * len(shape))), [np.empty((n, 3)) for n in shape]
        for number, (factor, *parts) in enumerate(terms):
            factors[0, *[number] * len(shape)] = factor
            for own, length, taps, left, right in zip(weights, shape, *parts, strict=True):
                own[:, number] = covered(length, taps) * left * right
        variance = Lattice(factors, [np.zeros(n, int) for n in shape], weights)
        return _Step(
            ([*map(AxisFilter, narrow, first)], None),
            ([*map(AxisFilter, wide, second)], None),
            variance,
            None,
        )

    def _plan(self, layer: int) -> _Step:
        """Each mean is over the data that there are, so the weights sum to 0 at an edge too."""
        multiply, subtract, over_root = self._operations()
        narrow, wide = self.terms(layer)
        pairs = zip(narrow, wide, strict=True)
        both: list[Floats] = [a * b[(len(b) - len(a)) // 2 :][: len(a)] for a, b in pairs]
        if self.region.mask is None:
            return self._plan_for_box(narrow, wide, both)
        inside = self.inside
        sums = map(self._covered, (narrow, wide))
        first, second = (over_root(inside, multiply(m, m)) for m in sums)
        own = multiply(self._covered([a**2 for a in narrow], 1 + _RIDGE), first)
        own = multiply(subtract(own, multiply(self._covered(both, 2), second)), first)
        other = multiply(multiply(self._covered([b**2 for b in wide], -1), second), second)
        ones = [np.ones((length, 1)) for length in self.region.shape]
        unit = Lattice(np.ones([1] * (1 + len(ones))), [np.zeros(len(n), int) for n in ones], ones)
        halves = ([*map(AxisFilter, narrow)], first), ([*map(AxisFilter, wide)], second)
        return _Step(*halves, unit, over_root(inside, subtract(own, other)))
