"""The pipeline for images: whole if they fit in memory, and else in tiles."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from gpuscan.arrays import Array, Slices
from gpuscan.backends.selection import Work
from gpuscan.domains.support import with_finite_peaks
from gpuscan.engine.inputs import (
    BYTES_PER_VOXEL,
    ImageReader,
    Mapper,
    atlas_of,
    fit_image,
    for_grid,
    voxels_within,
)
from gpuscan.engine.pipeline import KEEP_BYTES, Pipeline, ScaleSearch, sweep_work
from gpuscan.errors import InputError
from gpuscan.image import Image
from gpuscan.io.memory import memory_bytes
from gpuscan.io.stack import Stack, only_frame, open_stack
from gpuscan.models.base import FieldModel, ImageData, image_models
from gpuscan.models.linear import ResidualModel
from gpuscan.options import Options
from gpuscan.result.record import Record

# The rest is left to the system and to other programs.
_SHARE_OF_MEMORY = 0.8
_LEAST_MEMORY = 16 << 20


class ImagePipeline(Pipeline):
    """The pipeline of `scan`, for one image or many. Making one checks the options."""

    def __init__(self, options: Options, keep_bytes: int = KEEP_BYTES) -> None:
        if options.residuals is None:
            image_models(options)
            if options.kernel == "matched":
                raise InputError(
                    "--kernel matched learns the noise from --residuals, or from a group's images; "
                    "one map is not enough. Give those, or leave it out."
                )
        else:
            ResidualModel.check(options)
        self.reader, self._atlas = ImageReader(options), atlas_of(options)
        # Kept variance maps may take a quarter of a stated limit.
        keep = min(keep_bytes, (options.memory or 4 * keep_bytes) // 4)
        plan = partial(ScaleSearch, keep_bytes=keep)
        fit, work = partial(_fit, self.reader), partial(_work, options)
        super().__init__("scan", options, self.reader.read, fit, plan, work)

    @property
    def memory(self) -> float:
        return self.options.memory or _SHARE_OF_MEMORY * memory_bytes()

    def fits(self, stack: Stack) -> bool:
        """Say whether a frame can be scanned in one piece."""
        return math.prod(stack.grid.shape) <= voxels_within(self.memory)

    def run(self, sources: Iterable[Any]) -> Iterator[Record]:
        waiting: deque[Callable[[Record], Record]] = deque()

        def noted(source: Any) -> Image:
            image = self.reader.image(source)
            waiting.append(self._finisher(image, image.values.__getitem__))
            return image

        return (waiting.popleft()(record) for record in super().run(map(noted, sources)))

    def _finisher(
        self, header: Image, read: Callable[[Slices], Array]
    ) -> Callable[[Record], Record]:
        """Return what adds lesions and labels to an image's record."""
        atlas, shape = self._atlas, header.grid.shape
        labelled = None if atlas is None else partial(atlas.labelled, atlas.on(header))
        is_volume = header.grid.family == "medical" and len(shape) == 3 and min(shape) > 1
        # Any other image's values can go once its model is fitted.
        volume = (header, read) if is_volume else None

        def finish(record: Record) -> Record:
            if volume and record.noise.get("background") == "local":
                from gpuscan.engine.lesions import add_lesions

                add_lesions(record, *volume)
            return labelled(record) if labelled else record

        return finish

    def scan(self, source: Any) -> Record:
        self.from_device = hasattr(source, "__cuda_array_interface__")
        if isinstance(source, Image) or self.options.residuals is not None:
            return self.one(source)
        with open_stack(source, self.options.spacing, pick=self.reader.pick) as stack:
            return self.scan_frame(stack, only_frame(stack))

    def scan_frame(self, stack: Stack, number: int, mapper: Mapper = map) -> Record:
        """Scan a frame whole if it fits, and else in tiles, smaller ones if the device runs out."""
        memory, whole = self.memory, self.fits(stack)
        while True:
            try:
                if whole:
                    return self.one(stack.frame(number))
                if self.options.within is not None:
                    raise InputError(
                        f"{stack.name} is too large to scan in one piece, and --within does not "
                        "work in tiles. Raise --memory, or crop the image around the small volume."
                    )
                from gpuscan.engine.tiles import TiledImage

                tiled = TiledImage(stack, number, self.reader, memory, mapper)
                header, read = stack.header(number), partial(stack.box, number)
                if self._atlas is not None:
                    return self._finisher(self.reader.placed(header), read)(tiled.scan(self))
                # Placing the header would read a mask whole; the record has the placed grid.
                record = tiled.scan(self)
                return self._finisher(replace(header, grid=record.grid), read)(record)
            except MemoryError:
                self.forget()
                memory = min(memory, math.prod(stack.grid.shape) * BYTES_PER_VOXEL) / 2
                if memory < _LEAST_MEMORY and not whole:
                    raise
                whole = False


def _work(options: Options, data: ImageData) -> Work:
    on_device = hasattr(data.image.values, "__cuda_array_interface__")
    return sweep_work(data.image.grid.shape, options)._replace(on_device=on_device)


def _fit(reader: ImageReader, data: ImageData, options: Options) -> FieldModel:
    options = for_grid(options, data.image.grid)
    if options.noise == "gaussian":
        data = data._replace(image=with_finite_peaks(reader.described(data.image)))
    model = (fit_image if options.residuals is None else ResidualModel)(data, options)
    model.resolved |= reader.recorded(data.image)
    return model
