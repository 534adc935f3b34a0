"""Poisson counts and Bernoulli trials: their checks, their expectation and their model."""

import math
from collections.abc import Callable

import numpy as np

from gpuscan.arrays import Array, Floats, Mask, Take
from gpuscan.backends.protocol import Backend
from gpuscan.domains.lattice import Region, Tile
from gpuscan.domains.support import search_region, unexposed
from gpuscan.errors import EmptyRegionError, InputError
from gpuscan.filters.scale_space import width_to_sigma_vox
from gpuscan.image import Image
from gpuscan.models.base import FieldModel, ImageData, ImageModel, InputView
from gpuscan.models.estimates import median_spread
from gpuscan.models.scores import Expectation, ScoreFilter, least_useful_sigma
from gpuscan.options import Options, number

# A file's scale factor can leave whole numbers a little off.
_ROUNDING = 1e-3

# Beyond this, float64 no longer holds every whole number.
MOST_COUNTS = 1e15
# With fewer expected counts under a kernel, the field's peaks are single events.
_LEAST_PER_KERNEL = 0.2
# The total of a block that expects so many counts is close to normal.
_PER_BLOCK, _MOST_BLOCKS = 25, 4096


def check_count_options(options: Options, law: str) -> None:
    background = options.background
    if background == "local":
        raise InputError(
            "--background local has its own model of noise that grows with brightness; "
            f"leave out --noise {law}."
        )
    if isinstance(background, float):
        number(background, "--background", above=0, below=1 if law == "bernoulli" else MOST_COUNTS)
    elif law == "bernoulli" and background != "auto":
        raise InputError("--noise bernoulli takes one probability as --background, not a file.")


def as_counts(image: Image, region: Region, law: str) -> Array:
    """Return an image on the region's box as whole counts, or as successes."""
    counts = region.inside(image.values)
    if law == "bernoulli":
        levels = counts[successes := counts != 0]
        if len(levels) and not 0 < levels.min() == levels.max():
            raise InputError(
                f"{image.name} has non-zero values from {levels.min():g} to {levels.max():g}, but "
                "--noise bernoulli needs 0 or 1, or 0 and one positive value. Threshold it, or use "
                "--noise poisson."
            )
        return successes
    wrong = counts < 0
    if counts.dtype.kind == "f":
        wrong |= (np.abs(counts - np.rint(counts)) > _ROUNDING) | (counts > MOST_COUNTS)
    if wrong.any():
        first = np.argwhere(wrong)[:1]
        where = tuple(region.grid_points(first)[0].astype(int).tolist())
        raise InputError(
            f"{image.name} has {np.count_nonzero(wrong):,} negative or fractional values, such as "
            f"{counts[tuple(first[0])]:.6g} at index {where}, but --noise poisson needs raw "
            "counts. Give the image before subtraction or scaling, or leave out --noise."
        )
    return counts


def relative_rate(data: ImageData) -> Array | None:
    """Return the image to which the expected counts are in proportion, if they vary."""
    if data.exposure is None or data.background is None:
        given = data.exposure or data.background
        return None if given is None else given.values
    return np.where(data.exposure.values > 0, data.background.values, 0)


def where_expected(data: ImageData) -> tuple[Mask | None, list[str]]:
    """Return the voxels that expect counts, if a file says which those are; and notices."""
    notices: list[str] = []
    for file in filter(None, (data.exposure, data.background)):
        notices += file.notices
        if np.any(file.values < 0):
            raise InputError(
                f"{file.name} has negative values, down to {np.nanmin(file.values):.4g}, but "
                "counts cannot expect less than 0. Correct it, or set those voxels to 0."
            )
    if data.exposure and data.background:
        notices.append(
            "The background file is taken to hold counts already, so the exposure map only marks "
            "where there are data."
        )
    if (rate := relative_rate(data)) is None:
        return None, notices
    if not (usable := (rate > 0) & np.isfinite(rate)).any():
        raise EmptyRegionError(
            "The expected counts are 0 everywhere. Check --background or --exposure."
        )
    if lost := float(np.nansum(data.image.values[~usable])):
        notices.append(
            f"{lost:,.0f} counts lie where the background or exposure is 0 or missing. They "
            "cannot be tested, and those voxels are left out."
        )
    return usable, notices


def require_rate(level: float, law: str, name: str) -> None:
    if level == 0 or (law == "bernoulli" and level == 1):
        raise InputError(
            f"{name} is constant: {level:g} throughout the region, so no rate can be estimated. "
            "Give the rate under the null with --background."
        )


class ScoreModel(FieldModel):
    """What images of counts share with binned events."""

    default_tail = "positive"
    gaussian = False
    expectation: Expectation
    base: Array | float | None
    """What each voxel holds of the unit to which amplitudes refer; None for one each."""
    least_weight = 0.0

    def filter(self, backend: Backend, keep_bytes: int) -> ScoreFilter:
        return ScoreFilter(
            *(backend, self.region, self.scales, self.noise_vox, keep_bytes),
            expectation=self.expectation,
            deficits=self.tail != "positive",
            least_weight=self.least_weight,
        )

    def standardise(self, data: Array) -> Floats:
        return self.expectation.standardised(data)

    def _sparse_warnings(self) -> list[str]:
        """Say if the narrowest kernel expects so few counts that the formula does not hold."""
        image, sigma = self.expectation.image, self.scales.low_vox
        typical = 1.0 if image is None else float(np.median(image[image > 0]))
        per_kernel = self.expectation.sd**2 * typical * np.prod(math.sqrt(2 * math.pi) * sigma)
        if per_kernel >= _LEAST_PER_KERNEL or self.options.inference == "simulation":
            return []
        return [
            f"The narrowest kernel expects only {per_kernel:.2g} counts, too few for the formula's "
            "p-values to be accurate. Use --inference simulation, or raise --fwhm."
        ]

    def _block_sums(self, tile: Tile) -> Floats:
        """Return the variance and the excess of blocks laid over the whole region."""
        expectation, shape = self.expectation, tile.whole_shape
        blocks = min(expectation.sd**2 * expectation.relative_total / _PER_BLOCK, _MOST_BLOCKS)
        side = math.ceil((math.prod(shape) / max(blocks, 1)) ** (1 / len(shape)))
        sums = np.zeros((2, *(-(-length // side) for length in shape)))
        places = [np.arange(part.start, part.stop) // side for part in tile.core]
        box = tuple(slice(line[0], line[-1] + 1) for line in places)
        for total, array in zip(sums, (expectation.relative(), self.values), strict=True):
            array = array[tile.inner]
            for axis in reversed(range(len(shape))):
                starts = np.flatnonzero(np.diff(places[axis], prepend=-1))
                array = np.add.reduceat(array, starts, axis)
            total[box] = array * expectation.sd
        sums[0] *= expectation.sd
        return sums * (blocks >= 8)


def dispersion_warnings(variances: Floats, excesses: Floats) -> list[str]:
    """Say if the totals of blocks stray from their expectation by more than the model allows."""
    if (used := variances >= _PER_BLOCK / 5).sum() < 8:
        return []
    spread = float(median_spread(excesses[used] / np.sqrt(variances[used])))
    if math.log(max(spread, 1)) <= math.log(1.25) + 3 * 1.2 / math.sqrt(used.sum()):
        return []
    return [
        f"Across the region the counts vary {spread:.2g} times as much as the background allows: "
        "signal is widespread, or the background is not as modelled. Broad peaks may only show "
        "that; give the expected counts with --background."
    ]


class CountModel(ScoreModel, ImageModel):
    """An image of Poisson counts or Bernoulli trials."""

    names = ("poisson", "bernoulli")

    def __init__(self, options: Options) -> None:
        super().__init__(options)
        check_count_options(options, options.noise)

    def locate(self, data: ImageData) -> tuple[Region, list[str]]:
        options, values = self.options, data.image.values
        usable, warnings = where_expected(data)
        nothing_given = options.mask is None and usable is None and options.background == "auto"
        if nothing_given and options.noise == "poisson" and self.tail == "positive":
            blank = unexposed(values) if np.nanmax(values) >= 3 else None
            if blank is not None:
                usable = ~blank
                warnings.append(
                    f"{np.count_nonzero(blank):,} voxels in solid patches of zeros are taken to be "
                    "unexposed, and left out. Pass --mask none to search them."
                )
        region, notices = search_region(data.image, data.mask, "data", usable)
        return region, notices + warnings

    def prepare(self, data: ImageData) -> Array:
        return as_counts(data.image, self.region, self.options.noise)

    def totals(self, data: ImageData, values: Array) -> Floats:
        rate, region = relative_rate(data), self.region
        weight = region.voxels if rate is None else region.inside(rate).sum(dtype=float)
        return np.array([values.sum(dtype=float), weight])

    def estimate(self, header: Image, take: Take, totals: Callable[[], Floats]) -> None:
        options, region, (observed, weight) = self.options, self.region, totals().tolist()
        estimated, given = options.background == "auto", isinstance(options.background, float)
        expected = observed if estimated else weight * (options.background if given else 1.0)
        level = expected / region.voxels
        require_rate(level, options.noise, header.name)
        p = level if options.noise == "bernoulli" else None
        self.key = self._rate = level, p, weight / region.voxels, region.voxels
        psf = options.psf_fwhm and width_to_sigma_vox(options.psf_fwhm, region, "--psf-fwhm")
        self.set_scales(psf, "point spread", least_useful_sigma(level, p, region, self.signs))
        varies = options.exposure is not None or not (estimated or given)
        self.noise |= {"model": options.noise, "estimated": estimated, "observed": observed}
        self.noise |= {"expected": expected, "varies": varies}
        names = ("noise", "background", "psf_fwhm", "exposure")
        self.resolved |= {name: getattr(options, name) for name in names}

    def load(self, data: ImageData, values: Array, tile: Tile) -> None:
        region, (level, p, mean_weight, voxels) = self.region, self._rate
        self.base = relative = region.mask
        if (rate := relative_rate(data)) is not None:
            relative = (region.inside(rate) / mean_weight).astype(np.float32)
        lines, estimated = [np.ones(length) for length in region.shape], self.noise["estimated"]
        self.expectation = Expectation(level, lines, relative, p, estimated, whole_total=voxels)
        super().load(data, values, tile)
        self.notices = self.notices + self._sparse_warnings()

    def block_sums(self) -> Floats:
        return self._block_sums(self.tile)

    def review(self) -> list[str]:
        sums = self.block_sums() if self.sums is None else self.sums
        return self.notices + dispersion_warnings(*sums)

    def draw(self, rng: np.random.Generator) -> Array:
        """An estimated rate is drawn with the total count held, which makes the test exact."""
        expectation, relative = self.expectation, self.expectation.relative()
        if not expectation.estimated:
            mean = expectation.level * relative
            return rng.poisson(mean) if expectation.p is None else rng.random(mean.shape) < mean
        total = round(self.noise["expected"])
        if expectation.p is None:
            shares = relative.ravel() / relative.sum(dtype=np.float64)
            return rng.multinomial(total, shares / shares.sum()).reshape(relative.shape)
        trials = np.zeros(relative.shape)
        trials.put(rng.choice(np.flatnonzero(relative), total, replace=False), 1)
        return trials

    def view(self) -> InputView:
        return super().view()._replace(label="Counts" if self.expectation.p is None else "Image")
