"""An image that goes with the one being scanned: a mask, a background or an exposure map."""

import functools
import math
import os
from typing import Any

from gpuscan.image import Image
from gpuscan.io.stack import open_stack, read_image

_READ_AT_ONCE = 1 << 24


class Companion:
    """A large file is read only when it is needed whole, which a scan in tiles avoids."""

    def __init__(self, source: Any, role: str) -> None:
        self.source, self.role = source, role
        if isinstance(source, str | os.PathLike):
            with open_stack(source, role=role) as stack:
                if math.prod(stack.shape) > _READ_AT_ONCE:
                    return
        self.image = read_image(source, role=role)

    @functools.cached_property
    def image(self) -> Image:
        return read_image(self.source, role=self.role)
