"""The search region of an image: the user's mask, less the voxels that hold no data."""

import functools
import os
from dataclasses import replace
from typing import Any

import numpy as np

from gpuscan.api.inputs.companion import Companion
from gpuscan.arrays import Mask
from gpuscan.errors import EmptyRegionError
from gpuscan.image import Grid, Image
from gpuscan.io.align import mask_on
from gpuscan.io.stack import with_spacing
from gpuscan.models.support import zero_background
from gpuscan.region import Region


def label(source: Any) -> Any:
    """Return how an input is recorded among a result's options."""
    if source is None or isinstance(source, str | os.PathLike | float | int):
        return source
    if isinstance(source, list | tuple) and all(isinstance(s, str | os.PathLike) for s in source):
        return source
    return getattr(source, "get_filename", lambda: None)() or "<in memory>"


class MaskOption:
    """The value of ``--mask``: a file or array, None for the default, or ``"none"``."""

    def __init__(self, source: Any, spacing: tuple[float, ...] | None = None) -> None:
        self.label = label(source)
        self.keeps_zeros = isinstance(source, str) and source == "none"
        self.file = None if source is None or self.keeps_zeros else Companion(source, "mask")
        self._spacing = spacing
        self._last: tuple[dict[str, Any], Mask, list[str]] | None = None

    @functools.cached_property
    def image(self) -> Image | None:
        return None if self.file is None else self.respaced(self.file.image)

    def respaced(self, mask: Image) -> Image:
        return with_spacing(mask, self._spacing) if _has_geometry(mask.grid) else mask

    def placed(self, image: Image, mask: Image | None = None) -> Image:
        """Give an image with no geometry of its own that of the mask, if the mask has one."""
        mask, grid = mask or self.image, image.stated or image.grid
        if mask is None or not _has_geometry(mask.stated or mask.grid) or _has_geometry(grid):
            return image
        if grid.shape != mask.grid.shape or grid.family != "picture":
            return image
        return replace(image, grid=mask.grid, stated=mask.stated)

    def _on(self, image: Image) -> tuple[Mask | None, list[str]]:
        """Return the mask on the image's grid; a run of images on one grid resamples it once."""
        if self.image is None:
            return None, []
        grid, last = (image.stated or image.grid).to_json(), self._last
        if last is None or last[0] != grid:
            last = self._last = grid, *mask_on(self.image, image)
        return last[1:]

    def region(
        self, image: Image, *, zeros: str = "background", usable: Mask | None = None
    ) -> tuple[Region, list[str]]:
        """Return the region to search in `image`, and notices.

        `zeros` is ``"data"``, ``"background"``, or ``"rim"`` if they are background only when
        they fill less than half of a given mask. `usable` limits the region further.
        """
        given, notices = self._on(image)
        notices = [*image.notices, *notices]
        present = usable
        if image.values.dtype.kind == "f" and not (finite := np.isfinite(image.values)).all():
            present = _both(present, finite)
        blank = None if zeros == "data" or self.keeps_zeros else zero_background(image.values)
        if blank is not None:
            mostly_blank = given is not None and 2 * np.count_nonzero(blank & given) > given.sum()
            if not (zeros == "rim" and mostly_blank):
                present = _both(present, ~blank)
        mask = _both(given, present)
        if mask is not None:
            count = np.count_nonzero(mask)
            if count < 2:
                where = "" if self.image is None else f" inside {self.image.name}"
                raise EmptyRegionError(
                    f"{image.name} has nothing to search{where}: {count} voxels hold data, and "
                    "the rest are zero or not finite. Check the image and --mask."
                )
            if given is not None and (lost := np.count_nonzero(given) - count):
                notices.append(
                    f"{lost:,} voxels of the mask hold no data (zero or not finite) and are left "
                    f"out; {count:,} are searched."
                )
        return Region.of(image.grid, mask), notices


def _has_geometry(grid: Grid) -> bool:
    return grid.affine is not None or grid.wcs is not None or grid.unit != "pixel"


def _both(first: Mask | None, second: Mask | None) -> Mask | None:
    if first is None or second is None:
        return second if first is None else first
    return first & second
