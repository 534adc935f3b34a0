"""Names for the array types used in annotations."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Slices = tuple[slice, ...]
Take = Callable[[Indices], Array]
"""Returns an image's values at flat indices. For an image on disk, each call reads it through."""


def ragged(lengths: Indices) -> tuple[Indices, Indices]:
    """For lists of these lengths laid end to end: each entry's list, and its place in that."""
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
