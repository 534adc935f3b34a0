"""A raw picture: objects on an unknown background, in noise that need not be even."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from gpuscan.arrays import Array, Floats, Indices, Mask, Take
from gpuscan.backends.protocol import LEAST_SHARE, AxisFilter, Backend, Field
from gpuscan.domains.lattice import Region, Tile
from gpuscan.domains.support import (
    may_saturate,
    saturated,
    search_region,
    values_at,
    with_filled_cores,
)
from gpuscan.errors import InputError
from gpuscan.filters.difference import DifferenceFilter
from gpuscan.filters.gaussian import covered
from gpuscan.filters.scale_space import DEFAULT_FWHM_VOX, DEFAULT_RANGE, Filter, Layer
from gpuscan.image import Image, OnDevice
from gpuscan.models.base import QUICK_SAMPLE, ImageData, InputView, statistic_of
from gpuscan.models.brightness import NoiseCurve
from gpuscan.models.frame_model import FrameModel
from gpuscan.models.frames import Frames
from gpuscan.models.texture import Texture, blocks_of, deepest_pits, divided, stencil, with_data
from gpuscan.models.uneven import Details, LocalSds
from gpuscan.options import Options

# A map of noise has half of its values on each side of 0, and one with much signal a quarter.
_LOPSIDED = 0.1
# Fewer voxels do not show what the noise is.
_LEAST_VOXELS = 64
# They cover 1024² pixels whole, and a quarter of 2048².
_MOST_BLOCKS = 4096
# An object needs room for its surroundings; anything wider than a quarter of the picture is those.
# The limit keeps the kernel, and so a tile's halo, within 130 voxels.
_WIDEST_SHARE, _WIDEST_VOX = 1 / 4, 24
# A layer's skewness: 0 for noise and edges, and 1 or more where spots are plain to see.
_PLAIN_SKEW = 1.0
# Even a lone picture is swept twice. A small one's variance maps are worth this much memory.
_KEPT_BYTES = 32 << 20


class PictureModel(FrameModel):
    """The noise is evened out for brightness, then for place, and then for each layer's width.

    Beside ``values``, its fields are ``scaled``: the brightness above `NoiseCurve.dark`, in
    standard deviations of the noise there; and if it `is_uneven`, ``local_sd``.
    """

    names = ("gaussian",)
    default_tail = "positive"
    kernel = DifferenceFilter
    context = 5.0
    origin = None
    curve: NoiseCurve
    _allowance: float
    _given_sd: Floats | None = None
    _inside: Mask | None = None
    """`with_data` of the whole region."""
    _divisors: Floats | None = None
    """(layers, *blocks): the texture, once it has been swept."""
    _skews: Floats = np.zeros(0)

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
        if isinstance(options.noise_sd, float):
            return len(sample) > 0 and abs(float(np.median(sample))) > 3 * options.noise_sd
        fewer, more = sorted(int(np.count_nonzero(side)) for side in (sample < 0, sample > 0))
        return math.prod(header.grid.shape) >= _LEAST_VOXELS and fewer < _LOPSIDED * (fewer + more)

    def known_sd(self, data: ImageData) -> float | None:
        if (given := data.noise_sd) is None:
            return self.options.noise_sd
        at = Region.of(data.image.grid, None).sample(QUICK_SAMPLE)
        return float(np.fmax.reduce(values_at(given.values, at), initial=0)) or None

    def locate(self, data: ImageData) -> tuple[Region, list[str]]:
        zeros = "data" if self.options.noise_sd else self.zeros()
        return search_region(with_filled_cores(data.image), data.mask, zeros, data.with_noise())

    def prepare(self, data: ImageData) -> Array:
        return super().prepare(data._replace(image=with_filled_cores(data.image)))

    def totals(self, data: ImageData, values: Array) -> Floats:
        """The sum of the logs of a given map of the noise."""
        assert data.noise_sd is not None
        return np.log(
            self.region.crop(data.noise_sd.values)[self.region.searched], dtype=float
        ).sum()

    @classmethod
    def estimate_all(
        cls,
        models: Sequence[Self],
        headers: Sequence[Image],
        frames: Frames,
        totals: Sequence[Callable[[], Floats]],
    ) -> None:
        first = models[0]
        options, region, sd = first.options, first.region, first.options.noise_sd
        if sd is None:
            cls._measure_noise(models, headers, frames)
        else:
            usual = sd if isinstance(sd, float) else math.exp(totals[0]() / region.voxels)
            medians = frames.backend.quantiles(frames.take(region.sample(1000)), [0.5])
            darks = frames.origins + frames.units * frames.backend.fetch(medians)[0][:, 0]
            for model, dark in zip(models, darks.tolist(), strict=True):
                model.curve = NoiseCurve(dark, usual**2, 0)
        widest = min(_WIDEST_SHARE * max(region.shape), _WIDEST_VOX, first.widest_vox)
        ratio = max(widest / DEFAULT_FWHM_VOX, DEFAULT_RANGE)
        first.set_scales(first.given_noise_width(region), "noise", 0.0, ratio)
        key, allowance, inside = (
            (*first.scales.high_vox.tolist(),),
            first._ridge_allowance(),
            with_data(region),
        )
        warnings = options.unused("with a local background")
        if options.background == "auto":
            warnings.append(
                "The values do not centre on 0, so this is taken to be a raw picture, and searched "
                "against its local background. --background NUMBER gives a fixed one."
            )
        for model in models:
            model.scales, model.notices, model.key = first.scales, first.notices, key
            model._allowance, model._inside = allowance, inside
            dark, variance, gain, *_ = model.curve
            model.noise |= {"model": "gaussian", "background": "local", "sd": math.sqrt(variance)}
            model.noise |= {"dark": dark, "gain": gain, "sd_estimated": sd is None}
            model.resolved |= {"noise": "gaussian", "background": "local", "noise_sd": sd}
            model.resolved["noise_fwhm"] = options.noise_fwhm
            model.warnings += warnings

    @classmethod
    def _measure_noise(
        cls, models: Sequence[Self], headers: Sequence[Image], frames: Frames
    ) -> None:
        backend, found = frames.backend, Details.of(frames, models[0].region, _MOST_BLOCKS)
        blocks, values, means, details, full = found
        curves: list[Any] = [*map(NoiseCurve.fit, *backend.fetch(values, means, details))]
        for row, (model, header, curve) in enumerate(zip(models, headers, curves, strict=True)):
            if curve is None:
                raise InputError(
                    f"{header.name} is constant over the search region, or that is too small or "
                    "thin to show its noise. Give --noise-sd or a larger --mask; for counts, "
                    "--noise poisson."
                )
            model.curve = curve.in_units(float(frames.origins[row]), float(frames.units[row]))
        dark, variance, gain, least, _ = np.transpose(curves)
        # In two steps, the means become the variances that the curves give them.
        backend.adjust(means, dark, gain / variance, LEAST_SHARE - 1)
        backend.adjust(means, -1, variance, high=np.inf)
        (spreads,) = backend.fetch(backend.spreads(backend.combine("over_root", details, means)))
        sds, _ = blocks.local_sds(spreads, full, np.sqrt(least / variance))
        for model, own in zip(models, sds, strict=True):
            model.set_uneven(LocalSds(blocks.middles, own[None]))

    def load(self, data: ImageData, values: Array, tile: Tile) -> None:
        super().load(data, values, tile)
        if data.noise_sd is not None:
            self._given_sd = self.given_sd(data) / np.float32(math.sqrt(self.curve.variance))
        self.noise["guard"] = np.ones(self.scales.count) if self.inflates else None
        if self.options.noise_sd or (self.census and self.census.at_least < values.size / 4):
            return
        sample = values.take(self.region.sample(QUICK_SAMPLE))
        if np.mean(sample == sample.min()) >= 0.5:
            self.warnings.append(
                "Most values are at the picture's lowest level, so the noise is far from Gaussian "
                "and weak peaks may be false. If these are counts, pass --noise poisson."
            )

    @property
    def is_uneven(self) -> bool:
        return self.uneven is not None or self._given_sd is not None

    @classmethod
    def standardise_all(cls, models: Sequence[Self], frames: Frames) -> dict[str, Field]:
        backend, scaled, first = frames.backend, frames.field, models[0]
        dark, variance, gain, *_ = np.transpose([model.curve for model in models])
        backend.adjust(
            scaled, (dark - frames.origins) / frames.units, frames.units / np.sqrt(variance)
        )
        values = backend.stabilise(scaled, gain / np.sqrt(variance)) if gain.any() else scaled
        if first.region.mask is not None:
            values = backend.combine("multiply", values, backend.upload(first.region.mask[None]))
        fields = {"values": values, "scaled": scaled}
        if first._given_sd is not None:
            fields["local_sd"] = backend.upload(np.array([model._given_sd for model in models]))
        elif any(model.uneven is not None for model in models):
            fields["local_sd"] = backend.apply_lattice("store", cls.lattice_of(models))
        return fields

    def measured(self) -> Mask | None:
        """Mark the voxels that hold data and are not saturated; None if all do."""
        census, region = self.census, self.region
        if census is not None:
            ends = {1: (census.greatest, census.at_greatest), -1: (-census.least, census.at_least)}
            if not any(may_saturate(*ends[sign]) for sign in self.signs):
                return None
        original, inside = region.crop(self.image.values), region.searched
        clipped = np.any([saturated(original, inside, sign) for sign in self.signs], axis=0)
        return inside & np.isfinite(original) & ~clipped

    def filter(self, backend: Backend, keep_bytes: int) -> Filter:
        return super().filter(backend, keep_bytes or _KEPT_BYTES * (self.options.memory is None))

    def layer_sample(self) -> Indices:
        return blocks_of(self.region.shape).points.ravel()

    def texture(self, frames: int, sign: int | None) -> Texture:
        """Return an empty one: for the whole picture if that was sampled and `sign` is given."""
        if sign is not None and self.sampled is not None:
            return Texture(self.tile.whole_shape, self._inside, self.scales, sign, frames)
        return Texture(self.region.shape, with_data(self.region), self.scales, sign, frames)

    @classmethod
    def _prober(
        cls, filter: Filter, frames: Sequence[Self], at: Indices
    ) -> Callable[[Field], tuple[Field, Field]]:
        """Return `Backend.probe` at some points, with no slope where the picture is empty."""
        backend, gaps = filter.backend, None
        around = backend.points(stencil(filter.region, at))
        dark, variance, *_, empty = np.transpose([frame.curve for frame in frames])[..., None]
        if np.isfinite(empty).any():
            scaled = backend.take(cls.field(filter, frames, "scaled"), backend.points(at))
            # The limit is a mean of equal values if they fill a bin, and must hold them.
            is_empty = backend.fetch(scaled)[0] <= (empty - dark) / np.sqrt(variance) + 1e-5
            gaps = backend.upload(np.where(is_empty, np.nan, 1))

        def probe(layer: Field) -> tuple[Field, Field]:
            heights, slopes = backend.probe(layer, around)
            return heights, slopes if gaps is None else backend.combine("multiply", slopes, gaps)

        return probe

    def sampled_layers(self, filter: Filter, at: Indices) -> Floats:
        if not len(at):
            return np.zeros((2 * self.scales.count, 0), np.float32)
        probe, source = self._prober(filter, [self], at), self.field(filter, [self])
        probed = [row for layer in _evened(filter, [self], source) for row in probe(layer.values)]
        return np.vstack(filter.backend.fetch(*probed))

    @classmethod
    def layers(cls, filter: Filter, frames: Sequence[Self], peaks_only: bool) -> Iterator[Layer]:
        first = frames[0]
        texture = first.texture(len(frames), sum(first.signs)) if first._divisors is None else None
        yield from cls.layers_of(filter, frames, cls.field(filter, frames), texture)
        if texture is not None:
            divisors = np.stack([layer.sds for layer in texture.layers], axis=1)
            guards = np.median(divisors.reshape(*divisors.shape[:2], -1), axis=2)
            for frame, *own, guard in zip(frames, divisors, texture.skews, guards, strict=True):
                (frame._divisors, frame._skews) = own
                frame.noise["guard"] = guard if first.inflates else None

    @classmethod
    def layers_of(
        cls, filter: Filter, frames: Sequence[Self], source: Field, texture: Texture | None
    ) -> Iterator[Layer]:
        """Yield the layers of `source`, which are added to any `texture`.

        They are divided by the frames' own, or by that one until those are known.
        """
        backend, first = filter.backend, frames[0]
        is_known, middles = first._divisors is not None, blocks_of(first.tile.whole_shape).middles
        sampled = None if is_known else first.sampled
        is_probed = texture is not None and first.inflates and sampled is None
        probe = cls._prober(filter, frames, first.layer_sample()) if is_probed else None
        known = np.array([frame._divisors for frame in frames])
        for number, layer in enumerate(_evened(filter, frames, source)):
            if texture is not None and sampled is not None:
                heights, slopes = (backend.upload(sampled[[2 * number + k]]) for k in (0, 1))
                texture.add(backend, (heights, slopes))
            elif texture is not None:
                deepest = partial(deepest_pits, backend, layer, first.signs)
                texture.add(backend, None if probe is None else probe(layer.values), deepest)
            sds = texture.layers[-1].sds if texture and not is_known else known[:, number]
            yield divided(backend, layer, LocalSds(middles, sds), first.tile, first._allowance)

    def _ridge_allowance(self) -> float:
        """Return how much lower the square of a z may be along a ridge, for the same p-value.

        Noise can pass a height z anywhere, about n exp(−z²/2) times, but makes a spot of a ridge
        only along that. This allows for one ridge right across the picture.
        """
        lam = self.kernel.shape(len(self.region.shape)).lam
        # The EC density of one axis at a height of 5, where thresholds lie.
        chances = 1 + 5 * np.sqrt(lam / (2 * np.pi)) / self.scales.low_vox * self.region.shape
        return max(2 * math.log(chances.prod() / chances.max()), 0)

    def review(self) -> list[str]:
        skews = sum(self.signs) * np.array([0, *self._skews])
        if -skews.min() < max(_PLAIN_SKEW, skews.max()):
            return self.notices
        look, other = ("dark", "negative") if self.tail == "positive" else ("bright", "positive")
        return [*self.notices, f"The objects in this picture look {look}; pass --tail {other}."]

    def view(self) -> InputView:
        if not isinstance(self.stored, OnDevice):
            return super().view()
        dark, sd = self.curve.dark, self.noise["sd"]
        scaled: Any = partial(self.on_host, "scaled")
        return InputView("Image", self.region, scaled, lambda values: dark + sd * values)

    def draw(self, rng: np.random.Generator) -> Array:
        """White noise of the picture's own size in each place, on a level background."""
        local: Any = self.on_host("local_sd") if self.is_uneven else 1
        sd = math.sqrt(self.curve.variance) * local
        return self.curve.dark + sd * rng.standard_normal(self.region.shape)


def _evened(filter: Any, frames: Sequence[PictureModel], source: Field) -> Iterator[Layer]:
    """Yield each layer over the noise that its kernel meets."""
    backend, shape, evening = filter.backend, filter.region.shape, None
    source, even = backend.for_smoothing(source), np.array([not one.is_uneven for one in frames])
    for number in range(filter.scales.count):
        # An estimated noise is smooth already.
        if not even.all() and (number == 0 or frames[0].options.noise_sd):
            sds = frames[0].field(filter, frames, "local_sd")
            axes = zip((taps**2 for taps in filter.terms(number)[0]), shape, strict=True)
            means = [AxisFilter(taps, 1 / covered(length, taps)) for taps, length in axes]
            variance = backend.smooth(ones := backend.combine("multiply", sds, sds), means)
            backend.adjust(ones, 0, 1, 1, 1)
            evening = backend.combine("over_root", ones, variance)
            del ones, variance
            # An even frame gets exactly 1, so that its result does not depend on those beside it.
            if even.any():
                backend.adjust(evening, 0, 1, even, np.where(even, 1, np.inf))
        yield filter.apply(source, number, evening)
