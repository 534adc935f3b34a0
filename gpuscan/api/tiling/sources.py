"""Images that are read a box at a time, here or in another process."""

import os
import weakref
from dataclasses import dataclass, replace
from typing import Any

from gpuscan.api.inputs.companion import Companion
from gpuscan.api.inputs.masking import MaskOption
from gpuscan.api.tiling.layout import Box
from gpuscan.arrays import Array
from gpuscan.image import Image
from gpuscan.io.align import mask_on, same_voxels, values_on
from gpuscan.io.stack import Stack, open_stack


@dataclass
class Source:
    """One frame of a file or array. It opens the file for itself, as the first `Stack` did."""

    opening: tuple[Any, ...]
    frame: int = 0
    _stack: Stack | None = None

    @property
    def stack(self) -> Stack:
        if self._stack is None:
            self._stack = open_stack(*self.opening)
            weakref.finalize(self, self._stack.close)
        return self._stack

    @property
    def on_disk(self) -> bool:
        return isinstance(self.opening[0], str | os.PathLike)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.grid.shape

    def __getitem__(self, box: Box | slice) -> Array:
        if isinstance(box, slice):
            box = (box, *[slice(None)] * (len(self.shape) - 1))
        return self.stack.box(self.frame, box)

    def __getstate__(self) -> dict[str, Any]:
        return vars(replace(self, _stack=None))


def beside(
    file: Companion, header: Image, mask: MaskOption, per_voxel: bool
) -> tuple[Source | Array, list[str]]:
    """Return a companion on the image's grid, and notices. On another grid it is read whole."""
    source = Source((file.source, None, file.role))
    own = source.stack.header(0)
    if source.stack.frames == 1 and same_voxels(own, header):
        return source, list(own.notices)
    if file is mask.file and mask.image is not None:
        return mask_on(mask.image, header)
    return values_on(file.image, header, per_voxel=per_voxel)
