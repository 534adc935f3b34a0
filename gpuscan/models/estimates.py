"""Robust estimates of the noise's size and smoothness from the image itself."""

import math
from typing import NamedTuple

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.protocol import MAD_PER_SD, Field
from gpuscan.domains.lattice import Region
from gpuscan.errors import InputError
from gpuscan.models.frames import Frames

# A standard deviation from so many independent values is good to 0.3%.
NOISE_SAMPLE = 50_000
# And one from the median of so many to 1%.
SPREAD_SAMPLE = 16_000
# A standard deviation from fewer is uncertain by more than 9%.
_LEAST_VOXELS = 64
# The ends, and the median with one standard deviation to each side.
_SHARES = (0, 0.1587, 0.5, 0.8413, 1)


class NoiseSample(NamedTuple):
    """What a sample of an image's voxels shows, in the image's units."""

    sd: float
    """About 0, of the Gaussian bulk."""
    spread: float
    """The standard deviation that the median magnitude implies."""
    quantiles: list[float]
    """At `_SHARES`."""
    differences: list[tuple[float, float]]
    """For each axis: the sd of the differences from a neighbour, and their number."""


def median_spread(values: Floats) -> Floats:
    """Return the standard deviation about 0 implied by the median magnitude along the last axis."""
    sizes, count = np.abs(values), np.shape(values)[-1]
    sizes.partition(count // 2)
    lower = sizes[..., : (count + 1) // 2].max(axis=-1)
    return (lower + sizes[..., count // 2]) / (2 * MAD_PER_SD)


def robust_sd(values: Floats) -> float:
    """Return the standard deviation about 0 of the Gaussian bulk of `values`.

    Values beyond three of it are left out. That is nearly as precise as the plain estimate,
    which matters because an error of 2% moves a family-wise p-value by a half.
    """
    from gpuscan.backends.cpu.samples import spreads

    return float(spreads(np.asarray(values, np.float64), thorough=True)[0])


def sample_noise(frames: Frames, region: Region, wanted: int, smoothness: bool) -> list[Field]:
    """Start to measure about so many voxels of each frame, and for `smoothness` their steps."""
    backend, values = frames.backend, frames.take(region.sample(wanted))
    found = [backend.spreads(values, True), backend.quantiles(values, [0.5], True)]
    found.append(backend.quantiles(values, _SHARES))
    if smoothness:
        found.append(backend.spreads(frames.take(*region.neighbours(wanted)), True))
    return found


def noise_samples(frames: Frames, fetched: list[Array]) -> list[NoiseSample]:
    """Return what `sample_noise` found."""
    units, (sds, medians, quantiles, *axes) = frames.units[:, None], fetched
    scaled = [
        sds[:, 0] * frames.units,
        medians[:, 0] * frames.units / MAD_PER_SD,
        quantiles * units,
    ]
    differences = axes[0] * np.dstack([units, units**0]) if axes else np.zeros((len(units), 0))
    return [*map(NoiseSample, *(one.tolist() for one in (*scaled, differences)))]


def _neighbour_correlation(spread: float, count: float, sd: float) -> float:
    """Return that at a lag of 1; 0 where it cannot be told from that of white noise."""
    estimate = 1 - min(spread / sd, 1e9) ** 2 / 2
    return estimate if count and abs(estimate) > 3 * math.sqrt(2 / count) else 0.0


def width_from_correlation(correlations: Floats) -> Floats:
    """Return σ0 in voxels from lag-1 correlations exp(−1 / 4σ0²); 0 where they are not positive."""
    positive = correlations > 0
    return np.sqrt(-0.25 / np.log(np.where(positive, correlations, 0.5))) * positive


def noise_level(
    sample: NoiseSample, region: Region, sd: float | None, noise_vox: Floats | None, name: str
) -> tuple[float, Floats]:
    """Estimate the noise's standard deviation or its σ in voxels, where that is None."""
    if (sd is None or noise_vox is None) and region.voxels < _LEAST_VOXELS:
        raise InputError(
            f"{name}: {region.voxels} voxels are too few to estimate the noise from. "
            "Give --noise-sd and --noise-fwhm, or a larger mask."
        )
    sd = sample.sd if sd is None else sd
    if sd > 0 and noise_vox is None:
        correlations = [_neighbour_correlation(*axis, sd) for axis in sample.differences]
        if max(correlations) <= 0:
            noise_vox = np.zeros(len(correlations))
        elif max(correlations) < 1 - 1e-9:
            # No image can show a width beyond its own size.
            noise_vox = np.minimum(width_from_correlation(np.array(correlations)), region.shape)
    if not sd > 0 or noise_vox is None:
        raise InputError(
            f"{name}: most voxels equal their neighbours, so the noise cannot be estimated. "
            "Give --noise-sd and --noise-fwhm, or a --mask of the part that holds data."
        )
    return sd, noise_vox
