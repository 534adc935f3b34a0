"""A group study: its images, taken in one at a time and reduced to an effect and residuals."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from gpuscan.arrays import Array, Floats, Mask
from gpuscan.backends.cpu.threads import run_tasks, spans
from gpuscan.domains.lattice import Region, narrowed
from gpuscan.domains.support import search_region, zero_background
from gpuscan.errors import InputError
from gpuscan.image import Companion, Image
from gpuscan.models.design import Design, build_design
from gpuscan.models.linear import LinearModel
from gpuscan.options import Options

# Residuals this small beside the values are rounding error.
_NO_VARIANCE = 1e-6


class Cohort:
    """Holds each image as float32 differences from the first, so that an offset costs no digits."""

    def __init__(self, options: Options) -> None:
        self._keeps_zeros, self._global_scaling = options.mask == "none", options.global_scaling
        self._differences: list[Floats] = []
        self._first: Image | None = None
        self._unit = 1.0
        self._present: Mask = np.ones((), bool)
        self._anywhere: Mask = np.zeros((), bool)
        self._fewest: tuple[float, str] = (np.inf, "")
        self._by_sum: dict[float, list[int]] = {}
        self.names: list[str] = []
        self.notices: list[str] = []

    def add(self, images: Iterable[Image], minus: Iterable[Image] | None = None) -> int:
        """Take in images, each less its partner in `minus`. Return how many there were."""
        before = len(self.names)
        for image, partner in _pairs(images, minus):
            values = self._checked(image)
            assert self._first is not None
            if partner is not None:
                values -= self._checked(partner)
                if not values.any():
                    raise InputError(
                        f"{image.name} and its partner {partner.name} are the same image. "
                        "Check the files given to --minus."
                    )
            if not self.names:
                self._first = replace(self._first, values=values)
                self._unit = float(np.abs(values).max()) or 1.0
            values = values - self._first.values
            values /= self._unit
            self._keep(values.astype(np.float32), image.name)
        return len(self.names) - before

    def _keep(self, difference: Floats, name: str) -> None:
        """Store an image, unless it came before: that would pass for independent evidence."""
        alike = self._by_sum.setdefault(float(difference.sum()), [])
        for number in alike:
            if np.array_equal(difference, self._differences[number]):
                raise InputError(
                    f"{name} holds the same values as {self.names[number]}. Give each image once, "
                    "and only one file of a .hdr/.img pair."
                )
        alike.append(len(self.names))
        self._differences.append(difference)
        self.names.append(name)

    def _checked(self, image: Image) -> Floats:
        """Return an image in float64 with 0 where it has no data, and note where that is."""
        self._first = self._first or image
        self.notices += [notice for notice in image.notices if notice not in self.notices]
        present = np.isfinite(image.values)
        if not self._keeps_zeros and (blank := zero_background(image.values)) is not None:
            present &= ~blank
        if not present.any():
            raise InputError(f"{image.name} holds only zeros or NaN. Leave it out, or replace it.")
        self._present, self._anywhere = self._present & present, self._anywhere | present
        self._fewest = min(self._fewest, (float(np.count_nonzero(present)), image.name))
        values = np.zeros(image.grid.shape)
        np.copyto(values, image.values, where=present)
        if self._global_scaling:
            values *= 100 / _global_mean(values[np.isfinite(image.values)], image.name)
        return values

    def reduce(
        self, basis: Floats, df: float, mask: Companion | None
    ) -> tuple[Region, Floats, float]:
        """Return the region, the components along the columns of `basis`, and their unit."""
        assert self._first is not None
        first, present = self._first, self._present
        if np.count_nonzero(present) < 2:
            raise InputError(
                f"No voxels hold data in all the images; {self._fewest[1]} has the fewest "
                f"({self._fewest[0]:,.0f}). Check that they are registered to each other."
            )
        first = replace(first, notices=())
        region, notices = search_region(first, mask, "data", self._anywhere)
        self.notices += notices
        if lost := np.count_nonzero(region.expand(~region.crop(present))):
            self.notices.append(
                f"{lost:,} voxels are missing in some images and are left out; "
                f"{self._fewest[1]} has the fewest voxels with data."
            )
            region, _ = search_region(first, mask, "data", present)
        values = np.empty((len(self.names), *region.shape), np.float32)
        for number in reversed(range(len(values))):
            values[number] = region.crop(self._differences.pop())
        squares, varies = _project(values, region.crop(first.values) / self._unit, basis)
        values = values[: basis.shape[1]]
        varies &= region.searched
        region, values = self._varying(region, values, varies)
        inside = True if region.mask is None else region.mask
        sd = float(np.sqrt(np.median(squares[varies]) / df))
        values *= np.where(inside, np.float32(1 / sd), np.float32(0))
        return region, values, sd * self._unit

    def _varying(self, region: Region, values: Floats, varies: Mask) -> tuple[Region, Floats]:
        if (count := np.count_nonzero(varies)) == region.voxels:
            return region, values
        if count < 2:
            raise InputError(
                f"The images ({self.names[0]}, ...) do not differ beyond what the design explains, "
                "so there is no noise to test against. Check that they are different files."
            )
        self.notices.append(f"{region.voxels - count:,} voxels have no variance and are left out.")
        return narrowed(region, varies, list(values))


class Study(NamedTuple):
    cohort: Cohort
    mask: Companion | None
    covariates: Mapping[str, Floats]
    factors: Mapping[str, Sequence[str]]
    source: str = "The design"
    notices: Sequence[str] = ()
    match: dict[str, Any] | None = None
    """Which row of a table went with which image."""


class GroupModel(LinearModel):
    design: Design

    def __init__(self, study: Study, options: Options) -> None:
        super().__init__(options)
        cohort, contrast = study.cohort, options.contrast
        if options.versus is not None:
            contrast = contrast or "first - second"
        contrast = contrast and normalize("NFC", contrast)
        count = len(cohort.names)
        design = build_design(count, study.covariates, study.factors, contrast, study.source)
        self.design, self.df, self.pooled = design, design.df, options.variance == "pooled"
        basis = np.column_stack([design.effect, design.residual])
        region, self.values, unit = cohort.reduce(basis, design.df, study.mask)
        self.unit = unit * design.effect_size
        self.set_region(region)
        self._settle()
        self.warnings += [*cohort.notices, *study.notices, *design.notices]
        stored = {"columns": design.columns, "matrix": design.matrix, "weights": design.weights}
        self.noise |= {"model": "group", "images": count, "variance": options.variance}
        moves = "permutations" if design.has_constant else "sign flips"
        self.noise |= {"design": stored, "match": study.match, "moves": moves}
        self.resolved |= {"images": cohort.names, "paired": options.minus is not None}
        names = ("mask", "design", "variance", "global_scaling")
        self.resolved |= {name: getattr(options, name) for name in names}
        self.resolved["contrast"] = design.contrast


def _global_mean(values: Floats, name: str) -> float:
    """As SPM has it: the mean of the voxels above an eighth of the mean, whatever is searched."""
    if values.mean() <= np.abs(values).mean() / 2:
        raise InputError(
            f"{name} has no clearly positive mean to scale by. --global-scaling is for raw PET "
            "images; leave it out for contrast or difference images."
        )
    return float(values[values > values.mean() / 8].mean())


def _pairs(
    images: Iterable[Image], minus: Iterable[Image] | None
) -> Iterator[tuple[Image, Image | None]]:
    for number, (image, partner) in enumerate(zip_longest(images, minus or ())):
        if image is None or (minus is not None and partner is None):
            raise InputError(
                f"{(image or partner).name} has no partner: the other list ends after {number} "
                "images. Give --minus one image for each, in the same order."
            )
        yield image, partner


def _project(differences: Floats, first: Array, basis: Floats) -> tuple[Floats, Mask]:
    """Overwrite the leading items with the components; return the residual sums of squares."""
    rows, offset = differences.reshape(len(differences), -1), first.reshape(-1)
    carried = basis.sum(axis=0)
    carried[np.abs(carried) < 1e-7] = 0
    squares, varies = np.empty(len(offset)), np.empty(len(offset), bool)

    def work(part: slice) -> None:
        block = rows[:, part].astype(np.float64)
        components = basis.T @ block + np.outer(carried, offset[part])
        squares[part] = np.einsum("iv,iv->v", components[1:], components[1:])
        varies[part] = squares[part] > _NO_VARIANCE**2 * np.einsum("iv,iv->v", block, block) + 1e-60
        rows[: len(components), part] = components

    run_tasks(work, spans(len(offset), 2048), threads=1)
    return squares.reshape(first.shape), varies.reshape(first.shape)
