"""Whether a high place is a spot: it must stand above a ring around it, in every direction."""

import functools
from itertools import product

import numpy as np

from gpuscan.backends.protocol import Ring

# In σ of the local mean. A wider ring has no more power, and meets more neighbours.
_RADIUS = 2.0
# The directions are those to the faces' voxels of a cube, whose half side is σ within these limits.
_FINENESS = (3, 8)
# Shares of the mean fall. A corner rises inwards by twice the first; a ridge's own unevenness
# may pass for a fall of the second.
_MOST_RISE, _UNEVEN = 1 / 8, 0.03
# At twice the radius a smooth hill has fallen 4 times as far, a spot 1.4 times, and one that is
# three times too wide for the layer 2.7 times.
_MOST_FURTHER = 3.0


@functools.lru_cache(256)
def ring(sigma_vox: tuple[float, ...], variance: float) -> Ring:
    """Return the test for a local mean of white noise, which has this σ and this variance."""
    half = int(np.clip(round(least := min(sigma_vox)), *_FINENESS))
    cube = np.array([*product(range(-half, half + 1), repeat=len(sigma_vox))])
    faces = cube[: len(cube) // 2]
    faces = faces[np.abs(faces).max(axis=1) == half]
    radii = np.maximum(_RADIUS * np.array(sigma_vox), 1)
    offsets = np.rint(radii * faces / np.linalg.norm(faces, axis=1)[:, None]).astype(np.int64)
    offsets = np.unique(offsets, axis=0)
    correlation = np.exp(-np.sum((offsets / sigma_vox) ** 2, axis=1) / 4)
    shares = np.column_stack([1.5 - 2 * correlation + correlation**4 / 2, 2 - 2 * correlation])
    # A ridge seems to fall, since the nearest direction misses its crest. In σ², that is by half
    # the diagonal between two directions, and half a voxel.
    missed = np.array([1, 4]) * (_RADIUS**2 / 2 / half**2 + 1 / (2 * max(least, 1)) ** 2)
    near, far = 1 - np.exp(-missed / 2) + _UNEVEN * np.array([1, 4])
    return Ring(offsets, np.sqrt(shares * variance), near, far, _MOST_RISE, _MOST_FURTHER)
