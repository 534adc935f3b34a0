"""A raw picture: spots on a smooth background, with noise that grows with brightness."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask, Take
from gpuscan.domains.lattice import Region, Tile
from gpuscan.domains.support import constant_patches, near_saturation, search_region
from gpuscan.errors import InputError
from gpuscan.filters.difference import DifferenceFilter
from gpuscan.filters.scale_space import Filter, Layer, choose_scales
from gpuscan.image import Image
from gpuscan.models.base import QUICK_SAMPLE, ImageData, ImageModel, statistic_of
from gpuscan.models.brightness import Backdrop, NoiseCurve, Texture
from gpuscan.models.estimates import SPREAD_SAMPLE, median_spread, robust_sd
from gpuscan.models.trend import fit_trend, trend_on
from gpuscan.options import FWHM_PER_SIGMA, Options

# A map of noise has half of its values on each side of 0, and one with much signal a quarter.
_LOPSIDED = 0.1
# Fewer voxels, or blocks, do not show what the noise is.
_LEAST_VOXELS, _LEAST_BLOCKS = 64, 30

# Spots push most of a zero-sum layer below 0, which noise does not: by this share of its spread.
_CROWDED = 0.1


# The noise's log spectrum rises from lag 1 to lag 2; a Gaussian one goes on to twice that rise in
# all, and a long-tailed one further.
_MOST_RISES = 3

# Up to this inflation the noise is as good as white, and bright parts have no texture of their own.
_NEARLY_WHITE = 1.25


class PictureModel(ImageModel):
    """Correlated noise makes a layer vary more than single voxels do, so it is divided by its
    robust spread. Where that spread is the work of crowded spots, the divisor is limited. Bright
    parts with a texture of their own are divided by more.
    """

    names = ("gaussian",)
    default_tail = "positive"
    kernel = DifferenceFilter
    plateaus: Array

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        width = options.noise_fwhm
        self.inflates = options.noise_sd is None or width is None or any(width)

    def suits(self, header: Image, take: Take) -> bool:
        """Unless it is asked for, this is for an image that is plainly no map with a mean of 0."""
        options = self.options
        if options.background != "auto" or statistic_of(header, options)[0] is not None:
            return options.background == "local"
        sample = take(Region.of(header.grid, None).sample(QUICK_SAMPLE))
        sample = sample[np.isfinite(sample)]
        if options.noise_sd is not None:
            return len(sample) > 0 and abs(float(np.median(sample))) > 3 * options.noise_sd
        fewer, more = sorted([int(np.sum(sample < 0)), int(np.sum(sample > 0))])
        return math.prod(header.grid.shape) >= _LEAST_VOXELS and fewer < _LOPSIDED * (fewer + more)

    def locate(self, data: ImageData) -> tuple[Region, list[str]]:
        image, options = data.image, self.options
        if options.noise_sd:
            return search_region(image, data.mask, "data")
        region, notices = super().locate(data)
        own = self.given_noise_width(region)
        scales, _ = choose_scales(region, options.fwhm, options.scales, own)
        widest = FWHM_PER_SIGMA * scales.high_vox
        if (patches := constant_patches(region.crop(image.values), region, widest)) is None:
            return region, notices
        notices.append(
            f"{np.count_nonzero(patches):,} voxels lie in saturated or constant patches. They hold "
            "no measurement, and are left out."
        )
        return search_region(image, data.mask, self.zeros(), region.expand(~patches))[0], notices

    def estimate(self, header: Image, take: Take, totals: Callable[[], Floats]) -> None:
        options, region, sd = self.options, self.region, self.options.noise_sd
        self._curve = curve = self._noise_curve(take, header.name)
        self._trend, self._most_inflation = fit_trend(take, region, curve), math.nan
        if self.inflates:
            self._most_inflation = _most_excess(
                lambda at: curve.stabilise(curve.scaled(take(at))), region
            )
        self.set_scales(self.given_noise_width(region))
        self.noise |= {"model": "gaussian", "background": "local", "sd": math.sqrt(curve.variance)}
        self.noise |= {"dark": curve.dark, "gain": curve.gain, "sd_estimated": sd is None}
        self.resolved |= {"noise": "gaussian", "background": "local", "noise_sd": sd}
        self.resolved["noise_fwhm"] = options.noise_fwhm
        self.warnings += options.unused("with a local background")
        if options.background == "auto":
            self.warnings.append(
                "The values do not centre on 0, so this is taken to be a raw picture, and searched "
                "against its local background. --background NUMBER gives a fixed one."
            )

    def _noise_curve(self, take: Take, name: str) -> NoiseCurve:
        if (sd := self.options.noise_sd) is not None:
            return NoiseCurve(float(np.median(take(self.region.sample(1000)))), sd**2, 0)
        texture = Texture.of(take, self.region)
        if len(texture.means) < _LEAST_BLOCKS or not np.ptp(texture.means):
            raise InputError(
                f"{name} is constant over the search region, or that is too small or thin to show "
                "its noise. Give --noise-sd or a larger --mask; for counts, --noise poisson."
            )
        return texture.noise_curve()

    def load(self, data: ImageData, values: Array, tile: Tile) -> None:
        super().load(data, values, tile)
        self.plateaus = values
        self.noise["guard"] = np.ones(self.scales.count) if self.inflates else None
        sample = values.take(self.region.sample(QUICK_SAMPLE))
        if not self.options.noise_sd and np.mean(sample == sample.min()) >= 0.5:
            self.warnings.append(
                "Most values are at the picture's lowest level, so the noise is far from Gaussian "
                "and weak peaks may be false. If these are counts, pass --noise poisson."
            )

    def standardise(self, data: Array) -> Floats:
        """Even out the noise and take out the trend."""
        curve, mask = self._curve, self.region.mask
        stabilised, self._backdrop = curve.stabilise(curve.scaled(data)), None
        if self._most_inflation > _NEARLY_WHITE:
            widest = FWHM_PER_SIGMA * self.scales.high_vox
            self._backdrop = Backdrop(stabilised, mask, widest, self.tile)
        if self._trend is not None:
            stabilised -= curve.stabilise(trend_on(self._trend, self.tile))
        return stabilised if mask is None else np.multiply(stabilised, mask, out=stabilised)

    def covariate(self, indices: Indices) -> Floats:
        if self._backdrop is None:
            return np.zeros(len(indices), np.float32)
        return self._backdrop.brightness(indices)

    @classmethod
    def layers(cls, filter: Filter, frames: Sequence[Self], peaks_only: bool) -> Iterator[Layer]:
        backend, known = filter.backend, frames[0].sampled
        layers = super().layers(filter, frames, peaks_only)
        if not frames[0].inflates:
            yield from layers
            return
        sample = filter.region.sample(SPREAD_SAMPLE)
        dampers = {
            item: frame._backdrop.damping(frame.covariate(sample) if known is None else known[0])
            for item, frame in enumerate(frames)
            if frame._backdrop
        }
        sample = sample + frames[0].values.size * np.arange(len(frames))[:, None]
        most, divisors = np.array([frame._most_inflation for frame in frames]), np.ones(len(frames))
        for number, (values, unit, *_) in enumerate(layers):
            heights = backend.gather(values, sample) if known is None else known[[number + 1]]
            spread = median_spread(heights)
            crowded = np.median(heights, axis=1) < -_CROWDED * spread
            limited = np.minimum(spread, np.maximum(most, divisors))
            divisors = np.maximum(np.where(crowded, limited, spread), 1)
            for frame, divisor in zip(frames, divisors, strict=True):
                frame.noise["guard"][number] = divisor
            backend.rescale(values, 1 / divisors)
            if dampers:
                damping = np.ones(values.shape, np.float32)
                for item, factors in dampers.items():
                    damping[item] = factors(heights[item], most[item])
                values = backend.combine("multiply", values, backend.upload(damping))
            yield Layer(values, unit)

    def saturated_skirts(self) -> Mask | None:
        """Mark where, on the region's box, a peak is only the rim of a saturated patch."""
        if self.region.mask is None:
            return None
        widest = FWHM_PER_SIGMA * self.scales.high_vox
        return near_saturation(self.region.crop(self.image.values), self.region.mask, widest)

    def draw(self, rng: np.random.Generator) -> Array:
        """White noise that grows with brightness, about the picture's trend."""
        curve, level = self._curve, np.zeros(self.region.shape)
        if self._trend is not None:
            level += trend_on(self._trend, self.tile)
        noise = curve.relative_sd(level) * rng.standard_normal(level.shape)
        return curve.dark + math.sqrt(curve.variance) * (level + noise)


def _most_excess(take: Take, region: Region) -> float:
    """Bound a layer's spread from the finest detail of the darker half, where spots hardly show."""
    textures = [Texture.of(take, region, lag) for lag in (1, 2)]
    if not all(len(texture.means) for texture in textures):
        return math.inf
    near, far = (robust_sd(t.contrasts[t.means <= np.median(t.means)]) for t in textures)
    return math.inf if min(near, far) == 0 else max(near, 1) * max(far / near, 1) ** _MOST_RISES
