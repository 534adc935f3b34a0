"""Each peak's Gaussian, fitted by least squares to the unsmoothed effect, neighbours together.

Real noise has most of its power at long range, and real signals stand on broad ones. So each
Gaussian has a level of its own beneath it, and the data are weighted by their nearness to it.

The errors of the fit come from passing each residual image through the same linear estimator, so
they hold whatever the noise's correlation.
"""

import functools
import math

import numpy as np

from gpuscan.arrays import Floats, Indices, Slices
from gpuscan.domains.lattice import Region, outer
from gpuscan.filters.scale_space import Scales
from gpuscan.search.sweep import Maxima

# The weights' σ over the signal's. On real fMRI noise a wider window lets broad noise into the
# width, and a narrower one cannot tell the Gaussian from its level.
_WINDOW = 1.3
# In σ of the signal; the weights have fallen to 1% there.
_REACH = 3 * _WINDOW
# With less of the local mean in the Gaussian, the signal is a plateau, and is fitted with no level.
_LEAST_SHARE = 0.25
# Steps are in σ for the centre and in log σ for the width; the least is a tenth of any real error.
_MOST_STEPS, _LARGEST_STEP, _LEAST_STEP = 30, 0.4, 2e-3
# A fit that strays further from its peak, in σ, would describe something else.
_FARTHEST = 1.0
# The width is free by this factor beyond the range searched, which then cannot bias the rest.
_BEYOND_RANGE = 2.0
_NARROWEST_VOX = 0.5


@functools.cache
def _polynomials(ndim: int) -> tuple[Floats, Indices]:
    """Return the slopes of a Gaussian in its height, log σ and centre, as polynomials in x / σ.

    They are rows of coefficients of the 3^ndim products of powers. Also return where the product
    of two of those stands among the 5^ndim.
    """
    powers = np.indices((3,) * ndim).reshape(ndim, -1)
    degree = powers.sum(axis=0)
    rows = [degree == 0, (degree == 2) & (powers.max(axis=0) == 2), *(powers * (degree == 1))]
    flat = 5 ** np.arange(ndim)[::-1] @ powers
    return np.array(rows, float), flat[:, None] + flat


class Gaussian:
    """A signal on a region's box. With several effects, its height is a vector."""

    def __init__(self, region: Region, centre: Floats, sigma_vox: Floats, effects: int) -> None:
        self._region, self.peak, self.peak_sigma = region, centre, sigma_vox
        self.centre, self.log_ratio, self.heights = centre, 0.0, np.zeros(effects)
        self._has_level = True

    @property
    def sigma(self) -> Floats:
        return self.peak_sigma * math.exp(self.log_ratio)

    def _window(self) -> tuple[Slices, list[Floats]]:
        """Return a box, and the distances from the centre along each of its axes, in σ."""
        box, lines = [], []
        for at, sigma, length in zip(self.centre, self.sigma, self._region.shape, strict=True):
            low, high = (
                max(math.floor(at - _REACH * sigma), 0),
                min(math.ceil(at + _REACH * sigma) + 1, length),
            )
            box.append(slice(low, high))
            lines.append((np.arange(low, high) - at) / sigma)
        return tuple(box), lines

    def add_to(self, images: Floats, factor: float) -> None:
        box, lines = self._window()
        shape = outer(np.exp(-(line**2) / 2) for line in lines) * self._region.searched[box]
        images[:, *box] += np.multiply.outer(factor * self.heights, shape)

    def _normal_equations(self, images: Floats, inside: Floats) -> tuple[Floats, Floats]:
        """Return J'WJ and (images, parameters) J'Wy, with the level regressed out of both.

        J are the slopes of a Gaussian of height 1, and W the weights.
        """
        (box, lines), (rows, products) = self._window(), _polynomials(len(self.centre))
        sums, squares = [images[:, *box], inside[None, *box]], inside[None, *box]
        for line in reversed(lines):
            powers, bell = line[:, None] ** np.arange(5), np.exp(-(line**2) / 2)[:, None]
            weight = bell ** (_WINDOW**-2)
            columns = (weight * np.hstack([bell * powers[:, :3], powers[:, :1]])).astype(np.float32)
            sums = [np.moveaxis(part @ columns, -1, 1) for part in sums]
            squares = np.moveaxis(squares @ (weight * bell**2 * powers).astype(np.float32), -1, 1)
        every = np.concatenate(sums).astype(np.float64)
        slopes = every[:, *[slice(3)] * len(lines)].reshape(len(every), -1) @ rows.T
        gram, totals = (
            rows @ squares.ravel()[products] @ rows.T,
            every.reshape(len(every), -1)[:, -1],
        )
        gram += 1e-6 * gram[0, 0] * np.eye(len(gram))
        self._mean_heights = slopes[:-1, 0] / gram[0, 0]
        means = slopes[-1] / totals[-1] * self._has_level
        return gram - np.outer(slopes[-1], means), slopes[:-1] - np.outer(totals[:-1], means)

    def fit(self, effects: Floats, inside: Floats, log_ratios: tuple[float, float]) -> None:
        """Fit (effects, *box), with the log of σ over the peak's within `log_ratios`."""
        self._climb(effects, inside, log_ratios)
        whole = self._mean_heights
        if self._has_level and self.heights @ whole < _LEAST_SHARE * whole @ whole:
            self.centre, self.log_ratio, self._has_level = self.peak, 0.0, False
            self._climb(effects, inside, log_ratios)

    def _climb(self, effects: Floats, inside: Floats, log_ratios: tuple[float, float]) -> None:
        """Take Gauss-Newton steps."""
        for number in range(_MOST_STEPS):
            gram, sums = self._normal_equations(effects, inside)
            self.heights = sums[:, 0] / gram[0, 0]
            if not (square := self.heights @ self.heights):
                return
            slope = self.heights @ sums / square - gram[0]
            room = _FARTHEST * np.maximum(self.sigma, self.peak_sigma)
            low = np.append(
                log_ratios[0] - self.log_ratio,
                (np.maximum(self.peak - room, 0) - self.centre) / self.sigma,
            )
            high = np.minimum(self.peak + room, np.subtract(self._region.shape, 1)) - self.centre
            high = np.append(log_ratios[1] - self.log_ratio, high / self.sigma)
            free = np.append(True, np.where(slope[1:] > 0, high > 1e-9, low < -1e-9))
            step = np.zeros(len(free))
            step[free] = np.linalg.solve(gram[np.ix_(free, free)], slope[free])
            step = np.clip(
                step[1:] / max(float(np.abs(step[1:]).max()) / _LARGEST_STEP, 1), low, high
            )
            if np.abs(step).max() < _LEAST_STEP or number == _MOST_STEPS - 1:
                return
            self.centre, self.log_ratio = (
                self.centre + step[1:] * self.sigma,
                self.log_ratio + step[0],
            )

    def covariance(self, noise: Floats, inside: Floats, df: float) -> Floats:
        """Return that of log σ and of the centre in voxels, from images of `df` times the noise."""
        gram, sums = self._normal_equations(noise, inside)
        errors = np.linalg.solve(gram, sums.T)[1:] * np.append(1, self.sigma)[:, None]
        return errors @ errors.T / (df * max(float(self.heights @ self.heights), 1e-60))


def fit_signals(region: Region, scales: Scales, effects: Floats, peaks: Maxima) -> list[Gaussian]:
    """Fit the peaks in turn, strongest first, each to what the others leave of (effects, *box)."""
    sigmas, left, inside = (
        scales.sigma_vox(peaks.layer),
        effects.copy(),
        region.searched.astype(np.float32),
    )
    signals = [
        Gaussian(region, at, sigma, len(left))
        for at, sigma in zip(peaks.position, sigmas, strict=True)
    ]
    for signal in signals * (1 if len(signals) == 1 else 3):
        least = np.maximum(
            scales.low_vox / _BEYOND_RANGE, np.minimum(_NARROWEST_VOX, scales.low_vox)
        )
        ends = (
            np.log(end / signal.peak_sigma).max()
            for end in (least, _BEYOND_RANGE * scales.high_vox)
        )
        signal.add_to(left, 1)
        signal.fit(left, inside, (next(ends), next(ends)))
        signal.add_to(left, -1)
    return signals
