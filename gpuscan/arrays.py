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
