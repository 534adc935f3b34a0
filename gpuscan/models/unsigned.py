"""A map of F or χ², or of the z of an F test: one tail, at the map's own width.

Such a map is a sum of squares. Smoothing it does not give the statistic of the smoothed data, nor
a field whose distribution is known, so there is no search over widths.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gpuscan.arrays import Array, Floats, Take
from gpuscan.domains.lattice import Tile
from gpuscan.errors import InputError
from gpuscan.filters.scale_space import Scales
from gpuscan.image import Image
from gpuscan.models import estimates
from gpuscan.models.base import ImageData, ImageModel, statistic_of
from gpuscan.models.frames import FrameOnDisk
from gpuscan.models.null_noise import unit_noise
from gpuscan.options import FWHM_PER_SIGMA, Options
from gpuscan.theory.fields import AsZField, ChiSquaredField, FField, Z, field_type

# In voxels. Rougher noise is as good as white, and Bonferroni's bound decides.
_LEAST_SIGMA = 1 / FWHM_PER_SIGMA
# The components' σ, in voxels, at which that of their z is tabulated; it is nearly in proportion.
_SIGMAS = np.geomspace(_LEAST_SIGMA, 60, 10)
# So many pairs of neighbours give that σ to 0.5%.
_PAIRS = 20_000
# With more degrees of freedom below, an F field is drawn as a transformed χ² one.
_MOST_COMPONENTS = 100
# The median z of noise with long-range correlation stays within this.
_MOST_OFFSET = 1.5


class UnsignedModel(ImageModel):
    default_tail = "positive"
    gaussian = False

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        given = {"--fwhm": options.fwhm, "--scales": options.scales not in (None, 1)}
        given |= {"--noise-sd": options.noise_sd, "--background": options.background != "auto"}
        for flag, value in (given | {"--tail": self.tail != "positive"}).items():
            if value:
                raise InputError(
                    f"A map of an F or χ² test is tested at its own width and in its upper tail; "
                    f"leave out {flag}. To search over widths, scan each contrast's t map, or give "
                    "the images behind it to gpuscan group."
                )

    def estimate(self, header: Image, take: Take, totals: Callable[[], Floats]) -> None:
        region, (stat, df) = self.region, statistic_of(header, self.options)
        self.source_type = source = field_type(df, stat)
        self.field_type = AsZField(source) if isinstance(source, FField) else Z
        at = region.sample(estimates.NOISE_SAMPLE)
        if source is not Z and (least := take(at).min()) < 0:
            raise InputError(
                f"{header.name} has values down to {least:.3g}, but F and χ² are never negative. "
                "Check --stat."
            )
        frame = FrameOnDisk(lambda at: source.to_z(take(at)), 0.0)
        started = estimates.sample_noise(frame, region, estimates.NOISE_SAMPLE, True)
        (sample,) = estimates.noise_samples(frame, started)
        stated = self.given_noise_width(region, header.noise_fwhm)
        width = estimates.noise_level(sample, region, 1.0, stated, header.name)[1]
        if stated is None and isinstance(source, FField):
            width = np.interp(width, _widths_of_z(stat, df), _SIGMAS)
        self.noise_vox = width = np.maximum(width, _LEAST_SIGMA)
        self.scales, self.notices, self.key = Scales(width, width, 1), [], (stat, df, *width)

        fwhm, stat = width * region.spacing * FWHM_PER_SIGMA, "z" if source is Z else stat
        self.noise |= {"model": "unsigned", "stat": stat, "df": df, "fwhm": fwhm}
        self.noise["fwhm_estimated"] = stated is None
        self.resolved |= {"noise": "gaussian", "stat": stat, "df": df, "noise_fwhm": fwhm}
        if (offset := sample.quantiles[2]) > _MOST_OFFSET:
            self.warnings.append(
                f"Half of the map exceeds z = {offset:.2g}: signal is widespread, or the statistic "
                "is not as stated and p-values are too small. Check --stat and --df."
            )

    def load(self, data: ImageData, values: Array, tile: Tile) -> None:
        super().load(data, values, tile)
        self.plateaus = self.values

    def standardise(self, data: Array) -> Floats:
        z, inside = np.zeros(data.shape, np.float32), self.region.searched
        z[inside] = self.source_type.to_z(data[inside])
        return z

    def draw(self, rng: np.random.Generator) -> Array:
        source = self.source_type
        if not isinstance(source, FField):
            return unit_noise(rng, self.region, self.noise_vox, 1)[0]
        if source.df > _MOST_COMPONENTS:
            parts = unit_noise(rng, self.region, self.noise_vox, source.effects)
            squares = np.square(parts, dtype=np.float64).sum(axis=0)
            if isinstance(source, ChiSquaredField):
                return squares
            return source.from_z(ChiSquaredField(source.effects).to_z(squares))
        drawn = FField(source.effects, round(source.df))
        parts = unit_noise(rng, self.region, self.noise_vox, drawn.effects + round(source.df))
        with np.errstate(invalid="ignore"):  # 0 / 0 outside the region.
            return np.nan_to_num(drawn.of_components(parts[None])[0])


@functools.lru_cache(8)
def _widths_of_z(stat: str, df: Any) -> Floats:
    """Return the σ that is estimated from a map's z, when its components have `_SIGMAS`."""
    source, rng = field_type(df, stat), np.random.default_rng(0)
    assert isinstance(source, FField)
    rho = np.append(1, np.exp(-0.25 / _SIGMAS**2))[:, None]

    def mean_squares(count: float) -> Floats:
        """At a voxel, and then at its neighbour for each σ."""
        here, across = (2 * rng.standard_gamma(n / 2, _PAIRS) for n in (count, max(count - 1, 0)))
        along = rho * np.sqrt(here) + np.sqrt(1 - rho**2) * rng.standard_normal(_PAIRS)
        return (along**2 + (1 - rho**2) * across) / count

    f = mean_squares(source.numerator_df) / mean_squares(source.df)
    here, *neighbours = FField(source.effects, source.df, source.numerator_df).to_z(f)
    spreads = np.array([estimates.robust_sd(there - here) for there in neighbours])
    return estimates.width_from_correlation(1 - spreads**2 / 2)
