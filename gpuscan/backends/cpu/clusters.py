"""Cluster mass and TFCE (Smith & Nichols 2009) of maps on the host. Faces connect voxels."""

import ctypes
import functools

import numpy as np

from gpuscan.arrays import Array, Floats
from gpuscan.backends.cpu.compiled import library
from gpuscan.backends.cpu.threads import run_tasks, spans

# As FSL and nilearn have it: so many heights, evenly spaced up to the map's greatest.
_LEVELS = 100
_POINTER, _FLOAT = ctypes.c_void_p, ctypes.c_float


class _Workspace(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_int64) for name in ("nz", "ny", "nx")),
        *((name, _POINTER) for name in ("sides", "whole", "real")),
    )


@functools.lru_cache(1)
def _sides(shape: tuple[int, ...]) -> Array:
    sides = np.full(shape, 0b111111, np.uint8)
    for side in range(6):
        np.moveaxis(sides, side // 2, 0)[-(side % 2)] &= ~np.uint8(1 << side)
    return sides


def cluster_scores(
    maps: Floats, signs: tuple[int, ...], threshold: float | None, threads: int, keep: bool = False
) -> tuple[Floats, Floats | None]:
    """Return each map's greatest cluster mass above `threshold`, or greatest TFCE if that is None.

    With `keep`, return each voxel's signed score too.
    """
    maps, shape = np.ascontiguousarray(maps, np.float32), (1, 1, *maps.shape[1:])[-3:]
    scores, best, loops = np.zeros_like(maps) if keep else None, np.zeros(len(maps)), library()

    def work(part: slice) -> None:
        room = _sides(shape), np.empty(4 * maps[0].size, np.int32), np.empty(maps[0].size)
        space = ctypes.byref(_Workspace(*shape, *(array.ctypes.data for array in room)))
        for item in range(part.start, part.stop):
            values, out = maps[item], None if scores is None else scores[item]
            top = threshold or max(np.fmax.reduce(sign * values, None) for sign in signs)
            for sign in signs if 0 < top < np.inf else ():
                if loops is None:
                    found = _by_labels(sign, values, top, threshold is None, out)
                else:
                    given = space, values.ctypes, _FLOAT(sign), _FLOAT(top)
                    kept = None if out is None else out.ctypes
                    found = (
                        loops.cluster_mass(*given, kept)
                        if threshold
                        else loops.enhancement(*given, _LEVELS, kept)
                    )
                best[item] = max(best[item], found)

    run_tasks(work, spans(len(maps), -(-len(maps) // threads)), threads, blas=False)
    return best, scores


def _by_labels(sign: int, values: Floats, top: float, enhance: bool, out: Floats | None) -> float:
    """The twin of the compiled loops. `top` is the threshold, or for TFCE the greatest height."""
    from scipy import ndimage

    heights, scores = np.nan_to_num(sign * values).astype(np.float64), np.zeros(values.shape)
    top = float(np.float32(top))
    for level in range(1, _LEVELS + 1) if enhance else [0]:
        above = heights / top * _LEVELS >= level if enhance else heights > top
        labels = ndimage.label(above)[0][above]
        if enhance:
            scores[above] += np.sqrt(np.bincount(labels))[labels] * (top * level / _LEVELS) ** 2
        else:
            scores[above] = np.bincount(labels, heights[above] - top)[labels]
    if out is not None:
        out += sign * scores
    return float(scores.max())
